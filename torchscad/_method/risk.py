"""SURE for a whole result, per sample and in the signal domain."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import rules
from .._core import formulas
from .._core.backend import Backend
from .._core.constants import constant
from .._core.transform import Transform
from .._core.types import Bands, CoefficientMaps, SampleMaps
from ..noise._statistics import blurred
from . import noise_level, probing
from .types import Noise, Plan, Removal, Signals


def scored(
    transform: Transform, band_maps: CoefficientMaps, maps: SampleMaps, backend: Backend
) -> Bands | None:
    """What each coefficient counts for in the risk."""
    return band_maps.weight if maps.scored is None else blurred(transform, maps.scored, backend)


def covariance(shares: tuple[float, ...], sigma: Tensor, slopes: Tensor) -> Tensor:
    """By band, the mean product of the noise and what is removed, from the mean of ∂ρ/∂d."""
    whole = constant(shares, sigma.dtype, sigma.device) * sigma.square()
    return torch.addcmul(whole, whole, slopes, value=-1)


def per_sample(
    plan: Plan, signals: Signals, noise: Noise, removal: Removal, again: Callable[[Signals], Tensor],
    backend: Backend,
) -> Tensor:  # fmt: skip
    """`again` gives what the method removes from other signals, for rows with too many gaps for a formula."""
    maps = signals.maps
    bridges = signals.maps.bridges
    weight = signals.maps.risk_weight
    variance = noise_level.overall(plan.transform, noise.sigma).square()
    divergence = removal.divergence.sum(1)
    if bridges is not None:
        # Only known samples are scored. What a kept coefficient passes on is their noise, not the bridges'.
        share_known = formulas.weighted_mean(bridges.known, maps.weight)
        kept = (variance - divergence) / formulas.divisor(bridges.coarse * share_known)
        variance = noise_level.overall(plan.transform, noise.whole).square()
        divergence = variance - kept
    of_noise = torch.sub(variance, divergence, alpha=2)
    if maps.relative_variance is not None:
        relative_variance = formulas.weighted_mean(maps.relative_variance, weight)
        of_noise, variance = of_noise * relative_variance, variance * relative_variance
    if bridges is not None and rules._has_sure(plan.rule):
        has_many_gaps = probing.has_many_gaps(bridges.missing)
        if backend.may_hold(has_many_gaps):
            passed_on = probing.passed_on(
                again, signals, removal.removed, noise.whole, bridges, plan.transform, backend
            )
            of_noise = torch.where(has_many_gaps, 2 * passed_on - variance, of_noise)
    removed = formulas.weighted_mean(formulas.power(removal.removed), weight)
    return torch.add(removed, of_noise, alpha=formulas.parts(removal.removed))
