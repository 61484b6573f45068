"""Selectors that try a fixed list of thresholds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .. import _checks, _formulas, _op, rules
from .._checks import Value
from .._runtime import constant
from ..rules import Rule
from . import _bins
from ._base import Problem, Selector

Score = Callable[[int, Tensor, Tensor, Tensor], Tensor]
"""The error of each coefficient in units of σ², from the band's index, its d/σ, λ/σ and a."""


def _search(
    problem: Problem, score: Score, lams: Sequence[float], shapes: Sequence[Tensor], by_level: bool
) -> tuple[Tensor, Tensor]:
    """The first pair with the least score, in each band or over all of them."""
    bands, sigma = problem.bands, _formulas.divisor(problem.sigma)
    scaled = [band.detach() / unit for band, unit in zip(bands.details, bands.columns(sigma), strict=True)]
    weights = constant(bands.weights, sigma.dtype, sigma.device)
    if not by_level:
        weights = weights * (sigma / sigma[:, -1:]).square()
    least, best_lam, best_a = problem.spread(torch.inf), problem.spread(lams[0]), shapes[0]
    for a in shapes:
        for value in lams:
            lam = sigma.new_full((), value)
            each = enumerate(zip(scaled, bands.columns(a), strict=True))
            total = weights * torch.stack(
                [score(k, z, lam, shape).flatten(1).sum(1) for k, (z, shape) in each], 1
            )
            total = total if by_level else total.sum(1, keepdim=True)
            better = total < least
            least, best_lam = torch.where(better, total, least), torch.where(better, lam, best_lam)
            best_a = torch.where(better, a, best_a)
    return best_lam, best_a


def _steps(start: float, stop: float, points: int) -> list[float]:
    return [start + (stop - start) * i / (points - 1) for i in range(points)]


@dataclass(frozen=True, kw_only=True)
class GridSURE(Selector):
    """The paper's choice: the λ with the least exact SURE, among `points` from 0 to λ_U.

    `select="global_sure"` is one λ for all bands, and `select="level_sure"` is `by_level=True`.
    With `shapes`, a is chosen from those too. The paper suggests (2, 2.5, 3, 3.5) for all bands
    together, and (1.5, 2, 3) by level.
    """

    by_level: bool = False
    shapes: Sequence[float] | None = None
    points: int = 50

    def __post_init__(self) -> None:
        _checks.flag("by_level", self.by_level)
        _checks.integer("points", self.points, 2)
        if self.shapes is not None:
            for shape in _checks.sequence("shapes", self.shapes):
                _checks.number("shapes", shape, 1, above=True)

    def _check(self, rule: Rule, a: Value | None) -> None:
        rules._require_sure(rule)
        if self.shapes is not None:
            self._check_shapes(rule, a, min(self.shapes))

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        shapes = [problem.fixed_a] if self.shapes is None else [problem.spread(a) for a in self.shapes]

        def score(_: int, z: Tensor, lam: Tensor, a: Tensor) -> Tensor:
            return _formulas.sure_terms(problem.rule, z, lam, a, 1.0)

        return _search(problem, score, _steps(0, problem.universal, self.points), shapes, self.by_level)


@dataclass(frozen=True, eq=False)
class Oracle(Selector):
    """The λ with the least true error, among `points` from 0.1 λ_U to λ_U. For studies.

    `clean` holds the clean signals, and broadcasts to the input. The error is that of the coefficients,
    which is the signal's with `periodization`.
    """

    clean: Any = field(repr=False)
    by_level: bool = field(default=False, kw_only=True)
    points: int = field(default=25, kw_only=True)

    def __post_init__(self) -> None:
        _checks.array("clean", self.clean)
        _checks.flag("by_level", self.by_level)
        _checks.integer("points", self.points, 2)

    def _clean(self) -> Any:
        return self.clean

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        assert problem.clean is not None
        units = problem.bands.columns(_formulas.divisor(problem.sigma))
        truth = [band.detach() / unit for band, unit in zip(problem.clean.details, units, strict=True)]

        def score(k: int, z: Tensor, lam: Tensor, a: Tensor) -> Tensor:
            return _formulas.power(_op.apply(problem.rule, z, lam, a, keep=True) - truth[k])

        lams = _steps(0.1 * problem.universal, problem.universal, self.points)
        return _search(problem, score, lams, [problem.fixed_a], self.by_level)


@dataclass(frozen=True, kw_only=True)
class SUREAverage(Selector):
    """In each band, the mean of `lams` with weights softmax(-SURE / temperature). `select="average"`.

    It varies less than SURE's minimiser, and is what the ensemble uses, with a = 2. SURE is least reliable
    for small thresholds, so those below 1.5σ must win by `caution`·σ², as they do on dense bands.
    """

    lams: Sequence[float] = tuple(k / 4 for k in range(2, 17))
    temperature: float = 4.0
    caution: float = 16.0
    bandwidth: float = 0.2

    def __post_init__(self) -> None:
        for lam in _checks.sequence("lams", self.lams):
            _checks.number("lams", lam)
        _checks.number("caution", self.caution)
        _checks.number("temperature", self.temperature, above=True)
        _checks.number("bandwidth", self.bandwidth, above=True)

    def _check(self, rule: Rule, a: Value | None) -> None:
        rules._require_sure(rule)

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        counts, a = problem.counts(), problem.fixed_a
        lams = constant(tuple(self.lams), counts.dtype, counts.device)
        shape = a[..., None] if isinstance(problem.a, Tensor) else a[0, 0]
        terms = _bins.terms(problem.rule, lams, shape, self.bandwidth, problem.is_complex)
        loss = (counts[..., None, :] @ (terms - terms[..., -1:, :]).mT).squeeze(-2)
        loss = torch.where(lams < 1.5, loss + self.caution, loss)
        return torch.softmax(-loss / self.temperature, -1) @ lams, a
