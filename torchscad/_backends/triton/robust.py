"""The robust σ, for bands with gaps, silence, coarse quantisation or a tone. `torch/measure.py` defines it.

It goes in stages. In each, a program works on its *part* of a band and leaves *notes*, from which the next
stage learns about the whole. A long band has many parts, and a launch for each stage. A short one has one
part, and its program goes through all stages.

A coefficient is *usable* if gaps barely touch it, a *zero* if it is no more than rounding leaks from a flat
stretch, and *live* if it is usable and not in silence. `local` is the finest approximation, which gives the
heights that leak, and `box` is as in `chunks.place`.
"""

import torch
import triton
import triton.language as tl

from ..._core import sampling
from .chunks import place
from .launching import Block, Float, Int, Ptr, kernel
from .sampled import FIELDS, FIRST_REFERENCES, RARE, magnitude, mark, median_at, samples_of, shows_less_noise

MOST_PARTS = 512
"""Enough to fill a card, and few enough that a program reads all their notes at once."""
RANGE, TALLY, RANK, MEDIAN, FINISH, SLOPES = map(tl.constexpr, range(6))
"""The stages: find the extremes; count the zeros; list the live coefficients; take their median; correct it
for tones and quantisation; and write the derivative."""
NOTE_COUNT = 20
NOTES = tl.constexpr(NOTE_COUNT)
REPEATS, PEAK, CLEAR_COUNT = map(tl.constexpr, range(3))
"""The share of repeated samples; the approximation's height; the coefficients that gaps barely touch."""
LEAST_STEP, LOWEST, HIGHEST, SINGLE, LARGER = map(tl.constexpr, range(3, 8))
"""Of quantised samples: their least change and their extremes; how many changes are one step, or more."""
USABLE, ZEROS, EDGES = map(tl.constexpr, range(8, 11))
"""How many coefficients count, how many of those are zeros, and how often zeros begin or end."""
SIGMA, LOW_AT, HIGH_AT, KEPT, SQUARES = map(tl.constexpr, range(11, 16))
"""The median's σ, and the places of the middle coefficients; how many are in the RMS, and their sum."""
MOVES, ECHOES, LATE_ECHOES, AS_FAR_ON = map(tl.constexpr, range(16, NOTE_COUNT))
"""The samples' changes; those with another at each lag behind; the samples that recur half a signal on."""
PLAIN = tl.constexpr(-1.0)
"""In place of the share of repeated samples: this band needs no robust σ."""

_MOST, _RUN = tl.constexpr(sampling.MOST), tl.constexpr(sampling.RUN)
_FLAT, _LONG_RUN = tl.constexpr(sampling.FLAT), tl.constexpr(sampling.LONG_RUN)
_CLEAR, _FEW = tl.constexpr(sampling.CLEAR), tl.constexpr(sampling.FEW)
_STRETCH = tl.constexpr(sampling.BLOCK)
_BASELINE, _FLICKER = tl.constexpr(sampling.BASELINE), tl.constexpr(sampling.FLICKER)
_CHANCE_ECHOES = tl.constexpr(sampling.CHANCE_ECHOES)
_LAG, _LATE_LAG = map(tl.constexpr, sampling.FLICKER_LAGS)
_ROUNDING = tl.constexpr(sampling.rounding(torch.float32))
_INF = tl.constexpr(float("inf"))


@triton.jit
def _note_count(at: Ptr, count: Int) -> None:
    """Notes are floats, so a count is stored as its bits."""
    tl.store(at, tl.cast(count, tl.float32, bitcast=True))


@triton.jit
def _of_parts(notes: Ptr, parts: Int, absent: Float, STEP: tl.constexpr) -> Block:
    """One note of each of the first `parts`."""
    return tl.load(notes + tl.arange(0, STEP) * NOTES, tl.arange(0, STEP) < parts, absent)


@triton.jit
def _count(notes: Ptr, parts: Int, STEP: tl.constexpr) -> Int:
    """The sum of a count over the first `parts`."""
    return tl.sum(_of_parts(notes, parts, 0.0, STEP).to(tl.int32, bitcast=True))


