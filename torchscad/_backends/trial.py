"""The trial of Triton's kernels on a card.

A kernel may be wrong on a card where it has never run. So each operation is compared with the plain one when
it is first used there, and its backward pass when that is. One failure rules out the back end on that card.
"""

import functools
import threading
import warnings
from typing import Any

import torch
from torch import Tensor

from .._core import devices, modes
from .._core.backend import Backend
from .._core.filters import orthonormal_taps
from .._core.sampling import MOST
from .._core.transform import Grid, Transform
from .adjoints import UNEVALUATED
from .exercises import EXERCISES, Setup, outcome, shortened
from .torch import TorchBackend

DEVICES = ("cuda",)
"""Where Triton is the first choice."""
_TOLERANCE = 2e-2
"""Of a result's largest value. It allows for bfloat16, and a wrong kernel is seldom nearly right."""

verdicts: dict[tuple[str, str], str] = {}
"""For each back end and device that has a final verdict: what speaks against it, if anything."""
passed: set[tuple[Any, ...]] = set()
"""The trials that have gone well."""
_backends: list[Backend] = []
"""The reference, and the one on trial."""
_lock = threading.Lock()


class _State(threading.local):
    is_trying = False


_state = _State()


def register(backend: Backend) -> None:
    """Triton's back end names itself here. Its operations call this file, so this file cannot import it."""
    _backends[:] = TorchBackend(), backend


name_of = functools.cache(str)
"""Of a device. Formatting it for each operation takes longer than looking it up."""


def _reject(device: str, problem: str) -> None:
    if not verdicts.get(("triton", device)):
        verdicts["triton", device] = problem
        warnings.warn(f"torchscad uses plain torch, since {problem}", RuntimeWarning, stacklevel=2)


def failed_to_build(device: str, error: BaseException | None) -> None:
    _reject(device, f"the Triton kernels failed to build on {device} ({type(error).__name__}: {error})")


def _usual_transform() -> Transform:
    return Transform(orthonormal_taps("sym4"), (2000,), 3, "symmetric")


def exercise(backend: Backend, device: str) -> list[Tensor]:
    """The results of all trials, in a few setups that between them reach every kernel."""
    line = _usual_transform()
    long = line._replace(filters=orthonormal_taps("haar"), shape=(2 * MOST + 300,), level=1)
    setups = dict.fromkeys(EXERCISES, (Setup(device, torch.float32, line, 9000, True),))
    for name in "analyse", "remove":
        setups[name] += (Setup(device, torch.float16, long, 0, True),)  # type: ignore[assignment]
    return [each for name in setups for setup in setups[name] for each in outcome(name, backend, setup)]


def _agrees(name: str, setup: Setup) -> bool:
    _state.is_trying = True
    # Autograd has one thread for each card, which may be the one that waits for this trial.
    with torch.autograd.set_multithreading_enabled(False):
        expected, found = (outcome(name, backend, setup) for backend in _backends)
    pairs = [] if setup.device == "meta" else zip(found, expected, strict=True)  # a dry run only builds
    return all((ours - plain).abs().max() <= _TOLERANCE * plain.abs().max() for ours, plain in pairs)


def passes(name: str, settings: tuple[Any, ...], first: Tensor, backward: bool = False) -> bool:
    """Whether Triton's kernels may do this operation, of which `first` is the first tensor."""
    device = name_of(first.device)
    if (verdict := verdicts.get(("triton", device))) is not None:
        return not verdict
    if _state.is_trying:
        return True
    name = name.removesuffix(UNEVALUATED)
    subject = settings[0] if settings else None
    dtype = first.dtype
    kind: Any = None
    if isinstance(subject, Transform):
        kind = len(subject.shape), subject.stationary, subject.size > MOST, subject.length, subject.mode
        dtype = getattr(torch, settings[1] or "float32")
    elif isinstance(subject, Grid):
        kind = max(subject.sizes) > MOST
    if (key := (device, name, dtype, kind, backward)) in passed:
        return True
    if modes.capturing():  # a trial has to wait for the card, so the plain twin is captured
        return False
    transform = shortened(subject, dtype) if isinstance(subject, Transform) else _usual_transform()
    setup = Setup(device, dtype, transform, max(subject.sizes) if isinstance(subject, Grid) else 0, backward)
    with _lock:
        try:
            if key not in passed and not modes.in_new_thread(lambda: _agrees(name, setup)):
                _reject(device, f"the Triton kernels for {name} differ from the plain path on {device}")
        except Exception as error:  # Triton and the compilers under it share no base class
            if devices.is_device_failure(error):
                raise
            failed_to_build(device, error)
        passed.add(key)
    return not verdicts.get(("triton", device))
