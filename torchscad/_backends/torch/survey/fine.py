"""What the finest coefficients show: how σ changes with the signal's height, and along the signal."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core import sampling
from ...._core.backend import Backend
from ...._core.constants import cached_tensors
from ...._core.formulas import above_zero, raised
from ...._core.survey import BLOCK, ByHeight, ByPlace
from . import samples

_GROUPS, _GROUP = 24, 24
"""The most groups of like height, and the fewest independent coefficients in one."""
_MOST_BLOCKS, _SMOOTH = 512, 9
"""The running median over this many blocks, which overlap by half, ignores events under 150 samples."""
_BORDER = 3
"""Further from a boundary, under 1% of a finest coefficient's energy lies beyond it."""


class Fine(NamedTuple):
    """The finest coefficients, in line with the samples."""

    magnitude: Tensor
    """(rows, bands, *shape). The finest diagonal band is the last, and in 1-D level 2 is the first."""
    usable: Tensor
    """Neither silent, nor at a boundary, nor in padding or a long gap."""
    height: Tensor

    @staticmethod
    def of(x: Tensor, weight: Tensor | None, backend: Backend) -> "Fine":
        transform = samples.transform(x, 2 if x.ndim == 2 else 1)
        height = samples.blur(x, backend)
        magnitude = samples.by_level(transform, x, backend)[
            :, transform.per_level - 1 :: transform.per_level
        ].abs()
        usable = samples.off_lines(samples.sounding(magnitude[:, -1], height), x, backend)
        usable = usable if weight is None else usable & (samples.blur(weight, backend) > 0.99)
        inner = usable[(slice(None), *[slice(_BORDER, -_BORDER)] * (x.ndim - 1))]
        return Fine(magnitude, pad(inner, (_BORDER,) * (2 * x.ndim - 2)), height)


def by_height(fine: Fine, backend: Backend) -> ByHeight:
    independent = (slice(None), *[slice(None, None, 2)] * (fine.height.ndim - 1))
    each = fine.height, fine.magnitude[:, -1], fine.usable
    height, magnitude, usable = (sampling.thin(values[independent]) for values in each)
    count = max(1, min(_GROUPS, height.shape[1] // _GROUP))
    # Only usable coefficients are ranked. Padding repeats the signal, and its ties would decide the groups.
    order = backend.order(torch.where(usable, height.detach(), math.inf))
    edges = torch.arange(count + 1, device=order.device) * usable.sum(1, keepdim=True) // count
    ranks = edges[:, :-1, None] + torch.arange(-(-int(height.shape[1]) // count), device=order.device)
    members = order.gather(1, ranks.flatten(1).clamp_max(height.shape[1] - 1))
    magnitude = magnitude.gather(1, members).view(ranks.shape)
    usable = ranks < edges[:, 1:, None]
    sigma = backend.median(magnitude, usable) / sampling.MEDIANS[1]
    sizes = usable.sum(2, dtype=height.dtype)
    unit = (sigma.detach() * sizes).sum(1, keepdim=True) / sizes.sum(1, keepdim=True).clamp_min(1)
    unit = above_zero(unit)
    middles = height.gather(1, order.gather(1, (edges[:, :-1] + edges[:, 1:]) // 2))
    return ByHeight(
        unit, middles / unit, (sigma / unit).square().clamp_min(1e-6), sizes / (2 * sampling.ERROR) ** 2
    )


def _blocks(n: Tensor, longest: int) -> tuple[Tensor, Tensor, Tensor]:
    """From (rows, 1, 1) lengths: (rows, blocks, size) places, which of them exist, and how many blocks.

    The blocks overlap by half, and of a long one only some samples are taken.
    """
    most = max(1, min(_MOST_BLOCKS, 2 * longest // BLOCK))
    blocks = torch.arange(most, device=n.device)[:, None]
    slots = torch.arange(2 * BLOCK, device=n.device)
    count = (2 * n // BLOCK).clamp(1, most)
    span = torch.minimum(n, 2 * n // count)
    size = span.clamp_max(2 * BLOCK)
    starts = torch.minimum(((2 * blocks + 1) * n // (2 * count) - span // 2).clamp_min(0), n - span)
    return torch.minimum(starts + slots * span // size, n - 1), (slots < size) & (blocks < count), count


@cached_tensors
def _same_blocks(n: int, device: torch.device) -> Tensor:
    """(blocks, size) places for rows that all have n samples."""
    count = max(1, min(_MOST_BLOCKS, 2 * n // BLOCK))
    return _blocks(torch.full((1, 1, 1), n, device=device), n)[0][0, :, : min(n, 2 * n // count)].contiguous()


def by_place(
    x: Tensor, fine: Fine, expected: Tensor | None, can_tell: Tensor, weight: Tensor | None, backend: Backend
) -> ByPlace:
    magnitude = torch.cat([samples.highest(x, backend).abs(), fine.magnitude], 1)
    n = int(x.shape[1])
    magnitude = magnitude if expected is None else magnitude / expected[:, None]
    extent = None
    if weight is None:
        blocks = _same_blocks(n, x.device)
        usable = fine.usable.gather(1, blocks.flatten().expand(x.shape[0], -1)).view(-1, *blocks.shape)
        counts = usable.sum(2, dtype=x.dtype)
        whole = counts > 0.75 * blocks.shape[1]
        medians = backend.median(magnitude, fine.usable[:, None].expand_as(magnitude), blocks)
    else:  # each row's blocks are those that it would have without its padding
        lengths = ((weight > 0) * torch.arange(1, n + 1, device=x.device)).amax(1).clamp_min(1)
        places, exists, number = _blocks(lengths[:, None, None], n)
        usable = fine.usable.gather(1, places.flatten(1)).view(places.shape) & exists
        counts = usable.sum(2, dtype=x.dtype)
        extent = (lengths[:, None], number[:, 0])
        whole = counts > 0.75 * exists.sum(2)
        picked = magnitude.gather(2, places.flatten(1)[:, None].expand(-1, 3, -1)).unflatten(
            2, places.shape[1:]
        )
        medians = backend.median(picked, usable[:, None].expand_as(picked))
    typical = above_zero(backend.median(medians, whole[:, None].expand_as(medians))[..., None])
    top, second, finest = torch.where(whole[:, None], medians / typical, 1).clamp_min(1e-6).unbind(1)
    smooth = samples.running_median(finest, _SMOOTH, backend, whole)
    smooth = raised(smooth, 1)  # where no block near by is whole, the typical figure stands
    return ByPlace(top, second, finest, smooth, counts * (whole & can_tell[:, None]), extent)
