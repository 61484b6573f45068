"""The noise's σ in each band: given by the user, or measured by the noise model."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import sampling
from .._core.backend import Backend
from .._core.constants import constant
from .._core.filters import orthonormal_taps
from .._core.formulas import parts, rms, unit_for
from .._core.transform import Transform, default_level
from .._core.types import SampleMaps
from ..noise._gaussian import Findings, NoiseInputs
from ..noise._statistics import BandStatistics
from .types import Noise, Plan, Signals

_REFERENCE_WAVELET = "sym4"
"""That of the default call, which then need not measure twice."""
_FEWEST_MEASURED = 16
"""A band with fewer coefficients has its σ from a finer one."""
_ALIKE = 1.001
"""Variances that differ by less than this factor are one, but for rounding."""


def statistics_for(plan: Plan, signals: Signals, backend: Backend) -> BandStatistics:
    """The screen's transform is handed over once, so that its memory is freed as early as any other's."""
    first = signals.first
    if first is None or first.statistics is None:
        return BandStatistics.of(plan.transform, signals.x, signals.maps, backend)
    statistics = first.statistics
    first.statistics = None
    return statistics


def measure(plan: Plan, statistics: BandStatistics, signals: Signals) -> Noise:
    """σ for each row and band, and what the model found on the way."""
    given = signals.given
    found: Findings = {}
    if given.band_sigma is not None:
        sigma = given.band_sigma
    elif given.sigma is not None:
        sigma = statistics.bands.confined(given.sigma[:, None])
    else:
        finest = None if signals.first is None else signals.first.finest
        inputs = NoiseInputs(given.sample, signals.sample_noise, plan.longest_window, finest)
        sigma, found = plan.noise._by_band(statistics, inputs)
        sigma = sigma if plan.noise.factor == 1 else sigma * plan.noise.factor
    return Noise(statistics.bridged(sigma), sigma, found)


def _weights(transform: Transform) -> tuple[float, ...]:
    """Each band's share of the samples. The approximation is taken to be as noisy as the coarsest band."""
    return 2 * transform.shares[0], *transform.shares[1:]


def _over_bands(transform: Transform, values: Tensor) -> Tensor:
    return (values * constant(_weights(transform), values.dtype, values.device)).sum(1)


def overall(transform: Transform, sigma: Tensor) -> Tensor:
    """The σ of the samples."""
    if sigma.shape[1] == 1:
        return sigma[:, 0]
    return rms(sigma, lambda variances: _over_bands(transform, variances)[:, None])[:, 0]


class Reference(NamedTuple):
    """The noise by which a result is scored. Each field has one number for each row."""

    sigma: Tensor
    """Of the samples."""
    coarse: Tensor
    """The σ of the coarsest band."""
    unevenness: Tensor
    """The mean square of the bands' variances, over the square of their mean. White noise has 1."""
    doubt: Tensor
    """The relative standard error of `sigma`²."""


def _doubt(transform: Transform, variances: Tensor, maps: SampleMaps, parts: int) -> Tensor:
    """That of a variance from medians: of the finest band if all bands are alike, and else of each band."""
    known = 1 if maps.known is None else maps.known.flatten(1).mean(1, keepdim=True)
    sizes = constant(_weights(transform), variances.dtype, variances.device)[None] * transform.size * known
    errors = 2 * sampling.ERROR * (parts * sizes.clamp(_FEWEST_MEASURED, sampling.MOST)).rsqrt()
    is_white = variances.amax(1) < _ALIKE * variances.amin(1)
    return torch.where(is_white, errors[:, -1], _over_bands(transform, variances * errors))


def reference(plan: Plan, signals: Signals, used: Noise, backend: Backend) -> Reference:
    """The noise as one fixed wavelet shows it, without `factor`, so that all settings are scored alike."""
    transform = plan.transform
    is_given = signals.given.sigma is not None
    sigma = used.whole
    unexplained: Tensor | float = 0.0
    if not is_given:
        taps = orthonormal_taps(_REFERENCE_WAVELET)
        level = default_level(transform.shape, len(taps[0]), False)
        fixed = Transform(taps, transform.shape, level, "symmetric") if level else transform
        is_same = not isinstance(transform.filters, Tensor) and fixed == transform
        if is_same and plan.noise.factor == 1 and plan.noise._shows_its_sigma:
            finest = sigma[:, -1:] if signals.first is None else signals.first.finest
        else:
            statistics = BandStatistics.of(fixed, signals.x, signals.maps, backend)
            finest = statistics.finest()
            inputs = NoiseInputs(signals.given.sample, signals.sample_noise, 0, finest)
            sigma = plan.noise._shown(statistics, inputs)
            transform = fixed
        # Where the model has lowered σ for safety, the rest of the finest band may be noise all the same.
        unexplained = (finest[:, 0].square() - sigma[:, -1].square()).relu().detach()
    whole = overall(transform, sigma)
    unit = unit_for(whole)
    variances = (sigma.detach() / unit[:, None]).square().expand(-1, len(transform.shares))
    unevenness = _over_bands(transform, variances.square())
    doubt = (
        torch.zeros_like(unit) if is_given else _doubt(transform, variances, signals.maps, parts(signals.x))
    )
    return Reference(whole, sigma[:, 0], unevenness, doubt + unexplained / unit / unit / 2)
