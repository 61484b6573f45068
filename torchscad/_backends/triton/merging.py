"""The synthesis: one level along the middle axis of (outer, n, inner), or all levels of a short signal.

Given λ and a, it takes what the rule cuts off each detail as that is loaded. With `FOLD` it is the
backward pass of the analysis, which also adds the signal's extension back onto the samples it came from.
"""

import triton
import triton.language as tl

from . import formulas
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

GROUP = 4
"""The samples that one thread makes."""
_GROUP = tl.constexpr(GROUP)


@triton.jit
def _store(out: Ptr, x: Ptr, at: Block, value: Block, limit: Float, subtract: Int) -> None:
    if subtract:
        value = tl.load(x + at, at >= 0, 0.0).to(tl.float32) - value
        value = tl.clamp(value, -limit, limit, propagate_nan=tl.PropagateNan.ALL)
    tl.store(out + at, value, at >= 0)


@triton.jit
def _rule(lams: Ptr, lam_band: Int, shapes: Ptr, a_band: Int, band: Int) -> tuple[Float, Float]:
    lam, rate, _ = formulas.prepared(tl.load(lams + band * lam_band), tl.load(shapes + band * a_band))
    return lam, rate


@triton.jit
def _edge(n: Int, m: Int, F: tl.constexpr, STRIDE: tl.constexpr) -> Int:
    """How many samples at each end may also stand in the extension."""
    return (m - n) // 2 + 1 if STRIDE == 1 else F + 0 * n


@triton.jit
def _spot(line: Block, i: Block, inner: Int, begin: Int, stop: Block, SKIPS: tl.constexpr) -> Block:
    """Where the sample i of a line is stored, or -1 if it is not."""
    return tl.where((i >= begin) & (i < stop) if SKIPS else i < stop, line + i * inner, -1)


@triton.jit
def _merge(
    out: Ptr, x: Ptr, low: Ptr, high: Ptr, taps: Ptr, low_lam: Float, low_rate: Float, lam: Float,
    rate: Float, index: Block, outer: Int, n: Int, m: Int, inner: Int, gap: Int, has_low: Int, limit: Float,
    subtract: Int, F: tl.constexpr, MODE: tl.constexpr, STRIDE: tl.constexpr, AXIS: tl.constexpr,
    CUTS: tl.constexpr, FOLD: tl.constexpr,
) -> None:  # fmt: skip
    """One group for each index. The rule `CUTS` 0 halves, the high one, or both. `FOLD` skips the edges."""
    WRAPS: tl.constexpr = STRIDE == 1 or MODE == "periodization"
    SHIFT: tl.constexpr = F // 2 - 1 if WRAPS else F - 2
    EARLY: tl.constexpr = SHIFT % STRIDE  # a group starts where the taps do, which may be a sample sooner
    line, group, rest = unravel(index, groups(n + EARLY, gap, _GROUP), inner, AXIS)
    i = group_start(group, gap, _GROUP) - EARLY
    inside = (index < outer * groups(n + EARLY, gap, _GROUP) * inner) & (i < n)
    reads_low = inside & (i < tl.where(has_low, n, -1))
    low = low + (line * m * inner + rest)
    high = high + (line * m * inner + rest)

    # From the last coefficient that reaches the group, backwards.
    k = i + (m - n) // 2 + (SHIFT + 3) * gap if STRIDE == 1 else 2 * group + (SHIFT // 2 + 1)
    if WRAPS:
        k = folded(folded(k, -m), -m)
    sum_0 = tl.zeros(index.shape, tl.float32)
    sum_1, sum_2, sum_3 = sum_0, sum_0, sum_0
    for t in tl.static_range(STRIDE - 4, F, STRIDE):
        exists = k < m if t == STRIDE - 4 else inside
        lows = tl.load(low + k * inner, exists & reads_low, 0.0)
        highs = tl.load(high + k * inner, inside & exists, 0.0)
        if CUTS > 0:
            highs = formulas.cut(highs, lam, rate)
        if CUTS > 1:
            lows = formulas.cut(lows, low_lam, low_rate)
        if t >= 0:
            sum_0 = sum_0 + lows * tl.load(taps + t) + highs * tl.load(taps + (F + t))
        if t + 1 >= 0 and t + 1 < F:
            sum_1 = sum_1 + lows * tl.load(taps + (t + 1)) + highs * tl.load(taps + (F + t + 1))
        if t + 2 >= 0 and t + 2 < F:
            sum_2 = sum_2 + lows * tl.load(taps + (t + 2)) + highs * tl.load(taps + (F + t + 2))
        if t + 3 < F:
            sum_3 = sum_3 + lows * tl.load(taps + (t + 3)) + highs * tl.load(taps + (F + t + 3))
        k = folded(k - gap, m) if WRAPS else k - 1

    start = line * n * inner + rest
    edge = _edge(n, m, F, STRIDE) if FOLD else 0
    stop = tl.where(inside, n - edge, -1)
    at_0 = _spot(start, i, inner, edge, stop, FOLD or EARLY == 1)
    at_1 = _spot(start, i + gap, inner, edge, stop, FOLD)
    at_2 = _spot(start, i + 2 * gap, inner, edge, stop, FOLD)
    at_3 = _spot(start, i + 3 * gap, inner, edge, stop, FOLD)
    if AXIS == "only" or AXIS == "last":  # neighbours in memory are stored together
        at = tl.interleave(tl.interleave(at_0, at_2), tl.interleave(at_1, at_3))
        sums = tl.interleave(tl.interleave(sum_0, sum_2), tl.interleave(sum_1, sum_3))
        _store(out, x, at, sums, limit, subtract)
    else:
        _store(out, x, at_0, sum_0, limit, subtract)
        _store(out, x, at_1, sum_1, limit, subtract)
        _store(out, x, at_2, sum_2, limit, subtract)
        _store(out, x, at_3, sum_3, limit, subtract)


