"""Where the coefficients that a kernel needs lie in a row, as runs of neighbours."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array

from ..._core import sampling
from ..._core.transform import Grid, Transform
from ..torch.measure import pair_starts
from .statistics import STEP

_CHUNK = 1 << 14
"""Coefficients whose counts are summed by one thread."""
_CPU = torch.device("cpu")


def _places(grid: Grid, band: int, index: Array) -> Array:
    """Of a band's observed coefficients with these numbers."""
    stored = grid.shapes[band]
    observed = grid.observed(band)
    along = [
        coordinate + (whole - n) // 2
        for coordinate, whole, n in zip(np.unravel_index(index, observed), stored, observed, strict=True)
    ]
    return sum(grid.sizes[:band]) + np.ravel_multi_index(along, stored)


def _as_runs(places: Array) -> Array:
    firsts = np.flatnonzero(np.diff(places, prepend=-2) != 1)
    return np.stack([places[firsts], np.diff(firsts, append=len(places))], 1)


class Samples(NamedTuple):
    pairs: Array
    runs: Array
    firsts: Array
    limits: Array
    paired: int


@lru_cache
def samples(transform: Transform, which: tuple[int, ...], tones: bool) -> Samples:
    reference_bands = sampling.reference_bands(transform)[: sampling.FIRST_REFERENCES] if tones else []
    mosts = [sampling.MOST] * len(which) + [sampling.REFERENCE_SAMPLES] * len(reference_bands)
    runs = []
    for band, most in zip([*which, *reference_bands], mosts, strict=True):
        index = sampling.positions(sampling.size_of(transform, band), most, _CPU).numpy()
        runs.append(_as_runs(sampling.places(transform, band, index)))
    limits = [1.0] * len(which) + [sampling.tone_limit(transform, band) for band in reference_bands]
    firsts = np.cumsum([0, *map(len, runs)])
    pairs = pair_starts(transform.shape, _CPU).numpy()
    return Samples(_as_runs(pairs), np.concatenate(runs), firsts, np.array(limits), len(pairs))


class Chunks(NamedTuple):
    runs: Array
    """A row for each: its band's number, its start and its length."""
    firsts: Array
    """Each chunk's first run."""
    before: Array
    """Each band's first chunk."""

    @property
    def number(self) -> int:
        return len(self.firsts) - 1


@lru_cache(maxsize=16)  # enough for an ensemble's two passes, and few since each grows with the signal
def chunks(grid: Grid) -> Chunks:
    runs: list[np.ndarray] = []
    firsts: list[int] = []
    before = []
    for band in range(len(grid.shapes)):
        size = math.prod(grid.observed(band))
        line = grid.observed(band)[-1] if any(grid.margins) else size
        offsets = np.arange(0, line, STEP)
        index = (np.arange(0, size, line)[:, None] + offsets).ravel()
        lengths = np.tile(np.minimum(STEP, line - offsets), size // line)
        before.append(len(firsts))
        firsts += list(sum(len(run) for run in runs) + np.flatnonzero(np.diff(index // _CHUNK, prepend=-1)))
        runs.append(np.stack([np.full_like(index, band), _places(grid, band, index), lengths], 1))
    return Chunks(np.concatenate(runs), np.array([*firsts, sum(len(run) for run in runs)]), np.array(before))


def flat(sizes: tuple[int, ...]) -> Grid:
    """Bands of these sizes, with no margins."""
    return Grid(tuple([(n,) for n in sizes]), (1.0,) * len(sizes))


def repeating(n: int, period: int) -> Chunks:
    """One band, with a run for each period."""
    starts = np.arange(0, n, period)
    runs = np.stack([0 * starts, starts, np.minimum(period, n - starts)], 1)
    return Chunks(runs, np.append(np.arange(0, len(runs), _CHUNK // STEP), len(runs)), np.zeros(1, int))
