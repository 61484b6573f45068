"""Kernels that sum over a band: medians and counts.

Sums are taken in chunks of a fixed size, so that no result depends on the number of threads.
"""

from functools import lru_cache

import numpy as np
from numpy import ndarray as Array

from ..._core.sampling import MEDIANS, RARE
from ..._core.scan import BINS, KNEE
from .formulas import at_least, at_most
from .lanes import (
    WIDTH,
    add_pair,
    evens_and_odds,
    floor,
    how_many,
    interleaved,
    load,
    magnitude,
    spread,
    sqrt,
    store,
    where,
)
from .running import ahead, helper, inlined, kernel, row_of
from .shrinking import or_ones

STEP = 512
"""Values that are worked on at a time."""
SETS = 4
"""Neighbours go to different sets of bins, so that one addition need not wait for another."""
_UNIT_MEDIAN = MEDIANS[1]
_SET_STARTS = np.arange(WIDTH) % SETS * 2 * BINS
assert BINS % WIDTH == STEP % WIDTH == 0 and SETS * BINS <= STEP  # `count` relies on whole vectors
FEW = 128
"""Up to so many values are sorted for a median, which is then quicker than bisection."""
LANES = 64
"""So many medians are sorted side by side."""


@inlined
def _below(bits: Array, count: int, bound: int) -> int:
    whole, rest = divmod(count, WIDTH)
    found = how_many(load(bits, whole * WIDTH, rest) < bound, rest)
    for k in range(whole):
        found += how_many(load(bits, k * WIDTH, WIDTH) < bound, WIDTH)
    return found


@inlined
def _same_as_next(values: Array, count: int) -> int:
    found = 0
    for k in range(0, count, WIDTH):
        found += how_many(load(values, k, count - k) == load(values, k + 1, count - k), count - k)
    return found


@kernel
def count_repeats(out: Array, x: Array) -> None:
    """For (rows, lines, samples)."""
    lines, n = x.shape[1:]
    for row in range(len(out)):
        out[row] = 0
        for line in range(lines):
            out[row] += _same_as_next(ahead(x, (row * lines + line) * n), n - 1)


@helper
def _least_from(bits: Array, count: int, bound: int, last: int) -> int:
    least = last
    for k in range(count):
        candidate = bits[k] if bits[k] >= bound else last
        least = candidate if candidate < least else least
    return least


@helper
def _middle(values: Array, bits: Array, count: int, pair: Array) -> float:
    """The median, by bisection on the bits. `values` and `bits` are one memory; `pair` keeps types narrow."""
    rank = (count - 1) // 2
    top = 8 * bits.itemsize - 2
    keys = ahead(bits, 0)
    pair[0], place, below = 0, top, -1
    while place >= 0 and below != rank:
        pair[1] = pair[0] + (1 << place)
        below = _below(keys, count, pair[1])
        place = place - 1
        if below <= rank:
            pair[0] = pair[1]
    pair[1] = (1 << top) - 1 + (1 << top)
    low = high = _least_from(keys, count, pair[0], pair[1])
    pair[0] = low + (low < pair[1])
    if _below(keys, count, pair[0]) <= count // 2:
        high = _least_from(keys, count, pair[0], pair[1])
    keys[0], keys[1] = low, high
    return values[0] / 2 + values[1] / 2


