"""The stage that takes out spikes, such as cosmic rays and hot pixels. Shrinkage would keep them."""

import math
from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from .._core import sampling
from .._core.backend import Backend
from .._core.dtypes import real_dtype, widen
from .._core.formulas import column, divisor, raised
from .._core.types import replaced
from ..noise._statistics import BandStatistics
from . import gaps
from .types import Plan, Report, Signals, Undo

_FAR = 5.0
"""A spike lies this many σ from its neighbours' median. Noise does that once in a million samples."""
_SUSPECT = 3.5
"""Times the median step between samples nearby. That is rough, so it only says which to look at again."""
_STEADY = 12
"""Steps on each side, whose mean chance seldom lowers by a third."""
_ALONE = 0.6
"""Of a spike's height, more than this share rises above anything wider that it stands on."""
_ALLOWED_FOR_FEW = 2.6
"""About three standard errors of the median height of noise, times the root of the number of channels."""
_OVER_NEXT = 3.0
"""Even on a shared peak, a sample is a spike if it is so many times as high as in any other channel."""
_OVER_MEDIAN = 10.0
"""Or so many times as high as in the median one."""
_COPIES = 32
"""Of the signal, that its windows may take up at a time."""


def _windows(x: Tensor, dim: int, before: int, after: int, beyond: float) -> Tensor:
    """Along a new last axis, the samples around each."""
    padding = [0, 0] * (x.ndim - 1 - dim) + [before, after]
    return torch.nn.functional.pad(x, padding, value=beyond).unfold(dim, before + after + 1, 1)


