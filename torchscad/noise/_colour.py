"""Decisions on how σ changes from level to level: whether the noise is coloured, and how strong white is.

Filtered noise rises by ever smaller steps to a plateau. Signal goes on rising, rises faster, or falls again.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.constants import constant
from .._core.formulas import above_zero
from .._core.survey import ByBand

MOST_LEVELS = 6
"""Coarser ones are nearly all signal, so they can only rule colour out."""
_RISE = 1.12
"""Up to this step from level 1 to level 2, and three standard errors, the noise is white."""
_STEEP = 3.0
"""A first step above this is a filter's, whatever else is seen."""
_GENTLE = 1.75
"""A step of a micrograph's noise that has no plateau. Those of a rough surface are larger."""
_GRAIN = (8.0, 2.0)
"""In a picture, two first steps below these belong to a grain of about one pixel, not to a texture."""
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
_OCTAVES = 4
"""Colour is clear if so many levels are level. An EEG has one flat step or two, and then rises again."""


class _Plateau(NamedTuple):
    """What makes levels a plateau."""

    latest_start: int
    """The coarsest level at which it may begin."""
    most: float
    """The others stay under this times the first."""
    leeway: float
    """Standard errors on top of that. If negative, chance counts against the plateau."""


_BEHIND_A_FILTER = _Plateau(4, 1.3, 0.25)
"""After a steep first step, which no natural signal makes by itself."""
_OTHERWISE = _Plateau(3, 1.3, -0.5)
_HIGH_PASSED = 1.3
"""Under white noise, the four finest levels lie within this factor. No resonance is so broad."""
_RAISED = 1.15
"""The plain median of the finest band stands, unless signal has raised it by more than this."""


class Colour(NamedTuple):
    """Each is (rows,)."""

    rises: Tensor
    """Whether level 2 shows more than level 1, so that something is not white."""
    is_likely: Tensor
    """Whether the figures are those of coloured noise, if the signal is not dense."""
    is_clear: Tensor
    """Whether dense signal would not give them."""
    last: Tensor
    """The coarsest level whose own figure is noise, counting from 0."""
    is_plateau: Tensor
    """Whether the rise has ended there."""


def _numbers(count: int, like: Tensor) -> Tensor:
    return constant(tuple(range(count)), torch.int64, like.device)


def _explained(figures: Tensor, spread: Tensor) -> Tensor:
    """For each level: the share of the variance that would be noise, if the plateau began there."""
    levels, width = figures.shape[1:]
    beyond = constant(
        tuple([(width + 1.0) ** -j for j in range(1, levels + 1)]), figures.dtype, figures.device
    )
    weighted = (figures / spread[:, None, None]).square().mean(2) * beyond
    return torch.add(weighted, weighted.cumsum(1), alpha=width)


def _has_shrunk(steps: Tensor) -> Tensor:
    """Whether each step is small beside the largest so far. ONNX has no `cummax`."""
    is_smaller = steps[..., None] < _KNEE * steps[:, None]
    return is_smaller.tril().any(2)


def _has_flat_octaves(logs: Tensor, variances: Tensor, plateau: _Plateau) -> Tensor:
    """From the logarithm of each level's figure, and the square of its error."""
    if logs.shape[1] < _OCTAVES:
        return torch.zeros_like(logs[:, 0], dtype=torch.bool)
    reach = plateau.latest_start + _OCTAVES - 1
    logs, variances = (each[:, :reach].unfold(1, _OCTAVES, 1) for each in (logs, variances))
    chance = (variances + variances[..., :1]).sqrt()
    is_flat = torch.sub(logs - logs[..., :1], chance, alpha=plateau.leeway) < math.log(plateau.most)
    return (is_flat & (variances < math.inf)).all(2).any(1)


