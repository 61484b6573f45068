"""The stage for `mode="smooth"`. Mirroring would bend a trend at the ends, so it is taken off first."""

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.dtypes import real_dtype, widen
from .._core.formulas import clipped, divisor, less, power
from .._core.types import replaced
from .gaps import mirrored
from .types import Plan, Signals, Undo

_FITTED = 128
"""The most samples at each end that a line is fitted to. It is never more than a quarter of them."""
_CHANCE = 4.0
"""A slope within two standard errors of 0 is left to the mirror. A lone wild sample never gives more."""


def _slope(end: Tensor, count: Tensor) -> Tensor:
    """Of the line through each row's first `count` samples, shrunk by how little it explains."""
    index = torch.arange(end.shape[1], dtype=count.dtype, device=end.device)
    inside = index < count
    time, end = (index - (count - 1) / 2) * inside, (end - end[:, :1]) * inside
    unit = divisor(end.detach().abs().amax(1, keepdim=True))  # squares would overflow
    end, moment = end / unit, time.square().sum(1, keepdim=True)
    slope = (end * time).sum(1, keepdim=True) / moment
    misfit = power((end - end.sum(1, keepdim=True) / count - slope * time) * inside).sum(1, keepdim=True)
    doubt = misfit / (count - 2) / moment
    return unit * slope * (1 - _CHANCE * doubt / divisor(power(slope))).clamp_min(0)


class _WithTrend(Undo):
    def __init__(self, x: Tensor, level: Tensor) -> None:
        self.x, self.level = x, level

    def signals(self, denoised: Tensor) -> Tensor:
        return less(self.x, self.level - denoised)


def level_out(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo] | None:
    """Take off the parabola that has the signal's own slopes at its ends."""
    if not plan.smooth_ends:
        return None
    n, lengths, dtype = int(signals.x.shape[1]), signals.given.lengths, real_dtype(signals.x.dtype)
    x, index = (
        clipped(widen(signals.x), torch.finfo(dtype).max / (4 * n)),
        torch.arange(n, device=signals.x.device),
    )
    last = (torch.full_like(index[:1], n) if lengths is None else lengths)[:, None] - 1
    count = ((last + 1) // 4).clamp(3, _FITTED).to(dtype)
    first_slope = _slope(x[:, :_FITTED], count)
    last_slope = -_slope(x.gather(1, (last - index[:_FITTED]).clamp_min(0).expand(x.shape[0], -1)), count)
    time = index.to(dtype)
    trend = time * (first_slope + (last_slope - first_slope) * (time / (2 * last.clamp_min(1))))
    level = x - (trend if lengths is None else mirrored(trend, lengths))
    maps = replaced(signals.maps, recorded=signals.x)
    return replaced(signals, x=level, maps=maps), _WithTrend(signals.x, level)
