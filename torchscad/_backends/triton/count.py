"""Binning coefficients by their size in units of σ."""

import torch
import triton.language as tl
from torch import Tensor

from ..._method import scan
from ..._method.transform import Grid
from ..constants import constant
from .chunks import chunks, locate, place, totals
from .launching import Int, Ptr, by_band, dense, empty, kernel, launch, strided
from .ops import Settings, operation

BINS, KNEE = tl.constexpr(scan.BINS), tl.constexpr(scan.KNEE)


@kernel
def bin_kernel(
    out: Ptr, d: Ptr, gains: Ptr, weights: Ptr, factors: Ptr, sigma: Ptr, sigma_row: Int, sigma_band: Int,
    table: Ptr, number: Int, width: Int, lines: Int, columns: Int, all_lines: Int, all_columns: Int,
    CROP: tl.constexpr,
) -> None:  # fmt: skip
    """Running totals cost two instructions for each coefficient and bin. One warp, 32 at a time."""
    row, band, first, begin, stop = locate(table, number)
    knee, bins = by_band(sigma, sigma_row, sigma_band, row, band) * KNEE, tl.arange(0, BINS)
    total = tl.zeros((32, BINS), tl.float32)
    for start in range(begin, stop, 32):
        index = start + tl.arange(0, 32)
        at, inside = (
            row * width + first + place(index, lines, columns, all_lines, all_columns, CROP),
            index < stop,
        )
        own, weight = knee, tl.full((32,), 1.0, tl.float32)
        if gains is not None:
            weight = tl.load(gains + at, inside, 1.0)
            own = knee * tl.sqrt(weight)
        if weights is not None:
            weight *= tl.load(weights + at, inside, 0.0)
        spot = (BINS - 1) * (own / (tl.abs(tl.load(d + at, inside, 0.0).to(tl.float32)) + own))
        spot = tl.where(inside, tl.where(spot == spot, spot, 0.0), BINS + 1.0)
        below = tl.clamp((bins + 1).to(tl.float32)[None, :] - spot[:, None], 0.0, 1.0)
        total += below * tl.where(weight == weight, weight, 0.0)[:, None]
    running = tl.sum(total, 0)
    out += tl.program_id(0).to(tl.int64) * BINS + bins
    tl.store(out, running)
    tl.debug_barrier()
    counts = running - tl.load(out - 1, bins > 0, 0.0)
    tl.debug_barrier()
    tl.store(out, counts * tl.load(factors + band))


@operation
def count(
    settings: Settings, d: Tensor, sigma: Tensor, gain: Tensor | None, weight: Tensor | None
) -> list[Tensor]:
    grid = Grid(*settings)
    rows, pieces = d.shape[0], chunks(grid, True, d.device)
    parts, factors = empty(d, rows, pieces.number, scan.BINS), constant(grid.weights, torch.float32, d.device)
    launch(
        bin_kernel, rows * pieces.number, parts, *dense(d, gain, weight), factors, *strided(sigma),
        *pieces.arguments, CROP=pieces.crop, num_warps=1,
    )  # fmt: skip
    return [totals(parts, pieces)]
