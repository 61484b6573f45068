"""Several wavelets' results, blended with the weights that minimise SURE."""

from dataclasses import dataclass

import torch
from torch import Tensor

from . import _formulas
from ._runtime import cached
from ._shrink import Given, Report, Shrinker, covariance, overall_sigma, remove, risk
from ._transform import Transform, carry_sigma
from .selection import SUREAverage, _bins

_RIDGE = 4.0
"""Pulls the weights towards equal ones, in units of σ²."""
SELECTOR = SUREAverage()


@cached
def _subsets(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    members = 1 << torch.arange(count, device=device)
    return (torch.arange(1, 1 << count, device=device)[:, None] // members % 2).to(dtype)


def simplex_minimum(quadratic: Tensor, linear: Tensor) -> Tensor:
    """The w ≥ 0 with Σw = 1 that minimises wᵀAw + 2b·w: the best of the solutions on each face."""
    inside = _subsets(linear.shape[1], linear.dtype, linear.device)
    scale = quadratic.diagonal(dim1=1, dim2=2).mean(1)[:, None]
    # Adding a constant to A changes nothing on the simplex, and makes it well conditioned.
    quadratic, linear = quadratic / scale[..., None] + 1, (linear - linear.mean(1, keepdim=True)) / scale
    systems = quadratic[:, None] * inside[:, None] * inside[..., None] + torch.diag_embed(1 - inside)
    sides = torch.stack(torch.broadcast_tensors(inside, linear[:, None] * inside), -1)
    even, tilt = torch.linalg.solve_ex(systems, sides).result.unbind(-1)
    w = even * (1 + tilt.sum(-1, keepdim=True)) / even.sum(-1, keepdim=True) - tilt
    # Clipping makes every candidate feasible, and leaves the true minimum as it is.
    w = torch.where(inside.sum(1, keepdim=True) == 1, inside, w.clamp_min(0))
    w = w / w.sum(-1, keepdim=True)
    value = ((w @ quadratic + 2 * linear[:, None]) * w).sum(-1).nan_to_num(torch.inf)
    return w.gather(1, value.argmin(1)[:, None, None].expand(-1, 1, w.shape[2])).squeeze(1)


def _weights(removed: list[Tensor], stein: Tensor, unit: Tensor) -> Tensor:
    """Works on the differences between the results, since float32 loses them in the results' own products."""
    stack = torch.stack([each.detach().flatten(1) for each in removed], 1) / unit[..., None]
    stack = torch.view_as_real(stack).flatten(2) if stack.is_complex() else stack
    mean = stack.mean(1, keepdim=True)
    spread = (stack - mean).unbind(1)
    gram = torch.stack([torch.stack([(u * v).sum(1) for v in spread], 1) for u in spread], 1)
    linear = torch.stack([(u * mean[:, 0]).sum(1) for u in spread], 1)
    ridge = _RIDGE * torch.eye(len(removed), dtype=unit.dtype, device=unit.device)
    return simplex_minimum(gram + ridge, linear - stack.shape[2] * stein)


@dataclass(frozen=True)
class Ensemble:
    members: list[Shrinker]

    is_fixed = True

    @property
    def order(self) -> list[int]:
        """The longest wavelet comes first: its finest band holds the least signal, so it estimates σ."""
        lengths = [len(member.transform.filters[0]) for member in self.members]
        first = lengths.index(max(lengths))
        return [first, *(index for index in range(len(lengths)) if index != first)]

    @property
    def transform(self) -> Transform:
        return self.members[self.order[0]].transform

    def __call__(self, x: Tensor, given: Given, report: bool) -> tuple[Tensor, Report]:
        results, figures, order = {}, {}, self.order
        for index in order:
            member = self.members[index]
            bands, evidence = member.analyse(x, given)
            if index == order[0]:
                sigma = measured = member.sigma(evidence, given)
                figures["sigma"] = overall_sigma(member.transform, sigma)
                unit = _formulas.divisor(figures["sigma"]).detach()[:, None]
                if report:
                    figures["level_sigma"] = evidence.by_level(member.transform.level).detach()
            else:
                sigma = carry_sigma(measured, self.transform, member.transform)
            problem = member.problem(evidence.bands, sigma, given)
            ratio, a = member.selector._select(problem)
            z, counts = _bins.centres(problem.is_complex, a.dtype, a.device), problem.counts()
            slopes = _formulas.divergence(member.rule, z, ratio[..., None], a[..., None], SELECTOR.bandwidth)
            stein = covariance(
                member.transform, sigma.detach() / unit, (slopes * counts).sum(2) / counts.sum(2)
            )
            details = remove(member.rule, bands, ratio * sigma, a)
            del bands, evidence, problem
            results[index] = member.transform.inverse(details), stein

        each = [results[index][0] for index in range(len(order))]
        stein = torch.stack([results[index][1] for index in range(len(order))], 1)
        weights = _weights(each, stein, unit)
        columns = weights[(..., *[None] * (x.ndim - 1))].unbind(1)
        removed = torch.stack([w * part for w, part in zip(columns, each, strict=True)]).sum(0)
        if not report:
            return removed, {}
        blended = risk(removed, figures["sigma"], (weights * stein * unit.square()).sum(1)).detach()
        return removed, figures | {"weights": weights, "risk": blended}
