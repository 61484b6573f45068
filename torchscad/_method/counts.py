"""The stage that changes the variable, for counts, so that their noise is Gaussian."""

from torch import Tensor

from .._core.backend import Backend
from .._core.formulas import narrowed
from .._core.types import replaced
from ..noise import Poisson
from .types import Plan, Report, Signals, Undo


class _ToCounts(Undo):
    """Takes results back to counts."""

    def __init__(self, model: Poisson, before: Signals) -> None:
        self.model = model
        self.x = before.x
        self.weight = before.maps.weight

    def signals(self, denoised: Tensor) -> Tensor:
        return narrowed(self.model._restore(denoised, self.x, self.weight), self.x.dtype)

    def risk(self, risk: Tensor) -> Tensor:
        return risk * self.model._mean_rate(self.x, self.weight)

    def report(self, report: Report) -> Report:
        return replaced(report, sigma_map=report.sigma_map * self.model._spread(report.denoised))


def stabilise(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo] | None:
    """Under `noise.Poisson`, take a square root that makes the noise of every count equally strong."""
    if not isinstance(plan.noise, Poisson):
        return None
    return replaced(signals, x=plan.noise._stabilise(signals.x)), _ToCounts(plan.noise, signals)
