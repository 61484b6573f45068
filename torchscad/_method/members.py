"""A wavelet as a member of the ensemble, and how any member chooses its thresholds."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import scan
from .._core.backend import Backend
from .._core.overlap import carry_sigma
from .._core.transform import Grid, Transform
from .._core.types import Analysis, Bands, CoefficientMaps, Shrinkage
from ..noise._statistics import coefficient_maps_of
from ..selection import SUREAverage
from . import noise_level, risk, shrink
from .types import Given, Removal, Setting

SELECTOR = SUREAverage()
"""Every member takes a mean of thresholds, weighted by their SURE. That is steadier than the best one."""
SHAPE = 2.0
"""Every member's a. Blending gains more than choosing it would."""


def choose(
    bands: Bands,
    sigma: Tensor,
    band_maps: CoefficientMaps,
    scored: Bands | None,
    selector: SUREAverage,
    setting: Setting,
) -> tuple[Shrinkage, Tensor]:
    """The thresholds, and the mean slope of the rule in each band, as (rows, 1 or 2, bands).

    There are two slopes if the reported risk weighs the coefficients otherwise, by `scored`: see `Member`.
    """
    backend = setting.backend
    rule = setting.plan.rule
    problem = shrink.problem(setting.plan, bands, sigma, band_maps, Given(), backend)
    histograms = [problem.histograms()]
    ratio, a = selector._average(problem, problem.pooled(histograms[0]))
    if scored is not band_maps.weight:
        scored_maps = CoefficientMaps(problem.band_maps.relative_variance, scored)
        histograms.append(backend.count(problem.bands, problem.sigma, scored_maps))

    width = problem.spread(selector.bandwidth)
    slopes = _slopes_from(histograms, Shrinkage(rule, ratio, a), width, bands.parts, backend)
    return Shrinkage(rule, ratio * sigma, a, band_maps.relative_variance), slopes


def _slopes_from(
    histograms: list[Tensor], shrinkage: Shrinkage, width: Tensor | None, parts: int, backend: Backend
) -> Tensor:
    """The rule's mean slope, from histograms of the coefficients' sizes, taken at the bins' centres."""
    rows, bands = shrinkage.a.shape
    sizes = [scan.BINS] * bands
    grid = Grid(((scan.BINS,),) * bands, (1.0,) * bands, (0,), 1, parts, True)
    centres = scan.repeated_centres(bands, shrinkage.a.dtype, shrinkage.a.device).expand(rows, -1)
    as_bands = Bands(grid, (centres,))
    slopes = [
        backend.slopes(as_bands, shrinkage, Bands.of(each.flatten(1), sizes), width) for each in histograms
    ]
    return slopes[0][:, None] if len(slopes) == 1 else torch.stack(slopes, 1)


def shrink_bands(bands: Analysis, band_maps: CoefficientMaps, sigma: Tensor, setting: Setting) -> Removal:
    """What one wavelet removes, given its coefficients and the σ in its bands."""
    transform = bands.transform
    maps = setting.signals.maps
    scored = risk.scored(transform, band_maps, maps, setting.backend)
    shrinkage, slopes = choose(bands, sigma, band_maps, scored, SELECTOR, setting)
    relative_sigma = setting.plan.detached_selection(sigma) / setting.unit
    divergence = risk.covariance(transform.shares, relative_sigma[:, None], slopes)
    if maps.bridges is not None:
        # Bridged gaps change each wavelet's total of noise differently, which must not decide the blend.
        missing_variance = 1 - noise_level.overall(transform, relative_sigma).square()
        surplus = missing_variance * (maps.bridges.coarse > 1)
        divergence = torch.cat([divergence[..., :-1], divergence[..., -1:] + surplus[:, None, None]], 2)
    return Removal(setting.backend.remove(bands, shrinkage), divergence)


class Wavelet(NamedTuple):
    """A `Member` that shrinks the coefficients of a shift-invariant wavelet transform."""

    transform: Transform
    is_lead: bool
    risk_penalty: float = 0.0

    def shrink(self, setting: Setting, lead: Removal) -> Removal:
        if self.is_lead:
            return lead
        signals = setting.signals
        bands = setting.backend.analyse(self.transform, signals.x)
        band_maps = coefficient_maps_of(self.transform, signals.maps, setting.backend)
        sigma = carry_sigma(setting.noise.sigma, setting.plan.transform, self.transform)
        return shrink_bands(bands, band_maps, sigma, setting)
