"""SURE for a whole result, per sample and in the signal domain."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import rules
from .._core import formulas
from .._core.backend import Backend
from .._core.constants import constant
from .._core.dtypes import real_dtype
from .._core.transform import Transform
from .._core.types import Analysis, Bands, CoefficientMaps, SampleMaps, replaced
from ..noise._statistics import blurred
from . import noise_level, probing
from .types import Given, Noise, Plan, Removal, Signals

_IF_STATIONARY = 0.4
"""A band of all shifts has more coefficients, so a λ that is fitted to it follows its noise less."""
_OF_ENSEMBLE = 1.6
"""The ensemble's SURE is too low by so many σ² for each band. See `benchmarks/risk.py`."""
_OF_WINDOW = 0.004
"""The same for each sample of its longest window. Both were fitted on the paper's signals."""
_IF_TOGETHER = 0.3
"""Most components of related channels are noise alone, which leaves their λ little to fit."""
_FULL_BAND = 8
"""A band with fewer coefficients is charged in proportion."""
_KNEE = 0.1
"""The floor bends the risk within this share of a standard error from 0."""


def scored(
    transform: Transform, band_maps: CoefficientMaps, maps: SampleMaps, backend: Backend
) -> Bands | None:
    """What each coefficient counts for in the risk."""
    return band_maps.weight if maps.scored is None else blurred(transform, maps.scored, backend)


def within_signal(bands: Analysis, weight: Bands | None, backend: Backend) -> Bands | None:
    """`weight`, times the share of each coefficient's samples that are the signal's and not its extension's.

    A decimated band has more coefficients than its part of the signal, and those at its ends count for less.
    """
    transform = bands.transform
    if transform.stationary or transform.mode == "periodization":
        return weight
    like = bands.stored[0]
    ones = torch.ones(1, *transform.shape, dtype=real_dtype(like.dtype), device=like.device)
    inside = backend.analyse(replaced(transform.blurring, mode="zero"), ones).packed
    return Bands(
        bands.grid, (inside.expand(like.shape[0], -1) if weight is None else inside * weight.packed,)
    )


def covariance(shares: tuple[float, ...], sigma: Tensor, slopes: Tensor) -> Tensor:
    """By band, the mean product of the noise and what is removed, from the mean of ∂ρ/∂d."""
    whole = constant(shares, sigma.dtype, sigma.device) * sigma.square()
    return torch.addcmul(whole, whole, slopes, value=-1)


class _Parts(NamedTuple):
    """Of SURE, for each row."""

    removed: Tensor
    """The mean power of what is removed."""
    noise_in_result: Tensor
    """The covariance of the result with the noise, in each of a complex sample's parts."""
    variance: Tensor
    """Of the noise, with any gaps bridged."""


def _sure_parts(
    plan: Plan, signals: Signals, noise: Noise, removal: Removal, again: Callable[[Signals], Tensor],
    backend: Backend,
) -> _Parts:  # fmt: skip
    maps = signals.maps
    bridges = maps.bridges
    variance = noise_level.overall(plan.transform, noise.sigma).square()
    noise_in_result = variance - removal.divergence.sum(1)
    if bridges is not None:
        # Only known samples are scored. What a kept coefficient passes on is their noise, not the bridges'.
        share_known = formulas.weighted_mean(bridges.known, maps.weight)
        noise_in_result = noise_in_result / formulas.divisor(bridges.coarse * share_known)
    noise_in_result = _where_scored(noise_in_result, maps)
    if bridges is not None and rules._has_sure(plan.rule):
        has_many_gaps = probing.has_many_gaps(bridges.missing)
        if backend.may_hold(has_many_gaps):
            probed = probing.noise_in_result(
                again, signals, removal.removed, noise.whole, bridges, plan.transform, backend
            )
            noise_in_result = torch.where(has_many_gaps, probed, noise_in_result)
    return _Parts(
        formulas.weighted_mean(formulas.power(removal.removed), maps.risk_weight), noise_in_result, variance
    )


def _where_scored(variance: Tensor, maps: SampleMaps) -> Tensor:
    """A mean variance over all samples, as one over those that are scored."""
    if maps.relative_variance is None:
        return variance
    return variance * formulas.weighted_mean(maps.relative_variance, maps.risk_weight)