def find(survey: ByBand) -> Colour:
    """For at least two levels."""
    figures = survey.figures.detach()[:, :MOST_LEVELS]
    errors = survey.errors[:, :MOST_LEVELS]
    count = figures.shape[1]
    is_line = figures.shape[2] == 1
    diagonal = figures[..., -1]
    numbers = _numbers(count + 1, figures)
    exists = errors < math.inf
    levels, never = numbers[:count], numbers[count]
    logs = above_zero(survey.figures.detach()[..., -1]).log()
    variances = survey.errors.square()
    steps = logs[:, :count].diff(dim=1)
    chance = (variances[:, : count - 1] + variances[:, 1:count]).sqrt()

    def first(marks: Tensor, start: int, needs: int) -> Tensor:
        """The first marked level, if the marks are for those from `start` and rest on those from `needs`."""
        return torch.where(marks & exists[:, needs:], levels[start : start + marks.shape[1]], never).amin(1)

    plateau = first(torch.sub(steps, chance, alpha=0.6) < math.log(_FLAT), 1, 1)
    end = first(_has_shrunk(steps), 1, 1)
    if count > 2:
        steepens = torch.sub(steps.diff(dim=1), chance[:, 1:], alpha=2) > math.log(_FLAT)
        if not is_line:  # a picture's own detail may rise faster and faster too, but not so gently
            steepens = steepens & (steps[:, :-1] < math.log(_GENTLE))
        end = torch.minimum(end, first(steepens, 1, 2))
    is_most = _explained(figures, survey.spread) > _SHARE
    too_much = first(is_most, 0, 0)
    is_steep = steps[:, 0] > math.log(_STEEP)
    if not is_line and count > 2:  # a dim micrograph may be nearly all noise, of a fine grain
        is_fine_grain = (steps[:, 0] < math.log(_GRAIN[0])) & (steps[:, 1] < math.log(_GRAIN[1]))
        too_much = torch.where(is_steep & is_fine_grain, never, too_much)
    last = torch.where(plateau < too_much, plateau, end)

    top, beyond = _top_and_beyond(diagonal, errors, levels <= last[:, None])
    rises = steps[:, 0] > (3 * chance[:, 0]).clamp_min(math.log(_RISE))
    at_last = diagonal.gather(1, last.clamp_max(count - 1)[:, None])[:, 0]
    is_likely = rises & (last < too_much) & (beyond.minimum(at_last) > _DIP * top)
    if not is_line:
        return Colour(rises, is_likely, is_likely, last, last == plateau)
    is_likely = (
        is_likely & (survey.is_steady | is_steep) & (diagonal[:, 1:3].amin(1) > _RISE * diagonal[:, 0])
    )
    is_flat = torch.where(
        is_steep,
        _has_flat_octaves(logs, variances, _BEHIND_A_FILTER),
        _has_flat_octaves(logs, variances, _OTHERWISE),
    )
    return Colour(
        rises, is_likely, is_likely & is_flat & ~is_most[:, :_OCTAVES].any(1), last, last == plateau
    )


def _top_and_beyond(diagonal: Tensor, errors: Tensor, within: Tensor) -> tuple[Tensor, Tensor]:
    """The largest figure of the levels `within` the noise, and the least of the others."""
    return (diagonal * within).amax(1), torch.where(within | (errors == math.inf), math.inf, diagonal).amin(1)


def of_group(colour: Colour, channels: int) -> Colour:
    """One finding for each group of channels: what most of them show, ending where the first one does."""

    def most(marks: Tensor) -> Tensor:
        return (2 * marks.view(-1, channels).sum(1) > channels).repeat_interleave(channels)

    last = torch.where(colour.is_likely, colour.last, MOST_LEVELS).view(-1, channels).amin(1)
    found = most(colour.rises), most(colour.is_likely), most(colour.is_clear)
    return Colour(*found, last.repeat_interleave(channels), most(colour.is_plateau))


def coloured_sigma(survey: ByBand, colour: Colour) -> Tensor:
    """(rows, bands) from coarse to fine: each band's figure up to the last level, and the plateau beyond."""
    figures = survey.figures[:, :MOST_LEVELS]
    errors = survey.errors[:, :MOST_LEVELS]
    within = _numbers(figures.shape[1], figures) <= colour.last[:, None]
    top, beyond = _top_and_beyond(figures[..., -1], errors, within)
    top = torch.where(colour.is_plateau, top, beyond.clamp(top, top * _BEYOND_KNEE))[:, None, None]
    return torch.where(within[..., None], torch.minimum(figures, top), top).flip(1).flatten(1)


def white_sigma(survey: ByBand, plain: Tensor) -> tuple[Tensor, Tensor]:
    """White noise shows alike in all levels, so it is at most the lowest figure, allowing for chance.

    `plain` is the (rows, 1) σ of the white model. Also gives whether a coarser level undercut the finest.
    """
    count = survey.errors.shape[1] if survey.figures.shape[2] == 1 else 1  # in more axes, the finest alone
    figures = survey.figures[:, :count, -1]
    most = figures * survey.ceilings[:, :count].clamp_min(_RAISED)
    is_lower = (most < plain) & (figures > 0) & ~survey.is_rounded[:, None]
    if count > _OCTAVES:  # so many level octaves are noise, whose slow part a high-pass filter has taken
        finest = figures[:, :_OCTAVES]
        is_uneven = finest.amax(1, keepdim=True) >= _HIGH_PASSED * finest.amin(1, keepdim=True)
        is_lower = is_lower & (is_uneven | (_numbers(count, plain) < _OCTAVES))
    sigma = torch.where(is_lower, figures, plain).amin(1, keepdim=True)
    return sigma, (sigma < plain)[:, 0] & (sigma[:, 0] * _RAISED < figures[:, 0])
