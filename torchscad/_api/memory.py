"""Whether two arrays hold some of the same bytes, in memory or in a file that both map."""

import mmap
import os
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._core import devices


class _Span(NamedTuple):
    home: Any
    """A device, or a file's identity."""
    start: int
    stop: int


def _in_memory(x: Tensor | np.ndarray) -> _Span:
    if isinstance(x, Tensor):
        home = "cpu" if devices.on_host(x) else x.device
        first = x.data_ptr()
        width = x.element_size()
        strides = [stride * x.element_size() for stride in x.stride()]
    else:
        home = "cpu"
        first = x.ctypes.data
        width = x.itemsize
        strides = list(x.strides)
    reach = [(n - 1) * stride for n, stride in zip(x.shape, strides, strict=True)]
    return _Span(home, first + sum(min(r, 0) for r in reach), first + sum(max(r, 0) for r in reach) + width)


def _in_files(x: Tensor | np.ndarray, span: _Span) -> list[_Span]:
    """Where the bytes of a NumPy memory map lie in its file."""
    while isinstance(x, np.ndarray) and not isinstance(x.base, mmap.mmap):
        x = x.base  # type: ignore[assignment]
    if not isinstance(x, np.memmap) or x.filename is None or not os.path.exists(x.filename):
        return []
    status = os.stat(x.filename)
    shift = x.offset - x.ctypes.data
    return [_Span((status.st_dev, status.st_ino), span.start + shift, span.stop + shift)]


def _spans(x: Tensor | np.ndarray) -> list[_Span]:
    if 0 in x.shape or (isinstance(x, Tensor) and not devices.has_values(x)):
        return []
    span = _in_memory(x)
    return [span, *(_in_files(x, span) if span.home == "cpu" else [])]


def overlap(x: Tensor | np.ndarray, y: Tensor | np.ndarray) -> bool:
    theirs = _spans(y)
    return any(a.home == b.home and a.start < b.stop and b.start < a.stop for a in _spans(x) for b in theirs)
