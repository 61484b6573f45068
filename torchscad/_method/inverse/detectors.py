"""How the noise of measurements grows with their height, for the rounds on counts."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import sampling
from ..._core.backend import Backend
from ..._core.formulas import above_zero, column, divisor, weighted_mean
from ...noise import NoiseModel, Poisson, Shot, _finest
from .. import gaps
from .models import Data, filled

_FITS = 4
"""Rounds of the fit of the variance to the height. Each weighs the samples by the last."""
_WILD = 25.0
"""Times its variance. A larger squared coefficient is signal, or the rim of a clipped spot."""
_LIKELY = 0.7
"""Noise is shot noise if the estimate gives that this probability."""
_GROWS = 2.0
"""A few bright spots are too little for the estimate. So the fit may decide too, if it gives them this many
times a typical variance, and if the signal cannot have caused that."""
_STOPPED = 1e-3
"""The signal cannot if the blur passes under this share of the finest band's power."""
_WEAKENED = 0.1
"""Under this share it hardly can, and the estimate must find shot noise `_POSSIBLE`."""
_POSSIBLE = 0.02
_QUIET = 0.05
"""Four in five squares of true noise lie above this share of its variance."""
_USUAL = 0.65
"""In the bright places, at least this share of them must."""
_NEAR_POISSON = 0.15
"""Whole numbers are plain counts if their variance equals their height within this share."""
_FEWEST_CLIPPED = 3
"""Among counts, so many samples seldom reach the very same largest value by chance."""
_LONELIEST = 4
"""At least one in so many clipped samples has another beside it."""

_GROUND = 0.6
"""A picture shows spots on a dark ground if this share of it lies at one level, and nothing below."""
_NEAR = 1.5
"""In σ: how near that is, once blurred. It is five or more of the blurred noise's own σ."""
_PEAKED = 0.6
"""Half of what rises above it stays under this share of the tops. Flat tops are for Haar's wavelet."""
_AS_BACKGROUND = 4.0
"""White noise on that ground counts as a background of the square of this, in photons."""


class Detector(NamedTuple):
    """The variance is gain · (y - zero). Each has a number for each row, in a shape that broadcasts."""

    gain: Tensor
    zero: Tensor
    """Where the variance would be 0. Read noise counts as a faint background, and puts it below `least`."""
    least: Tensor
    """What no light reads as. No result lies below it."""

    def where(self, marks: Tensor, other: "Detector") -> "Detector":
        return Detector(
            *[torch.where(column(marks, own), own, each) for own, each in zip(self, other, strict=True)]
        )


def is_known(noise: NoiseModel) -> bool:
    """Whether the model says all about the detector."""
    return isinstance(noise, Poisson) or (isinstance(noise, Shot) and None not in (noise.gain, noise.offset))


def is_clipped(data: Data) -> Tensor:
    y = data.y.detach()
    is_largest = (y == column(y.flatten(1).amax(1), y)) & (data.known > 0)
    count = is_largest.flatten(1).sum(1)
    # A clipped top is a patch. Lone samples are the few photons of a dim frame, and all are a constant one.
    beside_another = (is_largest[..., 1:] & is_largest[..., :-1]).flatten(1).sum(1)
    is_top = (_LONELIEST * beside_another >= count) & (2 * count < data.known.flatten(1).sum(1))
    return is_largest & column((count >= _FEWEST_CLIPPED) & is_top, y)


class _Scatter(NamedTuple):
    """The finest coefficients' squares beside the heights, as (rows, samples)."""

    height: Tensor
    squares: Tensor
    weight: Tensor

    @staticmethod
    def of(data: Data, backend: Backend) -> "_Scatter":
        finest = _finest.of(filled(Data(data.y.detach(), data.known), backend), None, backend)
        is_whole = _finest.blur(data.known * ~is_clipped(data), backend) > _finest.WHOLE
        weight = gaps.unless_empty(is_whole.to(data.known.dtype))
        return _Scatter(
            finest.height.flatten(1) + finest.offset, finest.magnitude.flatten(1).square(), weight.flatten(1)
        )

    def line(self) -> tuple[Tensor, Tensor]:
        """The slope of the variance over the height, and its value at the height 0."""
        height, squares, weight = self
        variance = _mean(squares, weight).expand_as(squares)
        for number in range(_FITS):
            # The first fit must take in the bright places, whose squares are wild beside the mean.
            is_tame = (squares <= _WILD * variance) | (number == 0)
            weights = weight * is_tame * (variance.amin(1, keepdim=True) / above_zero(variance)).square()
            centre, level = _mean(height, weights), _mean(squares, weights)
            offsets = height - centre
            slope = (_mean(offsets * squares, weights) / divisor(_mean(offsets.square(), weights))).relu()
            variance = above_zero((level + slope * offsets).maximum(level / 4))
        return slope, level - slope * centre

    def is_poisson(self, count: Tensor) -> Tensor:
        """Whether the variance is the height times this (rows, 1) size of one count."""
        # A count is added, so that the darkest places do not decide.
        limit = (self.height.relu() + count) * count
        weight = self.weight * (self.squares <= _WILD * limit)
        ratio = _mean(self.squares / limit, weight) / divisor(
            _mean(self.height.relu() * count / limit, weight)
        )
        return (ratio - 1).abs() < _NEAR_POISSON


