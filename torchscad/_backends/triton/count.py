"""Binning coefficients by their size in units of σ.

A thread has no way to pick a register by a computed number, so each coefficient is added to every bin, with
a weight that is 0 in most. Two things keep that cheap. A bin's number is split into a run of 8 and a place
within it, so that the weights are products of a few factors. And noise never reaches the first half of the
runs, which is skipped unless a coefficient does.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core import scan
from ..._core.constants import cached_in_eager
from ..._core.transform import Grid
from ..._core.types import Bands, CoefficientMaps
from ..compiled import packed
from .chunks import Chunks, cut_into, entry_of, place, totals
from .launching import Block, Int, Ptr, by_band, ceil_div, dense, empty, kernel, launch, strided

BINS, KNEE = tl.constexpr(scan.BINS), tl.constexpr(scan.KNEE)
SHORT_BAND = 2048
"""Up to this length, 4 threads share a band. Summing over all 32 of a warp would cost more than binning."""
_CHUNK = 16384
_AT_ONCE = tl.constexpr(4)
"""The coefficients that a thread bins before it asks whether any of them is large."""
_RUN, _HALF, _WARP = tl.constexpr(8), tl.constexpr(scan.BINS // 16), tl.constexpr(32)


@triton.jit
def _spot(
    d: Block, relative_variances: Ptr, weights: Ptr, base: Block, knee: Block, at: Block, inside: Block
) -> tuple[Block, Block]:
    """Where these coefficients lie among the bins, counted in runs; and their weights."""
    weight = 1.0
    if relative_variances is not None:
        weight = tl.load(relative_variances + base + at, inside, 1.0)
        knee *= tl.sqrt(weight)
    if weights is not None:
        weight *= tl.load(weights + base + at, inside, 0.0)
    if relative_variances is not None or weights is not None:
        weight = tl.where(weight == weight, weight, 0.0)[None, None, :]
    ratio = knee / (tl.abs(tl.load(d + at, inside, 0.0).to(tl.float32)) + knee)
    # The maximum drops NaN. What is not inside goes beyond the last run.
    return tl.where(inside, tl.maximum(ratio, 0.0) * ((BINS - 1) / _RUN), BINS / _RUN), weight


@triton.jit
def _add(ramps: Block, wholes: Block, spot: Block, weight: Block, FIRST: tl.constexpr) -> tuple[Block, Block]:
    """For half of the runs: the weight of all coefficients up to each, times their ramps and whole."""
    run = spot.to(tl.int32).to(tl.float32)
    places = (1 + tl.arange(0, _RUN)).to(tl.float32)[None, :, None]
    ramp = tl.clamp(places - (spot - run)[None, None, :] * _RUN, 0.0, 1.0)
    runs = (tl.arange(0, _HALF) + (FIRST + 1)).to(tl.float32)[:, None, None]
    reached = tl.clamp(runs - run[None, None, :], 0.0, 1.0) * weight
    return ramps + reached * ramp, wholes + reached


@triton.jit
def _store_sums(
    out: Ptr, stride: Int, values: Block, rows: Int, COUNT: tl.constexpr, LANES: tl.constexpr
) -> None:
    """Of `COUNT` values in each thread, over the threads that share a row."""
    sums = tl.sum(tl.reshape(values, (COUNT, _WARP // LANES, LANES)), 2)
    row = tl.arange(0, _WARP // LANES)[None, :]
    tl.store(out + row * stride + tl.arange(0, COUNT)[:, None], sums, row < rows)


@triton.jit
def _running(ramps: Block, wholes: Block, bins: Block, exists: Block) -> Block:
    """The count in all bins up to these: what lies in earlier runs, and the ramps of their own."""
    is_later = exists & (bins >= _RUN)
    earlier = tl.load(wholes + (bins >> 3) - 1, is_later, 0.0) - tl.load(ramps + bins - _RUN, is_later, 0.0)
    return earlier + tl.load(ramps + bins, exists & (bins >= 0), 0.0)


@kernel
def bin_kernel(
    out: Ptr, wholes: Ptr, d: Ptr, relative_variances: Ptr, weights: Ptr, sigma: Ptr, sigma_row: Int,
    sigma_band: Int, factors: Ptr, table: Ptr, number: Int, width: Int, box: Ptr, rows: Int,
    LANES: tl.constexpr,
) -> None:  # fmt: skip
    """One warp takes the same chunk of several rows, with `LANES` threads for each."""
    top = (tl.program_id(0) // number).to(tl.int64) * (_WARP // LANES)
    chunk = tl.program_id(0) % number
    band, first, begin, stop = entry_of(table, chunk)
    row = tl.minimum(top + tl.arange(0, _WARP) // LANES, rows - 1)
    lane = tl.arange(0, _WARP) % LANES
    knee = by_band(sigma, sigma_row, sigma_band, row, band) * KNEE
    base = row * width + first
    far = tl.zeros((_HALF, _RUN, _WARP), tl.float32)
    far_wholes = tl.zeros((_HALF, 1, _WARP), tl.float32)
    near, near_wholes = far, far_wholes

    d += base
    for start in range(begin, stop, _AT_ONCE * LANES):
        index = start + lane
        least = tl.full((_WARP,), _HALF, tl.float32)
        for k in tl.static_range(0, _AT_ONCE * LANES, LANES):
            spot, weight = _spot(
                d, relative_variances, weights, base, knee, place(index + k, box), index < stop - k
            )
            near, near_wholes = _add(near, near_wholes, spot, weight, _HALF)
            least = tl.minimum(least, spot)
        if tl.min(least.to(tl.int32)) < _HALF:
            for again in range(0, _AT_ONCE * LANES, LANES):
                at = place(index + again, box)
                far_spot, share = _spot(d, relative_variances, weights, base, knee, at, index < stop - again)
                far, far_wholes = _add(far, far_wholes, far_spot, share, 0)

    out = out + (top * number + chunk) * BINS
    wholes = wholes + (top * number + chunk) * (2 * _HALF)
    _store_sums(out, number * BINS, far, rows - top, BINS // 2, LANES)
    _store_sums(out + BINS // 2, number * BINS, near, rows - top, BINS // 2, LANES)
    _store_sums(wholes, number * 2 * _HALF, far_wholes, rows - top, _HALF, LANES)
    _store_sums(wholes + _HALF, number * 2 * _HALF, near_wholes, rows - top, _HALF, LANES)
    tl.debug_barrier()
    below = tl.arange(0, _WARP // LANES)[:, None]
    bins = tl.arange(0, BINS)[None, :]
    out = out + below * number * BINS
    wholes = wholes + below * number * 2 * _HALF
    exists = below < rows - top
    counts = _running(out, wholes, bins, exists) - _running(out, wholes, bins - 1, exists)
    tl.debug_barrier()
    tl.store(out + bins, counts * tl.load(factors + band), exists)


@cached_in_eager
def _layout(grid: Grid, device: torch.device) -> tuple[Chunks, Tensor, int]:
    factors = torch.tensor(grid.weights, dtype=torch.float32, device=device)
    return cut_into(_CHUNK, grid, True, device), factors, 4 if max(grid.sizes) <= SHORT_BAND else 32


def count(bands: Bands, sigma: Tensor, band_maps: CoefficientMaps) -> Tensor:
    d = bands.packed
    rows = d.shape[0]
    pieces, factors, lanes = _layout(bands.grid, d.device)
    parts = empty(d, rows, pieces.number, scan.BINS)
    wholes = empty(d, rows, pieces.number, scan.BINS // 8)
    launch(
        bin_kernel, ceil_div(rows, 32 // lanes) * pieces.number, parts, wholes,
        *dense(d, *map(packed, band_maps)), *strided(sigma), factors, *pieces.arguments, rows, LANES=lanes,
        num_warps=1,
    )  # fmt: skip
    return totals(parts, pieces)
