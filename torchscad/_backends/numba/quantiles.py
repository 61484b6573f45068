"""The kernel of the views' statistics. `torch/quantiles.py` is the definition."""

import math

import numpy as np
from numpy import ndarray as Array

from ..._core import views
from ..._core.views import (
    BINS,
    DETAILS,
    HEIGHT,
    LAGS,
    MEDIAN,
    PATCHES,
    PER_VIEW,
    REACH,
    SHARES,
    SOFTNESS,
    TINY,
    TRACKED,
    TRACKS,
    UNIT_BIN,
)  # fmt: skip
from .formulas import dot
from .lanes import WIDTH, first, how_many, load, spread, store, total, where
from .running import ahead, bits, helper, inlined, kernel, row_of
from .statistics import SETS

_ONE = np.float32(1)
_SERIES = tuple([np.float32(2 / math.log(2) / power) for power in (9, 7, 5, 3, 1)])
"""Of log2(m) in odd powers of (m - 1)/(m + 1)."""
_ROOT_HALF = np.float32(0.5**0.5).view(np.int32)
_FRACTION_BITS = 23
_FRACTION = np.float32(2.0**-_FRACTION_BITS)
_SINGLE = np.dtype(np.float32).itemsize


def spare(tables: views.Tables, dtype: np.dtype) -> tuple[Array, ...]:
    """Room for one row's logarithms, their bits, their fractions, those bits, its bins and its tracks."""
    logs, fractions = np.empty((2, tables.energies), dtype)
    counts = np.empty((SETS, BINS + 1), dtype)
    return logs, bits(logs), fractions, bits(fractions), counts, np.empty((TRACKS + 1, tables.patches))


@inlined
def _energy(values: Array, members: Array, group: int, scale: float) -> float:
    value = values[members[0]] * scale
    squares = value * value
    for k in range(1, group):
        value = values[members[k]] * scale
        squares += value * value
    return squares


@helper
def _gather(out: Array, values: Array, members: Array, places: int, group: int, scale: float) -> None:
    """The sums of squares. Most groups are small, and a loop of a known length is several times as fast."""
    if group == 1:
        for place in range(places):
            out[place] = _energy(values, ahead(members, place), 1, scale)
    elif group == 2:
        for place in range(places):
            out[place] = _energy(values, ahead(members, 2 * place), 2, scale)
    else:
        for place in range(places):
            out[place] = _energy(values, ahead(members, group * place), group, scale)


@helper
def _to_energies(sums: Array, places: int, share: float, floor: float) -> tuple[np.floating, int]:
    """In place. Gives the total of those that are not NaN, and their number."""
    sum_of_live = spread(0, sums)
    live = 0
    for k in range(0, places, WIDTH):
        energy = load(sums, k, places - k) * share + floor
        energy = where(energy < views.LEAST, views.LEAST, where(energy > views.MOST, views.MOST, energy))
        store(sums, k, places - k, energy)
        sum_of_live += where(first(places - k), where(energy == energy, energy, 0), 0)
        live += how_many(energy == energy, places - k)
    return total(sum_of_live), live


@helper
def _to_logs(values: Array, value_bits: Array, fractions: Array, fraction_bits: Array) -> None:
    """log2 in place, from the exponent and a series. Unlike the library's, it vectorises."""
    if values.itemsize > _SINGLE:  # the series has only the digits of float32
        for k in range(len(values)):
            values[k] = math.log2(values[k])
        return
    for k in range(len(values)):
        fraction_bits[k] = ((value_bits[k] - _ROOT_HALF) & ((1 << _FRACTION_BITS) - 1)) + _ROOT_HALF
    for k in range(len(values)):
        ratio = (fractions[k] - _ONE) / (fractions[k] + _ONE)
        series = np.float32(0)
        for factor in _SERIES:
            series = series * ratio * ratio + factor
        fractions[k] = series * ratio + np.float32(np.int32(value_bits[k] - fraction_bits[k])) * _FRACTION
    for k in range(len(values)):
        values[k] = fractions[k] if values[k] == values[k] else values[k]


