"""The rule and its mean slope over all bands, forward and backward."""

import triton
import triton.language as tl
from torch import Tensor

from ..._core.transform import Grid
from . import formulas
from .chunks import CHUNK, cut_into, locate, place, totals
from .launching import Block, Int, Ptr, by_band, dense, empty, kernel, launch, strided

_CUT_BLOCK = 1024
_SLOPE_BLOCK = 256
"""Fewer, since each slope takes many registers."""
_SHORT_BLOCK = 64
"""For one warp, where no band is longer."""


def _tile(grid: Grid, block: int) -> dict[str, int]:
    return {"BLOCK": _SHORT_BLOCK, "num_warps": 1} if max(grid.sizes) <= _SHORT_BLOCK else {"BLOCK": block}


@triton.jit
def _local(
    lam: Block, a: Block, relative_variances: Ptr, at: Block, inside: Block
) -> tuple[Block, Block, Block, Block]:
    """The threshold at these places, with what `formulas.prepared` gives, and its factor over the band's."""
    factor = 1.0
    if relative_variances is not None:
        factor = tl.sqrt(tl.load(relative_variances + at, inside, 1.0))
    lam, rate, poison = formulas.prepared(lam * factor, a)
    return lam, rate, poison, factor


@kernel
def cut_kernel(
    out: Ptr, d: Ptr, relative_variances: Ptr, lams: Ptr, lam_row: Int, lam_band: Int, shapes: Ptr,
    a_row: Int, a_band: Int, table: Ptr, number: Int, width: Int, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    row, band, first, begin, stop = locate(table, number)
    lam = by_band(lams, lam_row, lam_band, row, band)
    a = by_band(shapes, a_row, a_band, row, band)
    for start in range(begin, stop, BLOCK):
        index = start + tl.arange(0, BLOCK)
        at = row * width + first + index
        inside = index < stop
        local_lam, rate, _, _ = _local(lam, a, relative_variances, at, inside)
        tl.store(out + at, formulas.cut(tl.load(d + at, inside, 0.0), local_lam, rate), inside)


@kernel
def cut_backward_kernel(
    out: Ptr, sums: Ptr, in_variances: Ptr, grads: Ptr, d: Ptr, relative_variances: Ptr,
    lams: Ptr, lam_row: Int, lam_band: Int, shapes: Ptr, a_row: Int, a_band: Int,
    table: Ptr, number: Int, width: Int, SIGN: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The gradient in each d; and in `sums`, this chunk's share of those in λ and a."""
    row, band, first, begin, stop = locate(table, number)
    lam = by_band(lams, lam_row, lam_band, row, band)
    a = by_band(shapes, a_row, a_band, row, band)
    lam_total = tl.zeros((BLOCK,), tl.float32)
    a_total = tl.zeros((BLOCK,), tl.float32)
    for start in range(begin, stop, BLOCK):
        index = start + tl.arange(0, BLOCK)
        at = row * width + first + index
        inside = index < stop
        local_lam, rate, poison, factor = _local(lam, a, relative_variances, at, inside)
        in_d, in_lam, in_a = formulas.cut_partials(tl.load(d + at, inside, 0.0), local_lam, a, rate, poison)
        grad = SIGN * tl.load(grads + at, inside, 0.0)
        tl.store(out + at, grad * in_d, inside)
        if in_variances is not None:
            tl.store(in_variances + at, grad * in_lam * lam / (2 * factor), inside)
        lam_total = lam_total + grad * in_lam * factor
        a_total = a_total + grad * in_a
    sums += 2 * tl.program_id(0).to(tl.int64)
    tl.store(sums, tl.sum(lam_total))
    tl.store(sums + 1, tl.sum(a_total))


@triton.jit
def _weighted(relative_variances: Ptr, weights: Ptr, at: Block, inside: Block) -> tuple[Block, Block]:
    """The factor that takes these coefficients to the mean noise level, and their weights."""
    factor = tl.full(at.shape, 1.0, tl.float32)
    weight = tl.where(inside, 1.0, 0.0)
    if relative_variances is not None:
        relative_variance = tl.load(relative_variances + at, inside, 1.0)
        factor = 1 / tl.sqrt(relative_variance)
        weight = weight * relative_variance
    if weights is not None:
        weight *= tl.load(weights + at, inside, 0.0)
    return factor, weight


@kernel
def slope_kernel(
    sums: Ptr, d: Ptr, d_row: Int, relative_variances: Ptr, weights: Ptr,
    lams: Ptr, lam_row: Int, lam_band: Int, shapes: Ptr, a_row: Int, a_band: Int,
    spreads: Ptr, spread_row: Int, spread_band: Int,
    table: Ptr, number: Int, width: Int, box: Ptr,
    SMOOTH: tl.constexpr, PARTS: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """This chunk's sums of the weighted slope and of the weights."""
    row, band, first, begin, stop = locate(table, number)
    a = by_band(shapes, a_row, a_band, row, band)
    spread = by_band(spreads, spread_row, spread_band, row, band)
    lam, rate, poison = formulas.prepared(by_band(lams, lam_row, lam_band, row, band), a)
    total = tl.zeros((BLOCK,), tl.float32)
    mass = tl.zeros((BLOCK,), tl.float32)
    for start in range(begin, stop, BLOCK):
        index = start + tl.arange(0, BLOCK)
        at = first + place(index, box)
        inside = index < stop
        factor, weight = _weighted(relative_variances, weights, row * width + at, inside)
        r = tl.abs(tl.load(d + row * d_row + at, inside, 0.0)) * factor
        slope = formulas.slope(r, lam, a, rate, spread, SMOOTH)
        if PARTS == 2:  # across the radius, the slope is ρ(r)/r
            across = 1 - lam * formulas.fall(formulas.progress(r, lam, rate)) / r
            slope = (slope + tl.where(lam == 0, 1.0, tl.where(r > lam, across, 0.0))) / 2
        total, mass = total + weight * slope, mass + weight
    sums += 2 * tl.program_id(0).to(tl.int64)
    tl.store(sums, tl.sum(total) + poison)
    tl.store(sums + 1, tl.maximum(tl.sum(mass), 1e-30))


@kernel
def slope_backward_kernel(
    out: Ptr, sums: Ptr, grads: Ptr, grad_row: Int, grad_band: Int, d: Ptr, relative_variances: Ptr,
    weights: Ptr, lams: Ptr, lam_row: Int, lam_band: Int, shapes: Ptr, a_row: Int, a_band: Int, spreads: Ptr,
    spread_row: Int, spread_band: Int, table: Ptr, number: Int, width: Int, box: Ptr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The gradient in each d; and in `sums`, this chunk's share of those in λ, a and the smoothing width."""
    row, band, first, begin, stop = locate(table, number)
    a = by_band(shapes, a_row, a_band, row, band)
    spread = by_band(spreads, spread_row, spread_band, row, band)
    lam, rate, poison = formulas.prepared(by_band(lams, lam_row, lam_band, row, band), a)
    grad = by_band(grads, grad_row, grad_band, row, band) + poison
    lam_total = tl.zeros((BLOCK,), tl.float32)
    a_total = tl.zeros((BLOCK,), tl.float32)
    spread_total = tl.zeros((BLOCK,), tl.float32)
    for start in range(begin, stop, BLOCK):
        index = start + tl.arange(0, BLOCK)
        at = row * width + first + place(index, box)
        inside = index < stop
        factor, weight = _weighted(relative_variances, weights, at, inside)
        scaled = tl.load(d + at, inside, 0.0) * factor
        in_d, in_lam, in_a, in_spread = formulas.slope_partials(scaled, lam, a, rate, spread)
        tl.store(out + at, grad * weight * in_d * factor, inside)
        lam_total = lam_total + weight * in_lam
        a_total = a_total + weight * in_a
        spread_total += weight * in_spread
    sums += 4 * tl.program_id(0).to(tl.int64)
    tl.store(sums, grad * tl.sum(lam_total))
    tl.store(sums + 1, grad * tl.sum(a_total))
    tl.store(sums + 2, grad * tl.sum(spread_total))
    tl.store(sums + 3, 0.0)


def cut(grid: Grid, d: Tensor, lam: Tensor, a: Tensor, relative_variance: Tensor | None) -> list[Tensor]:
    out = empty(d, *d.shape)
    pieces = cut_into(CHUNK, grid, False, d.device)
    parameters = *dense(d, relative_variance), *strided(lam), *strided(a)
    chunks = pieces.table, pieces.number, pieces.width
    launch(cut_kernel, d.shape[0] * pieces.number, out, *parameters, *chunks, **_tile(grid, _CUT_BLOCK))
    return [out]


def cut_backward(
    grid: Grid,
    sign: int,
    in_variance: bool,
    grad: Tensor,
    d: Tensor,
    lam: Tensor,
    a: Tensor,
    relative_variance: Tensor | None,
) -> list[Tensor | None]:
    rows = d.shape[0]
    pieces = cut_into(CHUNK, grid, False, d.device)
    out = empty(d, *d.shape)
    sums = empty(d, rows, pieces.number, 2)
    relative_variances = empty(d, *d.shape) if in_variance else None
    launch(
        cut_backward_kernel, rows * pieces.number, out, sums, relative_variances,
        *dense(grad, d, relative_variance), *strided(lam), *strided(a), pieces.table, pieces.number,
        pieces.width, SIGN=sign, **_tile(grid, _CUT_BLOCK),
    )  # fmt: skip
    return [out, *totals(sums, pieces).unbind(2), relative_variances]


def slopes(
    grid: Grid, d: Tensor, lam: Tensor, a: Tensor, width: Tensor | None, relative_variance: Tensor | None,
    weight: Tensor | None,
) -> list[Tensor]:  # fmt: skip
    """The means; and the sums of slopes and weights that they come from."""
    rows = d.shape[0]
    pieces = cut_into(CHUNK, grid, True, d.device)
    sums = empty(d, rows, pieces.number, 2)
    d = d if d.stride(1) == 1 else d.contiguous()
    launch(
        slope_kernel, rows * pieces.number, sums, d, d.stride(0), *dense(relative_variance, weight),
        *strided(lam), *strided(a), *strided(lam if width is None else width), *pieces.arguments,
        SMOOTH=width is not None, PARTS=grid.parts, **_tile(grid, _SLOPE_BLOCK),
    )  # fmt: skip
    sums = totals(sums, pieces)
    return [sums[..., 0] / sums[..., 1], sums]


def slopes_backward(
    grid: Grid, grad: Tensor, d: Tensor, lam: Tensor, a: Tensor, width: Tensor,
    relative_variance: Tensor | None, weight: Tensor | None, forward_sums: Tensor,
) -> list[Tensor]:  # fmt: skip
    rows = d.shape[0]
    pieces = cut_into(CHUNK, grid, True, d.device)
    out = d.new_zeros(d.shape) if any(grid.margins) else empty(d, *d.shape)
    sums = empty(d, rows, pieces.number, 4)
    grad = grad / forward_sums[..., 1]
    launch(
        slope_backward_kernel, rows * pieces.number, out, sums, *strided(grad),
        *dense(d, relative_variance, weight), *strided(lam), *strided(a), *strided(width), *pieces.arguments,
        **_tile(grid, _SLOPE_BLOCK),
    )  # fmt: skip
    return [out, *totals(sums, pieces).unbind(2)[:3]]
