"""The statistics of the views, in plain torch. See `_core/views.py`."""

import math

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor
from torch.nn.functional import pad

from ..._core import views
from ..._core.constants import constant, from_numpy
from ..._core.precision import matmul
from ..._core.views import BINS, LAGS, LEAST, MOST, TINY, TRACKED, UNIT_BIN, Shape, Sources


def _members(shape: Shape, starts: tuple[int, ...]) -> Array:
    """Where each member lies, once the sources are joined at these `starts`."""
    tables = views.tables(shape)
    source, _, places, group, _ = tables.entries.T
    return tables.members + np.repeat(np.take(starts, source), places * group)


def _group_sizes(shape: Shape) -> Array:
    """For each energy: how many members it has."""
    _, _, places, group, _ = views.tables(shape).entries.T
    return np.repeat(group, places)


def _energy_numbers(shape: Shape) -> Array:
    """For each member: the energy that it belongs to."""
    sizes = _group_sizes(shape)
    return np.repeat(np.arange(len(sizes)), sizes)[None]


def _view_numbers(shape: Shape) -> Array:
    """For each energy: the view that it belongs to."""
    places = views.tables(shape).entries[:, 2]
    return np.repeat(np.arange(len(places)), places)[None]


def _sums(values: Tensor, slots: Tensor, count: int) -> Tensor:
    """(rows, count): in each slot, the sum of the values that name it."""
    return values.new_zeros(values.shape[0], count).scatter_add(1, slots.expand_as(values), values)


def _quantiles(counts: Tensor) -> Tensor:
    """From (rows, views, bins) to (rows, views, shares). Each bin adds the part of it below the quantile."""
    total = counts.sum(2, keepdim=True)
    middles = counts.cumsum(2) - counts / 2
    widths = counts + (views.SOFTNESS * total + TINY)
    ranks = total * constant(views.SHARES, counts.dtype, counts.device)
    below = (ranks[..., None] - middles[:, :, None]) / widths[:, :, None]
    return below.clamp(-0.5, 0.5).sum(3) + ((BINS - 1) / 2 - UNIT_BIN)


def _across(logs: Tensor, heights: Tensor, is_live: Tensor, unit: Tensor) -> list[Tensor]:
    """From (rows, tracked, patches) logarithms less their medians, and (rows, 1, patches) heights."""
    lowest = torch.where(is_live, heights, math.inf).amin(2, keepdim=True)
    heights = torch.where(is_live, (heights - lowest) / unit[..., None], 0).clamp_max(MOST)
    span = heights.amax(2, keepdim=True) + 1
    heights = heights / span
    roots = (heights + TINY).sqrt()
    tracks = torch.cat(
        [logs.clamp(-views.REACH, views.REACH), views.HEIGHT * heights, views.HEIGHT * roots], 1
    )

    weight = is_live.to(logs.dtype)
    count = weight.sum(2, keepdim=True) + TINY
    means = (tracks * weight).sum(2, keepdim=True) / count
    tracks = (tracks - means) * weight
    later = pad(tracks, (0, LAGS[-1]))
    lagged = [(tracks * later[..., lag : lag + tracks.shape[2]]).sum(2, keepdim=True) for lag in LAGS]
    moments = torch.cat([matmul(tracks, tracks.mT), *lagged], 2) / count
    return [means, moments * (1 + moments.abs()).rsqrt(), span.log2()]


def statistics(shape: Shape, sources: Sources, unit: Tensor, floor: Tensor) -> Tensor:
    count, energy_count, patches = views.sizes(shape)
    widths = [int(each.shape[1]) for each in sources]
    members = from_numpy(_members, (shape, (0, widths[0], widths[0] + widths[1])), torch.int64, unit.device)
    energy_numbers = from_numpy(_energy_numbers, (shape,), torch.int64, unit.device)
    view_numbers = from_numpy(_view_numbers, (shape,), torch.int64, unit.device)
    group_sizes = from_numpy(_group_sizes, (shape,), unit.dtype, unit.device)

    values = torch.cat(list(sources), 1)
    is_missing = values.isnan()  # kept out of the products, whose gradients it would spoil
    squares = torch.where(is_missing, math.nan, (torch.where(is_missing, 0, values) / unit).square())
    energies = _sums(squares.index_select(1, members), energy_numbers, energy_count) / group_sizes + floor
    is_live = ~energies.isnan()
    weight = is_live.to(unit.dtype)
    energies = torch.where(is_live, energies, 1).clamp(LEAST, MOST)
    logs = energies.log2()

    # Each energy is shared between two bins, so that the counts are continuous.
    lower = (logs.detach() + UNIT_BIN).floor().clamp(0, BINS - 2)
    upper_share = (logs + UNIT_BIN - lower) * weight
    slots = view_numbers * BINS + lower.long()
    shares = torch.cat([weight - upper_share, upper_share], 1)
    counts = _sums(shares, torch.cat([slots, slots + 1], 1), count * BINS).unflatten(1, (count, BINS))
    quantiles = _quantiles(counts)
    means = _sums(energies * weight, view_numbers, count) / (counts.sum(2) + TINY) + LEAST
    by_view = torch.cat([quantiles, means.log2()[..., None]], 2)

    tracked = logs[:, : TRACKED * patches].unflatten(1, (TRACKED, patches))
    live_tracks = weight[:, : TRACKED * patches].unflatten(1, (TRACKED, patches))
    heights = sources.patches.unflatten(1, (patches, -1))[:, None, :, -1]
    medians = quantiles[:, :TRACKED, views.MEDIAN, None]
    is_whole = live_tracks.amin(1, keepdim=True) > 0
    across = _across(tracked - medians, torch.where(is_whole, heights, 0), is_whole, unit)
    return torch.cat([each.flatten(1) for each in (by_view, *across)], 1)
