"""Models of noise that grows with the signal."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.backend import Backend
from .._core.dtypes import widen
from .._core.formulas import clipped, column, divisor, root, weighted_mean
from .._core.types import Maps
from . import _gain, _survey
from ._evidence import Evidence
from ._gaussian import Found, NoiseModel


@dataclass(frozen=True)
class Poisson(NoiseModel):
    """Counts, through Anscombe's 2√(x + 3/8), whose noise level is 1. `noise="poisson"`.

    The result is never negative and keeps the total count. It is poor below about 2 counts a sample.
    A negative count makes its signal NaN: use `Shot` for data with a background taken off.
    """

    _signal_dependent: ClassVar[bool] = True

    def _stabilise(self, x: Tensor) -> Tensor:
        x = _summable(x)
        return 2 * (torch.where(x >= 0, x, math.nan) + 3 / 8).sqrt()

    def _restore(self, y: Tensor, x: Tensor, weight: Tensor | None) -> Tensor:
        """The unbiased inverse of Mäkitalo and Foi (2011), scaled to the total of the counts `x`."""
        least = math.sqrt(1.5)
        y = y.clamp_min(least)
        rate = (y**2 / 4 + least / (4 * y) - 11 / (8 * y**2) + 5 * least / (8 * y**3) - 1 / 8).clamp_min(0)
        return rate * column(self._mean_rate(x, weight) / divisor(weighted_mean(rate, weight)), x)

    def _by_band(self, evidence: Evidence, sample: Tensor | None) -> Found:
        finest = evidence.bands.stored[-1]
        return finest.new_ones(finest.shape[0], 1), None

    def _emphasis(self, x: Tensor, backend: Backend) -> Tensor | None:
        return _survey.blur(_summable(x), backend)

    def _mean_rate(self, x: Tensor, weight: Tensor | None) -> Tensor:
        return weighted_mean(_summable(x), weight)

    def _spread(self, rate: Tensor) -> Tensor:
        return root(widen(rate).nan_to_num(0, 0, 0).clamp_min(0))


def _summable(x: Tensor) -> Tensor:
    x = widen(x)
    return clipped(x, torch.finfo(x.dtype).max / (4 * x.shape[1:].numel()))


@dataclass(frozen=True, kw_only=True)
class Shot(NoiseModel):
    """A detector's noise, with variance gain·(mean - offset) + read_noise². `noise="shot"`.

    Whichever of `gain` and `offset` is `None` is estimated for each signal. Where the noise does not
    grow with the signal, this is the white model. `read_noise` is a standard deviation, and needs
    `offset`, since an estimated offset already includes it.
    """

    gain: float | None = None
    offset: float | None = None
    read_noise: float = 0.0
    _signal_dependent: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.gain is not None:
            checks.number("gain", self.gain, above=True)
        if self.offset is not None:
            checks.number("offset", self.offset, -math.inf)
        if checks.number("read_noise", self.read_noise) and self.offset is None:
            raise ValueError(f"read_noise={self.read_noise} needs offset too; give both, or neither")

    def _by_sample(self, x: Tensor, maps: Maps, backend: Backend) -> tuple[Tensor | None, Tensor | None]:
        if min(x.shape[1:]) < _survey.SHORTEST:
            return None, None
        fine = _survey.Fine.of(_survey.real(x), maps.weight, backend)
        groups = _gain.Groups.of(fine, backend)
        unit = groups.unit
        through = None if self.offset is None else (self.offset / unit, (self.read_noise / unit).square())
        line, doubt = groups.line(through, None if self.gain is None else self.gain / unit)
        if self.gain is None:  # a slope that chance could give must not be carried out to a tall peak
            sure = (line.slope.clamp_min(0).square() - 4 * doubt).clamp_min(0)
            line = _gain.Line(unit, line.pivot, line.level, sure / divisor(line.slope))
        return groups.level(line, fine.height), None
