"""The noise's σ in each band: given by the user, or measured by the noise model."""

from torch import Tensor

from .._core.backend import Backend
from .._core.constants import constant
from .._core.formulas import rms
from .._core.transform import Transform
from ..noise._gaussian import Findings, NoiseInputs
from ..noise._statistics import BandStatistics
from .types import Noise, Plan, Signals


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


def overall(transform: Transform, sigma: Tensor) -> Tensor:
    """The σ of the samples. The approximation is taken to be as noisy as the coarsest band."""
    if sigma.shape[1] == 1:
        return sigma[:, 0]
    weights = constant((2 * transform.shares[0], *transform.shares[1:]), sigma.dtype, sigma.device)
    return rms(sigma, lambda variances: (variances * weights).sum(1, keepdim=True))[:, 0]
