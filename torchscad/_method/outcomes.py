"""What a caller may want of the method: the denoised signals, a loss to train by, or a report."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.dtypes import widen
from .._core.formulas import column, divisor, less, parts, power, smoothing, unit_for, weighted_mean
from .._core.types import Shrinkage, replaced
from ..noise import Auto
from ..noise._network import KINDS
from ..noise._statistics import coefficient_maps_of
from . import gaps, noise_level, removal, risk, shrink, stages
from .inverse.models import Shown
from .types import Given, Noise, Plan, Removal, Report, Signals

_USUAL = stages.listed(removal.removed)
_SCORED = stages.listed(removal.removed, scored=True)
_OF_DOUBT = 2 / 3
"""What was kept in doubt is all error if it is noise. This share of it is added to `risk_error`, so that
twice `risk_error` covers that, with some room for noise in the coarser levels."""


def denoised(plan: Plan, x: Tensor, given: Given, backend: Backend) -> Tensor:
    """Only what is removed goes through the inverse transform, so a signal that loses nothing stays exact."""
    signals, undo = stages.apply(_USUAL, plan, Signals(x, given), backend)
    x, given = signals.x, signals.given
    if plan.members or plan.related > 1:
        return undo.signals(less(x, removal.removed(plan, signals, backend)))
    if given.lam is not None and given.a is not None:  # nothing needs σ
        bands = backend.analyse(plan.transform, x)
        band_maps = coefficient_maps_of(plan.transform, signals.maps, backend)
        shrinkage = Shrinkage(
            plan.rule,
            bands.nan_kept_in_row(given.lam),
            bands.nan_kept_in_row(given.a),
            band_maps.relative_variance,
        )
        return undo.signals(backend.remove(bands, shrinkage, x))
    estimate = shrink.estimate(plan, signals, backend)
    return undo.signals(backend.remove(estimate.bands, estimate.shrinkage, x))


class Chosen(NamedTuple):
    denoised: Tensor
    ratio_and_a: Tensor
    """(rows, 2, bands): λ/σ, and a."""
    is_plain: Tensor
    """Whether those and the white model's σ are all that the result follows from."""


def with_choices(plan: Plan, x: Tensor, given: Given, backend: Backend) -> Chosen:
    """`denoised` by one wavelet, with what `torch.compile` hands on to the backward pass."""
    signals, undo = stages.apply(_USUAL, plan, Signals(x, given), backend)
    statistics, noise, shrinkage = shrink.estimate(plan, signals, backend)
    ratio, a = torch.broadcast_tensors(shrinkage.lam / divisor(noise.sigma), shrinkage.a)
    return Chosen(
        undo.signals(backend.remove(statistics.bands, shrinkage, signals.x)),
        torch.stack([ratio, a], 1).expand(-1, -1, len(plan.transform.shares)).contiguous(),
        x.new_full(x.shape[:1], signals.sample_noise is None, dtype=torch.bool),
    )


def noise_shown(plan: Plan, x: Tensor, given: Given, backend: Backend) -> Shown:
    """What `restore` needs to know of the noise."""
    signals, _ = stages.apply(_USUAL, plan, Signals(x, given), backend)
    statistics = noise_level.statistics_for(plan, signals, backend)
    sigma = noise_level.measure(plan, statistics, signals).whole
    found = signals.sample_noise
    shot_odds = torch.zeros_like(sigma[:, 0])
    if found is not None and found.estimate is not None and found.is_suspect is not None:
        shot_odds = found.estimate.belief.kind_scores.softmax(1)[:, KINDS.index("shot")] * found.is_suspect
    likeliest = noise_level.measure(replaced(plan, noise=Auto(sparse_signal=True)), statistics, signals).whole
    return Shown(
        noise_level.overall(plan.transform, sigma), likeliest.amax(1), statistics.finest()[:, 0], shot_odds
    )


