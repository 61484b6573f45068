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
    gains = None if shrinkage.gain is None else shrinkage.gain.details

    def cut(group: Group) -> Tensor:
        d = group.take(details)
        lam = group.pick(shrinkage.lam, d)
        a = group.pick(shrinkage.a, d)
        lam = lam if gains is None else lam * group.take(gains).sqrt()
        return rule.shrink(shrinkage.rule, d, lam, a, False)

    first = grouped(details)[0]
    small = () if first.numbers is None else cut(first).split(bands.grid.sizes[: first.stop], 1)

    def band(k: int) -> Tensor:
        return small[k].view(details[k].shape) if k < len(small) else cut(Group(k, k + 1))

    return band


def slopes(bands: Bands, shrinkage: Shrinkage, weight: Bands | None, width: Tensor | None) -> Tensor:
    observed = bands.observed
    gains, weights = (None if each is None else each.observed for each in (shrinkage.gain, weight))
    totals, masses = [], []
    for group in grouped(observed):
        d = group.take(observed)
        lam = group.pick(shrinkage.lam, d)
        a = group.pick(shrinkage.a, d)
        own = None if weights is None else group.take(weights)
        if gains is not None:
            gain = group.take(gains)
            d = d * gain.rsqrt()
            own = gain if own is None else own * gain
        smoothing = None if width is None else group.pick(width, d)
        slope = formulas.divergence(shrinkage.rule, d, lam, a, smoothing, bands.parts)
        sizes = [band.shape[1:].numel() for band in observed[group.first : group.stop]]
        totals += [each.sum(1) for each in (slope if own is None else slope * own).flatten(1).split(sizes, 1)]
        if own is None:
            masses += [torch.full_like(totals[-1], size) for size in sizes]
        else:
            masses += [each.sum(1) for each in own.flatten(1).split(sizes, 1)]
    return torch.stack(totals, 1) / formulas.divisor(torch.stack(masses, 1))
