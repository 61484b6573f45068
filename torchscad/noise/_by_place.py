"""Varying noise: σ along a 1-D signal, from a running median over blocks of the finest coefficients."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import sampling
from .._core.backend import Backend
from .._core.constants import cached_tensors, cached_tensors_if_small
from .._core.formulas import above_zero, raised
from ._finest import Finest

_BLOCK = 64
"""Samples. Blocks overlap by half."""
_MOST_BLOCKS = 512
_SMOOTH = 9
"""The running median over this many blocks ignores events of under 150 samples."""
_MOSTLY = 0.75
"""A block counts if more than this share of its coefficients is usable."""


def _blocks(n: Tensor, longest: int) -> tuple[Tensor, Tensor, Tensor]:
    """From (rows, 1, 1) lengths: (rows, blocks, size) places, which of them exist, and how many blocks.

    Of a long block only some samples are taken.
    """
    most = max(1, min(_MOST_BLOCKS, 2 * longest // _BLOCK))
    blocks = torch.arange(most, device=n.device)[:, None]
    slots = torch.arange(2 * _BLOCK, device=n.device)
    count = (2 * n // _BLOCK).clamp(1, most)
    span = torch.minimum(n, 2 * n // count)
    size = span.clamp_max(2 * _BLOCK)
    starts = torch.minimum(((2 * blocks + 1) * n // (2 * count) - span // 2).clamp_min(0), n - span)
    return torch.minimum(starts + slots * span // size, n - 1), (slots < size) & (blocks < count), count


@cached_tensors
def _same_blocks(n: int, device: torch.device) -> Tensor:
    """(blocks, size) places for rows that all have n samples."""
    count = max(1, min(_MOST_BLOCKS, 2 * n // _BLOCK))
    return _blocks(torch.full((1, 1, 1), n, device=device), n)[0][0, :, : min(n, 2 * n // count)].contiguous()


@cached_tensors
def _neighbours(n: int, device: torch.device) -> Tensor:
    """(n, `_SMOOTH`) places around each of n, mirrored at the ends."""
    places = torch.arange(n, device=device)[:, None] + torch.arange(_SMOOTH, device=device) - _SMOOTH // 2
    return torch.minimum(places % (2 * n), (-1 - places) % (2 * n))


class _Between(NamedTuple):
    """For each sample: the blocks whose centres lie on either side, and how far it is from the first."""

    before: Tensor
    after: Tensor
    share: Tensor


def _between(n: int, samples: Any, blocks: Any, dtype: torch.dtype, device: torch.device) -> _Between:
    """For n samples, of which the first `samples` are divided into this many `blocks`."""
    places = (torch.arange(n, dtype=dtype, device=device) + 0.5) * blocks / samples - 0.5
    before = places.clamp_min(0).long().clamp(max=blocks - 1)
    return _Between(before, (before + 1).clamp(max=blocks - 1), (places - before).clamp(0, 1))


_same_between = cached_tensors_if_small(lambda n, *_: n)(_between)


def sigma_along(finest: Finest, weight: Tensor | None, backend: Backend) -> Tensor:
    """σ at each sample: straight lines between the blocks' centres."""
    magnitude, is_usable = finest.magnitude, finest.is_usable
    n = int(magnitude.shape[1])
    if weight is None:
        blocks = _same_blocks(n, magnitude.device)
        usable = is_usable.gather(1, blocks.flatten().expand(magnitude.shape[0], -1)).view(-1, *blocks.shape)
        is_whole = usable.sum(2) > _MOSTLY * blocks.shape[1]
        medians = backend.median(magnitude, is_usable, blocks)
        between = _same_between(n, n, int(blocks.shape[0]), magnitude.dtype, magnitude.device)
    else:  # each row's blocks are those that it would have without its padding
        lengths = ((weight > 0) * torch.arange(1, n + 1, device=weight.device)).amax(1, True).clamp_min(1)
        places, exists, count = _blocks(lengths[:, None], n)
        usable = is_usable.gather(1, places.flatten(1)).view(places.shape) & exists
        is_whole = usable.sum(2) > _MOSTLY * exists.sum(2)
        medians = backend.median(magnitude.gather(1, places.flatten(1)).view(places.shape), usable)
        between = _between(n, lengths, count[:, 0], magnitude.dtype, magnitude.device)

    typical = above_zero(backend.median(medians, is_whole)[:, None])
    relative = torch.where(is_whole, medians / typical, 1).clamp_min(1e-6)
    smooth = backend.median(relative, is_whole, _neighbours(int(medians.shape[1]), medians.device))
    smooth = raised(smooth, 1) * (typical / sampling.MEDIANS[1])  # it is 0 where no block near by is whole
    # `interpolate` would do, but its gradient has no deterministic kernel on CUDA.
    start, end = (
        smooth.gather(1, side.expand(smooth.shape[0], n)) for side in (between.before, between.after)
    )
    return torch.lerp(start, end, between.share)