def _mean(values: Tensor, weight: Tensor) -> Tensor:
    return weighted_mean(values, weight)[:, None]


def named(noise: NoiseModel, unit: Tensor, y: Tensor) -> Detector:
    """For a model that `is_known`, in the `unit` that y has been divided by."""
    gain, offset, read_noise = (
        (noise.gain, noise.offset, noise.read_noise) if isinstance(noise, Shot) else (1, 0, 0)
    )
    assert gain is not None and offset is not None
    numbers = gain * noise.factor**2, offset - read_noise**2 / gain, offset
    return Detector(*[column(each / unit, y) for each in numbers])


def fitted(
    data: Data, unit: Tensor, noise: NoiseModel, shot_odds: Tensor, passed: Tensor | float, backend: Backend
) -> tuple[Detector, Tensor]:
    """Also gives which rows have shot noise. `passed` is the share of the signal in the finest band."""
    scatter = _Scatter.of(data, backend)
    height, flat, unit = scatter.height, data.y.detach().flatten(1), unit[:, None]
    gain, at_zero = scatter.line()
    variance = gain * height + at_zero
    is_bright = scatter.weight * (variance > _GROWS * variance.mean(1, keepdim=True))
    # Lone wild samples raise a slope too, but around them the squares are either far too high or far too low.
    is_usual = (scatter.squares > _QUIET * variance) & (scatter.squares < _WILD * variance)
    grows = (is_bright * is_usual).sum(1, keepdim=True) > _USUAL * is_bright.sum(1, keepdim=True)
    is_possible = ((shot_odds[:, None] > _POSSIBLE) & (passed < _WEAKENED)) | (passed < _STOPPED)
    is_shot = (gain > 0) & ((shot_odds[:, None] > _LIKELY) | (grows & is_possible))
    if isinstance(noise, Shot) and noise.gain is not None:
        gain, is_shot = noise.gain / unit, torch.ones_like(is_shot)
        at_zero = _mean(scatter.squares - gain * height, scatter.weight)

    # A fit may put the zero above the darkest places, which would then hold less than no light.
    zero = (-at_zero / divisor(gain)).minimum(height.amin(1, keepdim=True))
    is_positive = flat.amin(1, keepdim=True) >= 0
    least = torch.where(is_positive, zero.relu(), zero)
    if isinstance(noise, Shot) and noise.offset is not None:
        least = noise.offset / unit
        zero = least - (noise.read_noise / unit).square() / divisor(gain)
    detector = Detector(*[column(each, data.y) for each in (divisor(gain) * noise.factor**2, zero, least)])
    if isinstance(noise, Shot) and (noise.gain, noise.offset) != (None, None):
        return detector, is_shot[:, 0]
    is_plain = is_positive & ((flat * unit).frac() == 0).all(1, keepdim=True) & scatter.is_poisson(1 / unit)
    plain = named(Poisson(factor=noise.factor), unit, data.y)
    return plain.where(is_plain, detector), (is_shot | is_plain)[:, 0]


def for_spots(data: Data, sigma: Tensor, backend: Backend) -> tuple[Detector, Tensor]:
    """A detector with white noise of this σ on its ground; and which rows are bright spots on a dark ground.

    That nothing lies below the ground says much about their shape, and only the rounds on counts use it.
    """
    height = _finest.blur(filled(Data(data.y.detach(), data.known), backend), backend).flatten(1)
    lowest, noise = height.amin(1, keepdim=True), sigma[:, None]
    above = sampling.thin(height - lowest)
    ground = lowest + backend.median(above, above <= 2 * _NEAR * noise)[:, None]
    rise = sampling.thin(height - ground)
    is_lit = rise > _NEAR * noise
    tops = backend.median(rise.relu(), is_lit & (rise > rise.amax(1, keepdim=True) / 2))
    is_spots = (
        (is_lit.to(rise.dtype).mean(1) < 1 - _GROUND)
        & (ground - lowest < _NEAR * noise)[:, 0]
        & (backend.median(rise.relu(), is_lit) < _PEAKED * tops)
    )
    numbers = divisor(noise) / _AS_BACKGROUND, ground - _AS_BACKGROUND * noise, ground
    return Detector(*[column(each, data.y) for each in numbers]), is_spots
