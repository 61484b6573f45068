"""What a caller may want of the method: the denoised signals, a loss to train by, or a report."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .. import rules
from .._core.backend import Backend
from .._core.dtypes import widen
from .._core.formulas import column, divisor, less, parts, power, smoothing, unit_for, weighted_mean
from .._core.records import joined, rows_of
from .._core.types import SampleMaps, Shrinkage, replaced
from ..noise import Auto
from ..noise._gaussian import Findings
from ..noise._network import KINDS
from ..noise._statistics import BandStatistics, coefficient_maps_of
from . import components, ensemble, gaps, noise_level, risk, shrink, stages
from .inverse.models import Shown
from .types import Given, Noise, Plan, Removal, Signals

T = TypeVar("T")

_OF_DOUBT = 2 / 3
"""What was kept in doubt is all error if it is noise. This share of it is added to `risk_error`, so that
twice `risk_error` covers that, with some room for noise in the coarser levels."""


class Report(NamedTuple):
    """The fields of a `Fit` or an `EnsembleFit`, as rows."""

    denoised: Tensor
    sigma: Tensor
    risk: Tensor
    risk_error: Tensor
    band_sigma: Tensor
    level_sigma: Tensor
    sigma_map: Tensor
    removed_share: Tensor
    spikes: Tensor
    findings: Findings
    choices: dict[str, Tensor]
    """λ and a, or the ensemble's weights; and the weight of a group's joint result, if it has one."""


def denoised(plan: Plan, x: Tensor, given: Given, backend: Backend) -> Tensor:
    """Only what is removed goes through the inverse transform, so a signal that loses nothing stays exact."""
    signals, undo = stages.apply(_USUAL, plan, Signals(x, given, _NO_MAPS), backend)
    x, given = signals.x, signals.given
    if plan.members or plan.related > 1:
        return undo.signals(less(x, _removed(plan, signals, backend)))
    if given.lam is not None and given.a is not None:  # nothing needs σ
        bands = backend.analyse(plan.transform, x)
        band_maps = coefficient_maps_of(plan.transform, signals.maps, backend)
        shrinkage = Shrinkage(
            plan.rule, bands.confined(given.lam), bands.confined(given.a), band_maps.relative_variance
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
    signals, undo = stages.apply(_USUAL, plan, Signals(x, given, _NO_MAPS), backend)
    statistics, noise, shrinkage = shrink.estimate(plan, signals, backend)
    ratio, a = torch.broadcast_tensors(shrinkage.lam / divisor(noise.sigma), shrinkage.a)
    return Chosen(
        undo.signals(backend.remove(statistics.bands, shrinkage, signals.x)),
        torch.stack([ratio, a], 1).expand(-1, -1, len(plan.transform.shares)).contiguous(),
        x.new_full(x.shape[:1], signals.sample_noise is None, dtype=torch.bool),
    )


def noise_shown(plan: Plan, x: Tensor, given: Given, backend: Backend) -> Shown:
    """What `restore` needs to know of the noise."""
    signals, _ = stages.apply(_USUAL, plan, Signals(x, given, _NO_MAPS), backend)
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


def _removed(plan: Plan, signals: Signals, backend: Backend) -> Tensor:
    """What the method takes off prepared signals."""
    if plan.related > 1:
        noise, apart = _in_tiles(_removal, plan, signals, backend)
        together, _ = _with_components(plan, signals, noise, apart, backend)
        return together.removed
    if plan.members:
        return ensemble.estimate(plan, signals, backend)
    estimate = shrink.estimate(plan, signals, backend)
    return backend.remove(estimate.bands, estimate.shrinkage)


_USUAL = stages.listed(_removed)
_SCORED = stages.listed(_removed, scored=True)
_NO_MAPS = SampleMaps()


def _removal_of(plan: Plan, signals: Signals, estimate: shrink.Estimate, backend: Backend) -> Removal:
    """What one wavelet's estimate takes off, with the divergence that its risk needs."""
    statistics, noise, shrinkage = estimate
    if rules._has_sure(plan.rule):
        weight = risk.scored(plan.transform, statistics.band_maps, signals.maps, backend)
        weight = risk.within_signal(statistics.bands, weight, backend)
        slopes = backend.exact_slopes(statistics.bands, shrinkage, weight, noise.sigma)
    else:
        slopes = torch.full_like(shrinkage.lam, torch.nan)
    divergence = risk.covariance(plan.transform.shares, noise.sigma, slopes)
    return Removal(backend.remove(statistics.bands, shrinkage), divergence)


class _Alone(NamedTuple):
    """The outcome for rows that are each denoised on their own."""

    noise: Noise
    removal: Removal


def _removal(plan: Plan, signals: Signals, backend: Backend) -> _Alone:
    """Denoise each row on its own, by one wavelet or by the ensemble."""
    if plan.members:
        setting, lead = ensemble.begin(plan, signals, noise_level.statistics_for(plan, signals, backend))
        return _Alone(setting.noise.by_band, ensemble.removal(setting, ensemble.finish(setting, lead)))
    estimate = shrink.estimate(plan, signals, backend)
    return _Alone(estimate.noise, _removal_of(plan, signals, estimate, backend))


