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
from .._core.types import replaced
from . import _by_height, _estimate, _finest
from ._gaussian import BandNoise, NoiseInputs, NoiseModel, SampleInputs, SampleNoise, estimated
from ._statistics import BandStatistics

_GIANT = 1e3
"""A count this many times the geometric mean stands apart from the rest of its signal."""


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

    def _rate(self, y: Tensor) -> Tensor:
        """The unbiased inverse of Mäkitalo and Foi (2011)."""
        least = math.sqrt(1.5)
        y = y.clamp_min(least)
        return (y**2 / 4 + least / (4 * y) - 11 / (8 * y**2) + 5 * least / (8 * y**3) - 1 / 8).clamp_min(0)

    def _restore(self, y: Tensor, x: Tensor, weight: Tensor | None) -> Tensor:
        """That, scaled to the total of the counts `x`."""
        rate = self._rate(y)
        x = _summable(x)
        # A giant keeps its own total, or its rounding alone would move all other samples.
        is_giant = x.log1p() > column(weighted_mean(x.log1p(), weight), x) + math.log(_GIANT)

        def factor(members: Tensor) -> Tensor:
            wanted, found = (weighted_mean(torch.where(members, each, 0), weight) for each in (x, rate))
            return column(wanted / divisor(found), x)

        return rate * torch.where(is_giant, factor(is_giant), factor(~is_giant))

    def _by_band(self, statistics: BandStatistics, inputs: NoiseInputs) -> BandNoise:
        finest = statistics.bands.stored[-1]
        return BandNoise(finest.new_ones(finest.shape[0], 1))

    def _emphasis(self, x: Tensor, backend: Backend) -> Tensor | None:
        return _finest.blur(_summable(x), backend)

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

    def _by_sample(self, inputs: SampleInputs, backend: Backend) -> SampleNoise | None:
        x, weight = inputs.x, inputs.maps.weight
        estimate = estimated(inputs, backend)
        if min(x.shape[1:]) < _finest.SHORTEST:
            return SampleNoise(estimate=estimate)
        finest = _finest.of(x, weight, backend)
        groups = _by_height.groups_of(finest, backend)
        through = None
        if self.offset is not None:
            through = (self.offset - finest.offset) / groups.unit, (self.read_noise / groups.unit).square()
        line = _by_height.fit_line(groups, through, None if self.gain is None else self.gain / groups.unit)
        if self.gain is None:  # a slope that chance could give must not be carried out to a tall peak
            sure = (line.slope.clamp_min(0).square() - 4 * line.doubt).clamp_min(0)
            line = replaced(line, slope=sure / divisor(line.slope))
        sigma = _by_height.sigma_at(finest.height, groups, line)
        sigma = _estimate.unless_refuted(sigma, estimate) if self.gain is None else sigma
        counted = torch.ones_like(groups.unit[:, 0], dtype=torch.bool)
        return SampleNoise(sigma, _estimate.for_mean_variance(estimate, sigma, weight), counted=counted)
