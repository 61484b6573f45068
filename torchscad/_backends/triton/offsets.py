"""The offset that the analysis takes off each row, and the rows that NaN or infinity spoils.

A short row is looked at whole. Of a long one, a pass over all samples would cost half a copy. So a few of
them give its offset, the first level marks it if it meets a bad one, and its coefficients are then replaced.
"""

import triton
import triton.language as tl

from .indexing import tile
from .launching import Float, Int, Ptr, kernel

SPOIL_SPAN = 1 << 16
"""The coefficients of one program. Nearly all programs have nothing to do, so few are better."""
_SPAN, _BLOCK = tl.constexpr(SPOIL_SPAN), tl.constexpr(256)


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