@triton.jit
def _share(n: Int, part: Int, parts: Int) -> tuple[Int, Int]:
    """This part's range among n values. It starts at a whole stretch."""
    span = tl.cdiv(tl.cdiv(n, parts), _STRETCH) * _STRETCH
    return tl.minimum(part * span, n), tl.minimum(part * span + span, n)


@triton.jit
def _changes(x: Ptr, index: Block, stop: Int, line: Int) -> tuple[Block, Block]:
    """The samples, and how far each is from the next in its line."""
    here = tl.load(x + index, index < stop, 0.0).to(tl.float32)
    paired = (index < stop) & (index % line != line - 1)
    return here, tl.where(paired, tl.abs(tl.load(x + index + 1, paired, 0.0).to(tl.float32) - here), 0.0)


@triton.jit
def _note_range(mine: Ptr, x: Ptr, begin: Int, stop: Int, line: Int, STEP: tl.constexpr) -> None:
    """The samples' least change, and their extremes."""
    step = tl.full((STEP,), _INF, tl.float32)
    low = tl.full((STEP,), _INF, tl.float32)
    high = -low
    for start in range(begin, stop, STEP):
        index = start + tl.arange(0, STEP)
        here, change = _changes(x, index, stop, line)
        known = (index < stop) & (here == here)
        step = tl.minimum(step, tl.where(change > 0, change, step))
        low = tl.minimum(low, tl.where(known, here, low))
        high = tl.maximum(high, tl.where(known, here, high))
    tl.store(mine + LEAST_STEP, tl.min(step))
    tl.store(mine + LOWEST, tl.min(low))
    tl.store(mine + HIGHEST, tl.max(high))


@triton.jit
def _note_moves(mine: Ptr, x: Ptr, begin: Int, stop: Int, line: Int, step: Float, STEP: tl.constexpr) -> None:
    """How many changes are of one step, and how many are larger."""
    single = tl.zeros((STEP,), tl.int32)
    larger = tl.zeros((STEP,), tl.int32)
    for start in range(begin, stop, STEP):
        _, change = _changes(x, start + tl.arange(0, STEP), stop, line)
        single += ((change > 0) & (change < 1.1 * step)).to(tl.int32)
        larger += (change >= 1.1 * step).to(tl.int32)
    _note_count(mine + SINGLE, tl.sum(single))
    _note_count(mine + LARGER, tl.sum(larger))


@triton.jit
def _moves(x: Ptr, index: Block, inside: Block, size: Int) -> Block:
    """1 where a sample differs from the next."""
    inside = inside & (index + 1 < size)
    here = tl.load(x + index, inside, 0.0)
    after = tl.load(x + index + 1, inside, 0.0)
    return (tl.abs(after.to(tl.float32) - here.to(tl.float32)) > 0).to(tl.int32)


