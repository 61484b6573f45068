"""The ensemble's last step, which gives back what shrinkage shaved off rare features such as lone peaks.

A peak's energy is spread over several levels, where each part is near λ and loses much of its size. So
wherever the result has a coefficient that stands out from its band, what was removed there is put back.

`kept` are the result's coefficients, and `taken` those of what was removed. A *divergence* is the mean
product of the noise and what is removed, which SURE needs.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.constants import constant
from .._core.filters import orthonormal_taps
from .._core.formulas import above_zero, clipped, divisor, parts, power, raised
from .._core.overlap import carry_sigma
from .._core.types import Analysis, Bands, replaced
from ..noise._statistics import coefficient_maps_of
from .types import Setting

_WAVELET = "db2"
"""It is short, so what is given back stays close to the feature."""
_RARE = 32.0
"""A coefficient gets all back once its power reaches a floor plus this many times its band's mean power. A
weaker one gets back in proportion. In a busy band, the members' own choice of λ is better."""
_STRONG = 16.0
"""In σ². In that mean no coefficient counts for more, or one strong peak would hide all the weak ones."""
_FLOORS = {1: 2.0, 2: 12.0}
"""In σ², by the number of axes. With a lower one, specks of real noise come back in micrographs. Smooth
volumes lose with any, so they do without this step."""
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


class _Group(NamedTuple):
    """Bands of one shape, as (rows, bands, *shape)."""

    sigma: Tensor
    """At each coefficient, or one for each band."""
    variance: Tensor | None
    weight: Tensor | None


def _groups(setting: Setting, bands: Analysis, band_sigma: Tensor) -> list[_Group]:
    transform = bands.transform
    count = len(_by_band(bands))
    maps = coefficient_maps_of(transform, setting.signals.maps, setting.backend)
    variances, weights = ([None] * count if each is None else _by_band(each) for each in maps)
    spread_sigma = raised(band_sigma, 1).expand(-1, len(transform.shares))
    sigmas = spread_sigma[(..., *[None] * len(transform.shape))].chunk(count, 1)
    return [
        _Group(sigma if variance is None else sigma * variance.sqrt(), variance, weight)
        for sigma, variance, weight in zip(sigmas, variances, weights, strict=True)
    ]


def _share(kept: Tensor, group: _Group, shape: tuple[int, ...]) -> Tensor:
    """How much of what was removed each coefficient gets back."""
    strength = power(kept / group.sigma).clamp_max(_HUGE)
    usual = _band_mean(strength.clamp_max(_STRONG), group.weight, shape)
    return (strength / (_FLOORS[len(shape)] + _RARE * usual)).clamp_max(1)


def _mean_slopes(kept: Tensor, taken: Tensor, share: Tensor, group: _Group, shape: tuple[int, ...]) -> Tensor:
    """Three (rows, bands) means, from which the divergence of `share · taken` follows.

    If the ensemble keeps a coefficient with the slope g, that product has the slope share - g·share·(1 - t),
    where t comes from the change in the share. These are the means of the share, of g, and of the second
    term. g is guessed to be the part of a coefficient's power that was kept.
    """
    kept, taken = (clipped(each / group.sigma, _HUGE**0.5) for each in (kept, taken))
    kept_power = above_zero(power(kept))
    slope = kept_power / (kept_power + power(taken))
    through_share = 2 / parts(kept) * (share < 1) * (taken * kept.conj()).real / kept_power
    terms = share, slope, slope * share * (1 - through_share)
    variance = group.variance
    means = [_band_mean(each if variance is None else each * variance, group.weight, shape) for each in terms]
    return torch.stack(means).flatten(2)


def give_back(setting: Setting, removed: Tensor, divergence: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """What is still removed; and, if it is given, the (rows, 1) divergence of that, in units of `unit`²."""
    plan, signals, noise, unit, backend = setting
    shape = plan.transform.shape
    if len(shape) not in _FLOORS:
        return removed, divergence
    transform = replaced(plan.transform, filters=orthonormal_taps(_WAVELET))
    band_sigma = carry_sigma(noise.sigma, plan.transform, transform)
    bands = backend.analyse(transform, signals.x - removed)
    groups, kept = _groups(setting, bands, band_sigma), _by_band(bands)
    shares = [_share(*each, shape) for each in zip(kept, groups, strict=True)]
    kept = [] if divergence is None else kept  # which frees their memory
    del bands

    bands = backend.analyse(replaced(transform, centred=False), removed)  # it has no offset
    taken = _by_band(bands)
    given_back = [share * each for share, each in zip(shares, taken, strict=True)]
    stored = [each[:, 0] for each in given_back] if len(given_back) > 1 else [given_back[0].flatten(1)]
    removed = removed - backend.synthesise(bands.holding(*stored))
    if divergence is None:
        return removed, None

    slopes = torch.cat(
        [_mean_slopes(*each, shape) for each in zip(kept, taken, shares, groups, strict=True)], 2
    )
    of_noise = constant(transform.shares, unit.dtype, unit.device) * (band_sigma / unit).square()
    mean_share, guessed_slope, through_slope = (of_noise * slopes).sum(2, keepdim=True)
    # A window keeps a tone with little of its noise, so the guess is scaled down to what really passes.
    noise_in_result = of_noise.sum(1, keepdim=True) - divergence
    scale = (noise_in_result / above_zero(guessed_slope)).clamp(0, 1)
    return removed, divergence - plan.detached_selection(mean_share - scale * through_slope)
