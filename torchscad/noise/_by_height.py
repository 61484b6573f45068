"""Shot noise: σ as a function of the signal's height, from a line through groups of like height."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import sampling
from .._core.backend import Backend
from .._core.formulas import above_zero
from ._finest import Finest

_MOST_GROUPS = 24
_SMALLEST_GROUP = 24
"""Independent coefficients. The variance of fewer would be off by more than half."""
_WIDEST = 1e3
"""No sample gets more than this many times the variance of the brightest group."""
_TINY = 1e-30
"""Keeps a quotient finite where nothing was measured."""


class Groups(NamedTuple):
    """The finest coefficients in groups of like height, each (rows, groups)."""

    unit: Tensor
    """(rows, 1): a typical σ. Heights and variances are in units of it."""
    height: Tensor
    variance: Tensor
    precision: Tensor
    """Of the logarithm of the variance: one over the square of its error."""


def groups_of(finest: Finest, backend: Backend) -> Groups:
    """Sort the coefficients by the signal's height, and take a median in each of some equal groups."""
    independent = (slice(None), *[slice(None, None, 2)] * (finest.height.ndim - 1))
    each = finest.height, finest.magnitude, finest.is_usable
    height, magnitude, usable = (sampling.thin(values[independent]) for values in each)
    count = max(1, min(_MOST_GROUPS, height.shape[1] // _SMALLEST_GROUP))
    # Only usable coefficients are ranked. Padding repeats the signal, and its ties would decide the groups.
    order = backend.order(torch.where(usable, height.detach(), math.inf))
    edges = torch.arange(count + 1, device=order.device) * usable.sum(1, keepdim=True) // count
    ranks = edges[:, :-1, None] + torch.arange(-(-int(height.shape[1]) // count), device=order.device)
    members = order.gather(1, ranks.flatten(1).clamp_max(height.shape[1] - 1))
    magnitude = magnitude.gather(1, members).view(ranks.shape)
    usable = ranks < edges[:, 1:, None]
    sigma = backend.median(magnitude, usable) / sampling.MEDIANS[1]
    sizes = usable.sum(2, dtype=height.dtype)
    unit = (sigma.detach() * sizes).sum(1, keepdim=True) / sizes.sum(1, keepdim=True).clamp_min(1)
    unit = above_zero(unit)
    middles = height.gather(1, order.gather(1, (edges[:, :-1] + edges[:, 1:]) // 2))
    variance = (sigma / unit).square().clamp_min(1e-6)
    return Groups(unit, middles / unit, variance, sizes / (2 * sampling.ERROR) ** 2)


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
    groups: Groups, through: tuple[Tensor, Tensor] | None = None, slope: Tensor | None = None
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


def sigma_at(heights: Tensor, groups: Groups, line: Line) -> Tensor:
    """σ for samples of these heights, by the line. It is not trusted far beyond what the groups show."""
    most = groups.variance.amax(1, keepdim=True)
    least = torch.where(groups.precision > 0, groups.variance, most).amin(1, keepdim=True)
    variance = line.at((heights.flatten(1) / groups.unit).clamp(-1e15, 1e15)).clamp(least / 2, _WIDEST * most)
    return (groups.unit * variance.sqrt()).view(heights.shape)
