"""The paper's closed-form thresholds, and its adjustments to another selector's choice."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.checks import Value
from ..rules import Rule
from ._base import Problem, Selector


@dataclass(frozen=True)
class Universal(Selector):
    """λ_U = σ√(2 ln N). `select="universal"`."""

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        return problem.spread(problem.universal), problem.fixed_a


@dataclass(frozen=True)
class Heuristic(Selector):
    """λ_U √((a - 2)/(a - 1)), for a > 2. `select="heuristic"`."""

    def _check(self, rule: Rule, a: Value | None) -> None:
        if not isinstance(a, Tensor):
            checks.number("with select='heuristic', a", rule.usual_a if a is None else a, 2, above=True)

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        a = problem.fixed_a
        return problem.universal * ((a - 2) / (a - 1)).sqrt(), a


@dataclass(frozen=True)
class OracleScale(Selector):
    """σ√(4γ/(2γ + 1) ln N), for a signal with Lipschitz exponent γ. `select="oracle_scale"`."""

    gamma: float = 1.0

    def __post_init__(self) -> None:
        checks.number("gamma", self.gamma, above=True)

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        return problem.spread(problem.universal * math.sqrt(self.gamma / (self.gamma + 0.5))), problem.fixed_a


@dataclass(frozen=True)
class Sparse(Selector):
    """σ√(2 ln(N/K)), for a signal with K `nonzero` coefficients."""

    nonzero: float

    def __post_init__(self) -> None:
        checks.number("nonzero", self.nonzero, 1)

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        checks.number("nonzero", self.nonzero, 1, problem.size)
        return problem.spread(math.sqrt(2 * math.log(problem.size / self.nonzero))), problem.fixed_a


@dataclass(frozen=True)
class _Adjusted(Selector):
    selector: Selector

    def __post_init__(self) -> None:
        if not isinstance(self.selector, Selector):
            raise TypeError(
                f"selector must be a Selector object, such as GridSURE(), got {self.selector!r:.60}"
            )

    def _check(self, rule: Rule, a: Value | None) -> None:
        self.selector._check(rule, a)

    def _clean(self) -> Any:
        return self.selector._clean()

    def _optimism(self) -> float:
        return self.selector._optimism()


@dataclass(frozen=True)
class Floor(_Adjusted):
    """min(λ_U, max(λ, cσ)) of another selector's λ. The paper suggests c from 2 to 3.

    `select="floor"` is this around `GridSURE(by_level=True)`.
    """

    c: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("c", self.c)

    def _optimism(self) -> float:
        return self.selector._optimism() / 4  # the floor overrules most of its choices

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        lam, a = self.selector._select(problem)
        return lam.clamp_min(self.c).clamp_max(problem.universal), a


@dataclass(frozen=True)
class Aligned(_Adjusted):
    """Another selector's λ, with a = λ_U/λ clipped to [a_min, a_max], so that the transition ends at λ_U."""

    _: KW_ONLY
    a_min: float = 1.5
    a_max: float = 4.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("a_max", self.a_max, checks.number("a_min", self.a_min, 1, above=True))

    def _check(self, rule: Rule, a: Value | None) -> None:
        self._check_shapes(rule, a, self.a_min)
        self.selector._check(rule, rule.usual_a)

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        lam, _ = self.selector._select(problem.with_shape(problem.rule.usual_a))
        return lam, (problem.universal / lam).clamp(self.a_min, self.a_max)


@dataclass(frozen=True)
class Scheduled(_Adjusted):
    """Another selector's λ, for an a that runs evenly from `fine` at the finest level to `coarse`."""

    _: KW_ONLY
    fine: float = 1.5
    coarse: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("fine", self.fine, 1, above=True)
        checks.number("coarse", self.coarse, 1, above=True)

    def _check(self, rule: Rule, a: Value | None) -> None:
        self._check_shapes(rule, a, min(self.fine, self.coarse))
        self.selector._check(rule, min(self.fine, self.coarse))

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        width = problem.bands.grid.per_level
        sigma = problem.sigma
        by_level = torch.linspace(
            self.fine, self.coarse, sigma.shape[1] // width, dtype=sigma.dtype, device=sigma.device
        )
        a = by_level.flip(0)[:, None].expand(-1, width).flatten()
        return self.selector._select(problem.with_shape(a))
