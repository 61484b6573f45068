"""SURE as a table: coefficients are binned by z = |d|/σ, after which their number no longer matters."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from . import formulas
from .constants import cached_tensors
from .formulas import Rule, is_builtin

BINS = 64
KNEE = 4.0
"""The bins are evenly spaced in KNEE / (z + KNEE): the first is at z = ∞ and the last at 0."""
GRID = (16, 8)
"""The scan's points in λ and in a."""
REACH = 2
"""The descent follows a polynomial through the grid points up to this far from its centre."""
FIRST_STEP = 0.5
"""The longest step allowed, in grid cells."""
DECAY = 0.85
"""The factor on that limit after each step."""

Bound = float | Tensor


@cached_tensors
def centres(dtype: torch.dtype, device: torch.device) -> Tensor:
    index = torch.arange(BINS, dtype=dtype, device=device).clamp_min(1e-4)
    return KNEE * (BINS - 1 - index) / index


@cached_tensors
def repeated_centres(bands: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return centres(dtype, device).repeat(bands)


def terms(rule: Rule, lam: Tensor, a: Tensor, bandwidth: float, parts: int) -> Tensor:
    """The smoothed SURE of one coefficient in each bin, along a new last axis."""
    z = centres(lam.dtype, lam.device)
    return formulas.sure_terms(rule, z, lam[..., None], a[..., None], 1.0, bandwidth, parts)


class Steps(NamedTuple):
    """A common grid of smooth SCAD, for kernels."""

    warped_start: float
    """The first λ/(λ + 4)."""
    warped_step: float
    lam_min: float
    lam_max: float
    log_start: float
    """The first ln((a - 1)/4)."""
    log_step: float
    a_min: float
    a_max: float
    prior: float
    scale: float
    """Of the error function that smooths the jump."""


class Search(NamedTuple):
    """A loss and its bounds. Between them, the grid is even in λ/(λ + 4) and in ln(a - rule.min_a)."""

    rule: Rule
    lam_min: Bound
    lam_max: Bound
    a_min: Bound
    a_max: Bound
    bandwidth: float
    prior: float
    steps: int
    parts: int

    @property
    def is_common(self) -> bool:
        """Whether one grid serves all rows and bands."""
        return not isinstance(self.lam_max, Tensor) and not isinstance(self.a_max, Tensor)

    def lam(self, place: Tensor) -> Tensor:
        low = self.lam_min / (self.lam_min + KNEE)
        high = self.lam_max / (self.lam_max + KNEE)
        warped = place * ((high - low) / (GRID[0] - 1)) + low
        return (KNEE * warped / (1 - warped)).clamp(self.lam_min, self.lam_max)  # type: ignore[arg-type]

    def a(self, place: Tensor) -> Tensor:
        low = self.a_min - self.rule.min_a
        high = self.a_max - self.rule.min_a
        a = self.rule.min_a + low * (high / low) ** (place / (GRID[1] - 1))
        return a.clamp(self.a_min, self.a_max)  # type: ignore[arg-type]

    def in_steps(self) -> Steps:
        lam_min, lam_max, a_min, a_max = map(float, (self.lam_min, self.lam_max, self.a_min, self.a_max))
        low = lam_min / (lam_min + KNEE)
        high = lam_max / (lam_max + KNEE)
        lams = low, (high - low) / (GRID[0] - 1), lam_min, lam_max
        shapes = math.log((a_min - 1) / 4), math.log((a_max - 1) / (a_min - 1)) / (GRID[1] - 1), a_min, a_max
        return Steps(*lams, *shapes, self.prior, math.sqrt(0.5) / self.bandwidth)

    def penalty(self, a: Tensor) -> Tensor:
        return self.prior * torch.log((a - self.rule.min_a) / 4).square()


TIE = 1e-6
"""Times λ, in σ². Where all coefficients are far above λ the loss is flat, and rounding would pick one."""


class Table(NamedTuple):
    losses: Tensor
    """Each bin's loss at each grid point, less the baseline."""
    baseline: Tensor
    """It keeps float32 sums small."""
    penalties: Tensor


def _table(search: Search, dtype: torch.dtype, device: torch.device) -> Table:
    lam = search.lam(torch.arange(GRID[0], dtype=dtype, device=device))[:, None].expand(GRID).flatten()
    a = search.a(torch.arange(GRID[1], dtype=dtype, device=device)).expand(GRID).flatten()
    losses = terms(search.rule, lam, a, search.bandwidth, search.parts)
    baseline = losses[-GRID[1]]
    return Table((losses - baseline).T.contiguous(), baseline.clone(), search.penalty(a) + TIE * lam)


_cached_table = cached_tensors(_table)


def table(search: Search, like: Tensor) -> Table:
    return (_cached_table if is_builtin(search.rule) else _table)(search, like.dtype, like.device)
