"""Telling coloured noise from signal, by how the figure changes from level to level.

Filtered noise rises by ever smaller steps to a plateau. Signal goes on rising, rises faster, or falls again.
"""

import math

import torch
from torch import Tensor

from .._core.constants import constant
from .._core.formulas import column, divisor, root, weighted_mean
from .._core.transform import Transform
from ._levels import errors

WHITE, COLOURED, UNCLEAR = 0, 1, 2

_RISE = 1.12
"""Up to this step from level 1 to level 2, and three standard errors, the noise is white."""
_STEEP = 3.0
"""A first step above this is a filter's, whatever else is seen."""
_FLAT = 1.35
"""A step below this is on the plateau. One that is this many times the step before is signal."""
_KNEE = 0.45
"""Without a plateau, a step that has shrunk to this power of the largest is near one."""
_BEYOND_KNEE = 1.2
"""How much more the levels beyond a knee get."""
_DIP = 0.6
"""If a coarser level shows less than this share of the plateau, that was a bump of signal."""
_SHARE = 0.6
"""The most of a signal's variance that may be called noise."""


def spread_of(x: Tensor, weight: Tensor | None) -> Tensor:
    """The standard deviation of each signal."""
    unit = x.detach().flatten(1).abs().amax(1).clamp_min(1e-30)
    scaled = x / column(unit, x)
    return divisor(
        unit * root(weighted_mean((scaled - column(weighted_mean(scaled, weight), x)).square(), weight))
    )


def _explained(own: Transform, by_level: Tensor, spread: Tensor) -> Tensor:
    """For each level: the share of the variance that would be noise, if the plateau began there."""
    beyond = [2.0 ** (-j * len(own.shape)) for j in range(1, own.level + 1)]
    variance = (by_level / spread[:, None, None]).square().mean(2)
    weighted = variance * constant(tuple(beyond), variance.dtype, variance.device)
    return torch.add(weighted, weighted.cumsum(1), alpha=own.per_level)


def decide(own: Transform, figures: Tensor, steady: Tensor | None, spread: Tensor) -> tuple[Tensor, Tensor]:
    """σ by band if the noise is coloured, and whether it is: `WHITE`, `COLOURED` or `UNCLEAR`."""
    by_level = figures.unflatten(1, (own.level, own.per_level)).flip(1)
    diagonal, levels = by_level[..., -1], torch.arange(own.level, device=figures.device)
    steps, each = diagonal.clamp_min(1e-30).log().diff(dim=1), errors(own)[:: -own.per_level]
    chance = [math.sqrt(each[j] ** 2 + each[j + 1] ** 2) for j in range(own.level - 1)]

    def flat_within(multiple: float) -> Tensor:
        return constant(
            tuple([math.log(_FLAT) + multiple * one for one in chance]), steps.dtype, steps.device
        )

    def first(marks: Tensor, level: int) -> Tensor:
        """The first marked level, if the marks start at `level`."""
        return torch.where(marks, levels[level : level + marks.shape[1]], own.level).amin(1)

    plateau = first(steps < flat_within(0.6), 1)
    end = first(steps < _KNEE * steps.cummax(1).values, 1)
    if own.level > 2:
        end = torch.minimum(end, first(steps.diff(dim=1) > flat_within(2)[1:], 1))
    too_much, is_steep = first(_explained(own, by_level, spread) > _SHARE, 0), steps[:, 0] > math.log(_STEEP)
    if steady is None:  # a dim micrograph may be nearly all noise
        too_much = torch.where(is_steep, own.level, too_much)
    last = torch.where(plateau < too_much, plateau, end)

    within = levels <= last[:, None]
    top, beyond = (diagonal * within).amax(1), torch.where(within, math.inf, diagonal).amin(1)
    rises = steps[:, 0] > max(math.log(_RISE), 3 * chance[0])
    coloured = rises & (last < too_much) & (beyond > _DIP * top)
    if steady is not None:
        coloured = coloured & (steady | is_steep) & (diagonal[:, 1:3].amin(1) > _RISE * diagonal[:, 0])
    top = torch.where(last == plateau, top, beyond.clamp(top, top * _BEYOND_KNEE))[:, None, None]
    sigma = torch.where(within[..., None], torch.minimum(by_level, top), top)
    return sigma.flip(1).flatten(1), torch.where(coloured, COLOURED, rises * UNCLEAR)
