"""The transform's kernels: one level along the middle axis of (outer, n, inner), or all of a short signal.

`taps` holds ptwt's low-pass and high-pass operator for one coefficient. Synthesis is its adjoint, so the
same kernels give the backward passes. Only a row's start is 64-bit: offsets within it stay 32-bit.
"""

import triton
import triton.language as tl

from . import formulas
from .launching import Block, Float, Int, Ptr, by_band, kernel


@triton.jit
def _extended(p: Block, n: Int, MODE: tl.constexpr) -> Block:
    """The sample that stands at the place p. For the modes that pad with zeros, it may lie outside."""
    if MODE == "symmetric":
        p = tl.minimum(tl.maximum(p, -1 - p), 2 * n - 1 - p)
    elif MODE == "reflect":
        p = tl.minimum(tl.abs(p), 2 * n - 2 - p)
    elif MODE == "constant":
        p = tl.minimum(tl.maximum(p, 0), n - 1)
    elif MODE == "periodic":
        p = _wrapped(p, n)
    elif MODE == "periodization":  # an odd length first repeats its last sample
        p = tl.minimum(_wrapped(p, n + n % 2), n - 1)
    elif MODE == "periodized zero":
        p = _wrapped(p, n + n % 2)
    return p


@triton.jit
def _wrapped(p: Block, n: Int) -> Block:
    return tl.where(p < 0, p + n, tl.where(p >= n, p - n, p))


