"""Decisions on how σ changes from level to level: whether the noise is coloured, and how strong white is.

A level's *figure* is the σ that its coefficients show, and a *step* is the ratio of a figure to that of the
next finer level. Filtered noise rises by ever smaller steps to a *plateau*, where the figures stay equal. A
*knee* is where the steps have shrunk, but not ended. Signal goes on rising, rises faster, or falls again.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.constants import constant
from .._core.formulas import above_zero, either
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
"""Colour is clear if so many levels show the same. An EEG has one flat step or two, and then rises again."""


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
    """What was judged about each row's colour. Each field is (rows,)."""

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
    """0 to count - 1, on the device of `like`."""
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
    """Whether `_OCTAVES` levels in a row show the same, from the figures' logarithms and their variances."""
    if logs.shape[1] < _OCTAVES:
        return torch.zeros_like(logs[:, 0], dtype=torch.bool)
    reach = plateau.latest_start + _OCTAVES - 1
    logs, variances = (each[:, :reach].unfold(1, _OCTAVES, 1) for each in (logs, variances))
    chance = (variances + variances[..., :1]).sqrt()
    is_flat = torch.sub(logs - logs[..., :1], chance, alpha=plateau.leeway) < math.log(plateau.most)
    return (is_flat & (variances < math.inf)).all(2).any(1)


class _Steps(NamedTuple):
    """From each level to the next coarser one: (rows, levels - 1)."""

    size: Tensor
    """The logarithm of the ratio of their figures."""
    error: Tensor
    """Its standard error."""


def _first_level(marks: Tensor, start: int, exists: Tensor) -> Tensor:
    """The first marked level, or the number of levels if there is none.

    `marks` begin at the level `start`. Each needs the levels up to its place among the last ones to exist.
    """
    count = exists.shape[1]
    numbers = _numbers(count + 1, marks)
    is_valid = marks & exists[:, count - marks.shape[1] :]
    return torch.where(is_valid, numbers[start : start + marks.shape[1]], numbers[count]).amin(1)


def _end_of_rise(steps: _Steps, exists: Tensor, is_1d: bool) -> Tensor:
    """Where noise without a plateau ends: at a knee, or where the steps grow again because signal begins."""
    knee = _first_level(_has_shrunk(steps.size), 1, exists)
    if steps.size.shape[1] < 2:
        return knee
    steepens = torch.sub(steps.size.diff(dim=1), steps.error[:, 1:], alpha=2) > math.log(_FLAT)
    if not is_1d:  # a picture's own detail may rise faster and faster too, but not so gently
        steepens = steepens & (steps.size[:, :-1] < math.log(_GENTLE))
    return torch.minimum(knee, _first_level(steepens, 1, exists))


def find(survey: ByBand) -> Colour:
    """Judge whether each row's figures are those of coloured noise. It needs at least two levels."""
    figures = survey.figures.detach()[:, :MOST_LEVELS]
    errors = survey.errors[:, :MOST_LEVELS]
    count = figures.shape[1]
    is_1d = figures.shape[2] == 1
    diagonal = figures[..., -1]
    exists = errors < math.inf
    logs = above_zero(survey.figures.detach()[..., -1]).log()
    variances = survey.errors.square()
    steps = _Steps(logs[:, :count].diff(dim=1), (variances[:, : count - 1] + variances[:, 1:count]).sqrt())

    # From which level on would the noise be most of the signal? It must end before that.
    is_most = _explained(figures, survey.spread) > _SHARE
    too_much = _first_level(is_most, 0, exists)
    is_steep = steps.size[:, 0] > math.log(_STEEP)
    if not is_1d and count > 2:  # a dim micrograph may be nearly all noise, of a fine grain
        is_fine_grain = (steps.size[:, 0] < math.log(_GRAIN[0])) & (steps.size[:, 1] < math.log(_GRAIN[1]))
        too_much = torch.where(is_steep & is_fine_grain, count, too_much)

    plateau = _first_level(torch.sub(steps.size, steps.error, alpha=0.6) < math.log(_FLAT), 1, exists)
    last = torch.where(plateau < too_much, plateau, _end_of_rise(steps, exists, is_1d))

    top, beyond = _top_and_beyond(diagonal, errors, _numbers(count, figures) <= last[:, None])
    at_last = diagonal.gather(1, last.clamp_max(count - 1)[:, None])[:, 0]
    stays_up = beyond.minimum(at_last) > _DIP * top
    rises = steps.size[:, 0] > (3 * steps.error[:, 0]).clamp_min(math.log(_RISE))
    is_likely = rises & (last < too_much) & stays_up
    if not is_1d:
        return Colour(rises, is_likely, is_likely, last, last == plateau)

    # In 1-D, speech and an EEG rise in much the same way, so more is asked.
    stays_above_finest = diagonal[:, 1:3].amin(1) > _RISE * diagonal[:, 0]
    is_likely = is_likely & (survey.is_steady | is_steep) & stays_above_finest
    is_flat = either(
        is_steep,
        _has_flat_octaves(logs, variances, _BEHIND_A_FILTER),
        _has_flat_octaves(logs, variances, _OTHERWISE),
    )
    is_clear = is_likely & is_flat & ~is_most[:, :_OCTAVES].any(1)
    return Colour(rises, is_likely, is_clear, last, last == plateau)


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
    if count > _OCTAVES:  # so many equal figures are noise, whose slow part a high-pass filter has taken
        finest = figures[:, :_OCTAVES]
        is_uneven = finest.amax(1, keepdim=True) >= _HIGH_PASSED * finest.amin(1, keepdim=True)
        is_lower = is_lower & (is_uneven | (_numbers(count, plain) < _OCTAVES))
    sigma = torch.where(is_lower, figures, plain).amin(1, keepdim=True)
    return sigma, (sigma < plain)[:, 0] & (sigma[:, 0] * _RAISED < figures[:, 0])
