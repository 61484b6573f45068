"""The kernel of the screen. `torch/screen.py` is the definition."""

import math

from numpy import ndarray as Array

from ..._core.screening import BLOCK, FARTHEST, FIRST, SECOND, SLOW, SPAN, TIGHT
from .formulas import at_least, at_most
from .lanes import WIDTH, Lanes, load, magnitude, spread, store, total
from .running import ahead, inlined, kernel, row_of

assert BLOCK == 2 * WIDTH  # a vector is one half of a block


@inlined
def _smallness(u: Lanes) -> Lanes:
    return at_least(1 - magnitude(u), 0)


@inlined
def _within(u: Lanes, limit: float) -> Lanes:
    """Clipped to ±limit. NaN becomes the limit."""
    return at_least(at_most(u, limit), -limit)


@inlined
def _at(samples: Array, lag: int) -> Lanes:
    return load(samples, lag, WIDTH)


@inlined
def _bend(samples: Array, lag: int, gap: int) -> Lanes:
    middle = _at(samples, lag + gap)
    return SECOND * ((_at(samples, lag) - middle) + (_at(samples, lag + 2 * gap) - middle))


@kernel
def screen(out: Array, x: Array, sigma: Array, starts: Array, limits: Array, blocks: Array) -> None:
    """`blocks` has a row for each block's samples, and is as wide as the next whole vector."""
    for row in range(len(out)):
        signal = row_of(x, row)
        scale = 1 / spread(sigma[row, 0], x)
        for block in range(len(starts)):
            for k in range(0, SPAN, WIDTH):
                samples = (load(signal, starts[block] + k, SPAN - k) - signal[0]) * scale
                store(row_of(blocks, block), k, WIDTH, _within(samples, FARTHEST))

        tight = flat = slow = bursts = heights = squares = by_height = spread(0, x)
        lag_3 = lag_4 = lag_5 = lag_6 = spread(0, x)
        small = by_block = still = 0.0
        for block in range(len(starts)):
            here = spread(0, x)
            for half in range(0, BLOCK, WIDTH):
                at = ahead(row_of(blocks, block), half)
                bend, later = _bend(at, 0, 1), _bend(at, 3, 1)
                smallness = _smallness(bend)
                here += smallness
                tight += _smallness(TIGHT * bend)
                flat += _smallness(TIGHT * FIRST * (_at(at, 1) - _at(at, 0)))
                slow += _smallness(_bend(at, 0, 4))
                bursts += smallness * _smallness(later)
                bend = _within(bend, 1)
                lag_3 += bend * _within(later, 1)
                lag_4 += bend * _within(_bend(at, 4, 1), 1)
                lag_5 += bend * _within(_bend(at, 5, 1), 1)
                lag_6 += bend * _within(_bend(at, 6, 1), 1)
                height = _at(at, 0) + _at(at, 1) + _at(at, 2)
                heights += height
                squares += height * height
                by_height += height * smallness
            at = row_of(blocks, block)
            still += max(1 - abs(SLOW * total(_at(at, 0) - _at(at, WIDTH))), 0.0)
            small += total(here)
            by_block += total(here) * total(here)

        n = len(starts) * BLOCK
        typical, mean_height = small / n, total(heights) / n
        deviation = math.sqrt(max(total(squares) / n - mean_height * mean_height, 1e-30))
        found = (
            typical,
            total(tight) / n,
            total(flat) / n,
            total(slow) / n - typical,
            total(bursts) / n - typical * typical,
            by_block / (n * BLOCK) - typical * typical,
            (total(by_height) / n - mean_height * typical) / deviation,
            total(lag_3) / n,
            total(lag_4) / n,
            total(lag_5) / n,
            total(lag_6) / n,
            still / len(starts),
        )
        passes = True
        for k in range(len(found)):
            passes &= limits[k, 0] <= found[k] <= limits[k, 1]
        out[row] = sigma[row, 0] > 0 and not passes
