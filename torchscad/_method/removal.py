"""What comes off prepared signals: by one wavelet or the ensemble, alone or with related channels."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import rules
from .._core.backend import Backend
from .._core.records import joined, rows_of
from . import components, ensemble, noise_level, risk, shrink
from .types import Noise, Plan, Removal, Signals


class Fitted(NamedTuple):
    noise: Noise
    removal: Removal
    choices: dict[str, Tensor]
    """As in a `Report`."""
    level_sigma: Tensor
    """The σ that each level shows on its own, whatever the noise model says."""


def _alone(plan: Plan, signals: Signals, levels: int, backend: Backend) -> Fitted:
    """Denoise each row on its own. `level_sigma` is measured for so many `levels`, which may be 0."""
    statistics = noise_level.statistics_for(plan, signals, backend)
    level_sigma = statistics.by_level(levels).detach() if levels else signals.x[:, :0]
    if plan.members:
        setting, lead = ensemble.begin(plan, signals, statistics)
        del statistics  # before the other members take their own memory
        blend = ensemble.finish(setting, lead)
        noise = Noise(setting.noise.sigma, setting.noise.whole)  # not every tile has a spectrum
        weights = ensemble.shares(plan, blend.weights)
        return Fitted(noise, ensemble.removal(setting, blend), weights, level_sigma)

    noise = noise_level.measure(plan, statistics, signals)
    shrinkage = shrink.choose(plan, statistics, noise, signals.given)
    if rules._has_sure(plan.rule):
        weight = risk.scored(plan.transform, statistics.band_maps, signals.maps, backend)
        weight = risk.within_signal(statistics.bands, weight, backend)
        slopes = backend.exact_slopes(statistics.bands, shrinkage, weight, noise.sigma)
    else:
        slopes = torch.full_like(shrinkage.lam, torch.nan)
    divergence = risk.covariance(plan.transform.shares, noise.sigma, slopes)
    removal = Removal(backend.remove(statistics.bands, shrinkage), divergence)
    return Fitted(noise, removal, {"lam": shrinkage.lam, "a": shrinkage.a}, level_sigma)


def _alone_in_tiles(plan: Plan, signals: Signals, levels: int, backend: Backend) -> Fitted:
    """A group with a learned rotation comes whole, however large, but its rows need not go together."""
    step = max(1, backend.tile(plan.transform, plan.footprint, signals.x))
    if plan.sharing.axes or plan.related <= step:
        return _alone(plan, signals, levels, backend)
    tiles = [rows_of(signals, slice(at, at + step)) for at in range(0, len(signals.x), step)]
    return joined([_alone(plan, tile, levels, backend) for tile in tiles])


def fitted(plan: Plan, signals: Signals, backend: Backend, levels: int) -> Fitted:
    """Each row's own result, blended with its group's joint one if it has related channels."""
    noise, removal, choices, level_sigma = _alone_in_tiles(plan, signals, levels, backend)

    def remove(rows_plan: Plan, rows: Signals) -> Removal:
        return _alone_in_tiles(rows_plan, rows, 0, backend).removal

    if plan.related > 1:
        removal, choices["together"] = components.blend(plan, signals, noise, removal, remove, backend)
    return Fitted(noise, removal, choices, level_sigma)


def removed(plan: Plan, signals: Signals, backend: Backend) -> Tensor:
    """Only what comes off, which takes less work."""
    if plan.related > 1:
        return fitted(plan, signals, backend, levels=0).removal.removed
    if plan.members:
        return ensemble.estimate(plan, signals, backend)
    estimate = shrink.estimate(plan, signals, backend)
    return backend.remove(estimate.bands, estimate.shrinkage)
