"""Which samples the survey looks at, and the filters that it looks through."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core import sampling
from ...._core.backend import Backend
from ...._core.constants import cached
from ...._core.filters import orthonormal_taps
from ...._core.survey import BLOCK
from ...._core.transform import Transform

_STRETCHES = {1: (4, 4096), 2: (2, 128), 3: (2, 24)}
"""By dimension: how many stretches of what length make up the excerpt of a long axis."""
_BELL = tuple([math.exp(-0.5 * ((tap - 5) / 1.5) ** 2) for tap in range(10)])
_BLUR = tuple([value / sum(_BELL) for value in _BELL])
_HIGHEST = tuple([math.sin(math.pi * (tap + 0.5) / 16) ** 2 * (-1) ** tap for tap in range(16)])
"""A filter for the top fifth of the frequencies."""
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


def _moving(x: Tensor) -> Tensor:
    """The samples of a line in blocks that are not silent throughout."""
    moves = pad(x[:, 1:] != x[:, :-1], (1, -x.shape[1] % BLOCK)).unflatten(1, (-1, BLOCK))
    return moves.any(2, keepdim=True).expand_as(moves).flatten(1)[:, : x.shape[1]]


def line_excerpt(x: Tensor, weight: Tensor | None, backend: Backend) -> tuple[Pick, Tensor | None]:
    """How to pick a line's live samples, and the weight of what is picked.

    Of many, a few stretches are joined. Few are repeated back and forth, with a weight of 0 in the repeats.
    """
    (stretches, length), n = _STRETCHES[1], int(x.shape[1])
    live = None if weight is None else weight > 0.5
    if n > stretches * length:
        live = _moving(x) if live is None else live & _moving(x)
    if live is None or not backend.may_hold(~live):
        return box_excerpt, None
    running, slots = live.cumsum(1), torch.arange(min(n, stretches * length), device=x.device)
    count = running[:, -1:].clamp_min(1)
    share, turn = count // stretches, slots % (2 * count)
    spread = slots // length * share + (share - length) // 2 + slots % length
    ranks = torch.where(count > len(slots), spread, torch.minimum(turn, 2 * count - 1 - turn))
    by_rank = torch.zeros_like(pad(running, (0, 1)))
    by_rank = by_rank.scatter(1, running * live, torch.arange(n, device=x.device).expand_as(running))
    places = by_rank.gather(1, ranks + 1)
    return lambda values: values.gather(1, places), (slots < count).to(x.real.dtype)


@cached
def _stretches(n: int, count: int, length: int, device: torch.device) -> Tensor:
    starts = torch.arange(count, device=device) * (n // count) + (n // count - length) // 2
    return (starts[:, None] + torch.arange(length, device=device)).flatten()


def box_excerpt(x: Tensor) -> Tensor:
    """A few evenly spread stretches of each long axis, joined."""
    count, length = _STRETCHES[x.ndim - 1]
    for dim, n in enumerate(shape_of(x), 1):
        x = x if n <= count * length else x.index_select(dim, _stretches(n, count, length, x.device))
    return x


def transform(x: Tensor, level: int) -> Transform:
    return Transform(orthonormal_taps("sym8"), shape_of(x), level, "symmetric", True, centred=False)


def by_level(own: Transform, x: Tensor, backend: Backend) -> Tensor:
    """(rows, bands, *shape): the coefficients in line with the samples, from coarse to fine."""
    bands = backend.analyse(own, x)
    if len(set(bands.grid.shapes)) > 1:  # a long line's finer bands are stored with shorter margins
        return torch.stack(bands.observed, 1)
    stacked = bands.packed.unflatten(1, (len(own.shares), *own.grid.shapes[0]))
    return bands.crop(stacked.flatten(0, 1)).unflatten(0, (-1, len(own.shares)))


def blur(x: Tensor, backend: Backend) -> Tensor:
    """`x` under a Gaussian of 1.5 samples."""
    if min(x.shape[1:]) < len(_BLUR):
        return x
    bands = backend.analyse(Transform((_BLUR, _BLUR), shape_of(x), 1, "symmetric", True, False), x)
    return bands.crop(bands.details[-1])


def highest(x: Tensor, backend: Backend) -> Tensor:
    """(rows, 1, n): what a 1-D signal holds at the very top of its spectrum."""
    return by_level(Transform((_HIGHEST, _HIGHEST), shape_of(x), 1, "symmetric", True, False), x, backend)


@cached
def _neighbours(n: int, width: int, device: torch.device) -> Tensor:
    """(n, width) places around each of n, mirrored at the ends."""
    places = torch.arange(n, device=device)[:, None] + torch.arange(width, device=device) - width // 2
    return torch.minimum(places % (2 * n), (-1 - places) % (2 * n))


def running_median(values: Tensor, width: int, backend: Backend, mask: Tensor | None = None) -> Tensor:
    """Along the last axis. It removes lone peaks, and keeps slopes and steps."""
    return backend.median(values, mask, _neighbours(int(values.shape[-1]), width, values.device))
