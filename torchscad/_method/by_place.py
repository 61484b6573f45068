"""The two stages for noise whose σ changes from sample to sample: one finds it, and one makes it a gain."""

from torch import Tensor

from .._core.backend import Backend
from .._core.formulas import column, divisor
from .._core.types import replaced
from . import noise_level
from .rotation import pool_sigma
from .types import Plan, Signals, Undo


class _Found(Undo):
    def __init__(
        self, plan: Plan, before: Signals, local: Tensor | None, found: Tensor | None, backend: Backend
    ) -> None:
        self.plan, self.before, self.local, self.found, self.backend = plan, before, local, found, backend

    def sigma_map(self, sigma: Tensor, denoised: Tensor) -> Tensor:
        """The course that was known beforehand, at the height that the method then measured."""
        if self.local is None:
            return sigma
        x, weight, channels = self.before.x, self.before.maps.weight, self.plan.channels
        local = column(self.local, x) if self.local.ndim == 1 else self.local
        expected = noise_level.split(local, weight if local.shape == x.shape else None)[0]
        measured, expected = pool_sigma(sigma.flatten(), channels), pool_sigma(expected, channels)
        return local * column(measured / divisor(expected), x)

    def findings(self, found: Tensor | None) -> Tensor | None:
        x, given, maps = self.before
        if given.sigma is not None and given.sigma.ndim > 1:
            return None
        return self.plan.noise._findings(x, maps, self.found, found, self.backend)


def find(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo]:
    local, found = signals.given.sigma, None
    if local is None:
        local, found = plan.noise._by_sample(signals.x, signals.maps, backend)
    undo = _Found(plan, signals, local, found, backend)
    if local is None or local.ndim == 1:
        return signals, undo
    return replaced(signals, maps=replaced(signals.maps, sigma=local)), undo


def as_gain(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo] | None:
    x, given, maps = signals
    if maps.sigma is None:
        return None
    sigma, gain = noise_level.split(maps.sigma, maps.weight)
    given = given if given.sigma is None else replaced(given, sigma=sigma)
    return Signals(x, given, replaced(maps, sigma=None, gain=gain)), Undo()
