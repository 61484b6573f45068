"""The ensemble's last step, which gives back what shrinkage shaved off rare features such as lone peaks.

A peak's energy is spread over several levels, where each part is near λ and loses much of its size. So
wherever the result has a coefficient that stands out from its band, what was removed there is put back.
"""

import torch
from torch import Tensor

from .._core.constants import constant
from .._core.filters import orthonormal_taps
from .._core.formulas import above_zero, divisor, parts, power, raised
from .._core.overlap import carry_sigma
from .._core.types import Bands, replaced
from ..noise._statistics import coefficient_maps_of
from .types import Setting

_WAVELET = "db2"
"""It is short, so what is given back stays close to the feature."""
_FLOOR, _RARE = 1.0, 32.0
"""A coefficient gets all back once its power is the first times σ², plus the second times the mean power of
its band. A weaker one gets back in proportion. In a busy band, the members' own choice of λ is better."""
_HUGE = 1e24
"""In σ². Powers are held below this, so that their sum stays finite."""


def _by_band(bands: Bands) -> list[Tensor]:
    """The bands in as few (rows, bands, *shape) tensors as their shapes allow."""
    shapes = bands.grid.shapes
    if shapes[0] == shapes[-1] and len(bands.stored) == 1:
        return [bands.packed.unflatten(1, (len(shapes), *shapes[0]))]
    return [band[:, None] for band in bands.details]


def _band_mean(values: Tensor, weight: Tensor | None, shape: tuple[int, ...]) -> Tensor:
    """Over the coefficients of the signal itself, without the margins."""
    dims = tuple(range(2, values.ndim))
    spans = [slice((n - size) // 2, (n + size) // 2) for n, size in zip(values.shape[2:], shape, strict=True)]
    inside = (slice(None), slice(None), *spans)
    if weight is None:
        return values[inside].mean(dims, keepdim=True)
    return (values * weight)[inside].sum(dims, keepdim=True) / divisor(weight[inside].sum(dims, keepdim=True))


def _passed_on(kept: Tensor, removed: Tensor, share: Tensor) -> Tensor:
    """How much a coefficient's `share · removed` moves with the noise in it.

    The ensemble is taken to pass on the same part of a coefficient's noise as it keeps of its power.
    """
    slope = power(kept) / above_zero(power(kept) + power(removed))
    through_share = 2 * share * (share < 1) * (removed * kept.conj()).real / above_zero(power(kept))
    return share * (1 - slope) + slope * through_share / parts(kept)


def give_back(setting: Setting, removed: Tensor, for_risk: bool) -> tuple[Tensor, Tensor | float]:
    """What is still removed, and `for_risk` the (rows, 1) amount by which its divergence has fallen."""
    plan, signals, noise, unit, backend = setting
    transform = replaced(plan.transform, filters=orthonormal_taps(_WAVELET))
    kept_bands = backend.analyse(transform, signals.x - removed)
    removed_bands = backend.analyse(replaced(transform, centred=False), removed)  # it has no offset
    maps = coefficient_maps_of(transform, signals.maps, backend)
    kept_groups = _by_band(kept_bands)
    variances, weights = ([None] * len(kept_groups) if each is None else _by_band(each) for each in maps)
    band_sigma = carry_sigma(noise.sigma, plan.transform, transform)
    spread_sigma = raised(band_sigma, 1).expand(-1, len(transform.shares))
    sigmas = spread_sigma[(..., *[None] * len(transform.shape))].chunk(len(kept_groups), 1)

    given_back = []
    slopes = []
    for kept, taken, sigma, variance, weight in zip(
        kept_groups, _by_band(removed_bands), sigmas, variances, weights, strict=True
    ):
        local_sigma = sigma if variance is None else sigma * variance.sqrt()
        strength = power(kept / local_sigma).clamp_max(_HUGE)
        usual = _band_mean(strength, weight, transform.shape)
        share = (strength / (_FLOOR + _RARE * usual)).clamp_max(1)
        given_back.append(share * taken)
        if for_risk:
            slope = _passed_on((kept / local_sigma).detach(), (taken / local_sigma).detach(), share.detach())
            slope = slope if variance is None else slope * variance.detach()
            slopes.append(_band_mean(slope, weight, transform.shape).flatten(1))
    stored = [each[:, 0] for each in given_back] if len(given_back) > 1 else [given_back[0].flatten(1)]
    removed = removed - backend.synthesise(removed_bands.holding(*stored))
    if not for_risk:
        return removed, 0.0
    shares = constant(transform.shares, unit.dtype, unit.device)
    by_band = shares * (band_sigma.detach() / unit).square() * torch.cat(slopes, 1)
    return removed, by_band.sum(1, keepdim=True)