@lru_cache
def network(n: int) -> Array:
    """The pairs of places that sort n values when each is put in order: Batcher's odd-even merge."""
    pairs, merged = [], 1
    while merged < n:
        for gap in [merged >> shift for shift in range(merged.bit_length())]:
            firsts = [k for k in range(n - gap) if (k - gap % merged) % (2 * gap) < gap]
            pairs += [(k, k + gap) for k in firsts if k // (2 * merged) == (k + gap) // (2 * merged)]
        merged *= 2
    return np.array(pairs, np.int64).reshape(-1, 2)


@kernel
def median_of_few(
    out: Array,
    values: Array,
    mask: Array,
    groups: Array,
    pairs: Array,
    lanes: Array,
    bits: Array,
    counts: Array,
) -> None:
    """`lanes` is (size, `LANES`), and `bits` the same memory as integers."""
    results = ahead(out, 0)
    last = (1 << 8 * bits.itemsize - 2) - 1 + (1 << 8 * bits.itemsize - 2)
    row = group = 0
    for first in range(0, out.size, LANES):
        used = min(LANES, out.size - first)
        for lane in range(used):
            row_values = row_of(values, row)
            marks = row_of(mask, row)
            places = row_of(groups, group)
            count = np.int64(0)
            for k in range(len(lanes)):
                ahead(lanes, count * LANES)[lane] = abs(row_values[places[k]])
                count += marks[places[k]] if mask.size else 1
            for k in range(count, len(lanes)):
                ahead(bits, k * LANES)[lane] = last
            counts[lane] = count
            row, group = (row + 1, 0) if group + 1 == len(groups) else (row, group + 1)
        for pair in range(len(pairs)):
            low = row_of(bits, pairs[pair, 0])
            high = row_of(bits, pairs[pair, 1])
            for lane in range(lanes.shape[1]):
                low[lane], high[lane] = min(low[lane], high[lane]), max(low[lane], high[lane])
        for lane in range(used):
            count = counts[lane]
            results[first + lane] = (
                lanes[(count - 1) // 2, lane] / 2 + lanes[count // 2, lane] / 2 if count else 0
            )


@kernel
def median(
    out: Array, values: Array, mask: Array, groups: Array, spare: Array, spare_bits: Array, pair: Array
) -> None:
    for row in range(len(out)):
        row_values, marks = row_of(values, row), row_of(mask, row)
        for group in range(len(groups)):
            places = row_of(groups, group)
            count = np.int64(0)
            for k in range(groups.shape[1]):
                spare[count] = abs(row_values[places[k]])
                count += marks[places[k]] if mask.size else 1
            out[row, group] = _middle(spare, spare_bits, count, pair) if count else 0


@helper
def _find(values: Array, runs: Array, firsts: Array, band: int, magnitude: float) -> int:
    for run in range(firsts[band], firsts[band + 1]):
        for place in range(runs[run, 0], runs[run, 0] + runs[run, 1]):
            if abs(values[place]) == magnitude:
                return place
    return runs[firsts[band], 0]  # they are NaN


@kernel
def measure(
    out: Array, middles: Array, doubts: Array, d: Array, relative_variance: Array, x: Array, pairs: Array,
    runs: Array, firsts: Array, limits: Array, paired: int, begin: int, end: int, spare: Array,
    spare_bits: Array, pair: Array,
) -> None:  # fmt: skip
    """σ from plain medians, and two `doubts` about it: a coarser band shows a tone, or samples repeat.

    `pairs` and `runs` hold starts and lengths. If `middles` has columns, it gets the places of the two middle
    coefficients of each band, for their gradient. That needs noise of even variance.
    """
    for row in range(begin, end):
        same = 0
        for run in range(len(pairs)):
            same += _same_as_next(ahead(row_of(x, row), pairs[run, 0]), pairs[run, 1])
        doubts[row, 0] = False
        doubts[row, 1] = same > RARE * paired
        for band in range(len(firsts) - 1):
            count = np.int64(0)  # a literal would get builds of its own
            for run in range(firsts[band], firsts[band + 1]):
                magnitudes = ahead(spare, count)
                at = row * d.shape[1] + runs[run, 0]
                values, relative_variances = ahead(d, at), ahead(relative_variance, at)
                for k in range(0, runs[run, 1], WIDTH):
                    left = runs[run, 1] - k
                    sizes = magnitude(load(values, k, left))
                    if relative_variance.size:
                        sizes = sizes / sqrt(load(relative_variances, k, left))
                    store(magnitudes, k, left, sizes)
                count += runs[run, 1]
            if band < out.shape[1]:
                out[row, band] = _middle(spare, spare_bits, count, pair) / _UNIT_MEDIAN
                for side in range(2 if middles.size else 0):
                    middles[row, 2 * band + side] = _find(row_of(d, row), runs, firsts, band, spare[side])
            else:
                spare[count] = out[row, 0] * _UNIT_MEDIAN / limits[band]
                doubts[row, 0] |= 2 * _below(ahead(spare_bits, 0), count, spare_bits[count]) >= count


@kernel
def count(
    out: Array, d: Array, relative_variance: Array | None, weight: Array | None, sigma: Array, runs: Array,
    firsts: Array, begin: int, end: int, places: Array, spare: Array,
) -> None:  # fmt: skip
    """For the chunks from `begin` to `end` of all rows. A row of `runs` is a band, a start and a length.

    A bin holds a pair of sums: of the coefficients from it to the next, and of what spills into the next.
    """
    pairs, bins, carried = row_of(spare, 0), row_of(spare, 1), row_of(spare, 2)
    for unit in range(begin, end):
        row, chunk = divmod(unit, len(firsts) - 1)
        for k in range(0, SETS * 2 * BINS, WIDTH):
            store(bins, k, WIDTH, spread(0, d))
        for run in range(firsts[chunk], firsts[chunk + 1]):
            start, size = row * d.shape[1] + runs[run, 1], runs[run, 2]
            for k in range(0, size, WIDTH):
                variance = or_ones(relative_variance, start + k, size - k, d)
                share = variance * or_ones(weight, start + k, size - k, d)
                share = where(share == share, share, 0)
                knee = KNEE * sigma[row, runs[run, 0]] * sqrt(variance)
                spot = (BINS - 1) * (knee / (magnitude(load(ahead(d, start), k, size - k)) + knee))
                spot = at_most(at_least(spot, 0), BINS - 1)
                store(ahead(places, 0), k, WIDTH, 2 * floor(spot) + load(row_of(spare, 3), 0, WIDTH))
                one, two = interleaved(share, share * (spot - floor(spot)))
                store(pairs, 2 * k, WIDTH, one)
                store(pairs, 2 * k + WIDTH, WIDTH, two)
            for k in range(size):
                add_pair(ahead(bins, ahead(places, 0)[k]), ahead(pairs, 2 * k))

        counts = ahead(out, unit * BINS)
        carried[0] = 0
        for k in range(0, BINS, WIDTH):
            one = two = spread(0, d)
            for start in range(2 * k, SETS * 2 * BINS, 2 * BINS):
                one += load(bins, start, WIDTH)
                two += load(bins, start + WIDTH, WIDTH)
            whole, spill = evens_and_odds(one, two)
            store(carried, k + 1, WIDTH, spill)
            store(counts, k, WIDTH, whole - spill + load(carried, k, WIDTH))


def room_to_count(dtype: np.dtype) -> tuple[Array, Array]:
    """The last row says where each lane's set of bins starts."""
    spare = np.empty((4, 2 * STEP), dtype)
    spare[3, :WIDTH] = _SET_STARTS
    return np.empty(STEP, np.int32), spare
