"""The kernels of the views' statistics. `torch/quantiles.py` is the definition.

As in `count.py`, each energy is added to every bin, with a weight that is 0 in most. A view's energies fill
few of the bins, so those are taken in runs, and the empty runs are skipped.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core import views
from ..._core.constants import cached_in_eager
from .launching import Block, Float, Int, Ptr, ceil_div, dense, empty, kernel, launch

_BINS, _UNIT_BIN = tl.constexpr(views.BINS), tl.constexpr(views.UNIT_BIN)
_LEAST, _MOST = tl.constexpr(views.LEAST), tl.constexpr(views.MOST)
_TINY, _SOFTNESS = tl.constexpr(views.TINY), tl.constexpr(views.SOFTNESS)
_SHARES, _PER_VIEW = tl.constexpr(len(views.SHARES)), tl.constexpr(views.PER_VIEW)
_MEDIAN, _REACH, _HEIGHT = tl.constexpr(views.MEDIAN), tl.constexpr(views.REACH), tl.constexpr(views.HEIGHT)
_TRACKED, _TRACKS = tl.constexpr(views.TRACKED), tl.constexpr(views.TRACKS)
_SHORT_LAG, _MIDDLE_LAG, _LONG_LAG = (tl.constexpr(lag) for lag in views.LAGS)
_MOMENTS = tl.constexpr(views.TRACKS + len(views.LAGS))
_PATCHES, _DETAILS = tl.constexpr(views.PATCHES), tl.constexpr(views.DETAILS)
_RUN, _WARP = tl.constexpr(8), tl.constexpr(32)
_ABSENT = tl.constexpr(-1000.0)
"""In place of the logarithm of an energy that is NaN. It lies in no bin."""
_FAR = tl.constexpr(3e38)
_SHORT_ROW = 8000
"""Up to so many energies, 4 threads share a row. Summing over a whole warp would cost more than binning."""


@triton.jit
def _by_row(values: Block, LANES: tl.constexpr) -> Block:
    return tl.sum(tl.reshape(values, (_WARP // LANES, LANES)), 1)


@kernel
def quantiles_kernel(
    out: Ptr, logs: Ptr, patches: Ptr, details: Ptr, frames: Ptr, units: Ptr, floors: Ptr, members: Ptr,
    entries: Ptr, shares: Ptr, patches_width: Int, details_width: Int, frames_width: Int, energies: Int,
    width: Int, count: Int, rows: Int, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """One warp takes the same view of several rows, with `LANES` threads for each."""
    top = (tl.program_id(0) // count).to(tl.int64) * (_WARP // LANES)
    view = tl.program_id(0) % count
    entry = entries + 5 * view
    source, places, group = tl.load(entry), tl.load(entry + 2), tl.load(entry + 3)
    members += tl.load(entry + 1)
    row = top + tl.arange(0, _WARP) // LANES
    exists = row < rows
    lane = tl.arange(0, _WARP) % LANES
    values = tl.where(source == _DETAILS, details + row * details_width, frames + row * frames_width)
    values = tl.where(source == _PATCHES, patches + row * patches_width, values)
    logs += row * energies + tl.load(entry + 4)
    scale = 1 / tl.load(units + row, exists, 1.0)
    floor = tl.load(floors + row, exists, 0.0)

    total = tl.zeros((_WARP,), tl.float32)
    live = total
    least = tl.full((_WARP,), _BINS - _UNIT_BIN, tl.float32)
    most = tl.full((_WARP,), _ABSENT, tl.float32)
    per_member = 1.0 / group
    for start in range(0, places, LANES):
        inside = exists & (start + lane < places)
        own = members + (start + lane) * group
        squares = tl.zeros((_WARP,), tl.float32)
        for k in range(group):
            value = tl.load(values + tl.load(own + k, inside, 0), inside, 0.0) * scale
            squares += value * value
        is_live = inside & (squares == squares)
        energy = tl.clamp(squares * per_member + floor, _LEAST, _MOST)
        log = tl.where(is_live, tl.log2(energy), _ABSENT)
        tl.store(logs + start + lane, log, inside)
        total += tl.where(is_live, energy, 0.0)
        live += is_live.to(tl.float32)
        least = tl.minimum(least, tl.where(is_live, log, least))
        most = tl.maximum(most, log)
    tl.debug_barrier()

    # Each bin adds the part of it that lies below a quantile. Those before the first run add all.
    first = tl.min((least + _UNIT_BIN).to(tl.int32))
    stop = tl.max((most + _UNIT_BIN).to(tl.int32)) + 2
    number = _by_row(live, LANES)
    slots = tl.arange(0, _RUN)[:, None]
    ranks = tl.load(shares + slots, slots < _SHARES, 0.0) * number[None, :]
    found = tl.zeros((_RUN, _WARP // LANES), tl.float32) + first
    before = tl.zeros((_WARP // LANES,), tl.float32)
    for run in range(first, stop, _RUN):
        centres = (slots + run - _UNIT_BIN).to(tl.float32)
        hats = tl.zeros((_RUN, _WARP), tl.float32)
        for place in range(0, places, LANES):
            spot = tl.load(logs + place + lane, exists & (place + lane < places), _ABSENT)
            hats += tl.clamp(1 - tl.abs(centres - spot[None, :]), 0.0, 1.0)
        counts = tl.sum(tl.reshape(hats, (_RUN, _WARP // LANES, LANES)), 2)
        middles = before[None, :] + tl.cumsum(counts, 0) - counts / 2
        per_width = 1 / (counts + (number * _SOFTNESS + _TINY)[None, :])
        below = 0.5 + (ranks[:, None, :] - middles[None, :, :]) * per_width[None, :, :]
        found += tl.sum(tl.clamp(below, 0.0, 1.0), 1)
        before += tl.sum(counts, 0)

    quantiles = tl.where(number[None, :] > 0, found, _BINS / 2) - (0.5 + _UNIT_BIN)
    mean = tl.log2(_by_row(total, LANES) / (number + _TINY) + _LEAST)
    out_row = top + tl.arange(0, _WARP // LANES)[None, :]
    at = out + out_row * width + view * _PER_VIEW + slots
    tl.store(at, tl.where(slots < _SHARES, quantiles, mean[None, :]), (slots < _PER_VIEW) & (out_row < rows))


@triton.jit
def _logs_at(logs: Ptr, patch: Block, count: Int) -> tuple[Block, Block]:
    """(tracks, patches): the tracked views' logarithms, and then zeros. Also which patches count."""
    track = tl.arange(0, _TRACKS)[:, None]
    found = tl.load(logs + track * count + patch[None, :], (track < _TRACKED) & (patch < count)[None, :], 0.0)
    return found, (patch < count) & (tl.min(found, 0) > _ABSENT)


