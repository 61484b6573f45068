"""Which samples the survey looks at, and the filters that it looks through."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from ...._core import modes, sampling
from ...._core.backend import Backend
from ...._core.constants import cached_tensors
from ...._core.filters import orthonormal_taps
from ...._core.formulas import column, raised
from ...._core.survey import BLOCK
from ...._core.transform import Transform

_STRETCHES = {1: (4, 4096), 2: (2, 128), 3: (2, 24)}
"""By dimension: how many stretches of what length make up the excerpt of a long axis."""
_BELL = tuple([math.exp(-0.5 * ((tap - 5) / 1.5) ** 2) for tap in range(10)])
_BLUR = tuple([value / sum(_BELL) for value in _BELL])
_HIGHEST = tuple([math.sin(math.pi * (tap + 0.5) / 16) ** 2 * (-1) ** tap for tap in range(16)])
"""A filter for the top fifth of the frequencies."""
_LONG_LINE, _STRAIGHT = 24, 5e-3
"""So many second differences in a row, each under this many σ, were drawn and not recorded."""
_LONE = 1 / 3
"""In noise, most changes are followed by another at once. Among clean steps, under this share are."""
_FLICKER = 1 / 8
"""Rounded noise undoes more than this share of its changes within two samples."""
Pick = Callable[[Tensor], Tensor]


def shape_of(x: Tensor) -> tuple[int, ...]:
    return tuple([int(n) for n in x.shape[1:]])


def sounding(finest: Tensor, height: Tensor) -> Tensor:
    """Where the finest band's magnitude is more than rounding leaks from a flat stretch."""
    return finest > 4 * sampling.rounding(finest.dtype) * height.abs()


def count_of(marks: Tensor) -> Tensor:
    """For each row. Summing as 64-bit integers would take a CPU several times as long."""
    return marks.flatten(1).sum(1, dtype=torch.int32)


def is_rounded(x: Tensor, usable: Tensor | None) -> Tensor:
    repeats = x[..., 1:] == x[..., :-1]
    if usable is None:
        return count_of(repeats) > sampling.FLAT * math.prod(shape_of(x))
    return count_of(repeats & usable[..., 1:]) > sampling.FLAT * count_of(usable)


def windows(x: Tensor, dim: int, side: int, hop: int) -> Tensor:
    """`unfold`, whose gradient `vmap` would take one signal at a time."""
    if not modes.transformed():
        return x.unfold(dim, side, hop)
    places = torch.arange(x.shape[dim], device=x.device).unfold(0, side, hop)
    return x.index_select(dim, places.flatten()).unflatten(dim, places.shape).movedim(dim + 1, -1)


def _on_a_line(bends: Tensor, most: Tensor | float) -> Tensor:
    """The samples in long runs of second differences, `bends`, that are all smaller than `most`."""
    is_bent = (bends >= most).to(bends.dtype).reshape(-1, 1, bends.shape[-1])
    starts = 1 - max_pool1d(is_bent, _LONG_LINE, 1)
    covered = max_pool1d(pad(starts, (_LONG_LINE + 1,) * 2), _LONG_LINE + 2, 1)
    return covered.view(*bends.shape[:-1], -1) > 0


def moves(x: Tensor) -> Tensor:
    """For signals in units of σ: 0 in silence and on long lines, such as filled gaps. Otherwise 1."""
    x = x.detach()
    changes = pad((x[..., 1:] != x[..., :-1]).to(x.dtype), (1, 0), value=1)
    if x.shape[-1] < _LONG_LINE + 2:
        return changes
    return changes * ~_on_a_line(x.diff(n=2, dim=-1).abs(), _STRAIGHT)


def off_lines(usable: Tensor, x: Tensor, backend: Backend) -> Tensor:
    """`usable` without the long lines of a 1-D signal, which would pass for places with less noise."""
    if x.ndim > 2 or x.shape[1] < _LONG_LINE + 2:
        return usable
    bends = x.detach().diff(n=2, dim=1).abs()
    most = _STRAIGHT * backend.median(sampling.thin(bends))[:, None]
    is_straight = bends < most
    if not backend.may_hold(is_straight[:, 2:] & is_straight[:, 1:-1] & is_straight[:, :-2], wait=True):
        return usable
    return usable & ~_on_a_line(bends, most)


def rounding_step(x: Tensor) -> Tensor:
    """Each row's least change, if so many samples repeat that it may be rounded to that. Otherwise 0."""
    change = x.diff(dim=-1).abs().flatten(1)
    least = raised(change, math.inf).amin(1).nan_to_num(0, 0)
    return least * (count_of(change == 0) > sampling.RARE * change.shape[1])


def is_clean(x: Tensor) -> Tensor:
    """Whether a signal has just two values; or holds each value for a while, and does not flicker."""
    change = x.diff(dim=-1)
    size = change.abs()
    changes = count_of(change != 0)
    is_held = count_of((change[..., 1:] != 0) & (change[..., :-1] != 0)) < _LONE * changes
    is_one_step = (size > 0) & (size < 1.1 * column(rounding_step(x), x))
    is_undone = (x[..., 2:-1] == x[..., :-3]) | (x[..., 3:] == x[..., :-3])
    flickers = (count_of(is_one_step[..., :-2] & is_undone) > _FLICKER * changes) & (
        2 * count_of(is_one_step) >= changes
    )
    low = column(x.flatten(1).amin(1), x)
    high = column(x.flatten(1).amax(1), x)
    return (is_held & ~flickers) | (count_of((x > low) & (x < high)) == 0)


