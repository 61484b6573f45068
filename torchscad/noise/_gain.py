"""How the level of the noise changes with the signal's height, and along the signal.

Each finding comes with its strength: above 1, it is clearly more than chance.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .._core import sampling
from .._core.backend import Backend
from .._core.constants import cached
from .._core.formulas import column
from .._core.types import Bridges
from ._survey import Fine, highest, is_quantised, real

_GROUPS, _GROUP = 24, 24
"""The most groups of like height, and the fewest independent coefficients in one."""
_CLEAR = 12.0
"""The fall in χ² that shows shot noise."""
_WIDEST = 1e3
"""No sample gets more than this many times the variance of the brightest group."""
_BLOCK, _MOST_BLOCKS, _SMOOTH = 64, 512, 9
_TINY = 1e-30


class Line(NamedTuple):
    """variance = level + slope · (height - pivot), all in `unit`s. Each is (rows, 1)."""

    unit: Tensor
    pivot: Tensor
    level: Tensor
    slope: Tensor

    def at(self, height: Tensor) -> Tensor:
        return torch.addcmul(self.level, self.slope, height / self.unit - self.pivot)


class Groups(NamedTuple):
    """The finest coefficients in groups of like height, each (rows, groups)."""

    unit: Tensor
    height: Tensor
    variance: Tensor
    precision: Tensor
    """Of the logarithm of the variance."""

    @staticmethod
    def of(fine: Fine, backend: Backend) -> "Groups":
        each = fine.height, fine.magnitude[:, -1], fine.usable
        height, magnitude, usable = (sampling.thin(_decimated(values)) for values in each)
        count = max(1, min(_GROUPS, height.shape[1] // _GROUP))
        order = backend.order(height.detach())[:, height.shape[1] % count :]
        magnitude, usable = (
            values.gather(1, order).unflatten(1, (count, -1)) for values in (magnitude, usable)
        )
        sigma = backend.median(magnitude, usable) / sampling.MEDIANS[1]
        unit = sigma.detach().mean(1, keepdim=True).clamp_min(_TINY)
        middles = height.gather(1, order[:, usable.shape[2] // 2 :: usable.shape[2]])
        precision = usable.sum(2, dtype=sigma.dtype) / (2 * sampling.ERROR) ** 2
        return Groups(unit, middles / unit, (sigma / unit).square().clamp_min(1e-6), precision)

    def line(
        self, through: tuple[Tensor, Tensor] | None = None, slope: Tensor | None = None
    ) -> tuple[Line, Tensor]:
        """The least-squares line, given a point on it or its slope; and the variance of that slope."""
        fitted = self.variance
        for _ in range(2):  # a variance's own error is proportional to it
            weight = self.precision / (fitted + self.variance).square()
            total = weight.sum(1, keepdim=True) + _TINY
            if through is None:
                pivot = (weight * self.height).sum(1, keepdim=True) / total
                level = (weight * self.variance).sum(1, keepdim=True) / total
            else:
                pivot, level = through
            offset = self.height - pivot
            moment = weight * offset
            spread = (moment * offset).sum(1, keepdim=True) + 1e-12
            own = (moment * (self.variance - level)).sum(1, keepdim=True) / spread if slope is None else slope
            fitted = torch.addcmul(level, own, offset).clamp_min(0)
        return Line(self.unit, pivot, level, own), 0.25 / spread

    def misfit(self, variance: Tensor) -> Tensor:
        """χ² of the logarithms, at the best common factor."""
        error = (self.variance / variance.clamp_min(1e-6)).log()
        weighted = self.precision * error
        return (weighted * error).sum(1) - weighted.sum(1).square() / (self.precision.sum(1) + _TINY)

    def strength(self, line: Line) -> Tensor:
        flat = self.misfit(torch.ones_like(self.variance))
        gained = flat - self.misfit(torch.addcmul(line.level, line.slope, self.height - line.pivot))
        return torch.where((line.slope[:, 0] > 0) & (2 * gained > flat), gained / _CLEAR, 0)

    def level(self, line: Line, height: Tensor) -> Tensor:
        """The noise level at each sample. The line is not trusted far beyond what the groups show."""
        most = self.variance.amax(1, keepdim=True)
        least = torch.where(self.precision > 0, self.variance, most).amin(1, keepdim=True)
        bounded = (height.flatten(1) / line.unit).clamp(-1e15, 1e15) - line.pivot
        variance = torch.addcmul(line.level, line.slope, bounded).clamp(least / 2, _WIDEST * most)
        return (line.unit * variance.sqrt()).view(height.shape)


def _decimated(values: Tensor) -> Tensor:
    """Every second coefficient of the finest band is independent of the others."""
    return values[(slice(None), *[slice(None, None, 2)] * (values.ndim - 1))]


@cached
def _neighbours(n: int, width: int, device: torch.device) -> Tensor:
    """(n, width) places around each of n, mirrored at the ends."""
    places = (torch.arange(n, device=device)[:, None] + torch.arange(width, device=device) - width // 2) % (
        2 * n
    )
    return torch.minimum(places, 2 * n - 1 - places)


def running_median(values: Tensor, width: int, backend: Backend, mask: Tensor | None = None) -> Tensor:
    """Along the last axis. It removes lone peaks, and keeps slopes and steps."""
    around = _neighbours(int(values.shape[-1]), width, values.device)
    return backend.median(values[..., around], None if mask is None else mask[..., around])


@cached
def _blocks(n: int, device: torch.device) -> Tensor:
    """(blocks, size) places. The blocks overlap by half, and of a long one only some samples are taken."""
    count = max(1, min(_MOST_BLOCKS, 2 * n // _BLOCK))
    span = min(n, 2 * n // count)
    size = min(span, 2 * _BLOCK)
    starts = ((2 * torch.arange(count, device=device) + 1) * n // (2 * count) - span // 2).clamp(0, n - span)
    return starts[:, None] + torch.arange(size, device=device) * span // size


def _block_medians(magnitude: Tensor, usable: Tensor, backend: Backend) -> tuple[Tensor, Tensor]:
    """(rows, bands, blocks) medians over their band's typical one; and which blocks could be measured."""
    blocks = _blocks(int(usable.shape[1]), usable.device)
    marked = usable[:, None, blocks]
    whole = (marked.sum(3) > 0.75 * blocks.shape[1]).expand(-1, magnitude.shape[1], -1)
    medians = backend.median(magnitude[..., blocks], marked.expand(-1, magnitude.shape[1], -1, -1))
    typical = backend.median(medians, whole)[..., None].clamp_min(_TINY)
    return torch.where(whole, medians / typical, 1).clamp_min(1e-6), whole[:, :1]


