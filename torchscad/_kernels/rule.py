"""The rule's forward and backward pass, on a matrix with one λ and one a to a row."""

import math

import triton
import triton.language as tl
from torch import Tensor

from .common import launch, removed, transition

_TILE = 1024


@triton.jit
def _tile(
    rows: int, columns: int, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    program, across = tl.program_id(0).to(tl.int64), tl.cdiv(columns, COLUMNS)
    row = program // across * ROWS + tl.arange(0, ROWS)[:, None]
    column = program % across * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    return row, column, (row < rows) & (column < columns)


@triton.jit
def forward_kernel(
    out_ptr: tl.tensor, d_ptr: tl.tensor, lam_ptr: tl.tensor, a_ptr: tl.tensor,
    d_row: int, d_column: int, lam_row: int, a_row: int, rows: int, columns: int,
    KEEP: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    row, column, mask = _tile(rows, columns, ROWS, COLUMNS)
    d = tl.load(d_ptr + row * d_row + column * d_column, mask, 0.0).to(tl.float32)
    lam = tl.load(lam_ptr + row * lam_row, row < rows, 1.0)
    a = tl.load(a_ptr + row * a_row, row < rows, 3.0)
    result = removed(d, lam, a)
    if KEEP:
        result = d - result
    tl.store(out_ptr + row * columns + column, result, mask)


@triton.jit
def backward_kernel(
    out_ptr: tl.tensor, sums_ptr: tl.tensor, grad_ptr: tl.tensor, grad_row: int, grad_column: int,
    d_ptr: tl.tensor, lam_ptr: tl.tensor, a_ptr: tl.tensor,
    d_row: int, d_column: int, lam_row: int, a_row: int, rows: int, columns: int,
    KEEP: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    row, column, mask = _tile(rows, columns, ROWS, COLUMNS)
    grad = tl.load(grad_ptr + row * grad_row + column * grad_column, mask, 0.0).to(tl.float32)
    d = tl.load(d_ptr + row * d_row + column * d_column, mask, 0.0).to(tl.float32)
    lam = tl.load(lam_ptr + row * lam_row, row < rows, 1.0)
    a = tl.load(a_ptr + row * a_row, row < rows, 3.0)
    s, fall, k = transition(tl.abs(d), lam, a)
    slope = tl.where((tl.abs(d) > lam) | (lam == 0), 1.0, 0.0) + tl.where(d == d, k, d)
    signed = tl.where(d > lam, grad, tl.where(d < -lam, -grad, tl.where(d == d, 0.0, d)))
    if KEEP:
        signed = -signed
    else:
        slope = 1 - slope
    tl.store(out_ptr + row * columns + column, slope * grad, mask)
    # Each tile's sums get a slot of their own: atomic additions would not repeat from run to run.
    across = tl.cdiv(columns, COLUMNS)
    slot = sums_ptr + 2 * (row * across + tl.program_id(0) % across)
    tl.store(slot, tl.sum(signed * (fall + k * (1 + (a - 1) * s)), 1)[:, None], row < rows)
    tl.store(slot + 1, tl.sum(signed * k * s, 1)[:, None] * lam, row < rows)


class _Matrix:
    """`d` folded after the last axis along which a parameter varies."""

    def __init__(self, d: Tensor, lam: Tensor, a: Tensor) -> None:
        varying = [d.ndim - t.ndim + axis for t in (lam, a) for axis in range(t.ndim) if t.shape[axis] > 1]
        fold = max(varying, default=-1) + 1
        self.lead = (*d.shape[:fold], *[1] * (d.ndim - fold))
        self.shape = rows, columns = math.prod(self.lead), math.prod(d.shape[fold:])
        d, lam, a = (
            d.reshape(self.shape),
            lam.expand(self.lead).reshape(rows),
            a.expand(self.lead).reshape(rows),
        )
        self.arguments = d, lam, a, *d.stride(), *lam.stride(), *a.stride(), rows, columns
        width = min(_TILE, triton.next_power_of_2(columns))
        self.tile = {"ROWS": _TILE // width, "COLUMNS": width}
        self.across = triton.cdiv(columns, width)
        self.programs = triton.cdiv(rows, _TILE // width) * self.across


def forward(d: Tensor, lam: Tensor, a: Tensor, keep: bool) -> Tensor:
    matrix, out = _Matrix(d, lam, a), d.new_empty(d.shape)
    launch(forward_kernel, matrix.programs, out, *matrix.arguments, KEEP=keep, **matrix.tile)
    return out


def backward(grad: Tensor, d: Tensor, lam: Tensor, a: Tensor, keep: bool) -> tuple[Tensor, Tensor, Tensor]:
    matrix, out = _Matrix(d, lam, a), d.new_empty(d.shape)
    grad, sums = grad.reshape(matrix.shape), lam.new_empty(matrix.shape[0], matrix.across, 2)
    launch(
        backward_kernel,
        matrix.programs,
        out,
        sums,
        grad,
        *grad.stride(),
        *matrix.arguments,
        KEEP=keep,
        **matrix.tile,
    )
    in_lam, in_a = (total.reshape(matrix.lead) for total in sums.sum(1).unbind(1))
    return out, in_lam.sum_to_size(lam.shape), in_a.sum_to_size(a.shape)
