"""How the level of the noise changes with the signal's height, and along the signal."""

import math

from torch import Tensor

from .._backends.interface import Backend
from .._method.transform import Transform

_BELL = tuple([math.exp(-0.5 * ((tap - 5) / 1.5) ** 2) for tap in range(10)])
_BLUR = tuple([value / sum(_BELL) for value in _BELL])


def blur(x: Tensor, backend: Backend) -> Tensor:
    """`x` under a Gaussian of 1.5 samples."""
    shape = tuple([int(n) for n in x.shape[1:]])
    bands = backend.analyse(Transform((_BLUR, _BLUR), shape, 1, "symmetric", True, False), x)
    return bands.crop(bands.details[-1])