def _in_tiles(
    method: Callable[[Plan, Signals, Backend], T], plan: Plan, signals: Signals, backend: Backend
) -> T:
    """Run `method` on a few rows at a time.

    A group with a learned rotation comes whole, however large, but the method need not take it so.
    """
    if plan.related == 1 or plan.sharing.axes:
        return method(plan, signals, backend)
    step = max(1, backend.tile(plan.transform, plan.footprint, signals.x))
    if plan.related <= step:
        return method(plan, signals, backend)
    tiles = [rows_of(signals, slice(at, at + step)) for at in range(0, len(signals.x), step)]
    return joined([method(plan, tile, backend) for tile in tiles])


def _with_components(
    plan: Plan, signals: Signals, noise: Noise, apart: Removal, backend: Backend
) -> tuple[Removal, Tensor]:
    """Blend each row's own result with its group's joint one. Also gives the joint result's weight."""

    def remove(rows_plan: Plan, rows: Signals) -> Removal:
        return _in_tiles(_removal, rows_plan, rows, backend).removal

    return components.blend(plan, signals, noise, apart, remove, backend)


def _with_constant_noise(plan: Plan, signals: Signals, backend: Backend) -> shrink.Estimate:
    """`shrink.estimate`, with no gradient through σ, which a loss would otherwise drive to 0."""
    statistics = noise_level.statistics_for(plan, signals, backend)
    found = noise_level.measure(plan, replaced(statistics, bands=statistics.bands.detach()), signals)
    noise = Noise(found.sigma.detach(), found.whole.detach())
    return shrink.Estimate(statistics, noise, shrink.choose(plan, statistics, noise, signals.given))


def loss(plan: Plan, x: Tensor, given: Given, backend: Backend) -> Tensor:
    """The risk with the rule's jumps smoothed, so that its value and its gradient agree."""
    signals, undo = stages.apply(_USUAL, plan, Signals(x, given, _NO_MAPS), backend)
    if signals.maps.relative_variance is not None:
        signals = replaced(
            signals, maps=replaced(signals.maps, relative_variance=signals.maps.relative_variance.detach())
        )

    def again(other: Signals) -> Tensor:
        estimate = _with_constant_noise(plan, other, backend)
        return backend.remove(estimate.bands, estimate.shrinkage)

    statistics, noise, shrinkage = _with_constant_noise(plan, signals, backend)
    slopes = backend.slopes(
        statistics.bands, shrinkage, statistics.band_maps.weight, smoothing(noise.sigma, shrinkage.lam)
    )
    divergence = risk.covariance(plan.transform.shares, noise.sigma, slopes)
    removal = Removal(backend.remove(statistics.bands, shrinkage), divergence)
    return undo.risk(risk.per_sample(plan, signals, noise, removal, again, backend))


class _Fitted(NamedTuple):
    """What a report needs of either method."""

    noise: Noise
    removal: Removal
    level_sigma: Tensor
    choices: dict[str, Tensor]


def _level_sigma(statistics: BandStatistics) -> Tensor:
    """The σ that each level shows on its own, whatever the noise model says."""
    return statistics.by_level(statistics.transform.level).detach()


def _fit_one(plan: Plan, signals: Signals, backend: Backend) -> _Fitted:
    estimate = shrink.estimate(plan, signals, backend)
    removal = _removal_of(plan, signals, estimate, backend)
    choices = {"lam": estimate.shrinkage.lam, "a": estimate.shrinkage.a}
    return _Fitted(estimate.noise, removal, _level_sigma(estimate.statistics), choices)


def _fit_ensemble(plan: Plan, signals: Signals, backend: Backend) -> _Fitted:
    statistics = noise_level.statistics_for(plan, signals, backend)
    level_sigma = _level_sigma(statistics)
    setting, lead = ensemble.begin(plan, signals, statistics)
    del statistics  # before the other members take their own memory
    blend = ensemble.finish(setting, lead)
    return _Fitted(
        setting.noise.by_band,
        ensemble.removal(setting, blend),
        level_sigma,
        ensemble.shares(plan, blend.weights),
    )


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
    signals, undo = stages.apply(_SCORED, plan, Signals(x, given, _NO_MAPS), backend)
    fit = _fit_ensemble if plan.members else _fit_one
    noise, removal, level_sigma, choices = _in_tiles(fit, plan, signals, backend)
    if plan.related > 1:
        removal, choices["together"] = _with_components(plan, signals, noise, removal, backend)
    findings = undo.findings({})
    scored = risk.reported(
        plan,
        signals,
        noise,
        removal,
        lambda other: _removed(plan, other, backend),
        choices.get("together"),
        backend,
    )
    risk_error = scored.error
    if "kept" in findings:
        risk_error = risk_error.add(findings.pop("kept"), alpha=_OF_DOUBT * parts(x))
    result = undo.signals(less(signals.x, removal.removed))
    sigma = noise_level.overall(plan.transform, noise.whole)
    no_spikes = column(torch.zeros_like(sigma, dtype=torch.bool), x)
    value = undo.risk(plan.detached_selection(scored.value) if plan.members else scored.value)
    taken_along = findings.pop("taken_along", None)
    spikes = findings.pop("spikes", no_spikes)
    return Report(
        denoised=result,
        sigma=sigma,
        risk=value if taken_along is None else value + taken_along,
        risk_error=undo.risk(risk_error).detach(),
        band_sigma=noise.sigma.expand(-1, len(plan.transform.shares)),
        level_sigma=level_sigma,
        sigma_map=undo.sigma_map(column(sigma, x), result),
        removed_share=_removed_share(plan, x.detach(), result.detach(), given),
        spikes=spikes,
        findings=findings,
        choices=choices,
    )
