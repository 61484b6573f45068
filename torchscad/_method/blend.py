"""The members' results, blended with the weights that minimise SURE."""

import torch
from torch import Tensor

from .._backends.interface import Backend
from .formulas import divisor
from .types import Estimate, Maps, Plan

RIDGE = 4.0
"""Pulls the weights towards equal ones, in units of σ²."""


def blend(
    plan: Plan, results: list[Estimate], handicaps: Tensor, unit: Tensor, maps: Maps, backend: Backend
) -> Estimate:
    """The members' Stein terms are in units of `unit`², as are the `handicaps` that they must win by."""
    removed = torch.stack([each.removed for each in results if each.removed is not None], 1)
    stein = torch.stack([each.stein.sum(2) for each in results if each.stein is not None], 2)
    flat = plan.held(removed.flatten(2))
    samples: Tensor | int = flat.shape[2]
    if maps.weight is not None:
        flat, samples = flat * maps.weight.flatten(1)[:, None].sqrt(), maps.weight.flatten(1).sum(1, True)
    if flat.is_complex():
        flat, samples = torch.view_as_real(flat).flatten(2), 2 * samples
    weights = backend.blend(flat, stein[:, 0] * samples - handicaps / 2, divisor(unit))
    parts, columns = removed.unbind(1), weights[(..., *[None] * (removed.ndim - 2))].unbind(1)
    blended = parts[0] * columns[0]
    for part, weight in zip(parts[1:], columns[1:], strict=True):
        blended = torch.addcmul(blended, part, weight)
    if plan.purpose == "denoise":
        return Estimate(removed=blended)
    return Estimate(removed=blended, stein=weights * stein[:, -1] * unit.square(), weights=weights)
