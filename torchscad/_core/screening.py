"""The screen: a few sums over a row's samples, which say whether it is plain white noise on a sparse signal.

A row that fails is a *suspect*, and gets the slower estimate of `noise/_estimate.py`. All back ends share
these blocks and limits, and `torch/screen.py` is the definition of the statistics. A *step* is a first
difference, and a *bend* a second one. A *wide* one is taken between samples that lie further apart.
"""

import math
from typing import NamedTuple

from .constants import cached_numbers

BLOCK = 32
"""Neighbouring places at which the differences are taken."""
REACH = 8
"""How far beyond its place a difference looks."""
SPAN = BLOCK + REACH
"""The samples that one block needs."""
FEWEST = 512
"""A row with fewer samples cannot pass. Chance would let too many signals through."""
LAGS = (3, 4, 5, 6)
"""At these, the second differences of white noise are uncorrelated. Those of a few tones are not."""
FIRST, SECOND = math.sqrt(1 / 2), math.sqrt(1 / 6)
"""They give a first and a second difference the σ of the samples."""
SLOW = math.sqrt(1 / BLOCK)
"""The same for the difference between the halves of a block."""
TIGHT = 3.0
"""Times a difference, so that only much smaller ones count as small."""
FARTHEST = 1e6
"""In σ. Heights are clipped to this, so that their squares stay finite."""

_MOST_BLOCKS = 128
"""So that a long row's screen costs no more than a short one's."""
_SMALL = 0.3687
"""The mean of max(0, 1 - |u|) under unit noise u."""
_VERY_SMALL = 0.1318
"""The same of `TIGHT`·u."""
_BLOCK_VARIANCE = 0.0055
"""Of one block's mean of max(0, 1 - |u|)."""
_STANDARD_ERRORS = 4.5
"""Standard errors. A large batch should have no suspect by chance, since one costs an estimate."""


@cached_numbers
def starts(size: int) -> tuple[int, ...]:
    """Of a row's blocks. They cover it, or are spread evenly over it."""
    count = min((size - REACH + BLOCK - 1) // BLOCK, _MOST_BLOCKS)
    return tuple([block * (size - SPAN) // max(count - 1, 1) for block in range(count)])


Range = tuple[float, float]


class Limits(NamedTuple):
    """The least and the most of each statistic in a row that passes, in the order that all back ends keep.

    Most are means of how *small* the differences are, which is 1 at 0 and 0 from σ on. The notes say what
    makes each fail.
    """

    small_bends: Range
    """Wrong if σ is too high or too low."""
    very_small_bends: Range
    """Too many in the quiet places between features."""
    very_small_steps: Range
    """Too many on flat stretches."""
    wide_bends: Range
    """Too few are small under coloured noise or a rough signal."""
    bursts: Range
    """Too many small bends lie side by side if the noise comes and goes."""
    by_block: Range
    """Too uneven under varying noise."""
    by_height: Range
    """Not 0 under shot noise."""
    lag_3: Range
    lag_4: Range
    lag_5: Range
    lag_6: Range
    slow_steps: Range
    """Too many are small if slow changes show less noise than fast ones."""


@cached_numbers
def limits(size: int, dims: int) -> tuple[Range, ...]:
    """Each limit is the statistic's mean, plus a fixed allowance, plus a multiple of `chance`.

    The allowances are for a signal's edges and peaks. The multiples are each statistic's standard deviation
    for one sample, as simulated on white noise.
    """
    count = len(starts(size))
    chance = _STANDARD_ERRORS / math.sqrt(min(size - REACH, count * BLOCK))
    # In more axes, σ itself rests on fewer coefficients.
    with_sigma = max(chance, _STANDARD_ERRORS * math.sqrt(4**dims / 3 / size))

    def around(expected: float, allowed: float) -> Range:
        return expected - allowed, expected + allowed

    uncorrelated = around(0, 0.72 * chance)
    named = Limits(
        small_bends=around(_SMALL, 0.01 + 0.4 * with_sigma),
        very_small_bends=around(_VERY_SMALL, 0.28 * with_sigma),
        very_small_steps=(-math.inf, _VERY_SMALL + 0.28 * with_sigma),
        wide_bends=(-0.03 - 0.5 * chance, 0.5 * chance),
        bursts=(-math.inf, 0.003 + 0.13 * chance),
        by_block=(
            -math.inf,
            0.001 + _BLOCK_VARIANCE * (1 + _STANDARD_ERRORS * math.sqrt(2 / count) + 8 / count),
        ),
        by_height=around(0, 0.01 + 0.38 * chance),
        lag_3=uncorrelated,
        lag_4=uncorrelated,
        lag_5=uncorrelated,
        lag_6=uncorrelated,
        slow_steps=(-math.inf, _SMALL + 0.36 * _STANDARD_ERRORS / math.sqrt(count)),
    )
    return tuple(named)
