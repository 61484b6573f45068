"""A wavelet as a member of the ensemble, and how any member chooses its thresholds."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import scan
from .._core.overlap import carry_sigma
from .._core.transform import Grid, Transform
from .._core.types import Analysis, Bands, CoefficientMaps, Shrinkage
from ..noise._statistics import coefficient_maps_of
from ..selection import SUREAverage
from . import noise_level, risk, shrink
from .types import Given, Removal, Setting

SELECTOR = SUREAverage()
SHAPE = 2.0


def choose(
    bands: Bands,
    sigma: Tensor,
    band_maps: CoefficientMaps,
    scored: Bands | None,
    selector: SUREAverage,
    setting: Setting,
) -> tuple[Shrinkage, Tensor]:
    """The thresholds, and the mean slope of the rule in each band, as (rows, 1 or 2, bands)."""
    plan, backend = setting.plan, setting.backend
    problem = shrink.problem(plan, bands, sigma, band_maps, Given(), backend)
    counts = [problem.own_counts()]
    ratio, a = selector._average(problem, problem.pooled(counts[0]))
    if scored is not band_maps.weight:
        counts.append(
            backend.count(
                problem.bands, problem.sigma, CoefficientMaps(problem.band_maps.relative_variance, scored)
            )
        )

    # Each bin's centre stands for the coefficients in it.
    sizes = [scan.BINS] * a.shape[1]
    rows = a.shape[0]
    grid = Grid(((scan.BINS,),) * len(sizes), (1.0,) * len(sizes), (0,), 1, bands.parts, True)
    centres = Bands(grid, (scan.repeated_centres(len(sizes), a.dtype, a.device).expand(rows, -1),))
    rule = Shrinkage(plan.rule, ratio, a)
    width = problem.spread(selector.bandwidth)
    slopes = [backend.slopes(centres, rule, Bands.of(each.flatten(1), sizes), width) for each in counts]
    stacked = slopes[0][:, None] if len(slopes) == 1 else torch.stack(slopes, 1)
    return Shrinkage(plan.rule, ratio * sigma, a, band_maps.relative_variance), stacked


def shrink_bands(bands: Analysis, band_maps: CoefficientMaps, sigma: Tensor, setting: Setting) -> Removal:
    (plan, signals, _, unit, backend) = setting
    transform = bands.transform
    scored = risk.scored(transform, band_maps, signals.maps, backend)
    shrinkage, slopes = choose(bands, sigma, band_maps, scored, SELECTOR, setting)
    relative = plan.detached_selection(sigma) / unit
    bridges = signals.maps.bridges
    divergence = risk.covariance(transform.shares, relative[:, None], slopes)
    if bridges is not None:  # all members must see the same total, or it would decide the blend
        surplus = (1 - noise_level.overall(transform, relative).square()) * (bridges.coarse > 1)
        divergence = torch.cat([divergence[..., :-1], divergence[..., -1:] + surplus[:, None, None]], 2)
    return Removal(backend.remove(bands, shrinkage), divergence)


class Wavelet(NamedTuple):
    transform: Transform
    is_lead: bool
    risk_penalty: float = 0.0

    def shrink(self, setting: Setting, lead: Removal) -> Removal:
        if self.is_lead:
            return lead
        plan, signals, noise, _, backend = setting
        bands = backend.analyse(self.transform, signals.x)
        band_maps = coefficient_maps_of(self.transform, signals.maps, backend)
        return shrink_bands(
            bands, band_maps, carry_sigma(noise.sigma, plan.transform, self.transform), setting
        )
