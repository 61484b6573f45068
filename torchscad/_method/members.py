"""What the ensemble blends. A member analyses a signal, and says what it removes and at what risk."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._backends.interface import Backend
from ..selection import SUREAverage
from ..selection._base import Problem
from . import noise_level, risk, scan
from .overlap import carry_sigma
from .transform import Grid, Transform
from .types import Bands, Estimate, Given, Maps, Places, Plan, Shrinkage

SELECTOR = SUREAverage()
SHAPE = 2.0


class Setting(NamedTuple):
    """What all members of one call have in common."""

    plan: Plan
    sigma: Tensor
    """By band of the lead wavelet, or one for all."""
    unit: Tensor
    """The level in whose units Stein's terms are given, so that their squares cannot overflow."""
    maps: Maps
    backend: Backend
    lead: Estimate | None = None
    """The lead wavelet's result, once there is one."""


class Member(Protocol):
    @property
    def handicap(self) -> float:
        """In units of σ²: how far its SURE flatters it, beyond what a wavelet's does."""

    def analyse(self, x: Tensor, maps: Maps, backend: Backend) -> Any:
        """The coefficients, in whatever form `shrink` takes."""

    def shrink(self, analysis: Any, setting: Setting) -> Estimate:
        """`removed`; and `stein` as (rows, 1 or 2, bands), to choose the weights by and to report."""


def choose(
    bands: Bands, sigma: Tensor, places: Places, scored: Bands | None, selector: SUREAverage, setting: Setting
) -> tuple[Shrinkage, Tensor]:
    """The thresholds, and the mean slope of the rule in each band, as (rows, 1 or 2, bands)."""
    plan, backend = setting.plan, setting.backend
    problem = Problem.of(plan, bands, sigma, places, Given(), backend)
    counts = [problem.own_counts()]
    ratio, a = selector._average(problem, plan.sharing.pool(counts[0]))
    if scored is not places.weight:
        counts.append(backend.count(problem.bands, problem.sigma, Places(problem.places.gain, scored)))

    # Each bin's centre stands for the coefficients in it.
    sizes, rows = [scan.BINS] * a.shape[1], a.shape[0]
    grid = Grid(((scan.BINS,),) * len(sizes), (1.0,) * len(sizes), (0,), 1, bands.parts, True)
    centres = Bands(grid, (scan.repeated_centres(len(sizes), a.dtype, a.device).expand(rows, -1),))
    rule, width = Shrinkage(plan.rule, ratio, a), problem.spread(selector.bandwidth)
    slopes = [backend.slopes(centres, rule, Bands.of(each.flatten(1), sizes), width) for each in counts]
    stacked = slopes[0][:, None] if len(slopes) == 1 else torch.stack(slopes, 1)
    return Shrinkage(plan.rule, ratio * sigma, a, places.gain), stacked


class Wavelet(NamedTuple):
    transform: Transform
    handicap: float = 0.0

    def analyse(self, x: Tensor, maps: Maps, backend: Backend) -> tuple[Bands, Places]:
        return backend.analyse(self.transform, x), noise_level.places(self.transform, maps, backend)

    def shrink(self, analysis: tuple[Bands, Places], setting: Setting) -> Estimate:
        (bands, places), (plan, sigma, unit, maps, backend, _) = analysis, setting
        if self.transform is not plan.transform:
            sigma = carry_sigma(sigma, plan.transform, self.transform)
        scored = risk.scored(self.transform, places, maps, backend)
        shrinkage, slopes = choose(bands, sigma, places, scored, SELECTOR, setting)
        stein = risk.covariance(self.transform.shares, (plan.held(sigma) / unit)[:, None], slopes)
        if maps.bridges is not None:  # all members must see the same total, or it would decide the blend
            surplus = 1 - noise_level.overall(self.transform, plan.held(sigma) / unit).square()
            stein = torch.cat(
                [stein[..., :-1], stein[..., -1:] + (surplus * (maps.bridges.coarse > 1))[:, None, None]], 2
            )
        return Estimate(removed=backend.remove(bands, shrinkage), stein=stein)
