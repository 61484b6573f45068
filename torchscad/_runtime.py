"""What torch is doing around a call, and which shortcuts that leaves open."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, TypeVarTuple

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

Ts = TypeVarTuple("Ts")
T = TypeVar("T")

TILE = 1 << 24
"""Bytes of signals that go through the whole pipeline together on the CPU."""
PIECE = 1 << 19
"""Elements that one stage works on at a time, so that its temporaries stay in the cache."""

_TRACERS = (torch._C._TorchDispatchModeKey.FAKE, torch._C._TorchDispatchModeKey.PROXY)


def tracing() -> bool:
    """Whether the call is being recorded as a graph."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    return torch._C._len_torch_dispatch_stack() > 0 and any(map(torch._C._get_dispatch_mode, _TRACERS))


def capturing() -> bool:
    """Whether a CUDA graph is being captured."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def nested_forward_mode() -> bool:
    """Whether one forward-mode transform runs inside another."""
    stack = _functorch.get_interpreter_stack() or ()
    return sum(layer.key() == _functorch.TransformType.Jvp for layer in stack) > 1


def concrete(*tensors: Tensor) -> bool:
    """Whether these are plain memory that nothing differentiates, batches or traces.

    Only then may a kernel, NumPy or an `out=` argument stand in for ordinary torch calls.
    """
    if tracing() or torch._C._are_functorch_transforms_active():
        return False
    recording = torch.is_grad_enabled()
    return not any(
        type(t) not in (Tensor, torch.nn.Parameter)
        or (recording and t.requires_grad)
        or _functorch.is_legacy_batchedtensor(t)
        or (forward_ad._current_level >= 0 and forward_ad.unpack_dual(t).tangent is not None)
        for t in tensors
    )


def eager_cpu(x: Tensor) -> bool:
    """Whether tiles and block products pay off for `x`. Under `vmap`, their backward pass would loop."""
    return x.is_cpu and not tracing() and not torch._C._are_functorch_transforms_active()


def cached(build: Callable[[*Ts], T]) -> Callable[[*Ts], T]:
    """Cache a function that builds constant tensors, without leaking one call's modes into the next."""
    in_graphs: dict[int, T] = {}

    @functools.lru_cache(maxsize=128)
    def stored(*args: Any) -> T:
        with torch.inference_mode(False), torch.no_grad(), torch._C._DisableFuncTorch():
            return build(*args)

    @functools.wraps(build)
    def get(*args: *Ts) -> T:
        if tracing():
            return build(*args)
        value = stored(*args)
        if capturing():
            in_graphs[id(value)] = value  # a graph keeps the address, so eviction must not free it
        return value

    return get


@cached
def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers as a tensor, copied to the device only once."""
    return torch.tensor(values, dtype=dtype, device=device)


def best_device(dtype: torch.dtype = torch.float32) -> torch.device:
    device = torch.accelerator.current_accelerator(check_available=True)
    if device is None or (device.type == "mps" and dtype in (torch.float64, torch.complex128)):
        return torch.device("cpu")
    return device


def _reduced_precision_backends(device: torch.device) -> list[Any]:
    backends: Any = torch.backends
    if device.type == "cuda":
        candidates = [backends.cudnn.conv, backends.cuda.matmul]
    else:
        candidates = [backends.mkldnn.conv, backends.mkldnn.matmul]
    return [backend for backend in candidates if backend.fp32_precision not in ("ieee", "none")]


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32, whose three digits are coarser than most noise."""
    if device.type == "meta":
        yield
        return
    with torch.autocast(device.type, enabled=False):
        if torch.compiler.is_compiling():  # the back ends' flags cannot be traced
            yield
            return
        saved = [(backend, backend.fp32_precision) for backend in _reduced_precision_backends(device)]
        try:
            for backend, _ in saved:
                backend.fp32_precision = "ieee"
            yield
        finally:
            for backend, precision in saved:
                backend.fp32_precision = precision


@functools.cache
def keep_freed_memory() -> None:
    """glibc hands freed memory back to the system unless it has seen a block this large come and go.

    Each tile would then fault all its pages in again, which costs a tenth of the time.
    """
    np.empty(31 << 20, np.uint8)


def large_empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """A CPU tensor in memory from NumPy, which asks for huge pages: the first write is then much faster."""
    memory = np.empty(math.prod(shape) * dtype.itemsize, np.uint8)
    storage = torch.from_numpy(memory).untyped_storage()
    return torch.empty(0, dtype=dtype, device="cpu").set_(storage).resize_(tuple(shape))


def boxes(shape: Sequence[int], limit: int) -> Iterator[tuple[slice, ...]]:
    """Cover an array with as few slices as hold at most `limit` elements each."""
    inner = math.prod(shape[1:])
    if not shape or shape[0] * inner <= limit:
        yield (slice(None),) * len(shape)
        return
    step = max(1, limit // inner)
    for start in range(0, shape[0], step):
        for rest in boxes(shape[1:], limit):
            yield (slice(start, start + step), *rest)


def part(t: Tensor, box: tuple[slice, ...]) -> Tensor:
    """The view of `t` that broadcasts against that box of a larger array."""
    own = box[len(box) - t.ndim :]
    return t[tuple(cut if size > 1 else slice(None) for cut, size in zip(own, t.shape, strict=True))]
