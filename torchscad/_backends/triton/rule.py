"""The rule on any tensor, folded into a matrix that has one λ and a to a row."""

import math
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from . import formulas
from .launching import Block, Int, Ptr, ceil_div, empty, launch_any_size

_TILE = 2048


@triton.jit
def _tile(
    rows: Int, columns: Int, across: Int, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tuple[Block, Int, Block]:
    """This program's rows, its first column, and which of its entries exist. Only the corner is 64-bit."""
    row = (tl.program_id(0) // across).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    first = (tl.program_id(0) % across).to(tl.int64) * COLUMNS
    return row, first, (row < rows) & (first + tl.arange(0, COLUMNS)[None, :] < columns)


@triton.jit
def _entries(
    matrix: Ptr, row: Block, first: Int, row_stride: Int, stride: Int, COLUMNS: tl.constexpr
) -> Block:
    return matrix + (row * row_stride + first * stride) + tl.arange(0, COLUMNS)[None, :].to(tl.int64) * stride


@triton.jit
def _store_sum(sums: Ptr, row: Block, rows: Int, across: Int, values: Block, number: Int) -> None:
    """Each tile's sums get a slot of their own: atomic additions would not repeat from run to run."""
    slot = sums + (number * rows + row) * across + tl.program_id(0) % across
    tl.store(slot, tl.sum(values, 1)[:, None], row < rows)


@triton.jit
def shrink_kernel(
    out: Ptr, d: Ptr, d_row: Int, d_column: Int, lams: Ptr, lam_row: Int, shapes: Ptr, a_row: Int,
    rows: Int, columns: Int, across: Int, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    row, first, inside = _tile(rows, columns, across, ROWS, COLUMNS)
    a = tl.load(shapes + row * a_row, row < rows, 3.0)
    lam, rate, _ = formulas.prepared(tl.load(lams + row * lam_row, row < rows, 1.0), a)
    value = tl.load(_entries(d, row, first, d_row, d_column, COLUMNS), inside, 0.0).to(tl.float32)
    tl.store(_entries(out, row, first, columns, 1, COLUMNS), value - formulas.cut(value, lam, rate), inside)


@triton.jit
def shrink_backward_kernel(
    out: Ptr, sums: Ptr, grads: Ptr, grad_row: Int, grad_column: Int,
    d: Ptr, d_row: Int, d_column: Int, lams: Ptr, lam_row: Int, shapes: Ptr, a_row: Int,
    rows: Int, columns: Int, across: Int, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    row, first, inside = _tile(rows, columns, across, ROWS, COLUMNS)
    a = tl.load(shapes + row * a_row, row < rows, 3.0)
    lam, rate, poison = formulas.prepared(tl.load(lams + row * lam_row, row < rows, 1.0), a)
    value = tl.load(_entries(d, row, first, d_row, d_column, COLUMNS), inside, 0.0).to(tl.float32)
    grad = tl.load(_entries(grads, row, first, grad_row, grad_column, COLUMNS), inside, 0.0).to(tl.float32)
    in_d, in_lam, in_a = formulas.cut_partials(value, lam, a, rate, poison)
    tl.store(_entries(out, row, first, columns, 1, COLUMNS), grad * (1 - in_d), inside)
    if sums is not None:
        _store_sum(sums, row, rows, across, -grad * in_lam, 0)
        _store_sum(sums, row, rows, across, -grad * in_a, 1)


class _Matrix:
    """`d`, which has the full shape, folded before the axis `fold`."""

    def __init__(self, fold: int, d: Tensor, lam: Tensor, a: Tensor) -> None:
        self.lead = (*d.shape[:fold], *[1] * (d.ndim - fold))
        self.shape = rows, columns = math.prod(self.lead), math.prod(d.shape[fold:])
        width = next((size for size in (1, 8, 32, 128, 512) if size >= columns), _TILE)
        self.tile = {"ROWS": max(1, min(_TILE // width, 512)), "COLUMNS": width}
        self.across = ceil_div(columns, width)
        self.programs = ceil_div(rows, self.tile["ROWS"]) * self.across
        self.arguments = *self.entries(d), *self.by_row(lam), *self.by_row(a), rows, columns, self.across

    def entries(self, values: Tensor) -> tuple[Any, ...]:
        values = values.reshape(self.shape)
        return values, values.stride(0) if self.shape[0] > 1 else 0, values.stride(1)

    def by_row(self, values: Tensor) -> tuple[Tensor, int]:
        values = values.expand(self.lead).reshape(self.shape[0])
        return values, values.stride(0)


def shrink(fold: int, in_parameters: bool, d: Tensor, lam: Tensor, a: Tensor) -> list[Tensor]:
    matrix = _Matrix(fold, d, lam, a)
    out = d.new_empty(d.shape)
    launch_any_size(shrink_kernel, matrix.programs, out, *matrix.arguments, **matrix.tile)
    return [out]


def shrink_backward(
    fold: int, in_parameters: bool, grad: Tensor, d: Tensor, lam: Tensor, a: Tensor
) -> list[Tensor]:
    matrix = _Matrix(fold, d, lam, a)
    out = d.new_empty(d.shape)
    sums = empty(d, 2, *matrix.lead, matrix.across) if in_parameters else None
    inputs = *matrix.entries(grad), *matrix.arguments
    launch_any_size(shrink_backward_kernel, matrix.programs, out, sums, *inputs, **matrix.tile)
    if sums is None:
        return [out]
    in_lam, in_a = sums.sum(-1)
    return [out, in_lam.sum_to_size(lam.shape), in_a.sum_to_size(a.shape)]
