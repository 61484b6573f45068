"""Decisions on how σ changes with the signal's height, and along the signal.

Each finding comes with its strength: above 1, it is clearly more than chance.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import sampling
from .._core.constants import cached_tensors_if_small
from .._core.survey import ByHeight, ByPlace

FEWEST_BLOCKS = 4
"""A shorter signal cannot show that its noise varies."""
FEWEST_SAMPLES = 256
"""Nor can one with fewer show that its noise grows with its height."""
_CLEAR = 12.0
"""The fall in χ² that shows shot noise. Chance gives that, with a rising line, once in 3000 signals."""
_WIDEST = 1e3
"""No sample gets more than this many times the variance of the brightest group."""
_TINY = 1e-30
"""Keeps a quotient finite where nothing was measured."""


class Line(NamedTuple):
    """variance = base + slope · (height - pivot), in the groups' unit. Each is (rows, 1)."""

    pivot: Tensor
    base: Tensor
    slope: Tensor
    moment: Tensor
    """The heights' weighted sum of squares about the pivot."""

    @property
    def doubt(self) -> Tensor:
        """The variance of the slope."""
        return 0.25 / self.moment

    def at(self, height: Tensor) -> Tensor:
        """The variance at these heights."""
        return torch.addcmul(self.base, self.slope, height - self.pivot)


def fit_line(
    groups: ByHeight, through: tuple[Tensor, Tensor] | None = None, slope: Tensor | None = None
) -> Line:
    """The variance as a straight line in the height, by least squares. A point or the slope may be given."""
    points = torch.stack([groups.height, groups.variance])

    def weighed_by(fitted: Tensor) -> Line:
        """A variance's error is proportional to its true value, which lies between fit and measurement."""
        weight = groups.precision / (fitted + groups.variance).square()
        if through is None:
            centre = (weight * points).sum(2, keepdim=True) / (weight.sum(1, keepdim=True) + _TINY)
        else:
            centre = torch.stack(through)
        offsets = points - centre
        moment, together = (weight * offsets[0] * offsets).sum(2, keepdim=True).unbind()
        moment = moment + 1e-12
        return Line(centre[0], centre[1], together / moment if slope is None else slope, moment)

    return weighed_by(weighed_by(groups.variance).at(groups.height).clamp_min(0))


def shot_strength(groups: ByHeight, line: Line) -> Tensor:
    """How clear shot noise is. The line must rise, and explain most of what one variance does not."""
    errors = torch.stack([groups.variance, groups.variance / line.at(groups.height).clamp_min(1e-6)]).log()
    weighted = groups.precision * errors
    # χ² of the logarithms, at the best common factor.
    misfits = (weighted * errors).sum(2) - weighted.sum(2).square() / (groups.precision.sum(1) + _TINY)
    gained = misfits[0] - misfits[1]
    return torch.where((line.slope[:, 0] > 0) & (gained > misfits[1]), gained / _CLEAR, 0).detach()


def sigma_at(heights: Tensor, groups: ByHeight, line: Line) -> Tensor:
    """σ for samples of these heights, by the line. It is not trusted far beyond what the groups show."""
    most = groups.variance.amax(1, keepdim=True)
    least = torch.where(groups.precision > 0, groups.variance, most).amin(1, keepdim=True)
    variance = line.at((heights.flatten(1) / groups.unit).clamp(-1e15, 1e15)).clamp(least / 2, _WIDEST * most)
    return (groups.unit * variance.sqrt()).view(heights.shape)


class Variation(NamedTuple):
    strength: Tensor
    """How clearly σ changes along the signal."""
    is_alike: Tensor
    """Whether all frequencies change alike, as in noise."""
    has_no_bursts: Tensor
    """False if low frequencies change clearly more than high ones, as in speech."""


def variation(blocks: ByPlace) -> Variation:
    counts = blocks.samples > 0
    number = counts.sum(1, dtype=blocks.smooth.dtype).clamp_min(1)
    course = blocks.smooth.log() * counts
    course = (course - (course.sum(1) / number)[:, None]) * counts

    # Noise moves the top of the spectrum, level 1 and level 2 alike. Speech and other signal does not.
    moves = (torch.stack([blocks.top, blocks.second, blocks.finest], 1).log() * course[:, None]).sum(2)
    top, second = (moves[:, :2] / moves[:, 2:].clamp_min(_TINY)).unbind(1)
    has_no_bursts = second - top < 0.25
    is_alike = (top > 0.8) & (second > 0.55) & has_no_bursts

    # The running median keeps 0.43 of a block's variance. By chance, χ² stays under 4 (n + 4 √n).
    chance = 0.43 * sampling.ERROR**2 * 4 * torch.add(number, number.sqrt(), alpha=4)
    strength = (course.square().sum(1) * blocks.samples.amax(1) / chance).detach()
    return Variation(strength, is_alike, has_no_bursts)


class _Between(NamedTuple):
    """For each sample: the blocks whose centres lie on either side, and how far it is from the first."""

    before: Tensor
    after: Tensor
    share: Tensor


def _between(n: int, samples: Any, blocks: Any, dtype: torch.dtype, device: torch.device) -> _Between:
    """For n samples, of which the first `samples` are divided into this many `blocks`."""
    places = (torch.arange(n, dtype=dtype, device=device) + 0.5) * blocks / samples - 0.5
    before = places.clamp_min(0).long().clamp(max=blocks - 1)
    return _Between(before, (before + 1).clamp(max=blocks - 1), (places - before).clamp(0, 1))


_same_between = cached_tensors_if_small(lambda n, *_: n)(_between)


def course_of(blocks: ByPlace, n: int) -> Tensor:
    """σ at each of n samples, over the typical one: straight lines between the blocks' centres.

    `interpolate` would do, but its gradient has no deterministic kernel on CUDA.
    """
    smooth = blocks.smooth
    n = int(n)
    if blocks.extent is None:
        between = _same_between(n, n, int(smooth.shape[1]), smooth.dtype, smooth.device)
    else:
        between = _between(n, *blocks.extent, smooth.dtype, smooth.device)
    start, end = (smooth.gather(1, side.expand(smooth.shape[0], n)) for side in between[:2])
    return torch.lerp(start, end, between.share)