@triton.jit
def _note_flicker(mine: Ptr, x: Ptr, begin: Int, stop: Int, size: Int, STEP: tl.constexpr) -> None:
    """The counts that `_is_clean` needs."""
    moves = tl.zeros((STEP,), tl.int32)
    echoes, late_echoes, same = moves, moves, moves
    for start in range(begin, stop, STEP):
        index = start + tl.arange(0, STEP)
        moved = _moves(x, index, index < stop, size)
        paired = index < tl.minimum(stop, size // 2)
        moves += moved
        echoes += _moves(x, index + _LAG, moved != 0, size)
        late_echoes += _moves(x, index + _LATE_LAG, moved != 0, size)
        here = tl.load(x + index, paired, 0.0)
        far = tl.load(x + index + size // 2, paired, 1.0)
        same += (here.to(tl.float32) == far.to(tl.float32)).to(tl.int32)
    _note_count(mine + MOVES, tl.sum(moves))
    _note_count(mine + ECHOES, tl.sum(echoes))
    _note_count(mine + LATE_ECHOES, tl.sum(late_echoes))
    _note_count(mine + AS_FAR_ON, tl.sum(same))


@triton.jit
def _is_clean(notes: Ptr, parts: Int, size: Int, STEP: tl.constexpr) -> Int:
    """Whether the signal is a flat line with lone events, and so has no noise."""
    echoes = tl.minimum(_count(notes + ECHOES, parts, STEP), _count(notes + LATE_ECHOES, parts, STEP))
    is_flat = _count(notes + AS_FAR_ON, parts, STEP) > size // 2 * _BASELINE
    return is_flat & (echoes <= _count(notes + MOVES, parts, STEP) * _FLICKER + _CHANCE_ECHOES)


@triton.jit
def _quantum(notes: Ptr, parts: Int, STEP: tl.constexpr) -> Float:
    """The step of a quantised signal, most of whose changes are one step. Otherwise 0."""
    step = tl.min(_of_parts(notes + LEAST_STEP, parts, _INF, STEP))
    single = _count(notes + SINGLE, parts, STEP)
    low = tl.min(_of_parts(notes + LOWEST, parts, _INF, STEP))
    high = tl.max(_of_parts(notes + HIGHEST, parts, -_INF, STEP))
    is_stepped = (single >= _count(notes + LARGER, parts, STEP)) & (single >= 16)
    return tl.where(is_stepped & (high - low > 1.9 * step), step, 0.0)


@triton.jit
def _note_peak(mine: Ptr, local: Ptr, box: Ptr, begin: Int, stop: Int, STEP: tl.constexpr) -> None:
    """The largest height of the finest approximation, which bounds what rounding leaks into a band."""
    peak = tl.zeros((STEP,), tl.float32)
    for start in range(begin, stop, STEP):
        index = start + tl.arange(0, STEP)
        peak = tl.maximum(peak, tl.abs(tl.load(local + place(index, box), index < stop, 0.0)))
    tl.store(mine + PEAK, tl.max(peak))


@triton.jit
def _note_clear(mine: Ptr, weights: Ptr, box: Ptr, begin: Int, stop: Int, STEP: tl.constexpr) -> None:
    count = tl.zeros((STEP,), tl.int32)
    for start in range(begin, stop, STEP):
        index = start + tl.arange(0, STEP)
        count += (tl.load(weights + place(index, box), index < stop, 0.0) > _CLEAR).to(tl.int32)
    _note_count(mine + CLEAR_COUNT, tl.sum(count))


@triton.jit
def _sort_out(
    d: Ptr, weights: Ptr, base: Int, local: Ptr, floor: Float, least_weight: Float, at: Block, inside: Block
) -> tuple[Block, Block]:
    """Which coefficients are usable, and which of those are zeros. A negative `floor` means the local one."""
    usable = inside
    if weights is not None:
        usable = inside & (tl.load(weights + base + at, inside, 0.0) > least_weight)
    silence = tl.where(floor < 0, tl.abs(tl.load(local + at, inside, 0.0)) * _ROUNDING, floor)
    return usable, usable & (tl.abs(tl.load(d + base + at, inside, 0.0)) <= silence)


@triton.jit
def _note_zeros(
    mine: Ptr, d: Ptr, weights: Ptr, base: Int, local: Ptr, floor: Float, least_weight: Float, box: Ptr,
    begin: Int, stop: Int, n: Int, STEP: tl.constexpr,
) -> None:  # fmt: skip
    """How many are usable, how many of those are zeros, and how often a zero lies beside one that is not."""
    usables = tl.zeros((STEP,), tl.int32)
    zeros, edges = usables, usables
    for start in range(begin, stop, STEP):
        index = start + tl.arange(0, STEP)
        usable, zero = _sort_out(
            d, weights, base, local, floor, least_weight, place(index, box), index < stop
        )
        also, next_zero = _sort_out(
            d, weights, base, local, floor, least_weight, place(index + 1, box), index + 1 < n
        )
        usables = usables + usable.to(tl.int32)
        zeros = zeros + zero.to(tl.int32)
        edges += (usable & also & (zero != next_zero)).to(tl.int32)
    _note_count(mine + USABLE, tl.sum(usables))
    _note_count(mine + ZEROS, tl.sum(zeros))
    _note_count(mine + EDGES, tl.sum(edges))


@triton.jit
def _ranks(total: Int, BLOCK: tl.constexpr) -> Block:
    """`sampling.ranks`."""
    # The minimum is 0. It keeps the compiler from holding all these in registers through the other stages.
    slots = tl.arange(0, BLOCK) + tl.minimum(total, 0)
    runs = _MOST // _RUN
    run, hop = slots // _RUN, total // runs
    jitter = (run * run * 389 + run * 633) // 7 % 1024
    spread = run * hop + run * (total % runs) // runs + jitter * (hop - _RUN + 1) // 1024 + slots % _RUN
    return tl.where(total > _MOST, spread, slots)


@triton.jit
def _kept(
    d: Ptr, relative_variances: Ptr, weights: Ptr, base: Int, local: Ptr, floor: Float, least_weight: Float,
    box: Ptr, start: Int, stop: Int, unit: Float, STEP: tl.constexpr,
) -> tuple[Block, Block]:  # fmt: skip
    """The magnitudes in `unit`s that count in the RMS, with -1 for the others; and their places."""
    index = start + tl.arange(0, STEP // _STRETCH)[:, None] * _STRETCH + tl.arange(0, _STRETCH)[None, :]
    at = place(index, box)
    usable, zero = _sort_out(d, weights, base, local, floor, least_weight, at, index < stop)
    active = tl.max((usable & ~zero).to(tl.int32), 1)[:, None] > 0
    scaled = magnitude(d, relative_variances, base, at, usable) / unit
    return tl.where(active & usable & (scaled < 4), scaled, -1.0), at


@triton.jit
def _without_tones(
    sigma: Float, d: Ptr, relative_variances: Ptr, weights: Ptr, base: Int, samples: Ptr, bands: Ptr,
    factors: Ptr, references: Int, peak: Float, LOCATE: tl.constexpr, SAMPLE: tl.constexpr,
) -> tuple[Float, Int, Int]:  # fmt: skip
    """σ or a coarser band's far lower figure, with the places of that band's middle coefficients."""
    least, low_at, high_at = sigma, -1, -1
    for reference in range(references):
        at, clear = samples_of(samples, bands + reference * FIELDS, SAMPLE)
        if weights is not None:
            clear = clear & (tl.load(weights + base + at, clear, 0.0) > _CLEAR)
        shows_less, bound = shows_less_noise(
            least, d, relative_variances, base, at, clear, tl.load(factors + 2 * reference)
        )
        if shows_less & ((least < sigma) | (reference < FIRST_REFERENCES)):
            leak = peak * tl.load(factors + 2 * reference + 1) * _ROUNDING
            silent = tl.sum((clear & (tl.abs(tl.load(d + base + at, clear, 0.0)) <= leak)).to(tl.int32))
            reference_sigma, reference_low, reference_high = median_at(
                d, relative_variances, base, at, clear, LOCATE
            )
            if (silent <= tl.sum(clear.to(tl.int32)) * RARE) & (reference_sigma < bound):
                least, low_at, high_at = reference_sigma, reference_low, reference_high
    return least, low_at, high_at


@triton.jit
def _live(notes: Ptr, parts: Int, has_silence: Int, STEP: tl.constexpr) -> Int:
    """How many coefficients of the first `parts` are usable and not silent."""
    return _count(notes + USABLE, parts, STEP) - tl.where(has_silence, _count(notes + ZEROS, parts, STEP), 0)


@triton.jit
def _rms(notes: Ptr, parts: Int, STEP: tl.constexpr) -> tuple[Float, Float, Int]:
    """The RMS; the unit that it was summed in, and how many it is of."""
    median = tl.load(notes + SIGMA)
    kept = _count(notes + KEPT, parts, STEP)
    unit = tl.where(median > 0, median, 1.0)
    squares = tl.sum(_of_parts(notes + SQUARES, parts, 0.0, STEP))
    return unit * tl.sqrt(squares / tl.maximum(kept, 1)), unit, kept


@triton.jit
def _rank(
    ranked: Ptr, d: Ptr, relative_variances: Ptr, weights: Ptr, base: Int, local: Ptr, floor: Float,
    least_weight: Float, box: Ptr, first: Int, begin: Int, stop: Int, has_silence: Int, LOCATE: tl.constexpr,
    STEP: tl.constexpr,
) -> None:  # fmt: skip
    """List the magnitudes of this part's live coefficients; or with `LOCATE`, their places in a row."""
    for start in range(begin, stop, STEP):
        index = start + tl.arange(0, STEP)
        at = place(index, box)
        usable, zero = _sort_out(d, weights, base, local, floor, least_weight, at, index < stop)
        live = usable.to(tl.int32) - tl.where(has_silence, 1, 0) * zero.to(tl.int32)
        entry = (
            (first + at).to(tl.float32, bitcast=True)
            if LOCATE
            else magnitude(d, relative_variances, base, at, usable)
        )
        tl.store(ranked + tl.cumsum(live, 0) - 1, entry, live != 0)
        ranked += tl.sum(live)


@triton.jit
def _note_median(
    mine: Ptr, ranked: Ptr, total: Int, d: Ptr, relative_variances: Ptr, base: Int,
    LOCATE: tl.constexpr, BLOCK: tl.constexpr,
) -> Float:  # fmt: skip
    """Of a sample of all live coefficients. Returns the unit in which to sum squares."""
    ranks = _ranks(total, BLOCK)
    if LOCATE:
        sampled = tl.load(ranked + ranks, ranks < total, 0.0).to(tl.int32, bitcast=True)
        median, low_at, high_at = median_at(d, relative_variances, base, sampled, ranks < total, True)
    else:
        median, low_at, high_at = median_at(ranked, None, 0, ranks, ranks < total, False)
    tl.store(mine + SIGMA, median)
    _note_count(mine + LOW_AT, low_at)
    _note_count(mine + HIGH_AT, high_at)
    return tl.where(median > 0, median, 1.0)


@triton.jit
def _note_squares(
    mine: Ptr, d: Ptr, relative_variances: Ptr, weights: Ptr, base: Int, local: Ptr, floor: Float,
    least_weight: Float, box: Ptr, begin: Int, stop: Int, unit: Float, STEP: tl.constexpr,
) -> None:  # fmt: skip
    """For the RMS: the sum of the squares that count, and their number."""
    count, squares = 0, 0.0
    for start in range(begin, stop, STEP):
        scaled, _ = _kept(
            d, relative_variances, weights, base, local, floor, least_weight, box, start, stop, unit, STEP
        )
        count += tl.sum((scaled >= 0).to(tl.int32))
        squares += tl.sum(tl.where(scaled >= 0, scaled * scaled, 0.0))
    _note_count(mine + KEPT, count)
    tl.store(mine + SQUARES, squares)


@triton.jit
def _finish(
    out: Ptr, notes: Ptr, slopes: Ptr, d: Ptr, relative_variances: Ptr, weights: Ptr, base: Int, samples: Ptr,
    bands: Ptr, factors: Ptr, references: Int, parts: Int, size: Int, peak: Float, is_scattered: Int,
    STEP: tl.constexpr, SAMPLE: tl.constexpr,
) -> None:  # fmt: skip
    """σ: the median's or the RMS, unless a tone has raised it, and at least half a step of quantisation."""
    band_sigma = tl.load(notes + SIGMA)
    if is_scattered:
        band_sigma = _rms(notes, parts, STEP)[0]
    sigma, low_at, high_at = _without_tones(
        band_sigma,
        d,
        relative_variances,
        weights,
        base,
        samples,
        bands,
        factors,
        references,
        peak,
        slopes is not None,
        SAMPLE,
    )
    if (sigma == band_sigma) & ~is_scattered:
        low_at = tl.load(notes + LOW_AT).to(tl.int32, bitcast=True)
        high_at = tl.load(notes + HIGH_AT).to(tl.int32, bitcast=True)
    if tl.load(notes + REPEATS) > _FLAT:
        least = _quantum(notes, parts, STEP) / 2
        low_at = tl.where(least > sigma, -1, low_at)
        sigma = tl.where(least > sigma, least, sigma)
        if _is_clean(notes, parts, size, STEP):
            sigma, low_at = 0.0, -1
    tl.store(out, sigma)
    if slopes is not None:
        mark(slopes, d, relative_variances, base, low_at, high_at)


@triton.jit
def _mark_rms(
    slopes: Ptr, sigma: Float, notes: Ptr, parts: Int, d: Ptr, relative_variances: Ptr, weights: Ptr,
    base: Int, local: Ptr, floor: Float, least_weight: Float, box: Ptr, begin: Int, stop: Int,
    STEP: tl.constexpr,
) -> None:  # fmt: skip
    """If σ is the RMS: its derivative in this part's coefficients."""
    rms, unit, kept = _rms(notes, parts, STEP)
    for start in range(begin, tl.where((sigma == rms) & (rms > 0), stop, begin), STEP):
        scaled, at = _kept(
            d, relative_variances, weights, base, local, floor, least_weight, box, start, stop, unit, STEP
        )
        value = tl.load(d + base + at, scaled > 0, 1.0)
        tl.store(slopes + base + at, scaled * (unit / rms) * (scaled * unit / value) / kept, scaled > 0)


@triton.jit
def _robust_stage(
    stage: Int, part: Int, out: Ptr, notes: Ptr, slopes: Ptr, ranked: Ptr, d: Ptr, relative_variances: Ptr,
    weights: Ptr, x: Ptr, local: Ptr, boxes: Ptr, samples: Ptr, bands: Ptr, factors: Ptr, base: Int,
    band: Int, number: Int, references: Int, parts: Int, size: Int, line: Int, finest: Int,
    BLOCK: tl.constexpr, STEP: tl.constexpr, SAMPLE: tl.constexpr,
) -> None:  # fmt: skip
    """One stage of one part. `out`, `notes` and `ranked` are the band's, and `x` and `local` the row's."""
    first = tl.load(bands + band * FIELDS + 2)
    n = tl.load(bands + band * FIELDS + 3)
    mine = notes + part * NOTES
    repeats = tl.load(notes + REPEATS)
    corner = base + first
    begin, stop = _share(n, part, parts)
    box = boxes + 4 * band if boxes is not None else None
    finest_box = boxes + 4 * number if boxes is not None else None
    if stage == RANGE:
        _note_peak(
            mine, local, finest_box, _share(finest, part, parts)[0], _share(finest, part, parts)[1], STEP
        )
        if weights is not None:
            _note_clear(mine, weights + corner, box, begin, stop, STEP)
        if repeats > _FLAT:
            _note_range(mine, x, _share(size, part, parts)[0], _share(size, part, parts)[1], line, STEP)
            _note_flicker(mine, x, _share(size, part, parts)[0], _share(size, part, parts)[1], size, STEP)
    else:
        peak = tl.max(_of_parts(notes + PEAK, parts, 0.0, STEP))
        depth = tl.load(factors + 2 * band + 1)
        floor = tl.where(depth > 0, peak * depth * _ROUNDING, -1.0)
        least_weight = -1.0
        if weights is not None:  # all coefficients count, if too few are clear of gaps
            least_weight = tl.where(_count(notes + CLEAR_COUNT, parts, STEP) < _FEW, -1.0, _CLEAR)
        if stage == TALLY:
            _note_zeros(mine, d, weights, corner, local, floor, least_weight, box, begin, stop, n, STEP)
            if repeats > _FLAT:
                step = tl.min(_of_parts(notes + LEAST_STEP, parts, _INF, STEP))
                _note_moves(
                    mine, x, _share(size, part, parts)[0], _share(size, part, parts)[1], line, step, STEP
                )
        else:
            zeros = _count(notes + ZEROS, parts, STEP)
            has_silence = (repeats > RARE) & (zeros > _count(notes + USABLE, parts, STEP) * RARE)
            total = _live(notes, parts, has_silence, STEP)
            edges = _count(notes + EDGES, parts, STEP)
            # Zeros scattered between steps spoil any median, so there the RMS is taken.
            is_scattered = has_silence & (total < edges.to(tl.int64) * (_LONG_RUN // 2))

            if stage == RANK:
                done = ranked + _live(notes, part, has_silence, STEP)
                _rank(
                    done, d, relative_variances, weights, corner, local, floor, least_weight, box, first,
                    begin, stop, has_silence, slopes is not None, STEP,
                )  # fmt: skip
            if (stage == MEDIAN) & (is_scattered | (part == 0)):
                unit = _note_median(
                    mine, ranked, total, d, relative_variances, base, slopes is not None, BLOCK
                )
                _note_squares(
                    mine, d, relative_variances, weights, corner, local, floor, least_weight, box, begin,
                    tl.where(is_scattered, stop, begin), unit, STEP,
                )  # fmt: skip
            if (stage == FINISH) & (part == 0):
                _finish(
                    out, notes, slopes, d, relative_variances, weights, base, samples,
                    bands + number * FIELDS, factors + 2 * number, tl.where(has_silence, 0, references),
                    parts, size, peak, is_scattered, STEP, SAMPLE,
                )  # fmt: skip
            if slopes is not None:  # noqa: SIM102
                if (stage == SLOPES) & is_scattered:
                    _mark_rms(
                        slopes, tl.load(out), notes, parts, d, relative_variances, weights, corner, local,
                        floor, least_weight, box, begin, stop, STEP,
                    )  # fmt: skip


@kernel
def robust_kernel(
    out: Ptr, notes: Ptr, slopes: Ptr, d: Ptr, relative_variances: Ptr, x: Ptr, samples: Ptr, bands: Ptr,
    factors: Ptr, number: Int, references: Int, parts: Int, width: Int, size: Int, weights: Ptr, box: Ptr,
    local: Ptr, local_row: Int, ranked_row: Int, local_at: Int, finest: Int, line: Int, units: Int,
    group: Int, first_stage: Int, STAGES: tl.constexpr, BLOCK: tl.constexpr, STEP: tl.constexpr,
    SAMPLE: tl.constexpr,
) -> None:  # fmt: skip
    """A unit is one part of one band of one row. After the units' notes is room to rank the coefficients.

    Given `slopes`, which are zeros, it also writes the derivative of σ.
    """
    first = tl.program_id(0) * group
    # Most bands need nothing, and the compiler moves much work in front of the loop.
    if group == 1:  # noqa: SIM102
        if tl.load(notes + first.to(tl.int64) * NOTES + REPEATS) == PLAIN:
            return
    for unit in range(first, tl.minimum(first + group, units)):
        if tl.load(notes + tl.cast(unit, tl.int64) * NOTES + REPEATS) != PLAIN:
            problem = unit // parts
            band_notes = notes + problem.to(tl.int64) * parts * NOTES
            row = (problem // number).to(tl.int64)
            band = problem % number
            ranked = notes + units.to(tl.int64) * NOTES + row * ranked_row
            ranked += tl.load(bands + band * FIELDS + 4)
            for stage in range(first_stage, first_stage + STAGES):
                _robust_stage(
                    stage, unit - problem * parts, out + problem, band_notes, slopes,
                    ranked, d, relative_variances, weights,
                    x + row * size, local + row * local_row + local_at, box, samples, bands, factors,
                    row * width, band, number, references, parts, size, line, finest, BLOCK, STEP, SAMPLE,
                )  # fmt: skip
                tl.debug_barrier()
