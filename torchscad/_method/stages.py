"""The stages around the method. Each takes signals, and gives back signals and how to undo what it did.

A stage that has nothing to do gives `None`.
"""

from collections.abc import Callable

from torch import Tensor

from .._core.backend import Backend
from .._core.types import Maps
from ..noise._gaussian import Findings
from . import by_place, counts, gaps, rotation, scoring
from .types import Given, Plan, Signals, Undo

Stage = Callable[[Plan, Signals, Backend], tuple[Signals, Undo] | None]

_WHOLE: tuple[Stage, ...] = (gaps.mirror_padding, gaps.bridge_gaps)
_GAUSSIAN: tuple[Stage, ...] = (counts.stabilise, by_place.find, rotation.rotate, by_place.as_gain)
USUAL = (*_WHOLE, *_GAUSSIAN)
SCORED = (*_WHOLE, scoring.weigh, *_GAUSSIAN)
"""For a risk that leaves out silence, and weighs counts by their size."""
_NO_MAPS = Maps()


class _All(Undo):
    def __init__(self, steps: list[Undo]) -> None:
        self.steps = steps

    def signals(self, denoised: Tensor) -> Tensor:
        for step in self.steps:
            denoised = step.signals(denoised)
        return denoised

    def risk(self, risk: Tensor) -> Tensor:
        for step in self.steps:
            risk = step.risk(risk)
        return risk

    def sigma_map(self, sigma: Tensor, denoised: Tensor) -> Tensor:
        for step in self.steps:
            sigma = step.sigma_map(sigma, denoised)
        return sigma

    def findings(self, found: Findings) -> Findings:
        for step in self.steps:
            found = step.findings(found)
        return found


def apply(
    stages: tuple[Stage, ...], plan: Plan, x: Tensor, given: Given, backend: Backend
) -> tuple[Signals, Undo]:
    signals, steps = Signals(x, given, _NO_MAPS), []
    for stage in stages:
        if (done := stage(plan, signals, backend)) is not None:
            signals, undo = done
            steps.append(undo)
    return signals, _All(steps[::-1])
