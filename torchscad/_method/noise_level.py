"""The noise's σ in each band: given by the user, or measured by the noise model."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import sampling
from .._core.backend import Backend
from .._core.constants import constant
from .._core.filters import orthonormal_taps
from .._core.formulas import parts, rms, unit_for
from .._core.transform import Transform, default_level
from ..noise._estimate import Spectrum
from ..noise._gaussian import NoiseInputs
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
    """σ for each row and band."""
    given = signals.given
    spectrum = None
    if given.band_sigma is not None:
        sigma = given.band_sigma
    elif given.sigma is not None:
        sigma = statistics.bands.nan_kept_in_row(given.sigma[:, None])
    else:
        finest = None if signals.first is None else signals.first.finest
        inputs = NoiseInputs(given.sample, signals.sample_noise, plan.channels, plan.longest_window, finest)
        sigma, spectrum = plan.noise._by_band(statistics, inputs)
        if (factor := plan.noise.factor) != 1:
            sigma = sigma * factor
            spectrum = None if spectrum is None else Spectrum(spectrum.unit * factor, spectrum.variances)
    return Noise(statistics.bridged(sigma), sigma, spectrum if signals.maps.bridges is None else None)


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
    """The noise by which a result is scored. Each field has a number for each row, or one for all."""

    sigma: Tensor
    """Of the samples."""
    coarse: Tensor
    """The σ of the coarsest band."""
    unevenness: Tensor | float
    """The mean square of the bands' variances, over the square of their mean. White noise has 1."""
    doubt: Tensor | float
    """The relative standard error of `sigma`²."""


def _error_of_variance(count: Any) -> Any:
    """The relative standard error of a variance from the median of this many values."""
    if isinstance(count, Tensor):
        return 2 * sampling.ERROR * count.clamp(_FEWEST_MEASURED, sampling.MOST).rsqrt()
    return 2 * sampling.ERROR / min(max(count, _FEWEST_MEASURED), sampling.MOST) ** 0.5


def _doubt(transform: Transform, variances: Tensor | None, signals: Signals) -> Tensor | float:
    """The relative standard error of σ². Without `variances`, or if they agree, the finest band gave it."""
    known = signals.maps.known
    count = parts(signals.x) * (transform.size if known is None else known.flatten(1).sum(1))
    if_white = _error_of_variance(count * transform.shares[-1])
    if variances is None:
        return if_white
    weights = constant(_weights(transform), variances.dtype, variances.device)
    errors = _error_of_variance(weights * (count[:, None] if isinstance(count, Tensor) else count))
    is_white = variances.amax(1) < _ALIKE * variances.amin(1)
    return torch.where(is_white, if_white, _over_bands(transform, variances * errors))


def _by_fixed_wavelet(
    plan: Plan, signals: Signals, used: Noise, backend: Backend
) -> tuple[Transform, Tensor, Tensor]:
    """That wavelet's transform, the σ that the model finds in its bands, and what the finest shows."""
    transform = plan.transform
    taps = orthonormal_taps(_REFERENCE_WAVELET)
    level = default_level(transform.shape, len(taps[0]), False)
    fixed = Transform(taps, transform.shape, level, "symmetric") if level else transform
    is_same = not isinstance(transform.filters, Tensor) and fixed == transform
    if is_same and plan.noise.factor == 1 and plan.noise._shows_its_sigma:
        return fixed, used.whole, used.whole[:, -1:] if signals.first is None else signals.first.finest
    statistics = BandStatistics.of(fixed, signals.x, signals.maps, backend)
    finest = statistics.finest()
    inputs = NoiseInputs(signals.given.sample, signals.sample_noise, plan.channels, 0, finest)
    return fixed, plan.noise._shown(statistics, inputs), finest


def reference(plan: Plan, signals: Signals, used: Noise, backend: Backend) -> Reference:
    """The noise as one fixed wavelet shows it, without `factor`, so that all settings are scored alike."""
    if signals.given.sigma is None:
        transform, sigma, finest = _by_fixed_wavelet(plan, signals, used, backend)
    else:
        transform, sigma, finest = plan.transform, used.whole, None
    whole = overall(transform, sigma)
    unit = unit_for(whole)
    variances = None if sigma.shape[1] == 1 else (sigma.detach() / unit[:, None]).square()
    unevenness = 1.0 if variances is None else _over_bands(transform, variances.square())
    if finest is None:
        return Reference(whole, sigma[:, 0], unevenness, 0.0)
    # Where the model has lowered σ for safety, the rest of the finest band may be noise all the same.
    shown, taken = ((each.detach() / unit).square() for each in (finest[:, 0], sigma[:, -1]))
    doubt = _doubt(transform, variances, signals) + (shown - taken).relu() / 2
    return Reference(whole, sigma[:, 0], unevenness, doubt)