def _in_pieces(summary: Callable[..., Tensor], *windows: Tensor) -> Tensor:
    """A summary of each window. That may copy them, so wide ones go a piece of the signal at a time."""
    pieces = -(-int(windows[0].shape[-1]) // _COPIES)
    if pieces == 1:
        return summary(*windows)
    sizes = [int(n) for n in windows[0].shape[1:-1]]
    dim = 1 + sizes.index(max(sizes))
    return torch.cat(
        [summary(*each) for each in zip(*[w.chunk(pieces, dim) for w in windows], strict=True)], dim
    )


def _over_box(
    x: Tensor, dims: range | list[int], before: int, after: int, beyond: float, of: Callable
) -> Tensor:
    """The least or the largest value, as `of` says, in a box around each sample."""
    return reduce(lambda values, dim: of(_windows(values, dim, before, after, beyond), -1), dims, x)


def _background(x: Tensor, known: Tensor, reach: int, backend: Backend) -> Tensor:
    """The running median of the known samples, along one axis after the other."""
    for dim in range(1, x.ndim):
        mask = _windows(known, dim, reach, reach, False)
        # The back end takes no negative values. The medians of these two parts make up that of the whole.
        parts = [_windows(part.relu(), dim, reach, reach, 0) for part in (x, -x)]
        above, below = (_in_pieces(backend.median, part, mask) for part in parts)
        x = above - below
        known = mask.any(-1)
    return x


def _support(x: Tensor, width: int) -> Tensor:
    """How high something wider than `width` reaches at each sample: a block, or in more axes a line."""
    dims = range(1, x.ndim)
    lowest = _over_box(x, dims, 0, width, -math.inf, torch.amin)
    block = _over_box(lowest, dims, width, 0, -math.inf, torch.amax)
    if x.ndim == 2:
        return block

    def line(dim: int, side: int) -> Tensor:
        """The lowest sample on the best path that goes along this axis, and may drift along the others."""
        others = [each for each in dims if each != dim]
        reached = x
        for _ in range(width + 1):
            ahead = _windows(_over_box(reached, others, 1, 1, -math.inf, torch.amax), dim, 1, 1, -math.inf)
            reached = torch.minimum(x, ahead[..., side])
        return reached

    return reduce(torch.maximum, [line(dim, side) for dim in dims for side in (0, -1)], block)


def _pace(x: Tensor, known: Tensor, reach: int, typical: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """How far the signal typically moves from one sample to the next, around each."""
    paces = []
    for dim in range(1, x.ndim):
        is_step = _windows(known, dim, 1, 0, False).all(-1)
        steps = torch.where(is_step, x.diff(dim=dim, prepend=x.narrow(dim, 0, 1)).abs(), 0)
        paces.append(
            _in_pieces(
                typical, _windows(steps, dim, reach, reach, 0), _windows(is_step, dim, reach, reach, False)
            )
        )
    return torch.stack(paces).mean(0)


def _mean(values: Tensor, mask: Tensor) -> Tensor:
    """Of each window's known values. The others must be 0."""
    return values.sum(-1) / divisor(mask.sum(-1, dtype=values.dtype))


def _find(x: Tensor, known: Tensor, sigma: Tensor, width: int, backend: Backend) -> tuple[Tensor, Tensor]:
    """Which samples are spikes, and a first guess of what lies under them."""
    if x.is_complex():
        real, imaginary = (_find(part, known, sigma, width, backend) for part in (x.real, x.imag))
        return real[0] | imaginary[0], torch.complex(real[1], imaginary[1])
    reach = 2 * width + 1
    background = _background(x, known, reach, backend)
    height = (x - background).abs()
    marks = known & (height > _FAR * sigma)
    if not backend.may_hold(marks):
        return marks, background
    up, down = (_support(torch.where(known, each, -math.inf), width) for each in (x, -x))
    under = torch.where(x > background, torch.maximum(up, background), torch.minimum(-down, background))
    marks = marks & ((x - under).abs() > _ALONE * height)
    # Beside an end or a gap the median is that of a place further in, where a slope has carried it away.
    offsets = torch.arange(-reach, reach + 1, dtype=x.dtype, device=x.device)
    masks = [_windows(known, dim, reach, reach, False) for dim in range(1, x.ndim)]
    shift = sum([_in_pieces(lambda window: _mean(window * offsets, window), mask).abs() for mask in masks])
    drift = 2 * shift * _pace(background, known, reach, _mean)  # there the median moves at half the pace
    # The signal's own pace spares narrow peaks and oscillation, and follows noise that varies.
    marks = marks & (height > _SUSPECT * _pace(x, known, 3 * width + 3, backend.median))
    pace = _pace(torch.where(marks, under, x), known, max(_STEADY, 4 * width + 4), _mean)
    guess = under if x.ndim == 2 else background  # among many paths, noise lifts the best
    return marks & ((x - guess).abs() > _FAR * pace + drift), guess


def _is_shared(heights: Tensor, backend: Backend) -> Tensor:
    """Where a sample is part of a peak that most channels have. `heights` are (groups, channels, *shape).

    They are in units of σ, and NaN where a sample is missing.
    """
    if heights.is_complex():  # each channel may have a phase of its own
        heights = heights.abs()
    channels = heights.isfinite().sum(1, keepdim=True)
    # Half of all noise is higher than the first term. The second allows for chance among few channels.
    least = sampling.MEDIANS[1] + _ALLOWED_FOR_FEW * (channels - 1).to(heights.dtype).rsqrt()
    rises, falls = (2 * (each > least).sum(1, keepdim=True) > channels for each in (heights, -heights))
    sizes = heights.abs()
    is_near_top = _OVER_NEXT * sizes > sizes.nan_to_num(0).amax(1, keepdim=True)
    dwarfs = is_near_top & (is_near_top.sum(1, keepdim=True) == 1)
    by_channel = sizes.movedim(1, -1)
    typical = backend.median(by_channel.nan_to_num(0), ~by_channel.isnan())
    dwarfs = dwarfs | (sizes > _OVER_MEDIAN * typical[:, None])
    return torch.where(heights > 0, rises, falls) & ~dwarfs


class _Marked(Undo):
    """Adds the spikes' places to the report."""

    def __init__(self, marks: Tensor) -> None:
        self.marks = marks

    def report(self, report: Report) -> Report:
        return replaced(report, spikes=self.marks)


def take_out(
    denoise: Callable[[Plan, Signals, Backend], Tensor], plan: Plan, signals: Signals, backend: Backend
) -> tuple[Signals, Undo] | None:
    """Put a guess in each spike's place and `denoise`, and then put that result in its place."""
    if not plan.spikes:
        return None
    x = signals.x
    maps = signals.maps
    sigma = signals.given.sigma
    lengths = signals.given.lengths
    known = x.isfinite() if maps.bridges is None else ~maps.bridges.missing
    known = known if lengths is None else known & ~gaps.padding(x, lengths)
    if sigma is None:
        sigma = BandStatistics.of(plan.transform, x.detach(), maps, backend).finest()[:, 0]
    sigma = column(sigma, x) if sigma.ndim == 1 else sigma
    marks, guess = _find(widen(x.detach()), known, sigma.detach(), plan.spikes, backend)
    if (channels := plan.related * plan.channels) > 1 and backend.may_hold(marks):
        heights = torch.where(known, (x.detach() - guess) / raised(sigma.detach(), 1), math.nan)
        marks = marks & ~_is_shared(heights.unflatten(0, (-1, channels)), backend).flatten(0, 1)
    if not backend.may_hold(marks):
        return None
    weight = (~marks).to(real_dtype(x.dtype))
    maps = replaced(maps, weight=gaps.unless_empty(weight if maps.weight is None else weight * maps.weight))

    def holding(values: Tensor) -> Signals:
        """The padding and the bridges were made of the spikes too."""
        filled = torch.where(marks, values.detach().to(x.dtype), x)
        filled = filled if lengths is None else gaps.mirrored(filled, lengths)
        filled = filled if maps.bridges is None else gaps.fill(filled, maps.bridges.missing)[0]
        return replaced(signals, x=filled, maps=maps)

    return holding(denoise(plan, holding(guess), backend)), _Marked(marks)
