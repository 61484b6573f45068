"""The two stages for noise whose σ changes from sample to sample. One finds it, and one splits it."""

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.formulas import column, divisor, has_missing, nan_kept_in_row, split_sigma
from .._core.types import replaced
from ..noise import _diagnosis
from ..noise._gaussian import SampleInputs, SampleNoise
from ..noise._statistics import BandStatistics
from .rotation import pool_sigma
from .types import FirstPass, Plan, Report, Signals, Undo


class _Found(Undo):
    """Adds what `find` learned to the results."""

    def __init__(self, plan: Plan, before: Signals, sample_noise: SampleNoise | None) -> None:
        self.plan, self.before, self.sample_noise = plan, before, sample_noise

    def signals(self, denoised: Tensor) -> Tensor:
        x, found = self.before.x, self.sample_noise
        if found is not None and found.counted is not None and not x.is_complex():
            # Beside a peak the result may ring below all samples, and a count would then be negative.
            least = column(x.flatten(1).min(1).values, x)  # unlike amin, it keeps no hold on the input
            denoised = torch.where(column(found.counted, x) & (denoised < least), least, denoised)
        if found is not None and found.still is not None:  # a row that NaN has spoiled stays so
            denoised = torch.where(found.still & ~denoised.isnan(), x.to(denoised.dtype), denoised)
        return denoised

    def _sigma_map(self, sigma: Tensor) -> Tensor:
        """σ at each sample: the shape that `find` gave it, at the size that the method then measured."""
        local = self.before.given.sigma if self.sample_noise is None else self.sample_noise.sigma
        if local is None:
            return sigma
        x = self.before.x
        channels = self.plan.channels
        expected = local if local.ndim == 1 else split_sigma(local, self.before.maps.weight)[0]
        factor = pool_sigma(sigma.flatten(), channels) / divisor(pool_sigma(expected, channels))
        return (column(local, x) if local.ndim == 1 else local) * column(factor, x)

    def report(self, report: Report) -> Report:
        x, given, maps = self.before.x, self.before.given, self.before.maps
        is_auto = self.plan.noise._screens
        has_sigma_map = given.sigma is not None and given.sigma.ndim > 1
        found = {} if has_sigma_map else _diagnosis.for_later(x, maps, is_auto)
        if is_auto:  # every tile has the same names, whether it had suspects or not
            nothing = torch.zeros_like(report.sigma, dtype=torch.bool)
            found = found | dict.fromkeys(_diagnosis.VERDICTS, nothing)
        return replaced(report, sigma_map=self._sigma_map(report.sigma_map), findings=found | report.findings)


def _first_pass(plan: Plan, signals: Signals, backend: Backend) -> tuple[Tensor, FirstPass | None]:
    """The finest band's σ, for the screen. Where the method will see other signals, one level will do."""
    is_final = plan.channels == plan.related == 1 and not plan.smooth_ends
    transform = plan.transform if is_final else replaced(plan.transform, level=1)
    statistics = BandStatistics.of(transform, signals.x, signals.maps, backend)
    finest = statistics.finest()
    return finest, FirstPass(statistics, finest) if is_final else None


def find(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo]:
    """Let the noise model look at the samples, before channels are rotated. It may give a σ for each."""
    x, given, maps = signals.x, signals.given, signals.maps
    finest, first = _first_pass(plan, signals, backend) if plan.noise._screens else (None, None)
    inputs = SampleInputs(x, maps, plan.channels, finest, plan.through_selection)
    sample_noise = plan.noise._by_sample(inputs, backend) if given.sigma is None else None
    if given.had_hum is not None and sample_noise is not None and sample_noise.estimate is not None:
        estimate = replaced(sample_noise.estimate, has_hum=sample_noise.estimate.has_hum | given.had_hum)
        sample_noise = replaced(sample_noise, estimate=estimate)
    local = given.sigma if sample_noise is None else sample_noise.sigma
    undo = _Found(plan, signals, sample_noise)
    if local is None or local.ndim == 1:
        return Signals(x, given, maps, sample_noise, first), undo
    return Signals(x, given, replaced(maps, sigma=local), sample_noise), undo


def split_sigma_map(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo] | None:
    """Turn a σ for each sample into one for the row and a relative variance, as the method takes them."""
    x, given, maps, sample_noise, _ = signals
    if maps.sigma is None:
        return None
    by_sample = maps.sigma if given.sigma is None else nan_kept_in_row(maps.sigma, lambda: has_missing(x))
    sigma, relative_variance = split_sigma(by_sample, maps.weight)
    given = given if given.sigma is None else replaced(given, sigma=sigma)
    return Signals(
        x, given, replaced(maps, sigma=None, relative_variance=relative_variance), sample_noise
    ), Undo()
