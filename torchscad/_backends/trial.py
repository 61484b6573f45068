"""Loading a compiled back end. A kernel may be wrong on a card where it has never run, so each tries them."""

import importlib.util
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from .._method.filters import orthonormal_taps
from .._method.scan import Search
from .._method.transform import Transform
from .._method.types import Places, Shrinkage
from ..rules import SmoothSCAD
from . import modes
from .interface import Backend
from .torch import TorchBackend

DEVICES = ("cuda",)
"""Where Triton is the first choice."""

verdicts: dict[tuple[str, str], str] = {}
"""For each back end and device that has been tried: what speaks against it, if anything."""
_lock = threading.Lock()


def load(name: str) -> Backend:
    if name == "numba":
        from .numba import BACKEND as ON_CPU

        return ON_CPU
    from .triton import BACKEND as ON_GPU

    return ON_GPU


def _try_numba() -> str:
    try:
        load("numba")
    except ImportError as error:
        if importlib.util.find_spec("numba") is None:
            return "Numba is not installed; for several times the speed, run: pip install numba"
        return f"Numba does not load ({error})"
    return ""


def _signals(shape: tuple[int, ...], device: str) -> Tensor:
    """Like noise with a few spikes. No random numbers: the user's seed must not move."""
    k = torch.arange(torch.Size(shape).numel(), dtype=torch.float32, device=device).view(shape)
    return (1.4 * torch.sin(k * k % 997 * 2.4) + 6 * torch.sin(k * 0.7) ** 31).requires_grad_()


def exercise(backend: Backend, device: str) -> list[Tensor]:
    """Small computations, forward and backward, that between them reach every kernel."""
    rule, taps, results = SmoothSCAD(), orthonormal_taps("sym4"), []

    def record(value: Tensor, *inputs: Tensor) -> None:
        results.extend([value, *torch.autograd.grad(value.square().sum() / 2, inputs, retain_graph=True)])

    for shape, level, stationary in (((150,), 3, False), ((14, 15), 1, False), ((40,), 2, True)):
        transform, x = Transform(taps, shape, level, "symmetric", stationary), _signals((1, *shape), device)
        bands = backend.analyse(transform, x)
        sigma = backend.measure(bands, (len(transform.shares) - 1,), Places(), True)
        lam = sigma.expand(-1, len(transform.shares))
        a = torch.full_like(lam, 2.5, requires_grad=True)
        record(backend.remove(bands, Shrinkage(rule, lam, a), source=x), x, a)
    record(backend.slopes(bands, Shrinkage(rule, lam, a), None, lam / 4), x, a)

    d = _signals((1, 4200), device)
    long = bands.of(d.detach(), [100, 4100])
    counts = backend.count(long, d.new_ones(1, 2), Places())
    results += [counts / 10, *backend.descend(counts, Search(rule, 1e-3, 4.0, 1.5, 40.0, 0.3, 4.0, 3, 1))]
    with torch.no_grad():
        results.append(backend.measure(bands, (0, 1), Places()))
    results.append(backend.median(d.detach().abs().view(3, -1)[:, :50]))
    results.append(backend.blend(d.detach().view(1, 3, -1), d.new_zeros(1, 3), d.new_ones(1, 1)))
    lam, a = (torch.full((1, 1), value, device=device, requires_grad=True) for value in (1.1, 2.5))
    record(backend.shrink(rule, d[:, :300], lam, a), d, lam, a)
    record(backend.sure(rule, d[:, :300], lam, a, lam * 0.9, [1], 0.1) / 100, d, lam, a)
    return [result.detach() for result in results]


def _try_triton(device: str) -> str:
    expected = exercise(TorchBackend(), device)
    try:
        found = exercise(load("triton"), device)
        pairs = zip(found, expected, strict=True)
        if all(torch.allclose(ours, theirs, rtol=1e-2, atol=1e-2) for ours, theirs in pairs):
            return ""
        return f"the Triton kernels differ from the plain path on {device}"
    except (torch.OutOfMemoryError, MemoryError):
        raise
    except Exception as error:  # Triton and the compilers under it share no base class
        return f"the Triton kernels failed to build on {device} ({type(error).__name__}: {error})"


@modes.constant_result
def objection(name: str, device: str) -> str:
    """Why this back end cannot be used on this device, if it cannot. Only the first call finds out."""
    if (name, device) in verdicts:
        return verdicts[name, device]
    if name == "numba":
        return verdicts.setdefault((name, device), _try_numba())
    if importlib.util.find_spec(name) is None:
        return verdicts.setdefault((name, device), "Triton is not installed")
    if modes.capturing():
        return "the kernels cannot be tried out while a CUDA graph is captured; make one call before"
    # A new thread has none of the caller's modes, hooks or tracers.
    with _lock, ThreadPoolExecutor(1) as thread:
        if (name, device) not in verdicts:
            verdicts[name, device] = thread.submit(_try_triton, device).result()
            if problem := verdicts[name, device]:
                warnings.warn(f"torchscad uses plain torch, since {problem}", RuntimeWarning, stacklevel=2)
    return verdicts[name, device]