def _with_constant_noise(plan: Plan, signals: Signals, backend: Backend) -> shrink.Estimate:
    """`shrink.estimate`, with no gradient through σ, which a loss would otherwise drive to 0."""
    statistics = noise_level.statistics_for(plan, signals, backend)
    found = noise_level.measure(plan, replaced(statistics, bands=statistics.bands.detach()), signals)
    noise = Noise(found.sigma.detach(), found.whole.detach())
    return shrink.Estimate(statistics, noise, shrink.choose(plan, statistics, noise, signals.given))


def loss(plan: Plan, x: Tensor, given: Given, backend: Backend) -> Tensor:
    """The risk with the rule's jumps smoothed, so that its value and its gradient agree."""
    signals, undo = stages.apply(_USUAL, plan, Signals(x, given), backend)
    if (variance := signals.maps.relative_variance) is not None:
        signals = replaced(signals, maps=replaced(signals.maps, relative_variance=variance.detach()))

    def again(other: Signals) -> Tensor:
        estimate = _with_constant_noise(plan, other, backend)
        return backend.remove(estimate.bands, estimate.shrinkage)

    statistics, noise, shrinkage = _with_constant_noise(plan, signals, backend)
    slopes = backend.slopes(
        statistics.bands, shrinkage, statistics.band_maps.weight, smoothing(noise.sigma, shrinkage.lam)
    )
    divergence = risk.covariance(plan.transform.shares, noise.sigma, slopes)
    taken = Removal(backend.remove(statistics.bands, shrinkage), divergence)
    return undo.risk(risk.per_sample(plan, signals, noise, taken, again, backend))


def _removed_share(plan: Plan, x: Tensor, result: Tensor, given: Given) -> Tensor:
    """The variance of what was removed over the input's, among the samples that were denoised."""
    known = x.isfinite() if plan.omit else None
    if given.lengths is not None:
        known = ~gaps.padding(x, given.lengths) if known is None else known & ~gaps.padding(x, given.lengths)
    x, result = (
        widen(each if known is None else torch.where(known, each, 0)).flatten(1) for each in (x, result)
    )
    unit = unit_for(x.abs().amax(1, keepdim=True))
    weight = None if known is None else known.flatten(1)

    def variance(values: Tensor) -> Tensor:
        values = values / unit
        return weighted_mean(power(values - weighted_mean(values, weight)[:, None]), weight)

    whole = variance(x)
    return torch.where(whole == 0, 0, variance(x - result) / divisor(whole))


def report(plan: Plan, x: Tensor, given: Given, backend: Backend) -> Report:
    """Denoise, and gather all that a fit shows."""
    signals, undo = stages.apply(_SCORED, plan, Signals(x, given), backend)
    noise, taken, choices, level_sigma = removal.fitted(plan, signals, backend, plan.transform.level)
    again = partial(removal.removed, plan, backend=backend)
    value, error = risk.reported(plan, signals, noise, taken, again, choices.get("together"), backend)
    verdicts = plan.noise._verdicts(signals.sample_noise, plan.transform.shape)
    if "kept" in verdicts:
        error = error.add(verdicts.pop("kept"), alpha=_OF_DOUBT * parts(x))
    result = undo.signals(less(signals.x, taken.removed))
    sigma = noise_level.overall(plan.transform, noise.whole)
    found = Report(
        denoised=result,
        sigma=sigma,
        risk=undo.risk(plan.detached_selection(value) if plan.members else value),
        risk_error=undo.risk(error).detach(),
        band_sigma=noise.sigma.expand(-1, len(plan.transform.shares)),
        level_sigma=level_sigma,
        sigma_map=column(sigma, x),
        removed_share=_removed_share(plan, x.detach(), result.detach(), given),
        spikes=column(torch.zeros_like(sigma, dtype=torch.bool), x),
        hum=None,
        findings=verdicts,
        choices=choices,
    )
    return undo.report(found)
