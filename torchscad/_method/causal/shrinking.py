"""Shrinkage of the one-sided Haar transform (Renaud, Starck and Murtagh, 2005).

Each candidate shrinks the levels up to one of them at one λ. They are weighed by their recent SURE.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ..._core.backend import Backend
from ..._core.constants import constant
from ...rules import SmoothSCAD
from .sigma import BLOCK, delayed

RULE = SmoothSCAD()
_LAMS, _A = (1.0, 2.0, 3.0), 3.5
"""λ is in units of a level's noise."""
_GROUP = 4
"""The weights are brought up to date after so many samples."""
_DECAY, MEMORY = 64, 256
"""A sample's SURE fades by 1/e over the first number of samples, and is forgotten after the second."""
_TEMPERATURE = 5.0
"""A candidate whose summed SURE is higher by so many σ² gets 1/e of the weight."""
_WORST = 50.0
"""In σ². One sample's SURE counts for no more, so that one jump does not rule a candidate out."""
_LEAST_SIGMA = 1e-30
"""Less is no noise. Dividing by it twice, as a gradient does, could overflow."""


def _slope_of_removal(size: Tensor, lam: Tensor) -> Tensor:
    """1 - ρ' of smooth SCAD."""
    angle = ((size - lam) * (math.pi / (_A - 1) / lam)).clamp(0, math.pi)
    return torch.add(size <= lam, angle.sin(), alpha=-math.pi / 2 / (_A - 1))


def _faded_sum(scores: Tensor) -> Tensor:
    """For each group, that of the groups before it. Each step doubles how far the sum reaches."""
    groups = scores.shape[-1]
    total = functional.pad(scores, (1, -1))
    lag = 1
    while lag < min(groups, MEMORY // _GROUP):
        total = total.add(functional.pad(total, (lag, -lag)), alpha=math.exp(-lag * _GROUP / _DECAY))
        lag *= 2
    return total


def removed(x: Tensor, start: Tensor, sigma: Tensor, level: int, backend: Backend) -> Tensor:
    """What is taken off each sample. `sigma` is (rows, blocks), or (rows, 1)."""
    sigma = sigma.expand(-1, x.shape[1] // BLOCK).repeat_interleave(BLOCK, 1)
    has_noise = ~(sigma <= _LEAST_SIGMA)
    unit = torch.where(has_noise, sigma, 1)
    lam = constant(_LAMS, x.dtype, x.device)[:, None, None]
    a = constant((_A,), x.dtype, x.device)

    smooth = x
    taken = slope = x.new_zeros(())
    candidates, scores = [], []
    for j in range(1, level + 1):
        detail = (smooth - delayed(smooth, 1 << (j - 1))) / 2
        smooth = smooth - detail
        noise = 2 ** (-j / 2)
        untouched = unit * (2 * _A * _LAMS[-1] * noise)  # the rule takes nothing off anything larger
        d = detail.clamp(-untouched, untouched) / (unit * noise)
        taken = taken.add(d - backend.shrink(RULE, d, lam, a), alpha=noise)
        slope = slope.add(_slope_of_removal(d.abs(), lam), alpha=2.0**-j)
        # SURE, less that of leaving the sample alone.
        score = taken.square().sub(slope, alpha=2).clamp_max(_WORST)
        candidates.append(taken.unflatten(2, (-1, _GROUP)))
        scores.append(functional.avg_pool1d(score, _GROUP))

    places = start + _GROUP * torch.arange(scores[0].shape[2], device=x.device)
    counts = has_noise[:, ::_GROUP] & (places >= 0)
    summed = _faded_sum(torch.cat(scores) * counts) * (-_GROUP / _TEMPERATURE)
    weights = functional.pad(summed, (0, 0, 0, 0, 1, 0)).softmax(0)[1:, ..., None].chunk(level)
    blend = weights[0] * candidates[0]
    for weight, candidate in zip(weights[1:], candidates[1:], strict=True):
        blend = torch.addcmul(blend, weight, candidate)
    return blend.sum(0).flatten(1) * (unit * has_noise)