@triton.jit
def _unravel(index: Block, outer: Int, n: Int, inner: Int) -> tuple[Block, Block, Block]:
    line = index // inner
    o = tl.where(outer == 1, 0, line // n)  # Triton specialises on 1, which drops the division
    return o, line - o * n, index - line * inner


@triton.jit
def _low(smooth: Ptr, high: Ptr, at: Block, size: Int, count: Int, MIXED: tl.constexpr) -> Block:
    """Of a level's last low-pass half, only the first `count` are its approximation. The rest are details."""
    if MIXED:
        return tl.where(at < count, smooth + at, high + (at - size))
    else:
        return smooth + at


@triton.jit
def _split(
    smooth: Ptr, high: Ptr, x: Ptr, offset: Float, limit: Float, taps: Ptr, index: Block,
    outer: Int, n: Int, m: Int, inner: Int, gap: Int, count: Int,
    F: tl.constexpr, MODE: tl.constexpr, STATIONARY: tl.constexpr, MIXED: tl.constexpr, CENTRE: tl.constexpr,
) -> None:  # fmt: skip
    size = outer * m * inner
    o, k, rest = _unravel(index, outer, m, inner)
    x += o * n * inner + rest
    lows, highs = tl.zeros(index.shape, tl.float32), tl.zeros(index.shape, tl.float32)
    for t in tl.static_range(F):
        if STATIONARY:
            p = _wrapped(k + (t + 1 - F // 2) * gap, m) - (m - n) // 2
        elif MODE == "periodization" or MODE == "periodized zero":
            p = 2 * k + (t + 1 - F // 2)
        else:
            p = 2 * k + (t + 2 - F)
        i, inside = _extended(p, n, MODE), index < size
        if MODE == "zero" or MODE == "periodized zero":
            inside = inside & (i >= 0) & (i < n)
        value = tl.load(x + i * inner, inside, 0.0).to(tl.float32)
        if CENTRE:
            value = tl.clamp(value - offset, -limit, limit, propagate_nan=tl.PropagateNan.ALL)
        lows += value * tl.load(taps + t)
        highs += value * tl.load(taps + F + t)
    tl.store(_low(smooth, high, index, size, count, MIXED), lows, index < size)
    tl.store(high + index, highs, index < size)


@triton.jit
def _offset(least: Ptr, most: Ptr, row: Int, SHIFT: tl.constexpr) -> Float:
    """The value in the row's range that is nearest to 0; or NaN, unless all its samples are finite."""
    low, high = tl.load(least + row).to(tl.float32), tl.load(most + row).to(tl.float32)
    return 0 * low + 0 * high + SHIFT * tl.minimum(tl.maximum(low, 0.0), high)


@triton.jit
def _finish(out: Ptr, x: Ptr, at: Block, value: Block, inside: Block, limit: Float, subtract: Int) -> None:
    if subtract:
        value = tl.load(x + at, inside, 0.0).to(tl.float32) - value
        value = tl.clamp(value, -limit, limit, propagate_nan=tl.PropagateNan.ALL)
    tl.store(out + at, value, inside)


@triton.jit
def _merge_pairs(
    out: Ptr, x: Ptr, smooth: Ptr, high: Ptr, taps: Ptr, index: Block,
    outer: Int, n: Int, m: Int, inner: Int, count: Int, has_smooth: Int, lam: Float, a: Float,
    limit: Float, subtract: Int, F: tl.constexpr, MIXED: tl.constexpr, RULE: tl.constexpr,
) -> None:  # fmt: skip
    """Decimated synthesis of two samples for each index. With `RULE`, details are cut as they are loaded."""
    pairs, size = (n + 1) // 2, outer * m * inner
    inside = index < outer * pairs * inner
    o, p, rest = _unravel(index, outer, pairs, inner)
    first = (o * m + p) * inner + rest
    has_low = inside & (first >= tl.where(has_smooth != 0, 0, count))
    low, detail = _low(smooth, high, first, size, count, MIXED), high + first
    lam, rate, poison = formulas.prepared(lam, a)
    even, odd = tl.zeros(index.shape, tl.float32), tl.zeros(index.shape, tl.float32)
    for j in tl.static_range(F // 2):
        lows, highs = tl.load(low + j * inner, has_low, 0.0), tl.load(detail + j * inner, inside, 0.0)
        if RULE:
            highs = formulas.cut(highs, lam, rate, poison)
        even += lows * tl.load(taps + (F - 2 - 2 * j)) + highs * tl.load(taps + (2 * F - 2 - 2 * j))
        odd += lows * tl.load(taps + (F - 1 - 2 * j)) + highs * tl.load(taps + (2 * F - 1 - 2 * j))
    at = (o * n + 2 * p) * inner + rest
    _finish(out, x, at, even, inside, limit, subtract)
    _finish(out, x, at + inner, odd, inside & (2 * p + 1 < n), limit, subtract)


@triton.jit
def _gather(
    low: Block, detail: Block, taps: Ptr, p: Block, inside: Block, has_low: Block, n: Int, m: Int, inner: Int,
    gap: Int, F: tl.constexpr, MODE: tl.constexpr, STATIONARY: tl.constexpr,
) -> Block:  # fmt: skip
    """What all coefficients of a line put at the place p, which may lie in the signal's extension."""
    total = tl.zeros(p.shape, tl.float32)
    if STATIONARY:
        for t in tl.static_range(F):
            k = _wrapped(p + (m - n) // 2 - (t + 1 - F // 2) * gap, m) * inner
            total += tl.load(low + k, inside & has_low, 0.0) * tl.load(taps + t)
            total += tl.load(detail + k, inside, 0.0) * tl.load(taps + F + t)
    else:
        p += F // 2 - 1 if MODE == "periodization" else F - 2
        for j in tl.static_range(F // 2):
            k, tap = (p >> 1) - j, taps + (p & 1) + 2 * j
            if MODE == "periodization":
                k = _wrapped(k, m)
            within = inside & (k >= 0) & (k < m)
            total += tl.load(low + k * inner, within & has_low, 0.0) * tl.load(tap)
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
def _merge_each(
    out: Ptr, x: Ptr, smooth: Ptr, high: Ptr, taps: Ptr, index: Block,
    outer: Int, n: Int, m: Int, inner: Int, gap: Int, count: Int, has_smooth: Int, limit: Float,
    subtract: Int, F: tl.constexpr, MODE: tl.constexpr, STATIONARY: tl.constexpr, MIXED: tl.constexpr,
    FOLD: tl.constexpr,
) -> None:  # fmt: skip
    """Synthesis of one sample for each index. With `FOLD`, the extension is added back onto its sources."""
    inside = index < outer * n * inner
    o, i, rest = _unravel(index, outer, n, inner)
    first = o * m * inner + rest
    has_low = first >= tl.where(has_smooth != 0, 0, count)
    low, detail = _low(smooth, high, first, outer * m * inner, count, MIXED), high + first
    total = _gather(low, detail, taps, i, inside, has_low, n, m, inner, gap, F, MODE, STATIONARY)
    if FOLD:
        reach = (m - n) // 2 if STATIONARY else F - 1
        for number in range(reach if MODE == "constant" else 1 if MODE == "periodization" else 2):
            p = _image(i, n, number, MODE)
            outside = ((p < 0) & (p >= -reach)) | ((p >= n) & (p < n + reach))
            valid = inside & outside & (_extended(p, n, MODE) == i)
            if tl.max(valid.to(tl.int32)) > 0:
                total += _gather(low, detail, taps, p, valid, has_low, n, m, inner, gap, F, MODE, STATIONARY)
    _finish(out, x, index, total, inside, limit, subtract)


@triton.jit
def _tile(across: Int, BLOCK: tl.constexpr) -> tuple[Int, Block]:
    return (tl.program_id(0) // across).to(tl.int64), tl.program_id(0) % across * BLOCK + tl.arange(0, BLOCK)


@kernel
def split_kernel(
    smooth: Ptr, smooth_row: Int, smooth_at: Int, high: Ptr, high_row: Int, high_at: Int,
    x: Ptr, x_row: Int, x_at: Int, least: Ptr, most: Ptr, limit: Float, taps: Ptr,
    across: Int, outer: Int, n: Int, m: Int, inner: Int, gap: Int, count: Int,
    F: tl.constexpr, MODE: tl.constexpr, STATIONARY: tl.constexpr, MIXED: tl.constexpr,
    CENTRE: tl.constexpr, SHIFT: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    row, index = _tile(across, BLOCK)
    offset = _offset(least, most, row, SHIFT) if CENTRE else 0.0
    _split(
        smooth + row * smooth_row + smooth_at, high + row * high_row + high_at, x + row * x_row + x_at,
        offset, limit, taps, index, outer, n, m, inner, gap, count, F, MODE, STATIONARY, MIXED, CENTRE,
    )  # fmt: skip


@kernel
def merge_kernel(
    out: Ptr, out_row: Int, out_at: Int, x: Ptr, limit: Float,
    smooth: Ptr, smooth_row: Int, smooth_at: Int, high: Ptr, high_row: Int, high_at: Int, taps: Ptr,
    lams: Ptr, lam_row: Int, lam_band: Int, shapes: Ptr, a_row: Int, a_band: Int, band: Int,
    across: Int, outer: Int, n: Int, m: Int, inner: Int, gap: Int, count: Int,
    F: tl.constexpr, MODE: tl.constexpr, STATIONARY: tl.constexpr, MIXED: tl.constexpr, FOLD: tl.constexpr,
    PAIRS: tl.constexpr, RULE: tl.constexpr, SUBTRACT: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """`band` is 0 at the coarsest level, which has no approximation."""
    row, index = _tile(across, BLOCK)
    out, x = out + row * out_row + out_at, x + row * out_row
    smooth, high = smooth + row * smooth_row + smooth_at, high + row * high_row + high_at
    if PAIRS:
        lam = by_band(lams, lam_row, lam_band, row, band) if RULE else 1.0
        a = by_band(shapes, a_row, a_band, row, band) if RULE else 2.0
        _merge_pairs(
            out, x, smooth, high, taps, index, outer, n, m, inner, count, band, lam, a, limit, SUBTRACT,
            F, MIXED, RULE,
        )  # fmt: skip
    else:
        _merge_each(
            out, x, smooth, high, taps, index, outer, n, m, inner, gap, count, band, limit, SUBTRACT,
            F, MODE, STATIONARY, MIXED, FOLD,
        )  # fmt: skip


@triton.jit
def _level(table: Ptr, level: Int) -> tuple[Int, Int, Int, Int, Int]:
    """n, m, the gap, and where the approximation and the details lie."""
    entry = table + 5 * level
    return tl.load(entry), tl.load(entry + 1), tl.load(entry + 2), tl.load(entry + 3), tl.load(entry + 4)


@kernel
def split_rows_kernel(
    work: Ptr, work_row: Int, details: Ptr, width: Int, x: Ptr, x_row: Int, x_at: Int,
    least: Ptr, most: Ptr, limit: Float, taps: Ptr, table: Ptr, first: Int, levels: Int,
    F: tl.constexpr, MODE: tl.constexpr, STATIONARY: tl.constexpr,
    CENTRE: tl.constexpr, SHIFT: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """All remaining levels of one short signal. Each reads the last one's output from the cache."""
    row = tl.program_id(0).to(tl.int64)
    work, details, x = work + row * work_row, details + row * width, x + row * x_row + x_at
    offset = _offset(least, most, row, SHIFT) if CENTRE else 0.0
    for level in range(first, levels):
        n, m, gap, smooth_at, high_at = _level(table, level)
        bound = tl.where(level == 0, limit, 3e38)
        for start in range(0, m, BLOCK):
            _split(
                work + smooth_at, details + high_at, x, offset, bound, taps, start + tl.arange(0, BLOCK),
                1, n, m, 1, gap, m, F, MODE, STATIONARY, False, CENTRE,
            )  # fmt: skip
        tl.debug_barrier()
        x, offset = work + smooth_at, 0.0


@kernel
def merge_rows_kernel(
    out: Ptr, out_row: Int, out_at: Int, x: Ptr, limit: Float, work: Ptr, work_row: Int, details: Ptr,
    width: Int, taps: Ptr, lams: Ptr, lam_row: Int, lam_band: Int, shapes: Ptr, a_row: Int, a_band: Int,
    table: Ptr, first: Int, levels: Int,
    F: tl.constexpr, MODE: tl.constexpr, STATIONARY: tl.constexpr, FOLD: tl.constexpr,
    PAIRS: tl.constexpr, RULE: tl.constexpr, SUBTRACT: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    row = tl.program_id(0).to(tl.int64)
    work, details, x = work + row * work_row, details + row * width, x + row * out_row
    for band in range(levels - first):
        level = levels - 1 - band
        n, m, gap, smooth_at, high_at = _level(table, level)
        target, subtract = out + row * out_row + out_at, (level == first) & SUBTRACT
        if level > first:
            target = work + _level(table, level - 1)[3]
        if PAIRS:
            lam = by_band(lams, lam_row, lam_band, row, band) if RULE else 1.0
            a = by_band(shapes, a_row, a_band, row, band) if RULE else 2.0
            for start in range(0, (n + 1) // 2, BLOCK):
                _merge_pairs(
                    target, x, work + smooth_at, details + high_at, taps, start + tl.arange(0, BLOCK),
                    1, n, m, 1, m, band, lam, a, limit, subtract, F, False, RULE,
                )  # fmt: skip
        else:
            for start in range(0, n, BLOCK):
                _merge_each(
                    target, x, work + smooth_at, details + high_at, taps, start + tl.arange(0, BLOCK),
                    1, n, m, 1, gap, m, band, limit, subtract, F, MODE, STATIONARY, False, FOLD,
                )  # fmt: skip
        tl.debug_barrier()
