"""Defining and launching kernels."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core import devices

Ptr: TypeAlias = tl.tensor
Int: TypeAlias = tl.tensor
Float: TypeAlias = tl.tensor
Block: TypeAlias = tl.tensor
"""For annotations. Triton would read `int` as 32 bits, and then drop what it knows of the value."""


class BuildError(Exception):
    """A kernel could not be built or started. Its cause says why."""


class RowTooLong(Exception):
    """A kernel's offsets would overflow."""


_LONGEST_ROW = (1 << 31) - (1 << 20)
"""Offsets within a row have 32 bits, and a program's last block may reach a little past the row's end."""


def kernel(function: Callable[..., None]) -> Any:
    """Left to itself, Triton builds a kernel anew for each pattern of divisible or unit arguments."""
    names = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=names)


def launch(function: Any, programs: int | tuple[int, int], /, *arguments: Any, **constants: Any) -> None:
    """Start a kernel that has 64-bit offsets only from one row to the next."""
    for each in arguments:
        is_large = isinstance(each, Tensor) and each.numel() > _LONGEST_ROW
        if is_large and (each.ndim == 1 or each.numel() // len(each) > _LONGEST_ROW):
            raise RowTooLong
    launch_any_size(function, programs, *arguments, **constants)


def launch_any_size(
    function: Any, programs: int | tuple[int, int], /, *arguments: Any, **constants: Any
) -> None:
    """Start a kernel whose offsets all have 64 bits. Only the first axis of a grid goes past 65535."""
    first = arguments[0]
    if first.is_cuda and first.get_device() != torch.cuda.current_device():
        with torch.cuda.device(first.device):
            return launch_any_size(function, programs, *arguments, **constants)
    constants["enable_fp_fusion"] = True
    try:
        grid = programs if isinstance(programs, tuple) else (programs,)
        function[grid](*arguments, **constants)
    except Exception as error:  # Triton and the compilers under it share no base class
        if devices.is_device_failure(error):
            raise
        raise BuildError from error


def registers(warps: int) -> dict[str, int]:
    """Allow a kernel all that there are. Left to itself, NVIDIA's assembler may take too few, and spill."""
    return {} if torch.version.hip else {"maxnreg": min(255, 2048 // warps)}


def empty(like: Tensor, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return torch.empty(*shape, dtype=dtype, device=like.device)


def dense(*tensors: Tensor | None) -> list[Any]:
    return [None if each is None else each.contiguous() for each in tensors]


def ceil_div(n: int, step: int) -> int:
    return -(-n // step)


def strided(values: Tensor) -> tuple[Tensor, int, int]:
    """(rows, bands) values as kernel arguments."""
    return values, *values.stride()  # type: ignore[return-value]


@triton.jit
def by_band(values: Ptr, row_stride: Int, band_stride: Int, row: Int, band: Int) -> Float:
    return tl.load(values + row * row_stride + band * band_stride)
