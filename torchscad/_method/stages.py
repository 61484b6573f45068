"""The stages around the method. Each takes signals, and gives back signals and how to undo what it did.

A stage that has nothing to do gives `None`.
"""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from .._core.backend import Backend
from .._core.formulas import less
from . import by_place, counts, ends, gaps, hum, rotation, scoring, spikes, spoiled
from .types import Plan, Report, Signals, Undo

Stage = Callable[[Plan, Signals, Backend], tuple[Signals, Undo] | None]

_LATER: tuple[Stage, ...] = (
    counts.stabilise,
    spoiled.set_aside,
    by_place.find,
    ends.level_out,
    rotation.rotate,
    by_place.split_sigma_map,
)
"""The stages that need every sample to be there."""


def listed(removed: Callable[[Plan, Signals, Backend], Tensor], scored: bool = False) -> tuple[Stage, ...]:
    """`removed` is the method. With `scored`, the risk leaves out silence and weighs counts by size."""

    def first_pass(plan: Plan, signals: Signals, backend: Backend) -> Tensor:
        ready, undo = apply(_LATER, plan, signals, backend)
        return undo.signals(less(ready.x, removed(plan, ready, backend)))

    filling_in = gaps.mirror_padding, gaps.bridge_gaps, partial(spikes.take_out, first_pass)
    return hum.take_off, *filling_in, *([scoring.weigh] if scored else []), *_LATER


class _All(Undo):
    """Undoes several stages, in the order given."""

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

    def report(self, report: Report) -> Report:
        for step in self.steps:
            report = step.report(report)
        return report


def apply(stages: tuple[Stage, ...], plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo]:
    """Run the stages in order. Gives the prepared signals, and how to undo them all."""
    steps = []
    for stage in stages:
        if (done := stage(plan, signals, backend)) is not None:
            signals, undo = done
            steps.append(undo)
    return signals, _All(steps[::-1])
