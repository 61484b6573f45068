"""The multilevel transform of (rows, *shape) tensors, composed from single levels along each axis."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ..._core.dtypes import widen
from ..._core.formulas import clipped, column
from ..._core.modes import concrete, eager_cpu
from ..._core.transform import Transform, reorder
from ..._core.types import Analysis
from ..pieces import PIECE, large_empty
from . import level

_WILD = 1e6
"""A sample this many times further out than most is an overload mark, and no part of the mean."""


def less_mean(x: Tensor) -> Tensor:
    x = widen(x)
    flat = clipped(x.flatten(1), torch.finfo(x.dtype).max / (4 * x.shape[1:].numel()))
    some = flat.detach()[:, :: max(1, flat.shape[1] // 64)].sort(1).values
    low = some[:, some.shape[1] // 8, None]
    high = some[:, -1 - some.shape[1] // 8, None]
    flat = flat - low
    wild = (flat.abs() > _WILD * (high - low)) & (high > low)
    mean = torch.where(wild, 0, flat).sum(1) / (~wild).sum(1)
    return (flat - mean[:, None]).reshape(x.shape)


def _centred(transform: Transform, x: Tensor) -> Tensor:
    """`x` less the value in its range that is nearest to 0, which no lone huge sample can move."""
    if not transform.centred:
        return x
    x = less_mean(x) if transform.needs_mean else x
    dims = tuple(range(1, x.ndim))
    limit = transform.limit(x.dtype)
    low = x.detach().amin(dims)
    high = x.detach().amax(dims)
    spoiling = column(0 * low + 0 * high, x)  # NaN, unless all samples are finite
    offset = spoiling if transform.needs_mean else spoiling + column(torch.minimum(low.clamp_min(0), high), x)
    return ((x - offset) * (1 + spoiling)).clamp(-limit, limit)  # a spoiled row's gradient is then NaN too


def _split(transform: Transform, x: Tensor, j: int, dim: int = 1) -> Iterator[Tensor]:
    """One level's approximation and then its details, in the order of splitting. Few are held at once."""
    if dim == x.ndim:
        yield x
        return
    if transform.stationary:
        halves = list(level.split_stationary(x, dim, transform.filters, 1 << j))
    else:
        halves = list(level.split(x, dim, transform.filters, transform.mode))
    del x
    while halves:
        yield from _split(transform, halves.pop(0), j, dim + 1)


def _merge(
    transform: Transform,
    part: Callable[[int], Tensor],
    j: int,
    shape: Sequence[int],
    first: int = 0,
    dim: int = 1,
) -> Tensor:
    """One level, from its parts in the order of splitting. Each is asked for only when it is needed."""
    if dim > len(shape):
        return part(first)
    low = _merge(transform, part, j, shape, 2 * first, dim + 1)
    high = _merge(transform, part, j, shape, 2 * first + 1, dim + 1)
    if transform.stationary:
        return level.merge_stationary(low, high, dim, transform.filters, 1 << j)
    return level.merge(low, high, dim, transform.filters, transform.mode, shape[dim - 1])


def _middle(band: Tensor, n: int) -> Tensor:
    return band if band.shape[1] == n else band.narrow(1, (band.shape[1] - n) // 2, n)


def _prepared(transform: Transform, x: Tensor) -> Tensor:
    low = _centred(transform, _stack_parts(widen(x)))
    for dim, margin in enumerate(transform.grid.margins, 1):
        low = level.extend(low, dim, margin, margin, transform.mode)
    return low


def finest_approximation(transform: Transform, x: Tensor) -> Tensor:
    low = next(_split(transform, _prepared(transform, x), 0))
    return _join_parts(_middle(low, transform.grid.shapes[-1][0]), x)


def analyse(transform: Transform, x: Tensor) -> Analysis:
    grid = transform.grid
    low = _prepared(transform, x)
    order = reorder(list(range(grid.per_level)))
    # Many large bands among short-lived tensors would fragment the heap to twice their size.
    is_large = transform.stationary and transform.size > PIECE and eager_cpu(x) and concrete(low)
    is_large = is_large and not x.is_complex() and not isinstance(transform.filters, Tensor)
    packed = (
        Analysis(grid, (large_empty((len(low), sum(grid.sizes)), low.dtype),), transform, x)
        if is_large
        else None
    )
    details = {}
    for j in range(transform.level):
        first = (transform.level - 1 - j) * grid.per_level
        parts = _split(transform, low, j)
        low = next(parts)
        for k in order:
            band = _middle(next(parts), grid.shapes[first][0])
            details[first + k] = band if packed is None else packed.details[first + k].copy_(band)
        del band, parts
    return packed or Analysis(
        grid, tuple([_join_parts(details[k], x) for k in range(len(details))]), transform, x
    )


def synthesise(bands: Analysis, detail: Callable[[int], Tensor]) -> Tensor:
    """The signals with no approximation, and these details in place of those of `bands`.

    Each is asked for once, so that they need not all be in memory together.
    """
    transform = bands.transform
    grid = bands.grid
    like = bands.stored[0]
    low = torch.zeros_like(_stack_parts(bands.details[0].detach()))
    order = reorder(list(range(grid.per_level)))
    for j in range(transform.level - 1, -1, -1):
        first = (transform.level - 1 - j) * grid.per_level

        def part(index: int, low: Tensor = low, first: int = first) -> Tensor:
            if index == 0:
                return low
            band = _stack_parts(detail(first + order[index - 1]))
            trim = (low.shape[1] - band.shape[1]) // 2
            return level.extend(band, 1, trim, trim, "zero")

        low = _merge(transform, part, j, grid.shapes[first + grid.per_level] if j else transform.shape)
    return _join_parts(bands.crop(low), like)


def _stack_parts(x: Tensor) -> Tensor:
    return torch.cat([x.real, x.imag]) if x.is_complex() else x


def _join_parts(x: Tensor, like: Tensor) -> Tensor:
    return torch.complex(*x.unflatten(0, (2, -1)).unbind()) if like.is_complex() else x
