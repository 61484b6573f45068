"""Selectors that try a fixed list of thresholds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .. import rules
from .._core import checks, formulas, scan
from .._core.checks import Value
from .._core.constants import cached_tensors, constant
from .._core.formulas import is_builtin
from .._core.types import Bands
from ..rules import Rule
from ._base import Problem, Selector

Score = Callable[[int, Tensor, Tensor, Tensor], Tensor]
"""The error of each coefficient in units of σ², from the band's index, its d/σ, λ/σ and a."""


def _in_noise_units(bands: Bands, problem: Problem) -> list[Tensor]:
    units = formulas.divisor(problem.sigma).detach().unbind(1)
    relative_variance = problem.band_maps.relative_variance
    scaled = [
        band.detach().flatten(1) / unit[:, None] for band, unit in zip(bands.observed, units, strict=True)
    ]
    if relative_variance is None:
        return scaled
    return [
        z * band_variance.detach().flatten(1).rsqrt()
        for z, band_variance in zip(scaled, relative_variance.observed, strict=True)
    ]


def _search(
    problem: Problem, score: Score, lams: Sequence[float], shapes: Sequence[Tensor], by_level: bool
) -> tuple[Tensor, Tensor]:
    """The first pair with the least score, in each band or over all of them."""
    scaled = _in_noise_units(problem.bands, problem)
    sigma = formulas.divisor(problem.sigma)
    weights = constant(problem.bands.grid.weights, sigma.dtype, sigma.device)
    maps = [each.observed for each in problem.band_maps if each is not None]

    def summed(k: int, lam: Tensor, a: Tensor) -> Tensor:
        scores = score(k, scaled[k], lam, a[:, k, None])
        for each in maps:
            scores = scores * each[k].flatten(1)
        return scores.sum(1)

    if not by_level:
        weights = weights * (sigma / sigma[:, -1:]).square()
    least = problem.spread(torch.inf)
    best_lam = problem.spread(lams[0])
    best_a = shapes[0]
    for a in shapes:
        for value in lams:
            lam = sigma.new_full((), value)
            total = weights * torch.stack([summed(k, lam, a) for k in range(len(scaled))], 1)
            if problem.sharing.axes:  # a spoiled row must not reach the others
                total = problem.sharing.pool(total.nan_to_num(0.0))
            total = total if by_level else total.sum(1, keepdim=True)
            better = total < least
            least = torch.where(better, total, least)
            best_lam = torch.where(better, lam, best_lam)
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
        checks.flag("by_level", self.by_level)
        checks.integer("points", self.points, 2)
        if self.shapes is not None:
            for shape in checks.sequence("shapes", self.shapes):
                checks.number("shapes", shape, 1, above=True)

    def __hash__(self) -> int:
        return hash((self.by_level, tuple(self.shapes or ()), self.points))

    def _check(self, rule: Rule, a: Value | None) -> None:
        rules._require_sure(rule)
        if self.shapes is not None:
            self._check_shapes(rule, a, min(self.shapes))

    def _optimism(self) -> float:
        return 5.4 if self.by_level else 1.7  # one λ for all levels fits each band less

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        shapes = [problem.fixed_a] if self.shapes is None else [problem.spread(a) for a in self.shapes]

        def score(_: int, z: Tensor, lam: Tensor, a: Tensor) -> Tensor:
            return formulas.sure_terms(problem.rule, z, lam, a, 1.0, None, formulas.parts(z))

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
        checks.array("clean", self.clean)
        checks.flag("by_level", self.by_level)
        checks.integer("points", self.points, 2)

    def _clean(self) -> Any:
        return self.clean

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        assert problem.clean is not None
        truth = _in_noise_units(problem.clean, problem)

        def score(k: int, z: Tensor, lam: Tensor, a: Tensor) -> Tensor:
            return formulas.power(problem.backend.shrink(problem.rule, z, lam, a) - truth[k])

        lams = _steps(0.1 * problem.universal, problem.universal, self.points)
        return _search(problem, score, lams, [problem.fixed_a], self.by_level)


@dataclass(frozen=True, kw_only=True)
class SUREAverage(Selector):
    """In each band, the mean of `lams` with weights softmax(-SURE / temperature). `select="average"`.

    It varies less than SURE's minimiser, and is what the ensemble uses, with a = 2. SURE is least reliable
    for small thresholds, so `caution`·σ² is added to it below 1.5σ. On dense bands those are still best.
    """

    lams: Sequence[float] = tuple(k / 4 for k in range(2, 17))
    temperature: float = 4.0
    caution: float = 16.0
    bandwidth: float = 0.2

    def __post_init__(self) -> None:
        for lam in checks.sequence("lams", self.lams):
            checks.number("lams", lam)
        checks.number("caution", self.caution)
        checks.number("temperature", self.temperature, above=True)
        checks.number("bandwidth", self.bandwidth, above=True)

    def __hash__(self) -> int:
        return hash((tuple(self.lams), self.temperature, self.caution, self.bandwidth))

    def _check(self, rule: Rule, a: Value | None) -> None:
        rules._require_sure(rule)

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        return self._average(problem, problem.counts())

    def _optimism(self) -> float:
        return 1.8

    def _average(self, problem: Problem, counts: Tensor) -> tuple[Tensor, Tensor]:
        rule = problem.rule
        a = problem.fixed_a
        parts = problem.bands.parts
        settings = tuple(self.lams), self.bandwidth, self.temperature, self.caution, parts
        if isinstance(problem.a, Tensor):
            lams, gains, start = _scores(rule, a[..., None], *settings, a.dtype, a.device)
            return (torch.softmax((counts[..., None] * gains).sum(-2) + start, -1) * lams).sum(-1), a
        build = _cached_scores if is_builtin(rule) else _scores
        shape = float(rule.usual_a if problem.a is None else problem.a)
        return problem.backend.average(counts, *build(rule, shape, *settings, a.dtype, a.device)), a


def _scores(
    rule: Rule,
    a: Value,
    thresholds: tuple[float, ...],
    bandwidth: float,
    temperature: float,
    caution: float,
    parts: int,
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[Tensor, Tensor, Tensor]:
    """The thresholds; what a coefficient in each bin adds to the logit of each; and where those start."""
    lams = constant(tuple([float(lam) for lam in thresholds]), dtype, device)
    terms = scan.terms(rule, lams, a if isinstance(a, Tensor) else torch.full_like(lams, a), bandwidth, parts)
    return (
        lams,
        (terms[..., -1:, :] - terms).mT / temperature,
        (lams < 1.5).to(dtype) * (-caution / temperature),
    )


_cached_scores = cached_tensors(_scores)
