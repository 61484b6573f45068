"""What a time or wavelength axis says of its samples: their order, their gaps, and how even they are.

A sample's *slot* is its index on an even grid that leaves room for missing rows.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._core.sampling import MEDIANS
from .roughness import NOT_WILD, clear_ratio, gains, roughness, spread_over, typical_size

_DISTINCT = 0.95
"""An axis with a smaller share of different values is too coarse to place each sample."""
_JITTER = 0.25
"""A step is on the grid if it lies this close to a whole number of the usual step."""
_ON_GRID = 0.95
"""An axis is a grid if this share of its steps are."""
_SPARSEST = 0.25
"""A grid of which a smaller share is filled counts as uneven samples."""
_LONGEST_GAP = 64
"""In steps. Where the gaps would take too much room they are cut to this, which parts the sides as well."""
_NOTICEABLE = 1.05
"""The ratio of two roughnesses of the same samples, from which on their spacing matters."""
_ORDERS = (2, 4, 6, 8)
"""Of the differences that measure noise. Each one cancels more of a smooth signal."""
_SETTLED = 0.7
"""If the last order finds less than this share of the noise of the one before, that was still signal."""
_FEWEST_WINDOWS = 128
"""The differences that a median needs."""
_MOST_WINDOWS = 1 << 14
"""More differences than this cost time, and tell no more."""
_FULL = 0.85
"""Where a smaller share of a grid is filled, the straight lines over its gaps can hide a fast signal."""
_EVEN = 0.01
"""Steps that differ by less than this share are even, if less than it are missing."""


def is_monotonic(axis: np.ndarray) -> bool:
    steps = np.diff(axis[np.isfinite(axis)])
    return bool((steps >= 0).all() or (steps <= 0).all())


def is_distinct(axis: np.ndarray) -> bool:
    return len(np.unique(axis)) >= _DISTINCT * len(axis)


def completed(axis: np.ndarray) -> np.ndarray:
    """An axis that is in order, with its empty cells filled in from their neighbours."""
    known = np.flatnonzero(np.isfinite(axis))
    if len(known) < 2 or not is_monotonic(axis):
        return axis
    places = np.arange(len(axis))
    beyond_the_ends = places - places.clip(known[0], known[-1])
    step = np.median(np.diff(axis[known]) / np.diff(known))
    return np.interp(places, known, axis[known]) + step * beyond_the_ends


def gains_by_sorting(axis: np.ndarray, signals: np.ndarray) -> np.ndarray:
    compared = spread_over(signals)
    order = np.argsort(axis, kind="stable")
    return gains([roughness(x) for x in compared], [roughness(x[order]) for x in compared])


def order_of(axis: np.ndarray, signals: np.ndarray) -> np.ndarray | None:
    """The samples by rising axis, without those that have no place on it.

    It is `None` where the file's own order is the right one although the axis turns back, as in sweeps.
    """
    known = np.flatnonzero(np.isfinite(axis))
    if 2 * len(known) < len(axis):
        return None
    if is_monotonic(axis):
        return known if axis[known[0]] <= axis[known[-1]] else known[::-1]
    gain = gains_by_sorting(axis, signals)
    clear = clear_ratio(len(axis))
    is_smoother = gain.max() > clear and gain.max() * gain.min() > 1
    is_as_smooth = gain.min() > 1 / clear and is_distinct(axis[known])
    return known[np.argsort(axis[known], kind="stable")] if is_smoother or is_as_smooth else None


def _differences(axis: np.ndarray, values: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Divided differences, scaled to keep the size of white noise; and the stretch that each spans."""
    is_known = np.isfinite(values)
    if is_known.sum() <= order:
        return np.empty(0), np.empty(0)
    stride = math.ceil(is_known.sum() / _MOST_WINDOWS)
    places = sliding_window_view(axis[is_known], order + 1)[::stride]
    windows = sliding_window_view(values[is_known], order + 1)[::stride]
    spans = places[:, -1] - places[:, 0]
    with np.errstate(all="ignore"):  # two samples in one place give NaN, which is left out
        distances = (places[:, :, None] - places[:, None, :]) / spans[:, None, None]
        weights = 1 / (distances + np.eye(order + 1)).prod(-1)
        differences = (weights * windows).sum(-1) / np.linalg.norm(weights, axis=-1)
    is_finite = np.isfinite(differences)
    return differences[is_finite], spans[is_finite]


def _gains_by_spacing(axis: np.ndarray, slots: np.ndarray, signals: np.ndarray, order: int = 2) -> np.ndarray:
    """How many times as smooth each signal is at its true places as in these slots."""
    even, true = (
        [typical_size(_differences(at, x, order)[0], NOT_WILD) for x in signals] for at in (slots, axis)
    )
    return gains(even, true)


def slots_of(axis: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """The slot of each sample, on an axis that rises."""
    side_by_side = np.arange(len(axis))
    steps = np.diff(axis)
    if not is_distinct(axis):
        return side_by_side
    shortest = np.quantile(steps, 0.2)
    counts = steps / np.median(steps[steps < 1.5 * shortest])
    whole = np.round(counts).clip(min=1)
    if np.mean(np.abs(counts - whole) < _JITTER) < _ON_GRID or whole.max() == 1:
        return side_by_side
    # A clock that is rounded, or that counts 59, 100, skips values where no row is missing.
    if _gains_by_spacing(axis, side_by_side, spread_over(signals)).max() < 1 / _chance_ratio(len(axis)):
        return side_by_side
    for widths in (whole, whole.clip(max=_LONGEST_GAP)):
        if _SPARSEST * widths.sum() <= len(axis):
            return np.concatenate([[0], widths.cumsum()]).astype(int)
    return side_by_side


def _chance_ratio(count: int) -> float:
    """Two roughnesses of `count` samples must differ by this factor for that to mean anything."""
    return _NOTICEABLE + 2 / math.sqrt(count)


def _noise_at_true_places(axis: np.ndarray, values: np.ndarray) -> list[float]:
    """σ by each order of differences, from where the samples lie closest."""
    estimates = []
    for order in _ORDERS:
        differences, spans = _differences(axis, values, order)
        closest = differences[np.argsort(spans, kind="stable")[: max(_FEWEST_WINDOWS, len(spans) // 4)]]
        estimates.append(float(np.median(np.abs(closest))) / MEDIANS[1] if len(closest) else 0.0)
    return estimates


def most_noise(axis: np.ndarray, slots: np.ndarray, signals: np.ndarray) -> np.ndarray | None:
    """A limit on each signal's σ, if wide gaps or misplaced samples could make its slopes look like noise.

    The limit is 0 where even the closest samples are too far apart to tell.
    """
    steps = np.diff(axis) / np.diff(slots)
    is_sparse = len(slots) < _FULL * slots[-1]
    is_even = np.allclose(steps, steps[0], rtol=_EVEN, atol=0) and len(slots) > (1 - _EVEN) * slots[-1]
    if is_even or not is_distinct(axis):
        return None
    estimates = np.array([_noise_at_true_places(axis, x) for x in signals])
    # Noise is no larger in its differences than in itself. A tone near the sampling rate is.
    is_tone = estimates[:, -1] > _chance_ratio(len(axis) // 4) * np.nanstd(signals, axis=1)
    gain = max(_gains_by_spacing(axis, slots, signals, order).max() for order in _ORDERS[::2])
    if not is_sparse and gain < _NOTICEABLE and not is_tone.any():
        return None
    is_settled = estimates[:, -1] > _SETTLED * estimates[:, -2]
    return np.where(is_settled & ~is_tone, estimates.min(1), 0.0)
