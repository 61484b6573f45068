"""The multilevel transform of (rows, *shape) tensors, composed from single levels along each axis."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._api.checks import widen
from ..._method.formulas import clipped, column
from ..._method.transform import Transform, reorder
from ..._method.types import Bands
from ..constants import cached
from ..modes import eager_cpu, free_to_read
from ..precision import matmul
from . import level

_SHORT = 144
_WILD = 1e6
"""A sample this many times further out than most is an overload mark, and no part of the mean."""


def less_mean(x: Tensor) -> Tensor:
    x = widen(x)
    flat = clipped(x.flatten(1), torch.finfo(x.dtype).max / (4 * x.shape[1:].numel()))
    some = flat.detach()[:, :: max(1, flat.shape[1] // 64)].sort(1).values
    low, high = some[:, some.shape[1] // 8, None], some[:, -1 - some.shape[1] // 8, None]
    flat = flat - low
    wild = (flat.abs() > _WILD * (high - low)) & (high > low)
    mean = torch.where(wild, 0, flat).sum(1) / (~wild).sum(1)
    return (flat - mean[:, None]).reshape(x.shape)


def _centred(transform: Transform, x: Tensor) -> Tensor:
    """`x` less the value in its range that is nearest to 0, which no lone huge sample can move."""
    if not transform.centred:
        return x
    x = less_mean(x) if transform.needs_mean else x
    dims, limit = tuple(range(1, x.ndim)), transform.limit(x.dtype)
    low, high = x.detach().amin(dims), x.detach().amax(dims)
    offset = 0 * low + 0 * high  # NaN, unless all samples are finite
    if not transform.needs_mean:
        offset = offset + torch.minimum(low.clamp_min(0), high)
    if free_to_read(x) and torch.maximum(-low, high).max() < limit:
        return x - column(offset, x) if offset.any() else x
    return (x - column(offset, x)).clamp(-limit, limit)


def _split(transform: Transform, low: Tensor, j: int) -> tuple[Tensor, list[Tensor]]:
    parts = [low]
    for dim in range(1, low.ndim):
        for _ in range(len(parts)):  # popping frees each part once it is used
            if transform.stationary:
                parts += level.split_stationary(parts.pop(0), dim, transform.filters, 1 << j)
            else:
                parts += level.split(parts.pop(0), dim, transform.filters, transform.mode)
    return parts[0], reorder(parts[1:])


def _merge(transform: Transform, part: Callable[[int], Tensor], j: int, shape: Sequence[int]) -> Tensor:
    """One level, from its parts in the order of splitting. Each is asked for only when it is needed."""

    def merged(first: int, dim: int) -> Tensor:
        if dim > len(shape):
            return part(first)
        low, high = merged(2 * first, dim + 1), merged(2 * first + 1, dim + 1)
        if transform.stationary:
            return level.merge_stationary(low, high, dim, transform.filters, 1 << j)
        return level.merge(low, high, dim, transform.filters, transform.mode, shape[dim - 1])

    return merged(0, 1)


class _Tail(NamedTuple):
    analysis: Tensor
    synthesis: Tensor


@cached
def _tail_matrices(transform: Transform, dtype: torch.dtype) -> _Tail:
    """The transform of an identity matrix, and the inverse transform of another."""
    low = torch.eye(transform.size, dtype=torch.float64, device="cpu")
    details: list[Tensor] = []
    for j in range(transform.level):
        low, coarser = _split(transform, low, j)
        details = coarser + details
    sizes = transform.grid.sizes
    units = torch.eye(sum(sizes), dtype=torch.float64, device="cpu").split(sizes, 1)
    low = torch.zeros_like(units[0])
    for band, n in zip(units, [*sizes[1:], transform.size], strict=True):
        low = level.merge(low, band, 1, transform.filters, transform.mode, n)
    return _Tail(torch.cat(details, 1).to(dtype), low.to(dtype).contiguous())


def _tail(transform: Transform, like: Tensor) -> tuple[int, _Tail | None]:
    """How many levels go one by one; and the rest as a matrix, once calls cost more than sums."""
    if not transform.stationary and like.ndim == 2 and eager_cpu(like):
        fixed = not isinstance(transform.filters, Tensor)
        for j, (n,) in enumerate(transform.grid.shapes[:0:-1] if fixed else (), 1):
            if n <= _SHORT or len(like) * n * n <= 8 * _SHORT**2:
                rest = Transform(transform.filters, (n,), transform.level - j, transform.mode)
                return j, _tail_matrices(rest, like.dtype)
    return transform.level, None


def _trimmed(band: Tensor, n: int) -> Tensor:
    return band if band.shape[1] == n else band.narrow(1, (band.shape[1] - n) // 2, n).clone()


def _prepared(transform: Transform, x: Tensor) -> Tensor:
    low = _centred(transform, _stack_parts(widen(x)))
    for dim, margin in enumerate(transform.grid.margins, 1):
        low = level.extend(low, dim, margin, margin, transform.mode)
    return low


def finest_approximation(transform: Transform, x: Tensor) -> Tensor:
    return _trimmed(_split(transform, _prepared(transform, x), 0)[0], transform.grid.shapes[-1][0])


def analyse(transform: Transform, x: Tensor) -> Bands:
    transform = transform.lean
    grid, low = transform.grid, _prepared(transform, x)
    (top, tail), local = _tail(transform, low), None
    details: list[Tensor] = []
    for j in range(top):
        low, coarser = _split(transform, low, j)
        details = [_trimmed(band, grid.shapes[-1 - j * grid.per_level][0]) for band in coarser] + details
        if j == 0 and transform.centred:
            local = _join_parts(_trimmed(low.detach(), grid.shapes[-1][0]), x)
        del coarser
    if tail is not None:
        details = [*matmul(low, tail.analysis).split(grid.sizes[:-top], 1), *details]
    return Bands(grid, tuple([_join_parts(band, x) for band in details]), transform, x, local)


def synthesise(bands: Bands, detail: Callable[[int], Tensor]) -> Tensor:
    """The signals with no approximation, and these details in place of those of `bands`.

    Each is asked for once, so that they need not all be in memory together.
    """
    transform, grid, like = bands.transform, bands.grid, bands.stored[0]
    assert transform is not None
    coarsest = _stack_parts(bands.details[0].detach())
    top, tail = _tail(transform, coarsest)
    if tail is None:
        low = torch.zeros_like(coarsest)
    else:
        packed = torch.cat([_stack_parts(detail(k)) for k in range(transform.level - top)], 1)
        low = matmul(packed, tail.synthesis)
    order = reorder(list(range(grid.per_level)))
    for j in range(top - 1, -1, -1):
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
