"""Medians by bisection on the bits, with all values in registers."""

import triton
import triton.language as tl
from torch import Tensor

from .launching import Block, Float, Int, Ptr, dense, kernel, launch

ABSENT = tl.constexpr(0x7FFFFFFF)


def tile_for(count: int) -> dict[str, int]:
    """Few sizes, since each is a build of its own."""
    block = next(size for size in (64, 1024, 4096, 16384) if size >= count)
    return {"BLOCK": block, "num_warps": max(1, block // 2048)}


@triton.jit
def as_bits(magnitude: Block, present: Block) -> Block:
    """Integers in the order of the magnitudes."""
    return tl.where(present, magnitude.to(tl.int32, bitcast=True) & ABSENT, ABSENT)


@triton.jit
def middle(bits: Block, count: Int) -> tuple[Int, Int]:
    """The bits of the two middle values, which are one value if `count` is odd."""
    rank = (count - 1) // 2
    low = 0
    bit = 1 << 30
    while bit > 0:
        below = tl.sum((bits < low + bit).to(tl.int32))
        low = tl.where(below <= rank, low + bit, low)
        bit = tl.where(below == rank, 0, bit >> 1)
    low = tl.min(tl.where(bits >= low, bits, ABSENT))
    is_both = tl.sum((bits <= low).to(tl.int32)) > count // 2
    return low, tl.where(is_both, low, tl.min(tl.where(bits > low, bits, ABSENT)))


@triton.jit
def mean_of(low: Int, high: Int) -> Float:
    return 0.5 * low.to(tl.float32, bitcast=True) + 0.5 * high.to(tl.float32, bitcast=True)


@kernel
def median_kernel(
    out: Ptr, values: Ptr, marks: Ptr, groups: Ptr, number: Int, size: Int, n: Int, alike: Int,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Each row of `marks` serves `alike` rows of `values`."""
    row = (tl.program_id(0) // number).to(tl.int64)
    index = tl.arange(0, BLOCK)
    present = index < size
    if groups is not None:
        index = tl.load(groups + tl.program_id(0) % number * size + index, present, 0).to(tl.int32)
    if marks is not None:
        marks += (tl.program_id(0) // number // alike).to(tl.int64) * n
        present = tl.load(marks + index, present, 0) != 0
    count = tl.sum(present.to(tl.int32))
    low, high = middle(as_bits(tl.load(values + row * n + index, present, 0.0), present), count)
    tl.store(out + tl.program_id(0), tl.where(count > 0, mean_of(low, high), 0.0))


def median(values: Tensor, mask: Tensor | None, groups: Tensor | None) -> Tensor:
    n = int(values.shape[-1])
    number, size = (1, n) if groups is None else map(int, groups.shape)
    out = values.new_empty(values.shape[:-1] if groups is None else (*values.shape[:-1], number))
    alike = 1
    if mask is not None and mask.ndim > 1 and mask.stride(-2) == 0:  # it was expanded, and needs no copy
        alike = int(mask.shape[-2])
        mask = mask[..., :1, :]
    tensors = dense(values, mask, groups)
    launch(median_kernel, out.numel(), out, *tensors, number, size, n, alike, **tile_for(size))
    return out
