"""Kernels that sum over a band: medians and counts.

Sums are taken in chunks of a fixed size, so that no result depends on the number of threads.
"""

import math
from functools import lru_cache

import numpy as np
from numpy import ndarray as Array

from .running import ahead, helper, kernel, row_of

STEP = 512
"""Values that are worked on at a time."""
FEW, LANES = 128, 64
"""Up to so many values are sorted, for so many medians side by side. That is quicker than bisection."""


@helper
def _below(values: Array, count: int, bound: int) -> int:
    total = np.int32(0)
    for k in range(count):
        total = np.int32(total + (values[k] < bound))
    return int(total)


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
    out: Array, repeats: Array, suspect: Array, middles: Array, d: Array, relative_variance: Array, x: Array,
    pairs: Array, runs: Array, firsts: Array, limits: Array, spare: Array, spare_bits: Array, pair: Array,
) -> None:  # fmt: skip
    """Plain medians; and for the robust σ, how many samples repeat and if a reference band shows a tone.

    `pairs` and `runs` hold starts and lengths. If `middles` has columns, it gets the places of the two middle
    coefficients of each band, for their gradient. That needs noise of even variance.
    """
    for row in range(len(out)):
        same = np.int32(0)
        for run in range(len(pairs)):
            here = ahead(row_of(x, row), pairs[run, 0])
            for k in range(pairs[run, 1]):
                same = np.int32(same + (here[k] == here[k + 1]))
        repeats[row], suspect[row] = same, False
        for band in range(len(firsts) - 1):
            count = np.int64(0)  # a literal would get builds of its own
            for run in range(firsts[band], firsts[band + 1]):
                magnitudes = ahead(spare, count)
                at = row * d.shape[1] + runs[run, 0]
                values, relative_variances = ahead(d, at), ahead(relative_variance, at)
                for k in range(runs[run, 1]):
                    magnitudes[k] = abs(values[k])
                for k in range(runs[run, 1] if relative_variance.size else 0):
                    magnitudes[k] /= math.sqrt(relative_variances[k])
                count += runs[run, 1]
            if band < out.shape[1]:
                out[row, band] = _middle(spare, spare_bits, count, pair)
                for side in range(2 if middles.size else 0):
                    middles[row, 2 * band + side] = _find(row_of(d, row), runs, firsts, band, spare[side])
            else:
                spare[count] = out[row, 0] / limits[band]
                suspect[row] |= 2 * _below(ahead(spare_bits, 0), count, spare_bits[count]) >= count


@kernel
def count(
    out: Array, d: Array, relative_variance: Array | None, weight: Array | None, knees: Array, runs: Array,
    firsts: Array, begin: int, end: int, indices: Array, spare: Array, c: Array,
) -> None:  # fmt: skip
    """For the chunks from `begin` to `end` of all rows. `c` holds 0, the last bin's number, and 1.

    A row of `runs` is a band's number, a start and a length.
    """
    chunks = len(firsts) - 1
    zero = c[0]
    last = c[1]
    one = c[2]
    places = ahead(indices, 0)
    spills = row_of(spare, 0)
    shares = row_of(spare, 1)
    bins = row_of(spare, 2)
    for unit in range(begin, end):
        row = unit // chunks
        chunk = unit % chunks
        for k in range(8 * out.shape[2]):
            bins[k] = 0
        for run in range(firsts[chunk], firsts[chunk + 1]):
            knee = knees[row, runs[run, 0]]
            at = row * d.shape[1] + runs[run, 1]
            n = runs[run, 2]
            values = ahead(d, at)
            for k in range(n):
                local_knee, share = knee, one
                if relative_variance is not None:
                    share = ahead(relative_variance, at)[k]
                    local_knee = knee * math.sqrt(share)
                if weight is not None:
                    share *= ahead(weight, at)[k]
                spot = last * (local_knee / (abs(values[k]) + local_knee))
                spot = spot if spot > zero else zero
                spot = spot if spot < last else last
                share = share if share == share else zero
                places[k] = np.int32(spot)
                shares[k] = share
                spills[k] = share * (spot - np.floor(spot))
            for k in range(n):
                # Neighbours go to different sets of bins, so that one addition need not wait for another.
                pair = ahead(bins, 8 * places[k] + 2 * (k & 3))
                share = shares[k]
                spill = spills[k]
                pair[0], pair[1] = pair[0] + share, pair[1] + spill
        carried = zero
        counts = ahead(out, unit * out.shape[2])
        for k in range(out.shape[2]):
            sets = ahead(bins, 8 * k)
            spill = sets[1] + sets[3] + sets[5] + sets[7]
            counts[k] = sets[0] + sets[2] + sets[4] + sets[6] - spill + carried
            carried = spill