def _stretched(by_block: Tensor, n: int) -> Tensor:
    return interpolate(by_block, n, mode="linear")[:, 0]


def by_place(fine: Fine, backend: Backend) -> Tensor:
    """For 1-D signals: the noise level at each sample, over the typical one."""
    medians = _block_medians(fine.magnitude[:, -1:], fine.usable, backend)[0]
    return _stretched(running_median(medians, _SMOOTH, backend), fine.usable.shape[1])


def _tested_by_place(x: Tensor, fine: Fine, level: Tensor, backend: Backend) -> tuple[Tensor, Tensor]:
    """`by_place` for what `level` leaves unexplained, and the strength of that finding."""
    magnitude = torch.cat([highest(x, backend).abs(), fine.magnitude], 1) / level[:, None]
    medians, whole = _block_medians(magnitude, fine.usable, backend)
    smooth = running_median(medians[:, -1:], _SMOOTH, backend)
    course, count = smooth.log(), whole.sum((1, 2)) + _TINY
    course = (course - course.mean(2, keepdim=True)) * whole

    # Noise moves the top of the spectrum, level 1 and level 2 alike. Speech and other signal does not.
    moves = (medians.log() * course).sum(2)
    top, second = (moves[:, :2] / moves[:, 2:].clamp_min(_TINY)).unbind(1)
    is_alike = (top > 0.8) & (second > 0.55) & (second - top < 0.25)

    blocks, size = _blocks(int(x.shape[1]), x.device).shape
    chance = 0.43 * sampling.ERROR**2 / size * (4 + 16 / math.sqrt(blocks))
    return _stretched(smooth, x.shape[1]), course.square().sum((1, 2)) / count / chance * is_alike


def find(
    x: Tensor, weight: Tensor | None, bridges: Bridges | None, backend: Backend
) -> tuple[Tensor | None, Tensor]:
    """The noise level at each sample, from what is clearly there; and the strengths of shot and of place."""
    has_heights, x = not x.is_complex(), real(x)
    fine = Fine.of(x, weight, backend)
    groups = Groups.of(fine, backend)
    line = groups.line()[0]
    shot = groups.strength(line) if has_heights else torch.zeros_like(groups.unit[:, 0])
    level, varying = column(groups.unit, x), None
    if backend.may_hold(is_shot := shot > 1):
        level = torch.where(column(is_shot, x), groups.level(line, fine.height), level)
    if x.ndim == 2 and x.shape[1] >= 4 * _BLOCK:
        factor, varying = _tested_by_place(x, fine, level, backend)
        # The rounding errors of a slow signal come in bursts, but stand for an even noise.
        varying = varying.masked_fill(is_quantised(x, fine.usable), 0)
        varying = varying if bridges is None else varying.masked_fill(bridges.coarse > 3, 0)  # mostly bridges
        if backend.may_hold(is_varying := varying > 1):
            level = torch.where(is_varying[:, None], level * factor, level)
    strengths = torch.stack([shot, torch.zeros_like(shot) if varying is None else varying], 1)
    return level if level.shape == x.shape else None, strengths.detach()
