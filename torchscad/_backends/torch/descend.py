"""Scan the smoothed SURE on a grid, then descend from its best point."""

import math

import torch
from torch import Tensor

from ..._core import scan
from ..._core.modes import concrete
from ..._core.precision import matmul
from ..._core.scan import BINS, GRID, KNEE, Search
from ...rules import SmoothSCAD
from . import surface


def smooth_scad_terms(lam: Tensor, a: Tensor, bandwidth: float) -> Tensor:
    """`scan.terms` for smooth SCAD with λ > 0, in a fifth of the passes."""
    z = scan.centres(lam.dtype, lam.device)
    lam, span = torch.broadcast_tensors(lam[..., None], a[..., None] - 1)
    scale = math.sqrt(0.5) / bandwidth
    reach = 6 * bandwidth
    above = z - lam
    angle = (above * (math.pi / (span * lam))).clamp_(0, math.pi)
    step = above.mul_(scale).erf_()
    near = 1 + int((BINS - 1) * reach / (reach + KNEE))  # further out, the step's mirror image has no effect
    step[..., -near:] += (z[-near:] + lam).mul_(scale).erfc_()
    h = angle.cos().add_(1).mul_(lam / 2)
    torch.minimum(h, z, out=h)
    return step.addcmul_(h, h).addcmul_(angle.sin_(), math.pi / span)


def _loss(counts: Tensor, search: Search, lam: Tensor, a: Tensor, baseline: Tensor | float) -> Tensor:
    if type(search.rule) is SmoothSCAD and search.parts == 1 and concrete(counts, lam, a):
        terms = smooth_scad_terms(lam, a, search.bandwidth)
    else:
        terms = scan.terms(search.rule, lam, a, search.bandwidth, search.parts)
    return ((terms - baseline) * counts).sum(-1) + search.penalty(a)


def _scan_each(counts: Tensor, search: Search) -> Tensor:
    """The loss on the grid, where each row has a grid of its own."""
    is_fixed = search.a_min is search.a_max
    places = torch.arange(1 if is_fixed else GRID[1], dtype=counts.dtype, device=counts.device)
    shapes = search.a(places[:, None, None])
    lams = [search.lam(torch.full_like(counts[..., 0], place)) for place in range(GRID[0])]
    losses = torch.stack([_loss(counts, search, lam, shapes, 0.0) + scan.TIE * lam for lam in lams])
    return losses.flatten(2).expand(*GRID, -1).flatten(0, 1).T


def descend(counts: Tensor, search: Search) -> tuple[Tensor, Tensor]:
    baseline: Tensor | float = 0.0
    if search.is_common:
        losses, baseline, penalties = scan.table(search, counts)
        loss = matmul(counts.flatten(0, 1), losses).add_(penalties)
    else:
        loss = _scan_each(counts, search)
    least, places = surface.descend(loss, GRID, search.steps)
    places = places.unflatten(2, counts.shape[:2])
    lam = search.lam(places[0]).unbind()
    a = search.a(places[1]).unbind()
    # The interpolant can mislead, so the loss itself has the last word.
    lower = _loss(counts, search, lam[1], a[1], baseline) <= least.view(counts.shape[:2])
    return torch.where(lower, lam[1], lam[0]), torch.where(lower, a[1], a[0])
