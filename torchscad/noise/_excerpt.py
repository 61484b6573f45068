"""The samples from which the noise is estimated: a bounded number, drawn from where each row's data lies."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.constants import cached_tensors, constant
from .._core.formulas import as_real, raised, weighted_mean
from .._core.types import SampleMaps


class _Size(NamedTuple):
    """Of an excerpt, along each axis."""

    least: int
    """A shorter axis is mirrored up to this."""
    stretches: int
    length: int
    """Of each stretch. It holds whole frames, so that no frame has a seam."""


_SIZES = {1: _Size(64, 4, 2048), 2: _Size(32, 3, 64), 3: _Size(16, 1, 32)}
_MOSTLY_KNOWN = 0.6
"""Where a smaller share of a line is known, bridges would hide its noise, so its gaps are closed up."""
_MOSTLY_EMPTY = 4
"""A slice is left out if the fullest has more than this many times its live samples."""


class Excerpt(NamedTuple):
    x: Tensor
    """Real, and at least float32."""
    is_live: Tensor | None
    """Where `x` holds data. A line's excerpt holds nothing else."""
    step: Tensor | None
    """(rows, 1): the least change between neighbours if any are equal, as after rounding. Otherwise 0."""
    notes: Tensor
    """(rows, 5): log2 of how many different samples it has, and of the fewest along an axis; and the shares
    that are not live, that were filled in, and that repeat."""


def _ranks(count: Tensor, slots: Tensor, size: _Size) -> Tensor:
    """Which of `count` slices fills each slot: evenly spread stretches, or all of them back and forth."""
    share = count // size.stretches
    spread = slots // size.length * share + (share - size.length) // 2 + slots % size.length
    turn = slots % (2 * count)
    return torch.where(count > slots.shape[0], spread, torch.minimum(turn, 2 * count - 1 - turn))


@cached_tensors
def _even_places(n: int, wanted: int, size: _Size, device: torch.device) -> Tensor:
    return _ranks(torch.full((), n, device=device), torch.arange(wanted, device=device), size)


def _live_places(is_live: Tensor, dim: int, wanted: int, size: _Size) -> tuple[Tensor, Tensor]:
    """Each row's places along `dim`, in a shape that broadcasts; and how many of them are different."""
    others = [other for other in range(1, is_live.ndim) if other != dim]
    is_full = is_live
    if others:
        filled = is_live.sum(others, dtype=torch.int32)
        is_full = _MOSTLY_EMPTY * filled >= filled.amax(1, keepdim=True)
    running = is_full.cumsum(1)
    count = running[:, -1:].clamp_min(1)
    numbers = torch.arange(running.shape[1], device=running.device).expand_as(running)
    by_rank = torch.zeros_like(pad(running, (0, 1))).scatter(1, running * is_full, numbers)
    places = by_rank.gather(1, _ranks(count, torch.arange(wanted, device=running.device), size) + 1)
    shape = [wanted if axis == dim else 1 for axis in range(1, is_live.ndim)]
    return places.view(-1, *shape), count.clamp_max(wanted)


def closed_up(x: Tensor, is_known: Tensor) -> Tensor:
    """Lines of the same length that hold only their known samples, back and forth."""
    n = int(x.shape[1])
    return x.gather(1, _live_places(is_known, 1, n, _Size(n, 1, n))[0])


def _picked(values: Tensor | None, dim: int, places: Tensor) -> Tensor | None:
    if values is None:
        return None
    if places.ndim == 1:
        return values.index_select(dim, places)
    shape = [places.shape[dim] if axis == dim else n for axis, n in enumerate(values.shape)]
    return values.gather(dim, places.expand(shape))


def _rounding(x: Tensor, is_live: Tensor | None) -> tuple[Tensor, Tensor]:
    """`Excerpt.step`, and the share of the live samples that repeat."""
    changes = x.detach().diff(dim=-1).abs()
    weight = None if is_live is None else is_live[..., 1:].to(x.dtype)
    share = weighted_mean((changes == 0).to(x.dtype), weight)[:, None]
    least = raised(changes, math.inf).flatten(1).amin(1, keepdim=True)
    return torch.where((share > 0) & (least < math.inf), least, 0), share


def live(maps: SampleMaps, still: Tensor | None) -> Tensor | None:
    """The samples that are not in padding, a long gap or a still run; or `None` for all."""
    if maps.weight is None:
        return None if still is None else ~still
    return maps.weight > 0 if still is None else (maps.weight > 0) & ~still


def of(x: Tensor, maps: SampleMaps, still: Tensor | None, may_repeat: bool) -> Excerpt:
    """Unless a sample `may_repeat`, rounding is not looked for."""
    is_live = live(maps, still)
    known = None if maps.bridges is None else maps.bridges.known
    if known is not None and is_live is not None and x.ndim == 2:
        is_sparse = weighted_mean(known, is_live)[:, None] < _MOSTLY_KNOWN
        is_live = is_live & ((known > 0) | ~is_sparse)
    size = _SIZES[x.ndim - 1]
    shape = [int(n) for n in x.shape[1:]]
    most = size.stretches * size.length
    sides: list[Tensor] = []
    for dim, n in enumerate(shape, 1):
        wanted = min(max(n, size.least), most)
        if is_live is not None:
            places, side = _live_places(is_live, dim, wanted, size)
            sides.append(side)
        elif wanted != n:
            places = _even_places(n, wanted, size, x.device)
        else:
            continue
        x, is_live, known = (_picked(each, dim, places) for each in (x, is_live, known))  # type: ignore[assignment]
    x = as_real(x)

    logs = [math.log2(min(n, most)) for n in shape]
    usual = constant((sum(logs), min(logs), 0.0, 0.0, 0.0), x.dtype, x.device).expand(x.shape[0], -1)
    nothing = usual[:, -1:]
    if is_live is None and known is None and not may_repeat:
        return Excerpt(x, None, None, usual)
    extent, dead = usual[:, :2], nothing
    if is_live is not None:
        by_axis = torch.cat(sides, 1).to(x.dtype).log2()
        extent = torch.stack([by_axis.sum(1), by_axis.amin(1)], 1)
        dead = weighted_mean((~is_live).to(x.dtype), None)[:, None]
    is_live = None if x.ndim == 2 else is_live
    filled = nothing if known is None else 1 - weighted_mean(known, is_live)[:, None]
    # A mirror repeats the sample at which it turns, which is no sign of rounding.
    unmirrored = x[..., : shape[-1]]
    is_counted = None if is_live is None else is_live[..., : shape[-1]]
    if sides:
        is_first = torch.arange(unmirrored.shape[-1], device=x.device) < sides[-1].view(-1, *[1] * len(shape))
        is_counted = is_first.expand_as(unmirrored) if is_counted is None else is_counted & is_first
    step, repeated = _rounding(unmirrored, is_counted) if may_repeat else (None, nothing)
    return Excerpt(x, is_live, step, torch.cat([extent, dead, filled, repeated], 1))
