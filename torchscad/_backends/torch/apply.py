"""The rule and its slope, band by band."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._core import formulas
from ..._core.types import Bands, Shrinkage
from . import rule
from .groups import Group, grouped


def cutter(bands: Bands, shrinkage: Shrinkage) -> Callable[[int], Tensor]:
    """A function from a band's number to what the rule takes off it."""
    details = bands.details
    relative_variances = None if shrinkage.relative_variance is None else shrinkage.relative_variance.details

    def cut(group: Group) -> Tensor:
        d = group.take(details)
        lam = group.pick(shrinkage.lam, d)
        a = group.pick(shrinkage.a, d)
        lam = lam if relative_variances is None else lam * group.take(relative_variances).sqrt()
        return rule.shrink(shrinkage.rule, d, lam, a, False)

    first = grouped(details)[0]
    small = () if first.numbers is None else cut(first).split(bands.grid.sizes[: first.stop], 1)

    def band(k: int) -> Tensor:
        return small[k].view(details[k].shape) if k < len(small) else cut(Group(k, k + 1))

    return band


def slopes(bands: Bands, shrinkage: Shrinkage, weight: Bands | None, width: Tensor | None) -> Tensor:
    """Where the noise is uneven, a coefficient is scaled to the mean noise, and counts by its variance."""
    observed = bands.observed
    relative_variances, weights = (
        None if each is None else each.observed for each in (shrinkage.relative_variance, weight)
    )
    totals, masses = [], []
    for group in grouped(observed):
        d = group.take(observed)
        lam = group.pick(shrinkage.lam, d)
        a = group.pick(shrinkage.a, d)
        group_weight = None if weights is None else group.take(weights)
        if relative_variances is not None:
            relative_variance = group.take(relative_variances)
            d = d * relative_variance.rsqrt()
            group_weight = relative_variance if group_weight is None else group_weight * relative_variance
        smoothing = None if width is None else group.pick(width, d)
        slope = formulas.divergence(shrinkage.rule, d, lam, a, smoothing, bands.parts)
        sizes = [band.shape[1:].numel() for band in observed[group.first : group.stop]]
        totals += [
            each.sum(1)
            for each in (slope if group_weight is None else slope * group_weight).flatten(1).split(sizes, 1)
        ]
        if group_weight is None:
            masses += [torch.full_like(totals[-1], size) for size in sizes]
        else:
            masses += [each.sum(1) for each in group_weight.flatten(1).split(sizes, 1)]
    return torch.stack(totals, 1) / formulas.divisor(torch.stack(masses, 1))
