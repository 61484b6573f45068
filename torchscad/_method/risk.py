"""SURE for a whole result, per sample and in the signal domain."""

from collections.abc import Callable

import torch
from torch import Tensor

from .. import rules
from .._backends import modes
from .._backends.constants import constant
from .._backends.interface import Backend
from . import formulas, noise_level, probing
from .transform import Transform
from .types import Bands, Estimate, Maps, Places, Plan, Shrinkage

BANDWIDTH = 0.1


def borrow_gradient(compute: Callable[[bool], Tensor], *inputs: Tensor) -> Tensor:
    """The value of `compute(smooth=False)`, with the gradient of `compute(smooth=True)`."""
    with torch.no_grad():
        exact = compute(False).detach()
    if modes.concrete(*inputs):
        return exact
    smooth = compute(True)
    return exact + (smooth - smooth.detach())


def scored(transform: Transform, places: Places, maps: Maps, backend: Backend) -> Bands | None:
    """What each coefficient counts for in the risk."""
    return places.weight if maps.scored is None else noise_level.blurred(transform, maps.scored, backend)


def covariance(shares: tuple[float, ...], sigma: Tensor, slopes: Tensor) -> Tensor:
    """By band, the mean product of the noise and what is removed, from the mean of ∂ρ/∂d."""
    whole = constant(shares, sigma.dtype, sigma.device) * sigma.square()
    return torch.addcmul(whole, whole, slopes, value=-1)


def stein_term(
    plan: Plan,
    bands: Bands,
    shrinkage: Shrinkage,
    sigma: Tensor,
    places: Places,
    maps: Maps,
    backend: Backend,
) -> Tensor:
    """As in `sure`, its gradient is always that of the smoothed slope."""
    if not rules._has_sure(plan.rule):
        return torch.full_like(shrinkage.lam, torch.nan)
    weight = scored(plan.transform, places, maps, backend)

    def slopes(smooth: bool) -> Tensor:
        # With σ = 0 the jumps have no weight, and any width will do.
        width = (BANDWIDTH * formulas.divisor(sigma)).expand_as(shrinkage.lam) if smooth else None
        return backend.slopes(bands, shrinkage, weight, width)

    inputs = bands.stored[0], shrinkage.lam, shrinkage.a
    mean = slopes(True) if plan.purpose == "loss" else borrow_gradient(slopes, *inputs)
    return covariance(plan.transform.shares, sigma, mean)


def per_sample(plan: Plan, estimate: Estimate, maps: Maps, passed_on: Tensor | None = None) -> Tensor:
    """`passed_on` replaces the formula for Stein's term in rows with many gaps."""
    assert estimate.noise is not None and estimate.removed is not None and estimate.stein is not None
    weight = maps.weight if maps.scored is None else maps.scored
    variance, stein = (
        noise_level.overall(plan.transform, estimate.noise.sigma).square(),
        estimate.stein.sum(1),
    )
    if maps.bridges is not None:
        # Only known samples are scored. What a kept coefficient passes on is their noise, not the bridges'.
        known = maps.bridges.known
        kept = (variance - stein) / formulas.divisor(
            maps.bridges.coarse * formulas.weighted_mean(known, maps.weight)
        )
        variance = noise_level.overall(plan.transform, estimate.noise.whole).square()
        stein, weight = variance - kept, known if weight is None else known * weight
    noise = torch.sub(variance, stein, alpha=2)
    if maps.gain is not None:
        gain = formulas.weighted_mean(maps.gain, weight)
        noise, variance = noise * gain, variance * gain
    if passed_on is not None:
        assert maps.bridges is not None
        noise = torch.where(probing.has_many_gaps(maps.bridges.missing), 2 * passed_on - variance, noise)
    removed = formulas.weighted_mean(formulas.power(estimate.removed), weight)
    return torch.add(removed, noise, alpha=formulas.parts(estimate.removed))