def _moving(x: Tensor) -> Tensor:
    """The samples of a line in blocks that are not silent throughout."""
    moves = pad(x[:, 1:] != x[:, :-1], (1, -x.shape[1] % BLOCK)).unflatten(1, (-1, BLOCK))
    return moves.any(2, keepdim=True).expand_as(moves).flatten(1)[:, : x.shape[1]]


def _spread_over(live: Tensor, stretches: int, length: int) -> tuple[Tensor, Tensor]:
    """Places along the last axis, in a few stretches of those that are live; and which are no repeats.

    Too few live ones are repeated back and forth.
    """
    n = int(live.shape[1])
    running = live.cumsum(1)
    slots = torch.arange(min(n, stretches * length), device=live.device)
    count = running[:, -1:].clamp_min(1)
    share = count // stretches
    turn = slots % (2 * count)
    spread = slots // length * share + (share - length) // 2 + slots % length
    ranks = torch.where(count > len(slots), spread, torch.minimum(turn, 2 * count - 1 - turn))
    by_rank = torch.zeros_like(pad(running, (0, 1)))
    by_rank = by_rank.scatter(1, running * live, torch.arange(n, device=live.device).expand_as(running))
    return by_rank.gather(1, ranks + 1), slots < count


def line_excerpt(x: Tensor, weight: Tensor | None, backend: Backend) -> tuple[Pick, Tensor | None]:
    """How to pick a line's live samples, and the weight of what is picked, which is 0 in repeats."""
    (stretches, length) = _STRETCHES[1]
    n = int(x.shape[1])
    live = None if weight is None else weight > 0.5
    if n > stretches * length:
        live = _moving(x) if live is None else live & _moving(x)
    if live is None or not backend.may_hold(~live):
        return _evenly, None
    places, is_first = _spread_over(live, stretches, length)
    return lambda values: values.gather(1, places), is_first.to(x.real.dtype)


def box_excerpt(x: Tensor, weight: Tensor | None, backend: Backend) -> tuple[Pick, Tensor | None]:
    """The same in more axes. Along each long one, the slices that are empty or missing are left out."""
    (stretches, length) = _STRETCHES[x.ndim - 1]
    dims = range(1, x.ndim)
    long = [dim for dim in dims if x.shape[dim] > stretches * length]
    if not long:
        return lambda values: values, weight
    live = pad(x[..., 1:] != x[..., :-1], (1, 0))
    live = live if weight is None else live & (weight > 0.5)
    chosen = []
    for dim in long:
        slices = live.sum([other for other in dims if other != dim], dtype=torch.int32)
        places, is_first = _spread_over(4 * slices >= slices.amax(1, keepdim=True), stretches, length)
        shape = [-1, *[stretches * length if other == dim else 1 for other in dims]]
        chosen.append((dim, places.view(shape), is_first.view(shape)))

    def pick(values: Tensor) -> Tensor:
        for dim, places, _ in chosen:
            sizes = [places.shape[dim] if axis == dim else n for axis, n in enumerate(values.shape)]
            values = values.gather(dim, places.expand(sizes))
        return values

    picked = None if weight is None else pick(weight)
    for _, _, is_first in chosen:
        if backend.may_hold(~is_first):
            picked = (torch.ones_like(pick(x.real)) if picked is None else picked) * is_first
    return pick, picked


@cached_tensors
def _stretches(n: int, count: int, length: int, device: torch.device) -> Tensor:
    starts = torch.arange(count, device=device) * (n // count) + (n // count - length) // 2
    return (starts[:, None] + torch.arange(length, device=device)).flatten()


def _evenly(x: Tensor) -> Tensor:
    """A few evenly spread stretches of a long line, joined."""
    (count, length) = _STRETCHES[1]
    n = int(x.shape[1])
    return x if n <= count * length else x.index_select(1, _stretches(n, count, length, x.device))


def transform(x: Tensor, level: int) -> Transform:
    return Transform(orthonormal_taps("sym8"), shape_of(x), level, "symmetric", True, centred=False)


def by_level(transform: Transform, x: Tensor, backend: Backend) -> Tensor:
    """(rows, bands, *shape): the coefficients in line with the samples, from coarse to fine."""
    bands = backend.analyse(transform, x)
    if len(set(bands.grid.shapes)) > 1:  # a long line's finer bands are stored with shorter margins
        return torch.stack(bands.observed, 1)
    stacked = bands.packed.unflatten(1, (len(transform.shares), *transform.grid.shapes[0]))
    return bands.crop(stacked.flatten(0, 1)).unflatten(0, (-1, len(transform.shares)))


def blur(x: Tensor, backend: Backend) -> Tensor:
    """`x` under a Gaussian of 1.5 samples."""
    if min(x.shape[1:]) < len(_BLUR):
        return x
    bands = backend.analyse(Transform((_BLUR, _BLUR), shape_of(x), 1, "symmetric", True, False), x)
    return bands.crop(bands.details[-1])


def highest(x: Tensor, backend: Backend) -> Tensor:
    """(rows, 1, n): what a 1-D signal holds at the very top of its spectrum."""
    return by_level(Transform((_HIGHEST, _HIGHEST), shape_of(x), 1, "symmetric", True, False), x, backend)


@cached_tensors
def _neighbours(n: int, width: int, device: torch.device) -> Tensor:
    """(n, width) places around each of n, mirrored at the ends."""
    places = torch.arange(n, device=device)[:, None] + torch.arange(width, device=device) - width // 2
    return torch.minimum(places % (2 * n), (-1 - places) % (2 * n))


def running_median(values: Tensor, width: int, backend: Backend, mask: Tensor | None = None) -> Tensor:
    """Along the last axis. It removes lone peaks, and keeps slopes and steps."""
    return backend.median(values, mask, _neighbours(int(values.shape[-1]), width, values.device))