@triton.jit
def _gather(
    low: Block, detail: Block, taps: Ptr, p: Block, inside: Block, has_low: Int, n: Int, m: Int, inner: Int,
    F: tl.constexpr, MODE: tl.constexpr, STRIDE: tl.constexpr,
) -> Block:  # fmt: skip
    """What all coefficients of a line put at the place p, which may lie in the signal's extension."""
    total = tl.zeros(p.shape, tl.float32)
    p += F // 2 - 1 if STRIDE == 1 or MODE == "periodization" else F - 2
    for j in range(F // STRIDE):
        if STRIDE == 1:  # only the first level has an extension, and its taps have no gaps
            k = wrapped(p + (m - n) // 2 - j, m)
            tap = taps + j + 0 * p
        else:
            k = (p >> 1) - j
            tap = taps + (p & 1) + 2 * j
            if MODE == "periodization":
                k = wrapped(k, m)
        within = inside & (k >= 0) & (k < m)
        total += tl.load(low + k * inner, within & (k < tl.where(has_low, m, 0)), 0.0) * tl.load(tap)
        total += tl.load(detail + k * inner, within, 0.0) * tl.load(tap + F)
    return total


@triton.jit
def _image(i: Block, n: Int, number: Int, MODE: tl.constexpr) -> Block:
    """Candidates for the places outside the signal at which the sample i also stands."""
    if MODE == "symmetric":
        return tl.where(number == 0, -1 - i, 2 * n - 1 - i)
    elif MODE == "reflect":
        return tl.where(number == 0, -i, 2 * n - 2 - i)
    elif MODE == "periodic":
        return tl.where(number == 0, i - n, i + n)
    elif MODE == "constant":
        return tl.where(i == 0, -1 - number, n + number)
    else:
        return tl.where(n % 2 == 1, n, i) + 0 * i


@triton.jit
def _fold_edges(
    out: Ptr, low: Ptr, high: Ptr, taps: Ptr, index: Block, outer: Int, n: Int, m: Int, inner: Int,
    has_low: Int, F: tl.constexpr, MODE: tl.constexpr, STRIDE: tl.constexpr, AXIS: tl.constexpr,
) -> None:  # fmt: skip
    """One sample near an end for each index: its own sum, and those of the places where it also stands."""
    edge = _edge(n, m, F, STRIDE)
    both = tl.minimum(n, 2 * edge)
    reach = edge - 1
    inside = index < outer * both * inner
    line, i, rest = unravel(index, both, inner, AXIS)
    i = tl.where(i < edge, i, i + n - both)
    first = line * m * inner + rest
    low, detail = low + first, high + first
    total = _gather(low, detail, taps, i, inside, has_low, n, m, inner, F, MODE, STRIDE)
    for number in range(reach if MODE == "constant" else 1 if MODE == "periodization" else 2):
        p = _image(i, n, number, MODE)
        outside = ((p < 0) & (p >= -reach)) | ((p >= n) & (p < n + reach))
        valid = inside & outside & (extended(p, n, MODE) == i)
        if tl.max(valid.to(tl.int32)) > 0:
            total += _gather(low, detail, taps, p, valid, has_low, n, m, inner, F, MODE, STRIDE)
    tl.store(out + (line * n + i) * inner + rest, total, inside)


@kernel
def merge_kernel(
    out: Ptr, x: Ptr, smooth: Ptr, high: Ptr, taps: Ptr,
    lams: Ptr, lam_row: Int, lam_band: Int, shapes: Ptr, a_row: Int, a_band: Int,
    out_row: Int, out_at: Int, smooth_row: Int, smooth_at: Int, high_row: Int, high_at: Int, limit: Float,
    subtract: Int, band: Int, across: Int, before_edges: Int,
    blocks: Int, outer: Int, n: Int, m: Int, inner: Int, gap: Int,
    F: tl.constexpr, MODE: tl.constexpr, STRIDE: tl.constexpr, AXIS: tl.constexpr, RULE: tl.constexpr,
    FOLD: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The blocks are those of `split_kernel`. `band` is the level's first: at 0 there is no approximation."""
    row, number = tile(across)
    block = tl.program_id(1)
    size = outer * m * inner
    index = number * BLOCK + tl.arange(0, BLOCK)
    out = out + row * out_row + out_at + block * outer * n * inner
    x = x + row * out_row
    high += row * high_row + high_at
    low = low_block(smooth + row * smooth_row + smooth_at, high, block, size)
    high = high + (blocks - 1 + block) * size
    has_low = band + block > 0
    step = 1 if AXIS == "only" or AXIS == "last" else inner
    hop = gap if STRIDE == 1 else 1
    lams = lams + row * lam_row
    shapes = shapes + row * a_row
    lam = 0.0
    rate = 0.0
    if RULE:
        lam, rate = _rule(lams, lam_band, shapes, a_band, band + blocks - 1 + block)
    if number >= before_edges:
        if FOLD:
            edges = index - before_edges * BLOCK
            _fold_edges(out, low, high, taps, edges, outer, n, m, step, has_low, F, MODE, STRIDE, AXIS)
    elif (block == 0) | (not RULE):
        _merge(
            out, x, low, high, taps, lam, rate, lam, rate, index, outer, n, m, step, hop, has_low, limit,
            subtract, F, MODE, STRIDE, AXIS, 1 if RULE else 0, FOLD,
        )  # fmt: skip
    elif RULE and AXIS != "only":
        low_lam, low_rate = _rule(lams, lam_band, shapes, a_band, band + block - 1)
        _merge(
            out, x, low, high, taps, low_lam, low_rate, lam, rate, index, outer, n, m, step, hop, has_low,
            limit, 0, F, MODE, STRIDE, AXIS, 2, FOLD,
        )  # fmt: skip


@kernel
def merge_rows_kernel(
    out: Ptr, x: Ptr, work: Ptr, details: Ptr, taps: Ptr, table: Ptr,
    lams: Ptr, lam_row: Int, lam_band: Int, shapes: Ptr, a_row: Int, a_band: Int,
    out_row: Int, out_at: Int, work_row: Int, width: Int, limit: Float, subtract: Int, first: Int,
    levels: Int, F: tl.constexpr, MODE: tl.constexpr, STRIDE: tl.constexpr, RULE: tl.constexpr,
    FOLD: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The coarsest levels of one short signal. Each reads the last one's output from the cache."""
    row = tl.program_id(0).to(tl.int64)
    work = work + row * work_row
    details = details + row * width
    x = x + row * out_row
    lams, shapes = lams + row * lam_row, shapes + row * a_row
    for band in range(levels - first):
        level = levels - 1 - band
        n, m, gap, smooth_at, high_at = level_entry(table, level)
        target = out + row * out_row + out_at
        smooth = work + smooth_at
        high = details + high_at
        if level > first:
            target = work + level_entry(table, level - 1)[3]
        lam, rate = 0.0, 0.0
        if RULE:
            lam, rate = _rule(lams, lam_band, shapes, a_band, band)
        for start in range(0, groups(n + 1 if MODE == "periodization" else n, gap, _GROUP), BLOCK):
            _merge(
                target, x, smooth, high, taps, lam, rate, lam, rate, start + tl.arange(0, BLOCK), 1, n, m, 1,
                gap if STRIDE == 1 else 1, band > 0, limit, (subtract != 0) & (level == first),
                F, MODE, STRIDE, "only", 1 if RULE else 0, FOLD,
            )  # fmt: skip
        if FOLD:
            for start in range(0, 2 * F, BLOCK):
                index = start + tl.arange(0, BLOCK)
                _fold_edges(target, smooth, high, taps, index, 1, n, m, 1, band > 0, F, MODE, STRIDE, "only")
        tl.debug_barrier()
