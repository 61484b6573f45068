"""The kernel of causal shrinkage. `torch/causal.py` is the definition."""

import math

import numpy as np
from numpy import ndarray as Array

from ..._core.causal import GROUP, LAMS, LEAST_SIGMA, MEMORY, SHAPE, TEMPERATURE, WORST
from . import formulas
from .lanes import WIDTH, load, magnitude, spread, store
from .running import ahead, helper, inlined, kernel, row_of

_THRESHOLDS = len(LAMS)
_FADE = math.exp(-1 / MEMORY)
_NEGLIGIBLE = -37.0
"""A weight whose logarithm is lower vanishes beside the largest, in float64."""


def spare(level: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Room for a ring of each level's smooth values, and for seven numbers of each candidate."""
    return np.empty((level, 1 << level), dtype), np.empty((7, level * _THRESHOLDS))


@inlined
def _take_in(rings: Array, time: int, value: float, details: Array) -> None:
    """Write a sample into the rings. Each level's detail goes to all its candidates."""
    last = rings.shape[1] - 1
    for j in range(len(rings)):
        rings[j, time & last] = value
        difference = rings[j, time & last] - rings[j, (time - (1 << j)) & last]
        for k in range(_THRESHOLDS):
            details[j * _THRESHOLDS + k] = difference / 2
        value = rings[j, time & last] - difference / 2


@helper
def _weigh(weights: Array, settled: Array, count: int) -> None:
    """A softmax, in which leaving the sample alone has the score 0."""
    least = 0.0
    for k in range(count):
        least = min(least, settled[k])
    total = math.exp(least / TEMPERATURE)
    for k in range(count):
        log = (least - settled[k]) / TEMPERATURE
        weights[k] = 0.0 if log < _NEGLIGIBLE else math.exp(log)
        total += weights[k]
    for k in range(count):
        weights[k] /= total


@inlined
def _cut(taken: Array, slopes: Array, lams: Array, count: int, scale: float) -> None:
    """In place, from details to what the rule takes off each in units of σ; and the slope of that."""
    for k in range(0, count, WIDTH):
        d, lam, a = load(taken, k, count - k) * scale, load(lams, k, count - k), spread(SHAPE, lams)
        store(taken, k, count - k, formulas.cut(d, lam, a))
        store(slopes, k, count - k, 1 - formulas.exact_slope(magnitude(d), lam, a))


@kernel
def shrink_causally(
    removed: Array, faded: Array, samples: Array, counts: Array, known: Array, noise: Array, estimate: Array,
    share: Array, rings: Array, work: Array,
) -> None:  # fmt: skip
    """`faded` is brought up to date in place."""
    level, count = len(rings), work.shape[1]
    taken, slopes, lams, covariances = row_of(work, 0), row_of(work, 1), row_of(work, 2), row_of(work, 3)
    scores, settled, weights = row_of(work, 4), row_of(work, 5), row_of(work, 6)
    for k in range(rings.size):
        ahead(rings, 0)[k] = 0
    for row in range(len(removed)):
        new = ahead(row_of(samples, row), samples.shape[1] - removed.shape[1])
        for time in range(-rings.shape[1], 0):
            _take_in(rings, time, new[time], taken)
        for k in range(count):
            scores[k], settled[k] = faded[row, k], faded[row, count + k]
        _weigh(weights, settled, count)

        in_use = -1
        for time in range(known[row, 0]):
            if estimate[row, time] != in_use:
                in_use = estimate[row, time]
                for k in range(count):
                    size = noise[row, in_use, 1 + k // _THRESHOLDS]
                    lams[k] = LAMS[k % _THRESHOLDS] * (size if size > 0 else 1.0)
                    covariances[k] = noise[row, in_use, 1 + level + k // _THRESHOLDS]
            _take_in(rings, time, new[time], taken)
            sigma = float(noise[row, in_use, 0] * share[row, time])

            blend = 0.0
            if sigma <= LEAST_SIGMA:
                for k in range(count):
                    scores[k] *= _FADE
            else:
                _cut(taken, slopes, lams, count, 1 / sigma)
                for k in range(count):
                    slopes[k] *= covariances[k]
                for k in range(_THRESHOLDS, count):
                    taken[k] += taken[k - _THRESHOLDS]
                    slopes[k] += slopes[k - _THRESHOLDS]
                for k in range(count):
                    scores[k] = _FADE * scores[k] + min(taken[k] * taken[k] - 2 * slopes[k], WORST)
                blend = formulas.dot(weights, taken, count)
            removed[row, time] = blend * sigma
            if (counts[row, 0] + time + 1) % GROUP == 0:
                for k in range(count):
                    settled[k] = scores[k]
                _weigh(weights, settled, count)

        for k in range(count):
            faded[row, k], faded[row, count + k] = scores[k], settled[k]
