"""The default selector: scan the smoothed SURE on a grid, then descend from its best point."""

import math
from dataclasses import dataclass

from torch import Tensor

from .. import rules
from .._core import checks
from .._core.checks import Value
from .._core.scan import Search
from ..rules import Rule
from ._base import Problem, Selector

_LEAST = 1e-3
"""The grid's first λ/σ. The rule is then as good as the identity."""


@dataclass(frozen=True, kw_only=True)
class SUREDescent(Selector):
    """Minimise `sure_loss` + prior·ln²((a - 1)/4) over λ and a, in each band. `select="sure"`.

    The loss has several dips, so a scan of 16 x 8 points finds the deepest, and gives nearly all of the gain
    in error. Gradient descent on an interpolant of the scan then finds the minimum between the points.
    It never ends above its start.

    Args:
        lam_min, lam_max: Bounds on λ/σ. `None` is the universal threshold.
        a_min, a_max: Bounds on a. `None` is 1.5 and 40, or 2.5 and 41 for SCAD, whose a starts at 2.
        prior: How firmly short bands, where SURE overfits, are held near a = 5.
        bandwidth: That of `sure_loss`. A wide one steadies the choice on short bands.
        steps: Steps of descent. 0 keeps the scan's best point.
    """

    lam_min: float = 0.0
    lam_max: float | None = None
    a_min: float | None = None
    a_max: float | None = None
    prior: float = 4.0
    bandwidth: float = 0.3
    steps: int = 3

    def __post_init__(self) -> None:
        checks.number("lam_min", self.lam_min)
        if self.lam_max is not None:
            checks.number("lam_max", self.lam_max, self.lam_min)
        for name, bound in (("a_min", self.a_min), ("a_max", self.a_max)):
            if bound is not None:
                checks.number(name, bound, 1, above=True)
        if self.a_min is not None and self.a_max is not None:
            checks.number("a_max", self.a_max, self.a_min)
        checks.number("prior", self.prior)
        checks.number("bandwidth", self.bandwidth, above=True)
        checks.integer("steps", self.steps, 0)

    def _optimism(self) -> float:
        return 3.4

    def _a_bounds(self, rule: Rule) -> tuple[float, float]:
        low = self.a_min or min(rule.min_a + 0.5, self.a_max or math.inf)
        return low, self.a_max or max(rule.min_a + 39, low)

    def _check(self, rule: Rule, a: Value | None) -> None:
        rules._require_sure(rule, "give lam, or use select='universal'")
        if self.a_min or self.a_max:
            self._check_shapes(rule, a, self._a_bounds(rule)[0])

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        return self._select_below(problem, problem.universal if self.lam_max is None else self.lam_max)

    def _select_below(self, problem: Problem, top: Value) -> tuple[Tensor, Tensor]:
        bottom: Value = max(self.lam_min, _LEAST)
        bottom = top.clamp_max(bottom) if isinstance(top, Tensor) else min(bottom, top)
        a_bounds = self._a_bounds(problem.rule) if problem.a is None else (problem.a, problem.a)
        loss = float(self.bandwidth), float(self.prior), int(self.steps), problem.bands.parts
        least_a, most_a = a_bounds
        search = Search(problem.rule, bottom, top, least_a, most_a, *loss)
        return problem.backend.descend(problem.counts(), search)
