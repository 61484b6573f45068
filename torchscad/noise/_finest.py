"""The finest coefficients in line with the samples, from which a σ for each sample is worked out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import sampling
from .._core.backend import Backend
from .._core.dtypes import widen
from .._core.filters import orthonormal_taps
from .._core.formulas import as_real, column
from .._core.transform import Transform

SHORTEST = 16
"""On every axis: the length of the wavelet, which is a sharp one so that it sees little of the signal."""
_BELL = tuple([math.exp(-0.5 * ((tap - 5) / 1.5) ** 2) for tap in range(10)])
_BLUR = tuple([value / sum(_BELL) for value in _BELL])
_BORDER = 3
"""Further from a boundary, under 1% of a finest coefficient's energy lies beyond it."""
WHOLE = 0.99
"""A coefficient with less of its weight on recorded samples is not used."""


class Finest(NamedTuple):
    """All but the offset have the shape of the signals."""

    magnitude: Tensor
    is_usable: Tensor
    """Neither silent, nor at a boundary, nor in padding or a long gap."""
    height: Tensor
    """The blurred signal, less the offset."""
    offset: Tensor
    """(rows, 1): the value in the signal's range that is nearest to 0, which no lone huge sample can move."""


def _last_band(taps: tuple[tuple[float, ...], tuple[float, ...]], x: Tensor, backend: Backend) -> Tensor:
    shape = tuple([int(n) for n in x.shape[1:]])
    bands = backend.analyse(Transform(taps, shape, 1, "symmetric", stationary=True, centred=False), x)
    return bands.crop(bands.details[-1])


def blur(x: Tensor, backend: Backend) -> Tensor:
    """`x` under a Gaussian of 1.5 samples."""
    return x if min(x.shape[1:]) < len(_BLUR) else _last_band((_BLUR, _BLUR), widen(x), backend)


def of(x: Tensor, weight: Tensor | None, backend: Backend) -> Finest:
    x = as_real(x)
    flat = x.detach().flatten(1)
    offset = torch.minimum(flat.amin(1, keepdim=True).clamp_min(0), flat.amax(1, keepdim=True))
    limit = torch.finfo(x.dtype).max / 2**14
    x = (x - column(offset, x)).clamp(-limit, limit)
    height = blur(x, backend)
    magnitude = _last_band(orthonormal_taps("sym8"), x, backend).abs()
    # A flat stretch or a straight line leaks only rounding into this band.
    is_usable = magnitude > 4 * sampling.rounding(x.dtype) * height.abs()
    is_usable = is_usable if weight is None else is_usable & (blur(weight, backend) > WHOLE)
    inner = is_usable[(slice(None), *[slice(_BORDER, -_BORDER)] * (x.ndim - 1))]
    return Finest(magnitude, pad(inner, (_BORDER,) * (2 * x.ndim - 2)), height, offset)
