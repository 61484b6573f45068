"""Models of noise that grows with the signal. A square root evens it out."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._formulas import divisor, signal_mean
from .._transform import Transform
from ._estimate import MEDIANS, Evidence, masked_median, rounding
from ._gaussian import NoiseModel, Restore

_GROUPS = 16


@dataclass(frozen=True)
class Poisson(NoiseModel):
    """Counts, through Anscombe's 2√(x + 3/8), whose noise level is 1. `noise="poisson"`.

    The result is never negative and keeps the total count. It is poor below about 2 counts a sample.
    A negative count makes its signal NaN: use `Shot` for data with a background taken off.
    """

    _signal_dependent: ClassVar[bool] = True

    def _stabilise(self, x: Tensor, transform: Transform, missing: Tensor | None) -> tuple[Tensor, Restore]:
        def restore(y: Tensor) -> Tensor:
            # The closed-form unbiased inverse of Mäkitalo and Foi (2011).
            root = math.sqrt(1.5)
            y = y.clamp_min(root)
            rate = (y**2 / 4 + root / (4 * y) - 11 / (8 * y**2) + 5 * root / (8 * y**3) - 1 / 8).clamp_min(0)
            return rate * (signal_mean(x) / divisor(signal_mean(rate)))

        return 2 * (torch.where(x >= 0, x, math.nan) + 3 / 8).sqrt(), restore

    def _risk_unit(self, x: Tensor) -> Tensor:
        return signal_mean(x).flatten()

    def _levels(self, evidence: Evidence) -> Tensor:
        finest = evidence.bands.details[-1]
        return finest.new_ones(finest.shape[0], 1)


def _variance_by_height(
    x: Tensor, transform: Transform, missing: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The finest coefficients in groups of like local mean: each group's mean, variance and size."""
    transform = replace(transform, level=1, mode="symmetric")
    evidence = Evidence(transform, x, transform.observed(transform.forward(x, centre=False)), missing)
    assert evidence.bands.local is not None
    local, magnitude = evidence.bands.local.flatten(1), evidence.bands.details[-1].abs().flatten(1)
    usable = magnitude > rounding(local)
    clear = evidence.usable(-1)
    usable = usable if clear is None else usable & clear
    height, order = (local / math.sqrt(2) ** len(transform.shape)).sort(dim=1, stable=True)
    groups = max(1, min(_GROUPS, height.shape[1] // 16))

    def grouped(values: Tensor) -> Tensor:
        return values[:, values.shape[1] % groups :].unflatten(1, (groups, -1))

    usable = grouped(usable.gather(1, order))
    sigma = masked_median(grouped(magnitude.gather(1, order)), usable) / MEDIANS[1]
    return masked_median(grouped(height), usable), sigma.square(), usable.sum(2).to(x.dtype)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom, or 0 unless bottom is positive."""
    return torch.where(bottom > 0, top, 0) / divisor(bottom)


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
            _checks.number("gain", self.gain, above=True)
        if self.offset is not None:
            _checks.number("offset", self.offset, -math.inf)
        if _checks.number("read_noise", self.read_noise) and self.offset is None:
            raise ValueError(f"read_noise={self.read_noise} needs offset too; give both, or neither")

    def _line(
        self, x: Tensor, mean: Tensor, unit: Tensor, transform: Transform, missing: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For x = (signal - mean) / unit: the variance's slope, value at 0 and least credible value."""
        height, variance, count = _variance_by_height(x, transform, missing)
        least = torch.where(count > 0, variance, variance.amax(1, keepdim=True)).amin(1, keepdim=True)
        fitted = variance
        for _ in range(3):  # a variance's own error is proportional to it
            weight = count * _ratio(least, torch.maximum(fitted, least)).square()
            weight = _ratio(weight, weight.sum(1, keepdim=True))
            if self.offset is None:
                pivot, level = (
                    (weight * height).sum(1, keepdim=True),
                    (weight * variance).sum(1, keepdim=True),
                )
            else:
                pivot, level = (self.offset - mean) / unit, (self.read_noise / unit).square()
            if self.gain is None:
                moment = weight * (height - pivot)
                top, bottom = (moment * (variance - level)), (moment * (height - pivot))
                slope = _ratio(top.sum(1, keepdim=True), bottom.sum(1, keepdim=True)).clamp_min(0)
            else:
                slope = self.gain / unit
            fitted = level + slope * (height - pivot)
        return slope, level - slope * pivot, least / 2

    def _stabilise(self, x: Tensor, transform: Transform, missing: Tensor | None) -> tuple[Tensor, Restore]:
        mean = signal_mean(x)
        centred = x - mean
        unit = divisor(signal_mean(centred.detach().abs()))
        centred = centred / unit
        line = self._line(centred, mean.flatten(1), unit.flatten(1), transform, missing)
        slope, variance, least = (value.view_as(mean) for value in line)
        # The generalised Anscombe transform, scaled to slope 1 at the mean: with no gain it is the identity.
        # Below `knee`, where the line's variance is not credible, it goes on straight.
        bend = _ratio(slope, variance + 3 / 8 * slope.square())
        lowest = _ratio(least, variance).clamp(1e-6, 1)
        root = (1 + bend * centred).clamp_min(lowest).sqrt()
        knee = lowest.sqrt()
        below = _ratio((1 + bend * centred - lowest).clamp_max(0), bend)
        stable = 2 * (centred - below) / (1 + root) + below / knee

        def restore(y: Tensor) -> Tensor:
            y = y / unit
            under = _ratio((2 + bend * y - 2 * knee).clamp_max(0), bend)
            y = y - under
            back = y + bend * y.square() / 4 + under * knee
            return (back - signal_mean(back)) * unit + mean  # keeping the mean undoes the square root's bias

        return stable * unit, restore
