"""The kernel of the screen. `torch/screen.py` is the definition."""

import math
from functools import lru_cache

import numpy as np
from numpy import ndarray as Array

from ..._core import screening
from ..._core.screening import BLOCK, REACH, STATISTICS
from .running import ahead, inlined, kernel, row_of

_ZERO, _ONE, _FIRST, _SECOND, _TIGHT, _FARTHEST, _SLOW = range(7)
"""Places in `numbers`."""


@lru_cache
def numbers(dtype: np.dtype) -> Array:
    """Constants in the type of the data, since literals would widen the sums."""
    scales = screening.FIRST, screening.SECOND, screening.TIGHT, screening.FARTHEST, screening.SLOW
    return np.array([0, 1, *scales], dtype)


@lru_cache
def limits(size: int, dims: int) -> Array:
    return np.array(screening.limits(size, dims))


@inlined
def _smallness(u: float, c: Array) -> float:
    return c[_ONE] - abs(u) if abs(u) < c[_ONE] else c[_ZERO]


@inlined
def _clipped(u: float, limit: float) -> float:
    u = u if u < limit else limit
    return u if u > -limit else -limit


@inlined
def _bend(before: float, middle: float, after: float, c: Array) -> float:
    return c[_SECOND] * ((before - middle) + (after - middle))


@kernel
def screen(
    out: Array, x: Array, sigma: Array, count: int, last: int, limits: Array, c: Array, spare: Array,
    found: Array,
) -> None:  # fmt: skip
    """`spare` has room for the samples of a block, and `found` for the statistics."""
    for row in range(len(out)):
        signal = row_of(x, row)
        scale = c[_ONE] / sigma[row]
        small = tight = flat = slow = bursts = by_block = still = c[_ZERO]
        lag_3 = lag_4 = lag_5 = lag_6 = c[_ZERO]
        heights = squares = by_height = 0.0
        for block in range(count):
            samples = ahead(signal, block * last // max(count - 1, 1))
            at = ahead(spare, 0)
            for k in range(BLOCK + REACH):
                at[k] = _clipped((samples[k] - signal[0]) * scale, c[_FARTHEST])
            here = height_sum = height_squares = height_small = c[_ZERO]
            for k in range(len(spare) - REACH):
                bend = _bend(at[k], at[k + 1], at[k + 2], c)
                later = _bend(at[k + 3], at[k + 4], at[k + 5], c)
                smallness = _smallness(bend, c)
                height = at[k] + at[k + 1] + at[k + 2]
                here += smallness
                tight += _smallness(c[_TIGHT] * bend, c)
                flat += _smallness(c[_TIGHT] * c[_FIRST] * (at[k + 1] - at[k]), c)
                slow += _smallness(_bend(at[k], at[k + 4], at[k + 8], c), c)
                clipped = _clipped(bend, c[_ONE])
                lag_3 += clipped * _clipped(later, c[_ONE])
                lag_4 += clipped * _clipped(_bend(at[k + 4], at[k + 5], at[k + 6], c), c[_ONE])
                lag_5 += clipped * _clipped(_bend(at[k + 5], at[k + 6], at[k + 7], c), c[_ONE])
                lag_6 += clipped * _clipped(_bend(at[k + 6], at[k + 7], at[k + 8], c), c[_ONE])
                bursts += smallness * _smallness(later, c)
                height_sum += height
                height_squares += height * height
                height_small += height * smallness
            step = c[_ZERO]
            for k in range(BLOCK // 2):
                step += at[k] - at[k + BLOCK // 2]
            still += _smallness(c[_SLOW] * step, c)
            small += here
            by_block += here * here
            heights += height_sum
            squares += height_squares
            by_height += height_small

        n = count * BLOCK
        typical, mean_height = small / n, heights / n
        spread = math.sqrt(max(squares / n - mean_height * mean_height, 1e-30))
        found[0] = typical
        found[1] = tight / n
        found[2] = flat / n
        found[3] = slow / n - typical
        found[4] = bursts / n - typical * typical
        found[5] = by_block / (n * BLOCK) - typical * typical
        found[6] = (by_height / n - mean_height * typical) / spread
        found[7], found[8], found[9], found[10] = lag_3 / n, lag_4 / n, lag_5 / n, lag_6 / n
        found[11] = still / count
        passes = True
        for k in range(STATISTICS):
            passes &= limits[k, 0] <= found[k] <= limits[k, 1]
        out[row] = sigma[row] > 0 and not passes
