"""The analysis: one level along the middle axis of (outer, n, inner), or all levels of a short signal.

`taps` holds ptwt's low-pass and high-pass operator for one coefficient. Synthesis is the adjoint, so these
kernels also give its backward pass.
"""

import triton
import triton.language as tl

from .indexing import (
    extended,
    folded,
    group_start,
    groups,
    level_entry,
    low_block,
    tile,
    unravel,
    wrapped,
)
from .launching import Block, Float, Int, Ptr, kernel
from .offsets import offset_of

GROUP = 2
"""The places along the axis at which one thread makes both coefficients."""
_GROUP = tl.constexpr(GROUP)


@triton.jit
def _store(smooth: Ptr, high: Ptr, at: Block, lows: Block, highs: Block) -> None:
    tl.store(smooth + at, lows, at >= 0)
    tl.store(high + at, highs, at >= 0)


@triton.jit
def _split(
    smooth: Ptr, high: Ptr, x: Ptr, offset: Float, limit: Float, taps: Ptr, index: Block,
    outer: Int, n: Int, m: Int, inner: Int, gap: Int,
    F: tl.constexpr, MODE: tl.constexpr, STRIDE: tl.constexpr, AXIS: tl.constexpr, CENTRE: tl.constexpr,
) -> Block:  # fmt: skip
    """One group for each index. With `CENTRE`, it returns NaN where a sample was not finite, and else 0."""
    line, group, rest = unravel(index, groups(m, gap, _GROUP), inner, AXIS)
    k = group_start(group, gap, _GROUP)
    has_first = (index < outer * groups(m, gap, _GROUP) * inner) & (k < m)
    has_second = has_first & (k + gap < m)
    x += line * n * inner + rest
    if STRIDE == 1:
        p = wrapped(k + (1 - F // 2) * gap, m)
    elif MODE == "periodization" or MODE == "periodized zero":
        p = 2 * k + (1 - F // 2)
    else:
        p = 2 * k + (2 - F)

    poison = tl.zeros(index.shape, tl.float32)
    low_0, high_0, low_1, high_1 = poison, poison, poison, poison
    for t in tl.static_range(F + STRIDE):
        i = extended(p - (m - n) // 2 if STRIDE == 1 and MODE != "none" else p, n, MODE)
        inside = has_first if t < F else has_second
        if MODE == "zero" or MODE == "periodized zero":
            inside = inside & (i >= 0) & (i < n)
        value = tl.load(x + i * inner, inside, 0.0).to(tl.float32)
        if CENTRE:
            poison += 0 * value
            value = tl.clamp(value - offset, -limit, limit, propagate_nan=tl.PropagateNan.ALL)
        if t < F:
            low_0 = low_0 + value * tl.load(taps + t)
            high_0 = high_0 + value * tl.load(taps + F + t)
        if t >= STRIDE:
            tap = taps + (t - STRIDE)
            low_1 = low_1 + value * tl.load(tap)
            high_1 = high_1 + value * tl.load(tap + F)
        p = folded(p + gap, -m) if STRIDE == 1 else p + 1

    at = (line * m + k) * inner + rest
    first = tl.where(has_first, at, -1)
    second = tl.where(has_second, at + gap * inner, -1)
    if AXIS == "only" or AXIS == "last":  # neighbours in memory are stored together
        lows = tl.interleave(low_0, low_1)
        highs = tl.interleave(high_0, high_1)
        _store(smooth, high, tl.interleave(first, second), lows, highs)
    else:
        _store(smooth, high, first, low_0, high_0)
        _store(smooth, high, second, low_1, high_1)
    return poison


@kernel
def split_kernel(
    smooth: Ptr, high: Ptr, x: Ptr, offsets: Ptr, taps: Ptr,
    smooth_row: Int, smooth_at: Int, high_row: Int, high_at: Int, x_row: Int, x_at: Int, limit: Float,
    across: Int, blocks: Int, outer: Int, n: Int, m: Int, inner: Int, gap: Int,
    F: tl.constexpr, MODE: tl.constexpr, STRIDE: tl.constexpr, AXIS: tl.constexpr, CENTRE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The grid's second axis counts the `blocks`, each of (outer, n, inner) samples."""
    row, number = tile(across)
    block = tl.program_id(1)
    size = outer * m * inner
    index = number * BLOCK + tl.arange(0, BLOCK)
    high += row * high_row + high_at
    poison = _split(
        low_block(smooth + row * smooth_row + smooth_at, high, block, size),
        high + (blocks - 1 + block) * size, x + row * x_row + x_at + block * outer * n * inner,
        tl.load(offsets + 2 * row) if CENTRE else 0.0, limit, taps, index, outer, n, m,
        1 if AXIS == "only" or AXIS == "last" else inner, gap if STRIDE == 1 else 1, F, MODE, STRIDE, AXIS,
        CENTRE,
    )  # fmt: skip
    if CENTRE:
        tl.store(offsets + 2 * row + 1 + 0 * index, 1.0, poison != 0)


@kernel
def split_rows_kernel(
    work: Ptr, details: Ptr, x: Ptr, taps: Ptr, table: Ptr,
    work_row: Int, width: Int, x_row: Int, x_at: Int, limit: Float, first: Int, levels: Int,
    F: tl.constexpr, MODE: tl.constexpr, STRIDE: tl.constexpr, CENTRE: tl.constexpr, SHIFT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """All remaining levels of one short signal. Each reads the last one's output from the cache."""
    row = tl.program_id(0).to(tl.int64)
    work = work + row * work_row
    details = details + row * width
    x = x + row * x_row + x_at
    offset = offset_of(x, x_row, 1, SHIFT, False, 4 * BLOCK) if CENTRE else 0.0
    for level in range(first, levels):
        n, m, gap, smooth_at, high_at = level_entry(table, level)
        bound = tl.where(level == 0, limit, 3e38)
        for start in range(0, groups(m, gap, _GROUP), BLOCK):
            _split(
                work + smooth_at, details + high_at, x, offset, bound, taps, start + tl.arange(0, BLOCK),
                1, n, m, 1, gap if STRIDE == 1 else 1, F, MODE, STRIDE, "only", CENTRE,
            )  # fmt: skip
        tl.debug_barrier()
        x = work + smooth_at
        offset = 0.0
