"""Defining and launching kernels."""

import contextlib
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

Ptr: TypeAlias = tl.tensor
Int: TypeAlias = tl.tensor
Float: TypeAlias = tl.tensor
Block: TypeAlias = tl.tensor
"""For annotations. Triton would read `int` as 32 bits, and then drop what it knows of the value."""

_state = threading.local()


def kernel(function: Callable[..., None]) -> Any:
    """Triton builds a kernel anew for each pattern of divisible or unit arguments. Two are worth it."""
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=[name for name in names if name not in ("outer", "inner")])


def launch(function: Any, programs: int, first: Tensor, /, *arguments: Any, **constants: Any) -> None:
    """On the first axis of the grid, the only one that goes past 65535."""
    if getattr(_state, "shapes_only", False):
        return
    is_elsewhere = first.is_cuda and first.device.index != torch.cuda.current_device()
    with torch.cuda.device(first.device) if is_elsewhere else contextlib.nullcontext():
        function[(programs,)](first, *arguments, enable_fp_fusion=True, **constants)


@contextlib.contextmanager
def shapes_only() -> Iterator[None]:
    """Operations allocate their results and launch nothing, which is all that a tracer needs."""
    _state.shapes_only = True
    try:
        yield
    finally:
        _state.shapes_only = False


def empty(like: Tensor, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.empty(shape, dtype=dtype, device=like.device)


def dense(*tensors: Tensor | None) -> list[Any]:
    return [None if each is None else each.contiguous() for each in tensors]


def ceil_div(n: int, step: int) -> int:
    return -(-n // step)


def strided(values: Tensor) -> tuple[Tensor, int, int]:
    """(rows, bands) values as kernel arguments."""
    return values, values.stride(0), values.stride(1)


@triton.jit
def by_band(values: Ptr, row_stride: Int, band_stride: Int, row: Int, band: Int) -> Float:
    return tl.load(values + row * row_stride + band * band_stride)
