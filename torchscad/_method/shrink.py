"""The core of the method: transform, measure the noise, and choose λ and a.

`stages.py` prepares the signals for it, and `outcomes.py` shrinks the coefficients by what it chose.
"""

from typing import NamedTuple

from torch import Tensor

from .._core import formulas
from .._core.backend import Backend
from .._core.types import Analysis, Bands, CoefficientMaps, Shrinkage, replaced
from ..noise._statistics import BandStatistics
from ..selection._base import Problem
from . import noise_level
from .types import Given, Noise, Plan, Signals


class Estimate(NamedTuple):
    """All that is needed to shrink: the coefficients, their noise, and the rule with its λ and a."""

    statistics: BandStatistics
    noise: Noise
    shrinkage: Shrinkage

    @property
    def bands(self) -> Analysis:
        return self.statistics.bands


def estimate(plan: Plan, signals: Signals, backend: Backend) -> Estimate:
    """The three steps, for rows that the stages have prepared."""
    statistics = noise_level.statistics_for(plan, signals, backend)
    noise = noise_level.measure(plan, statistics, signals)
    return Estimate(statistics, noise, choose(plan, statistics, noise, signals.given))


def choose(plan: Plan, statistics: BandStatistics, noise: Noise, given: Given) -> Shrinkage:
    """λ and a, as far as they are not given."""
    relative_variance = statistics.band_maps.relative_variance

    def is_spoiled() -> Tensor:
        by_samples = statistics.bands.is_spoiled()
        return by_samples if given.sigma is None else by_samples | noise.sigma[:, 0].isnan()

    def nan_kept_in_row(values: Tensor) -> Tensor:
        """A given value must not carry one row's NaN into the gradient that all rows share."""
        return formulas.nan_kept_in_row(values, is_spoiled)

    if given.a is not None and given.lam is not None:
        return Shrinkage(plan.rule, nan_kept_in_row(given.lam), nan_kept_in_row(given.a), relative_variance)
    if given.a is not None and given.ratio is not None:
        return Shrinkage(
            plan.rule, nan_kept_in_row(given.ratio) * noise.sigma, nan_kept_in_row(given.a), relative_variance
        )
    given = given if given.a is None else replaced(given, a=nan_kept_in_row(given.a))
    selection = problem(plan, statistics.bands, noise.sigma, statistics.band_maps, given, statistics.backend)
    ratio, a = plan.selector._select(selection)
    return Shrinkage(plan.rule, ratio * noise.sigma, a if given.a is None else given.a, relative_variance)


def problem(
    plan: Plan, bands: Bands, sigma: Tensor, band_maps: CoefficientMaps, given: Given, backend: Backend
) -> Problem:
    """What a selector is handed."""
    if not plan.through_selection:
        bands = bands.detach()
        band_maps = (
            band_maps
            if band_maps.relative_variance is None
            else CoefficientMaps(band_maps.relative_variance.detach(), band_maps.weight)
        )
    sigma = plan.detached_selection(sigma).expand(-1, len(bands.grid.shapes))
    clean = None if given.clean is None else backend.analyse(plan.transform, given.clean.detach())
    a = plan.detached_selection(given.a) if plan.a is None and given.a is not None else plan.a
    size = plan.transform.size
    sharing = plan.sharing
    return Problem(
        bands, sigma, band_maps, size, plan.rule, backend, sharing, clean, a, plan.through_selection
    )