def per_sample(
    plan: Plan, signals: Signals, noise: Noise, removal: Removal, again: Callable[[Signals], Tensor],
    backend: Backend,
) -> Tensor:  # fmt: skip
    """Plain SURE, as a loss. `again` gives what the method removes from other signals, among many gaps."""
    removed, noise_in_result, variance = _sure_parts(plan, signals, noise, removal, again, backend)
    if signals.maps.bridges is not None:
        variance = noise_level.overall(plan.transform, noise.whole).square()
    parts = formulas.parts(removal.removed)
    return removed.add(noise_in_result, alpha=2 * parts).sub(
        _where_scored(variance, signals.maps), alpha=parts
    )


class Risk(NamedTuple):
    value: Tensor
    error: Tensor
    """Its standard error."""


def _samples(plan: Plan, maps: SampleMaps) -> Tensor | float:
    """For each row: how many equal samples its scored ones are worth."""
    weight = maps.risk_weight
    if maps.relative_variance is not None:
        weight = maps.relative_variance if weight is None else weight * maps.relative_variance
    if weight is None:
        return plan.transform.size
    flat = weight.detach().flatten(1)
    return (flat.sum(1).square() / formulas.divisor(flat.square().sum(1))).clamp_min(1)


def _optimism(plan: Plan, given: Given) -> float:
    """By how many σ² the whole signal's SURE is too low, because λ, a and any weights were fitted to it."""
    transform = plan.transform
    bands = sum([min(1.0, transform.size * share / _FULL_BAND) for share in transform.shares])
    if plan.members:
        total = _OF_ENSEMBLE * bands + _OF_WINDOW * plan.longest_window
    elif given.lam is None and given.ratio is None:
        total = plan.selector._optimism() * (_IF_STATIONARY if transform.stationary else 1) * bands
    else:
        total = 0.0
    return total / plan.sharing.size


def reported(
    plan: Plan, signals: Signals, noise: Noise, removal: Removal, again: Callable[[Signals], Tensor],
    together: Tensor | None, backend: Backend,
) -> Risk:  # fmt: skip
    """A fit's risk: SURE with the noise of `noise_level.reference`, and a charge for what was selected.

    `together` is the weight of a group's joint result, if there is one.
    """
    parts = formulas.parts(removal.removed)
    removed, noise_in_result, _ = _sure_parts(plan, signals, noise, removal, again, backend)
    reference = noise_level.reference(plan, signals, noise, backend)
    variance = _where_scored(reference.sigma.square(), signals.maps)
    samples = _samples(plan, signals.maps)
    # The noise in the result lies mostly in the coarse bands, so their σ rescales it.
    noise_in_result = noise_in_result * (reference.coarse / formulas.raised(noise.whole[:, 0], 1)).square()
    correction = torch.sub(variance, noise_in_result, alpha=2)
    charge = _optimism(plan, signals.given) / samples * reference.coarse.square()
    if together is not None:
        charge = charge * (1 - (1 - _IF_TOGETHER) * together.detach())
    if signals.maps.bridges is not None:  # a probe goes through the selection, and so has counted it
        charge = charge * ~probing.has_many_gaps(signals.maps.bridges.missing)
    value = torch.sub(removed, correction, alpha=parts) + charge

    # From here on in units of the noise's power, whose square might overflow.
    noise_power = parts * variance.detach()
    unit = formulas.unit_for(noise_power)
    # SURE's variance is that of the noise's mean square, and of its product with the result's error.
    of_noise = 2 / (parts * samples) * reference.unevenness
    of_draw = of_noise * (1 + 2 * (value.detach() / unit).clamp(0, 1))
    of_sigma = parts * reference.doubt * correction.detach() / unit
    if plan.members or signals.given.lam is None:
        knee = _KNEE * of_noise**0.5
        if plan.through_selection:  # times 1, with the gradient of σ²
            knee = knee * (1 + (parts * variance - noise_power) / unit)
        value = noise_power * _floored(value / unit, knee)
    return Risk(value, noise_power * (of_draw + of_sigma.square()).sqrt())


def _floored(value: Tensor, knee: Tensor | float) -> Tensor:
    """Above 0. Unlike a clip, this keeps the order of the settings that are being compared."""
    total = (value.square() + 4 * knee**2).sqrt() + value.abs()
    return torch.where(value < 0, 2 * knee**2 / total, total / 2)