@helper
def _quantiles(out: Array, logs: Array, places: int, live: float, counts: Array) -> None:
    """`counts` holds zeros, and does again afterwards."""
    lowest, last = BINS, -1
    for place in range(places):
        spot = logs[place] + np.float32(UNIT_BIN)
        if spot == spot:
            lower = int(spot)
            pair = ahead(row_of(counts, place % SETS), lower)
            pair[0] += _ONE - (spot - np.float32(lower))
            pair[1] += spot - np.float32(lower)
            lowest, last = min(lowest, lower), max(last, lower + 1)

    # The empty bins below the first lie wholly below each quantile, and those after the last above it.
    for k in range(len(SHARES)):
        out[k] = (lowest if live else BINS / 2) - 0.5 - UNIT_BIN
    before = 0.0
    for number in range(lowest, last + 1):
        count = 0.0
        for each in range(SETS):
            count += counts[each, number]
            counts[each, number] = 0
        per_width = 1 / (count + SOFTNESS * live + TINY)
        for k in range(len(SHARES)):
            out[k] += min(max(0.5 + (SHARES[k] * live - before - count / 2) * per_width, 0.0), 1.0)
        before += count


@helper
def _fill_tracks(
    tracks: Array, by_view: Array, logs: Array, heights: Array, stride: int, scale: float
) -> float:
    """Their last row becomes 1 in the patches that count. Gives the range of the heights."""
    patches = tracks.shape[1]
    lowest, highest = math.inf, -math.inf
    for patch in range(patches):
        is_live = True
        for view in range(TRACKED):
            log = logs[view * patches + patch] - by_view[view * PER_VIEW + MEDIAN]
            is_live &= log == log
            tracks[view, patch] = min(max(log, -REACH), REACH) if log == log else 0.0
        tracks[TRACKS, patch] = is_live
        if is_live:
            lowest, highest = min(lowest, heights[patch * stride]), max(highest, heights[patch * stride])
    span = min(max(highest - lowest, 0.0) * scale, views.MOST) + 1
    for patch in range(patches):
        height = min((heights[patch * stride] - lowest) * scale, views.MOST) if tracks[TRACKS, patch] else 0.0
        tracks[TRACKED, patch] = HEIGHT * height / span
        tracks[TRACKED + 1, patch] = HEIGHT * math.sqrt(height / span + TINY)
    return span


@helper
def _moments(out: Array, tracks: Array) -> None:
    patches = tracks.shape[1]
    weights = row_of(tracks, TRACKS)
    share = 1 / (dot(weights, weights, patches) + TINY)
    for track in range(TRACKS):
        mean = dot(row_of(tracks, track), weights, patches) * share
        out[track] = mean
        for patch in range(patches):
            tracks[track, patch] = (tracks[track, patch] - mean) * weights[patch]
    for track in range(TRACKS):
        own = row_of(tracks, track)
        for column in range(TRACKS + len(LAGS)):
            lag = 0 if column < TRACKS else LAGS[column - TRACKS]
            other = ahead(own, lag) if lag else row_of(tracks, column)
            moment = dot(own, other, patches - lag) * share
            out[TRACKS + track * (TRACKS + len(LAGS)) + column] = moment / math.sqrt(1 + abs(moment))


@kernel
def statistics(
    out: Array, patches: Array, details: Array, frames: Array, unit: Array, floor: Array, members: Array,
    entries: Array, logs: Array, log_bits: Array, fractions: Array, fraction_bits: Array, counts: Array,
    tracks: Array,
) -> None:  # fmt: skip
    """Each view's energies, their logarithms and quantiles; and then the moments of the tracks."""
    for k in range(counts.size):
        ahead(counts, 0)[k] = 0
    for row in range(len(out)):
        found = row_of(out, row)
        scale = _ONE / unit[row, 0]
        for view in range(len(entries)):
            entry = row_of(entries, view)
            source, start, places, group = entry[0], entry[1], entry[2], entry[3]
            values = row_of(patches if source == PATCHES else details if source == DETAILS else frames, row)
            energies = ahead(logs, entries[view, 4])
            _gather(energies, values, ahead(members, start), places, group, scale)
            energy, live = _to_energies(energies, places, logs.dtype.type(1 / group), floor[row, 0])
            found[view * PER_VIEW] = live  # until the quantiles take its place
            found[view * PER_VIEW + len(SHARES)] = math.log2(energy / (live + TINY) + views.LEAST)
        _to_logs(logs, log_bits, fractions, fraction_bits)
        for view in range(len(entries)):
            own = ahead(found, view * PER_VIEW)
            _quantiles(own, ahead(logs, entries[view, 4]), entries[view, 2], own[0], counts)

        filters = patches.shape[1] // tracks.shape[1]
        span = _fill_tracks(tracks, found, logs, ahead(row_of(patches, row), filters - 1), filters, scale)
        _moments(ahead(found, len(entries) * PER_VIEW), tracks)
        found[out.shape[1] - 1] = math.log2(span)