@triton.jit
def _tracks_at(
    logs: Ptr, heights: Ptr, patch: Block, count: Int, stride: Int, medians: Block, lowest: Float,
    scale: Float, span: Float, means: Block,
) -> Block:  # fmt: skip
    """(tracks, patches), less their `means`, and 0 in a patch that does not count."""
    track = tl.arange(0, _TRACKS)[:, None]
    found, is_live = _logs_at(logs, patch, count)
    height = tl.minimum((tl.load(heights + patch * stride, is_live, 0.0) - lowest) * scale, _MOST) / span
    of_height = tl.where(track == _TRACKED, height[None, :], tl.sqrt(height + _TINY)[None, :]) * _HEIGHT
    tracks = tl.where(track < _TRACKED, tl.clamp(found - medians[:, None], -_REACH, _REACH), of_height)
    return tl.where(is_live[None, :], tracks - means[:, None], 0.0)


@triton.jit
def _softened(moment: Block) -> Block:
    return moment * tl.rsqrt(1 + tl.abs(moment))


@kernel
def across_kernel(
    out: Ptr, logs: Ptr, patches: Ptr, units: Ptr, patches_width: Int, energies: Int, width: Int, first: Int,
    count: Int,
) -> None:  # fmt: skip
    """One warp takes a row's `count` patches. Its statistics go to the columns from `first` on."""
    row = tl.program_id(0).to(tl.int64)
    out += row * width
    logs += row * energies
    stride = patches_width // count
    heights = patches + row * patches_width + stride - 1
    scale = 1 / tl.load(units + row)
    track = tl.arange(0, _TRACKS)
    medians = tl.load(out + track * _PER_VIEW + _MEDIAN, track < _TRACKED, 0.0)

    lows = tl.full((_WARP,), _FAR, tl.float32)
    highs = -lows
    live = tl.zeros((_WARP,), tl.float32)
    for start in range(0, count, _WARP):
        patch = start + tl.arange(0, _WARP)
        is_live = _logs_at(logs, patch, count)[1]
        height = tl.load(heights + patch * stride, is_live, 0.0)
        lows = tl.where(is_live, tl.minimum(lows, height), lows)
        highs = tl.where(is_live, tl.maximum(highs, height), highs)
        live += is_live.to(tl.float32)
    lowest = tl.min(lows)
    span = tl.minimum(tl.maximum(tl.max(highs) - lowest, 0.0) * scale, _MOST) + 1
    share = 1 / (tl.sum(live) + _TINY)

    sums = tl.zeros((_TRACKS, _WARP), tl.float32)
    short, middle, long = sums, sums, sums
    means = tl.zeros((_TRACKS,), tl.float32)
    for start in range(0, count, _WARP):
        patch = start + tl.arange(0, _WARP)
        sums += _tracks_at(logs, heights, patch, count, stride, medians, lowest, scale, span, means)
    means = tl.sum(sums, 1) * share

    products = tl.zeros((_TRACKS, _TRACKS, _WARP), tl.float32)
    for start in range(0, count, _WARP):
        patch = start + tl.arange(0, _WARP)
        here = _tracks_at(logs, heights, patch, count, stride, medians, lowest, scale, span, means)
        products += here[:, None, :] * here[None, :, :]
        short += here * _tracks_at(
            logs, heights, patch + _SHORT_LAG, count, stride, medians, lowest, scale, span, means
        )
        middle += here * _tracks_at(
            logs, heights, patch + _MIDDLE_LAG, count, stride, medians, lowest, scale, span, means
        )
        long += here * _tracks_at(
            logs, heights, patch + _LONG_LAG, count, stride, medians, lowest, scale, span, means
        )

    tl.store(out + first + track, means)
    moments = out + first + _TRACKS + track * _MOMENTS
    tl.store(moments[:, None] + track[None, :], _softened(tl.sum(products, 2) * share))
    tl.store(moments + _TRACKS, _softened(tl.sum(short, 1) * share))
    tl.store(moments + _TRACKS + 1, _softened(tl.sum(middle, 1) * share))
    tl.store(moments + _TRACKS + 2, _softened(tl.sum(long, 1) * share))
    tl.store(out + width - 1, tl.log2(span))


@cached_in_eager
def _tables(shape: views.Shape, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    tables = views.tables(shape)
    members, entries = (torch.tensor(each, device=device) for each in (tables.members, tables.entries))
    return members, entries, torch.tensor(views.SHARES, dtype=torch.float32, device=device)


def statistics(shape: views.Shape, sources: views.Sources, unit: Tensor, floor: Tensor) -> Tensor:
    tables = views.tables(shape)
    rows, count = unit.shape[0], len(tables.entries)
    patches, details, frames, unit, _ = inputs = dense(*sources, unit, floor)
    out, logs = empty(unit, rows, tables.width), empty(unit, rows, tables.energies)
    lanes = 4 if tables.energies <= _SHORT_ROW else 32
    launch(
        quantiles_kernel, ceil_div(rows, 32 // lanes) * count, out, logs, *inputs,
        *_tables(shape, unit.device), patches.shape[1], details.shape[1], frames.shape[1], tables.energies,
        tables.width, count, rows, LANES=lanes, num_warps=1,
    )  # fmt: skip
    launch(
        across_kernel, rows, out, logs, patches, unit, patches.shape[1], tables.energies, tables.width,
        count * views.PER_VIEW, tables.patches, num_warps=1,
    )  # fmt: skip
    return out
