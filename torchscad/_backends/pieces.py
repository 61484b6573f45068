"""Cutting arrays into pieces that stay in the cache."""

import ctypes
import math
import mmap
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

PIECE = 1 << 19
"""Elements that one stage works on at a time on the CPU."""


_HUGE_PAGE = 1 << 21
_advise = ctypes.CDLL(None).madvise if hasattr(mmap, "MADV_HUGEPAGE") else None


def large_empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """An ordinary CPU tensor. As NumPy does, it asks Linux for huge pages, which fill far quicker."""
    out = torch.empty(shape, dtype=dtype, device="cpu")
    if _advise is not None and out.nbytes >= 2 * _HUGE_PAGE:
        skip = -out.data_ptr() % mmap.PAGESIZE
        _advise(
            ctypes.c_void_p(out.data_ptr() + skip), ctypes.c_size_t(out.nbytes - skip), mmap.MADV_HUGEPAGE
        )
    return out


def large_array(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """For the kernels' own use. It starts at a huge page, so that none of it lies on small ones."""
    size = math.prod(shape) * dtype.itemsize
    if size < _HUGE_PAGE:
        return np.empty(shape, dtype)
    room = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _HUGE_PAGE)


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
    trailing = box[len(box) - t.ndim :]
    return t[tuple(cut if size > 1 else slice(None) for cut, size in zip(trailing, t.shape, strict=True))]
