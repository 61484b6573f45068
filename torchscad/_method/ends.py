"""The stage for `mode="smooth"`. Mirroring would bend a trend at the ends, so it is taken off first."""

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.dtypes import real_dtype, widen
from .._core.formulas import clipped, divisor, less, power, unit_for
from .._core.types import replaced
from .gaps import mirrored, padding
from .types import Plan, Signals, Undo

_FITTED = 128
"""The most samples at each end that a line is fitted to. It is never more than a quarter of them."""
_SHARES = (1.0, 0.5, 0.25, 0.125)
"""Of those. A step or a peak spoils the longer fits, and the one with the surest slope is taken."""
_SQUARED_STANDARD_ERRORS = 4.0
"""A slope within two standard errors of 0 is left to the mirror. A lone wild sample never gives more."""


def _slope(end: Tensor, most: Tensor) -> Tensor:
    """Of a line through up to `most` of each row's first samples, shrunk by how little it explains."""
    index = torch.arange(end.shape[1], dtype=most.dtype, device=end.device)
    count = torch.stack([torch.minimum((most * share).floor().clamp_min(8), most) for share in _SHARES], 1)
    inside = index < count
    time = (index - (count - 1) / 2) * inside
    end = (end - end[:, :1])[:, None] * inside
    unit = unit_for(end.detach().abs().amax((1, 2), keepdim=True))
    end = end / unit
    moment = time.square().sum(2, keepdim=True)
    slope = (end * time).sum(2, keepdim=True) / moment
    misfit = power((end - end.sum(2, keepdim=True) / count - slope * time) * inside).sum(2, keepdim=True)
    doubt = misfit / (count - 2) / moment
    slope = unit * slope * (1 - _SQUARED_STANDARD_ERRORS * doubt / divisor(power(slope))).clamp_min(0)
    return slope.gather(1, doubt.argmin(1, keepdim=True))[:, 0]


class _WithTrend(Undo):
    """Puts the trend back."""

    def __init__(self, x: Tensor, detrended: Tensor) -> None:
        self.x, self.detrended = x, detrended

    def signals(self, denoised: Tensor) -> Tensor:
        return less(self.x, self.detrended - denoised)


def level_out(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo] | None:
    """Take off the parabola that has the signal's own slopes at its ends."""
    if not plan.smooth_ends:
        return None
    n = int(signals.x.shape[1])
    lengths = signals.given.lengths
    dtype = real_dtype(signals.x.dtype)
    x = clipped(widen(signals.x), torch.finfo(dtype).max / (4 * n))
    bridges = signals.maps.bridges
    index = torch.arange(n, device=x.device)
    known = torch.ones_like(x, dtype=torch.bool)
    known = known if lengths is None else ~padding(x, lengths)
    known = known if bridges is None else known & ~bridges.missing
    last = (index * known).amax(1, keepdim=True)
    first = torch.where(known, index, last).amin(1, keepdim=True)
    most = ((last - first + 1) // 4).clamp(3, _FITTED).to(dtype)
    first_slope = _slope(x.gather(1, (first + index[:_FITTED]).clamp_max(n - 1)), most)
    last_slope = -_slope(x.gather(1, (last - index[:_FITTED]).clamp_min(0)), most)
    time = (
        (torch.minimum(index, last) - first).clamp_min(0).to(dtype)
    )  # a gap at an end is filled with one value
    trend = time * (first_slope + (last_slope - first_slope) * (time / (2 * (last - first).clamp_min(1))))
    detrended = x - (trend if lengths is None else mirrored(trend, lengths))
    maps = replaced(signals.maps, recorded=signals.x)
    return replaced(signals, x=detrended, maps=maps), _WithTrend(signals.x, detrended)
