"""The offset that the analysis takes off each row, and the rows that NaN or infinity spoils.

A short row is looked at whole. Of a long one, a pass over all samples would cost half a copy. So a few of
them give its offset, the first level marks it if it meets a bad one, and its coefficients are then replaced.
"""

import triton
import triton.language as tl
from torch import Tensor

from .indexing import tile
from .launching import Float, Int, Ptr, ceil_div, empty, kernel, launch

_SPAN = tl.constexpr(1 << 16)
"""The coefficients of one program. Nearly all programs have nothing to do, so few are better."""
_BLOCK = tl.constexpr(256)
_SAMPLES = 256
"""Of a long row. Any value within its range will do for an offset."""


@triton.jit
def offset_of(
    x: Ptr, count: Int, hop: Int, SHIFT: tl.constexpr, SAMPLED: tl.constexpr, BLOCK: tl.constexpr
) -> Float:
    """The value in these samples' range that is nearest to 0; or NaN, unless all of them are finite."""
    low = tl.zeros((BLOCK,), tl.float32) + tl.load(x).to(tl.float32)
    high = low
    poison = tl.zeros((BLOCK,), tl.float32)
    for start in range(0, count, BLOCK):
        index = tl.minimum(start + tl.arange(0, BLOCK), count - 1)
        # Evenly spaced samples could all lie in one column of an image, such as a border of no-data values.
        jitter = (index * index * 389 + index * 633) // 7 % hop if SAMPLED else 0
        value = tl.load(x + index * hop + jitter).to(tl.float32)
        low = tl.minimum(low, value)
        high = tl.maximum(high, value)
        poison = poison + 0 * value
    return tl.sum(poison) + SHIFT * tl.minimum(tl.maximum(tl.min(low), 0.0), tl.max(high))


@kernel
def offset_kernel(
    offsets: Ptr, x: Ptr, size: Int, count: Int, hop: Int, SHIFT: tl.constexpr, SAMPLED: tl.constexpr
) -> None:
    """For each row: its offset, and a mark that is 0 for now."""
    row = tl.program_id(0).to(tl.int64)
    tl.store(offsets + 2 * row, offset_of(x + row * size, count, hop, SHIFT, SAMPLED, _BLOCK))
    tl.store(offsets + 2 * row + 1, 0.0)


@kernel
def spoil_kernel(details: Ptr, offsets: Ptr, width: Int, across: Int) -> None:
    row, number = tile(across)
    if tl.load(offsets + 2 * row + 1) != 0:
        for start in range(0, tl.minimum(width - number * _SPAN, _SPAN), _BLOCK):
            index = number * _SPAN + start + tl.arange(0, _BLOCK)
            tl.store(details + row * width + index, float("nan"), index < width)


def find(x: Tensor, shifts: bool, is_sampled: bool) -> Tensor:
    rows, size = x.shape[0], x.shape[1:].numel()
    count = _SAMPLES if is_sampled else size
    offsets = empty(x, rows, 2)
    launch(offset_kernel, rows, offsets, x, size, count, size // count, SHIFT=int(shifts), SAMPLED=is_sampled)
    return offsets


def spoil(details: Tensor, offsets: Tensor) -> None:
    rows, width = details.shape
    across = ceil_div(width, _SPAN.value)
    launch(spoil_kernel, rows * across, details, offsets, width, across)
