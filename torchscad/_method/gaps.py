"""The stages for padding and for missing samples. A *bridge* is the straight line that fills a gap."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.constants import cached_tensors_if_small
from .._core.dtypes import real_dtype, widen
from .._core.formulas import column, divisor, narrowed, weighted_mean
from .._core.types import Bridges, SampleMaps, replaced
from .types import Given, Plan, Signals, Undo

_LONG = 8
"""A gap is long from this many samples on, if it is also four times the mean spacing."""


def _interpolate(x: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Fill along the last axis, holding the ends level. Also gives the span of each bridge."""
    n = x.shape[-1]
    index = torch.arange(n, device=x.device)
    left = torch.where(known, index, -1).cummax(-1).values
    right = n - 1 - torch.where(known.flip(-1), index, -1).cummax(-1).values.flip(-1)
    span = right - left
    left, right = torch.where(left < 0, right, left), torch.where(right == n, left, right)
    start, end = (x.gather(-1, side.clamp(0, n - 1).expand(x.shape)) for side in (left, right))
    # In halves, so that the difference cannot overflow.
    rise = (end / 2 - start / 2) * ((index - left).to(real_dtype(x.dtype)) / (right - left).clamp_min(1))
    return start + rise + rise, span


def fill(x: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
    """Bridge gaps by straight lines: along the last axis, then the others where whole lines are gone."""
    x = torch.where(missing, 0, x)
    known = ~missing
    spans = []
    for dim in range(-1, -missing.ndim, -1):
        x, span = _interpolate(x.movedim(dim, -1), known.movedim(dim, -1))
        known = (span <= x.shape[-1]).movedim(-1, dim)
        x = x.movedim(-1, dim)
        spans.append(span)
    return x, spans[0]


@cached_tensors_if_small(lambda shape, dtype, device: math.prod(shape))
def made_up_noise(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Unit white noise from a hash, so that the user's seed does not move."""
    state = torch.arange(math.prod(shape), device=device)
    for multiplier in (1103515245, 1664525, 22695477):
        state = (state * multiplier + 12345) & ((1 << 31) - 1)
        state = state ^ (state >> 15)
    radius = (-2 * (((state >> 15).to(dtype) + 0.5) / (1 << 16)).log()).sqrt()
    return (radius * torch.cos((state & ((1 << 15) - 1)).to(dtype) * (2 * math.pi / (1 << 15)))).view(shape)


def bridge(
    x: Tensor, missing: Tensor, weight: Tensor | None, channels: int
) -> tuple[Tensor, Tensor, Bridges]:
    """The bridged signals; their weight, which is 0 in long gaps; and what the bridges do to white noise."""
    dtype = real_dtype(x.dtype)
    shape = tuple([int(n) for n in x.shape[1:]])
    noise = made_up_noise((channels, *shape), dtype, x.device)
    whole = noise.repeat(x.shape[0] // channels, *[1] * len(shape))
    bridged, span = fill(whole, missing)
    known = (~missing).to(dtype)
    longest = (4 / divisor(weighted_mean(known, weight))).clamp_min(_LONG)
    short = ((span <= column(longest, x)) & (span <= shape[-1])).to(dtype)
    weight = short if weight is None else short * weight
    # In a coarse band, a known sample counts for all the samples that are nearest to it.
    coarse = (1 + weighted_mean(span.to(dtype), weight) + 1 / divisor(weighted_mean(known, weight))) / 2
    return fill(x, missing)[0], weight, Bridges(missing, whole, bridged, coarse, known)


def padding(x: Tensor, lengths: Tensor) -> Tensor:
    """The samples beyond each row's length."""
    return torch.arange(x.shape[1], device=x.device) >= lengths[:, None]


def mirrored(x: Tensor, lengths: Tensor) -> Tensor:
    """Each row's first samples, reflected back and forth over its padding."""
    period = 2 * lengths.clamp_min(1)[:, None]
    index = torch.arange(x.shape[1], device=x.device) % period
    return torch.where(lengths[:, None] > 0, x.gather(1, torch.minimum(index, period - 1 - index)), 0)


def unless_empty(weight: Tensor) -> Tensor:
    """A row of which nothing would count has all of it count."""
    return torch.where(column(weight.flatten(1).amax(1) > 0, weight), weight, 1)


class _PutBack(Undo):
    """Gives padding and missing samples back as they came."""

    def __init__(self, x: Tensor, left_alone: Tensor) -> None:
        self.x, self.left_alone = x, left_alone

    def signals(self, denoised: Tensor) -> Tensor:
        denoised = denoised if denoised.dtype == self.x.dtype else narrowed(denoised, self.x.dtype)
        return torch.where(self.left_alone, self.x, denoised)


def _with_sigma(given: Given, fill_in: Callable[[Tensor], Tensor]) -> Given:
    """A σ for each sample is filled in as the samples are, so what it holds there does not matter."""
    return (
        given if given.sigma is None or given.sigma.ndim == 1 else replaced(given, sigma=fill_in(given.sigma))
    )


def mirror_padding(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo] | None:
    """With `lengths`, replace each row's padding by a mirror image that counts for nothing."""
    x = signals.x
    lengths = signals.given.lengths
    if lengths is None:
        return None
    beyond = padding(x, lengths)
    given = _with_sigma(signals.given, lambda sigma: mirrored(sigma, lengths))
    maps = SampleMaps(weight=unless_empty((~beyond).to(real_dtype(x.dtype))))
    return Signals(mirrored(x, lengths), given, maps), _PutBack(x, beyond)


def bridge_gaps(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo] | None:
    """With `nan_policy="omit"`, fill each gap with a straight line."""
    x = signals.x
    if not plan.omit or not backend.may_hold(missing := ~x.isfinite()):
        return None
    bridged, weight, bridges = bridge(widen(x), missing, signals.maps.weight, plan.channels)
    given = _with_sigma(signals.given, lambda sigma: fill(sigma, missing)[0])
    return Signals(bridged, given, SampleMaps(weight=unless_empty(weight), bridges=bridges)), _PutBack(
        x, missing
    )
