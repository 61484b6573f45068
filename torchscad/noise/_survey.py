"""A look at the noise through a fixed, sharp wavelet, whichever one does the denoising."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import sampling
from .._core.backend import Backend
from .._core.constants import cached
from .._core.dtypes import widen
from .._core.filters import orthonormal_taps
from .._core.transform import Transform

SHORTEST = 16
"""On every axis."""
_STRETCHES = {1: (4, 4096), 2: (2, 128), 3: (2, 24)}
"""By dimension: how many stretches of what length are taken along a long axis."""
_BELL = tuple([math.exp(-0.5 * ((tap - 5) / 1.5) ** 2) for tap in range(10)])
_BLUR = tuple([value / sum(_BELL) for value in _BELL])
_HIGHEST = tuple([math.sin(math.pi * (tap + 0.5) / 16) ** 2 * (-1) ** tap for tap in range(16)])
"""A filter for the top fifth of the frequencies."""


def shape_of(x: Tensor) -> tuple[int, ...]:
    return tuple([int(n) for n in x.shape[1:]])


def real(x: Tensor) -> Tensor:
    """Both parts of a complex signal have the same noise."""
    x = widen(x.real if x.is_complex() else x)
    return x.clamp(-torch.finfo(x.dtype).max / 1024, torch.finfo(x.dtype).max / 1024)


def sounding(finest: Tensor, height: Tensor) -> Tensor:
    """Where the finest band's magnitude is more than rounding leaks from a flat stretch."""
    return finest > 4 * sampling.rounding(finest.dtype) * height.abs()


def is_quantised(x: Tensor, usable: Tensor) -> Tensor:
    repeats = (x[..., 1:] == x[..., :-1]) & usable[..., 1:]
    return repeats.flatten(1).sum(1) > sampling.FLAT * usable.flatten(1).sum(1)


@cached
def _stretches(n: int, count: int, length: int, device: torch.device) -> Tensor:
    starts = torch.arange(count, device=device) * (n // count) + (n // count - length) // 2
    return (starts[:, None] + torch.arange(length, device=device)).flatten()


def excerpt(x: Tensor) -> Tensor:
    """A few stretches of a long signal, joined."""
    count, length = _STRETCHES[x.ndim - 1]
    for dim, n in enumerate(shape_of(x), 1):
        x = x if n <= count * length else x.index_select(dim, _stretches(n, count, length, x.device))
    return x


def transform(x: Tensor, level: int) -> Transform:
    return Transform(orthonormal_taps("sym8"), shape_of(x), level, "symmetric", True)


def by_level(own: Transform, x: Tensor, backend: Backend) -> Tensor:
    """(rows, bands, *shape): the coefficients in line with the samples, from coarse to fine."""
    bands = backend.analyse(own, x)
    stacked = bands.packed.unflatten(1, (len(own.shares), *own.grid.shapes[0]))
    return bands.crop(stacked.flatten(0, 1)).unflatten(0, (-1, len(own.shares)))


def blur(x: Tensor, backend: Backend) -> Tensor:
    """`x` under a Gaussian of 1.5 samples."""
    if min(x.shape[1:]) < len(_BLUR):
        return x
    bands = backend.analyse(Transform((_BLUR, _BLUR), shape_of(x), 1, "symmetric", True, False), x)
    return bands.crop(bands.details[-1])


def highest(x: Tensor, backend: Backend) -> Tensor:
    """(rows, 1, n): what a 1-D signal holds at the very top of its spectrum."""
    return by_level(Transform((_HIGHEST, _HIGHEST), shape_of(x), 1, "symmetric", True), x, backend)


class Fine(NamedTuple):
    """The finest coefficients, in line with the samples."""

    magnitude: Tensor
    """(rows, bands, *shape). The finest diagonal band is the last, and in 1-D level 2 is the first."""
    usable: Tensor
    """Neither silent nor in a long gap."""
    height: Tensor
    """The blurred signal."""

    @staticmethod
    def of(x: Tensor, weight: Tensor | None, backend: Backend) -> "Fine":
        own, height = transform(x, 2 if x.ndim == 2 else 1), blur(x, backend)
        magnitude = by_level(own, x, backend)[:, own.per_level - 1 :: own.per_level].abs()
        usable = sounding(magnitude[:, -1], height)
        return Fine(magnitude, usable if weight is None else usable & (blur(weight, backend) > 0.99), height)
