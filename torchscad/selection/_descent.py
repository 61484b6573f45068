"""The default selector: scan the smoothed SURE on a grid, then descend from its best point."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks, _kernels, rules
from .._checks import Value
from .._runtime import cached, concrete
from ..rules import Rule
from . import _bins, _surface
from ._base import Problem, Selector

GRID = (16, 8)
_LEAST = 1e-3
"""The grid's first λ/σ. The rule is then as good as the identity."""


class Box(NamedTuple):
    """The bounds of the search. Inside, the grid is even in λ/(λ + 4) and in ln(a - min_a)."""

    lam_min: Value
    lam_max: Value
    a_min: Value
    a_max: Value
    min_a: float

    def lam(self, place: Tensor) -> Tensor:
        low, high = (bound / (bound + _bins.KNEE) for bound in (self.lam_min, self.lam_max))
        warped = place * ((high - low) / (GRID[0] - 1)) + low
        return (_bins.KNEE * warped / (1 - warped)).clamp(self.lam_min, self.lam_max)  # type: ignore[arg-type]

    def a(self, place: Tensor) -> Tensor:
        low, high = self.a_min - self.min_a, self.a_max - self.min_a
        a = self.min_a + low * (high / low) ** (place / (GRID[1] - 1))
        return a.clamp(self.a_min, self.a_max)  # type: ignore[arg-type]


def _prior(a: Tensor, min_a: float, strength: float) -> Tensor:
    return strength * torch.log((a - min_a) / 4).square()


def _table(
    rule: Rule,
    box: Box,
    bandwidth: float,
    prior: float,
    is_complex: bool,
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[Tensor, Tensor, Tensor]:
    """Each bin's loss at each grid point, less a baseline that keeps float32 sums small; and the prior."""
    lam = box.lam(torch.arange(GRID[0], dtype=dtype, device=device))[:, None].expand(GRID).flatten()
    a = box.a(torch.arange(GRID[1], dtype=dtype, device=device)).expand(GRID).flatten()
    terms = _bins.terms(rule, lam, a, bandwidth, is_complex)
    baseline = terms[-GRID[1]]
    return (terms - baseline).T.contiguous(), baseline.clone(), _prior(a, box.min_a, prior)


_cached_table = cached(_table)


def smooth_scad_terms(lam: Tensor, a: Tensor, bandwidth: float) -> Tensor:
    """`_bins.terms` for smooth SCAD with λ > 0, in a fifth of the passes."""
    z = _bins.centres(False, lam.dtype, lam.device)
    lam, span = torch.broadcast_tensors(lam[..., None], a[..., None] - 1)
    scale = math.sqrt(0.5) / bandwidth
    above = z - lam
    angle = (above * (math.pi / (span * lam))).clamp_(0, math.pi)
    step = above.mul_(scale).erf_()
    near = _bins.count_below(6 * bandwidth)  # further out, the step's mirror image has no effect
    step[..., -near:] += (z[-near:] + lam).mul_(scale).erfc_()
    h = angle.cos().add_(1).mul_(lam / 2)
    torch.minimum(h, z, out=h)
    return step.addcmul_(h, h).addcmul_(angle.sin_(), math.pi / span)


@dataclass(frozen=True, kw_only=True)
class SUREDescent(Selector):
    """Minimise `sure_loss` + prior·ln²((a - 1)/4) over λ and a, in each band. `select="sure"`.

    The loss is not convex, so a scan of 16 x 8 points finds the basin, and gives nearly all of the gain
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
        _checks.number("lam_min", self.lam_min)
        if self.lam_max is not None:
            _checks.number("lam_max", self.lam_max, self.lam_min)
        for name, bound in (("a_min", self.a_min), ("a_max", self.a_max)):
            if bound is not None:
                _checks.number(name, bound, 1, above=True)
        if self.a_min is not None and self.a_max is not None:
            _checks.number("a_max", self.a_max, self.a_min)
        _checks.number("prior", self.prior)
        _checks.number("bandwidth", self.bandwidth, above=True)
        _checks.integer("steps", self.steps, 0)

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
        rule, counts = problem.rule, problem.counts()
        bottom: Value = max(self.lam_min, _LEAST)
        bottom = top.clamp_max(bottom) if isinstance(top, Tensor) else min(bottom, top)
        a_bounds = self._a_bounds(rule) if problem.a is None else (problem.a, problem.a)
        box = Box(bottom, top, *a_bounds, rule.min_a)
        written_out = type(rule) is rules.SmoothSCAD and not problem.is_complex and concrete(counts)

        def loss_at(lam: Tensor, a: Tensor) -> Tensor:
            if written_out:
                terms = smooth_scad_terms(lam, a, self.bandwidth)
            else:
                terms = _bins.terms(rule, lam, a, self.bandwidth, problem.is_complex)
            return ((terms - baseline) * counts).sum(-1) + _prior(a, rule.min_a, self.prior)

        baseline: Value = 0.0
        if isinstance(top, Tensor) or isinstance(problem.a, Tensor):  # each row has a grid of its own
            places = torch.arange(
                GRID[1] if problem.a is None else 1, dtype=counts.dtype, device=counts.device
            )
            shapes = box.a(places[:, None, None])
            columns = [loss_at(box.lam(problem.spread(i)), shapes) for i in range(GRID[0])]
            loss = torch.stack(columns).flatten(2).expand(*GRID, -1).flatten(0, 1).T
        else:
            build = _cached_table if rules._is_builtin(rule) else _table
            table, baseline, prior = build(
                rule, box, self.bandwidth, self.prior, problem.is_complex, counts.dtype, counts.device
            )
            if written_out and (kernels := _kernels.load(counts)):
                z = _bins.centres(False, counts.dtype, counts.device)
                return kernels.descent.descend(
                    counts, table, baseline, z, GRID, box[:4], _bins.KNEE, self.prior, self.bandwidth,
                    self.steps, _surface.FIRST_STEP, _surface.DECAY,
                )  # fmt: skip
            loss = torch.addmm(prior, counts.flatten(0, 1), table)

        least, places = _surface.descend(loss, GRID, self.steps)
        places = places.unflatten(2, counts.shape[:2])
        lam, a = box.lam(places[0]).unbind(), box.a(places[1]).unbind()
        # The interpolant can mislead, so the loss itself has the last word.
        lower = loss_at(lam[1], a[1]) <= least.view(counts.shape[:2])
        return torch.where(lower, lam[1], lam[0]), torch.where(lower, a[1], a[0])
