"""Running the kernels of `shrinking.py`, on bands and on any tensor. The signatures are `adjoints.py`'s."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..._core.transform import Grid
from ..pieces import large_empty
from . import runs, shrinking
from .running import array, share_out
from .runs import Chunks
from .statistics import STEP

SHORTEST_RUN = 32
"""Coefficients with one λ that are worth a loop of their own."""


def _over(chunks: Chunks, d: Array, kernel: Any, *arguments: Any) -> None:
    last = chunks.runs, chunks.firsts
    share_out(lambda *units: kernel(*arguments, *last, *units), len(d) * chunks.number, d.size)


def _by_band(sums: Array, chunks: Chunks) -> Tensor:
    """(units, sums) to (sums, rows, bands)."""
    sums = sums.reshape(-1, chunks.number, sums.shape[1])
    totals = sums if len(chunks.before) == chunks.number else np.add.reduceat(sums, chunks.before, 1)
    return torch.from_numpy(totals.transpose(2, 0, 1))


def _arrays(*tensors: Tensor | None) -> list[Any]:
    return [None if each is None else array(each) for each in tensors]


def _like(d: Tensor) -> tuple[Tensor, Array]:
    out = large_empty(d.shape, d.dtype)
    return out, out.numpy().reshape(-1)


def cut(grid: Grid, d: Tensor, lam: Tensor, a: Tensor, relative_variance: Tensor | None) -> list[Tensor]:
    out, room = _like(d)
    inputs = _arrays(d, relative_variance, lam, a)
    _over(runs.chunks(runs.flat(grid.sizes)), inputs[0], shrinking.cut, room, *inputs, False, None)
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
    """The gradients in d, λ, a, and if `in_variance` the relative variance. `sign` is that of the cut."""
    out, room = _like(d)
    inputs = _arrays(d, relative_variance, lam, a)
    chunks = runs.chunks(runs.flat(grid.sizes))
    relative_variances, variance_room = _like(d) if in_variance else (None, None)
    sums = np.zeros((len(d) * chunks.number, 2), room.dtype)
    weights = array(grad).reshape(-1), 1, sign
    _over(
        chunks, inputs[0], shrinking.cut_backward, room, sums, variance_room, *weights, *inputs, False, None
    )
    return [out, *_by_band(sums, chunks), relative_variances]


def _scales(width: Tensor | None) -> Any:
    return None if width is None else math.sqrt(0.5) / array(width)


def slopes(
    grid: Grid, d: Tensor, lam: Tensor, a: Tensor, width: Tensor | None, relative_variance: Tensor | None,
    weight: Tensor | None,
) -> list[Tensor]:  # fmt: skip
    """The means, and the sums of the weights."""
    inputs = _arrays(d, relative_variance, weight, lam, a)
    chunks = runs.chunks(grid)
    sums = np.zeros((len(d) * chunks.number, 2), inputs[0].dtype)
    _over(chunks, inputs[0], shrinking.slopes, sums, *inputs, _scales(width))
    totals, masses = _by_band(sums, chunks)
    masses = masses.clamp_min(1e-30)
    return [totals / masses, masses]


def slopes_backward(
    grid: Grid, grad: Tensor, d: Tensor, lam: Tensor, a: Tensor, width: Tensor,
    relative_variance: Tensor | None, weight: Tensor | None, masses: Tensor,
) -> list[Tensor]:  # fmt: skip
    out, room = _like(d)
    inputs = _arrays(d, relative_variance, weight, lam, a)
    chunks = runs.chunks(grid)
    if any(grid.margins):
        out.zero_()
    sums = np.zeros((len(d) * chunks.number, 3), room.dtype)
    grads = array(grad / masses)
    _over(chunks, inputs[0], shrinking.slopes_backward, room, sums, grads, *inputs, _scales(width))
    in_lam, in_a, in_log_width = _by_band(sums, chunks)
    return [out, in_lam, in_a, in_log_width / width]


class _Matrix:
    """`d` as rows with one λ and a each. Where those would be short, as one row along which they repeat."""

    def __init__(self, fold: int, d: Tensor, lam: Tensor, a: Tensor) -> None:
        columns = math.prod(d.shape[fold:])
        self.by_place = True if fold and columns < SHORTEST_RUN else None
        if self.by_place:
            varying = torch.broadcast_shapes(lam.shape, a.shape)
            first = next(axis for axis, n in enumerate(varying) if n > 1) - len(varying)
            self.lead = (*[1] * (d.ndim + first), *d.shape[first:])
            self.repeats = -(-STEP // math.prod(self.lead))
            self.chunks = runs.repeating(d.numel(), self.repeats * math.prod(self.lead))
        else:
            self.lead = (*d.shape[:fold], *[1] * (d.ndim - fold))
            self.chunks = runs.chunks(runs.flat((columns,)))
        self.d = array(d).reshape((1, -1) if self.by_place else (-1, columns))
        self.rule = self.spread(lam), self.spread(a)

    def spread(self, values: Tensor) -> Array:
        expanded = array(values.expand(self.lead))
        return np.tile(expanded.reshape(1, -1), self.repeats) if self.by_place else expanded.reshape(-1, 1)

    def totals(self, sums: Array) -> Tensor:
        """(sums, *lead)."""
        if not self.by_place:
            return _by_band(sums, self.chunks).reshape(-1, *self.lead)
        return torch.from_numpy(sums).view(len(sums), -1, self.repeats, *self.lead).sum((0, 2))


def shrink(fold: int, in_parameters: bool, d: Tensor, lam: Tensor, a: Tensor) -> list[Tensor]:
    out, room = _like(d)
    matrix = _Matrix(fold, d, lam, a)
    _over(matrix.chunks, matrix.d, shrinking.cut, room, matrix.d, None, *matrix.rule, True, matrix.by_place)
    return [out]


def shrink_backward(
    fold: int, in_parameters: bool, grad: Tensor, d: Tensor, lam: Tensor, a: Tensor
) -> list[Tensor]:
    out, room = _like(d)
    matrix = _Matrix(fold, d, lam, a)
    is_even = not any(grad.stride())  # as that of a sum is, and then one run of it will do
    grads = (
        np.full(matrix.chunks.runs[0, 2], grad[(0,) * d.ndim].item(), room.dtype) if is_even else array(grad)
    )
    places = matrix.rule[0].size if matrix.by_place else 1
    sums = np.zeros((len(matrix.d) * matrix.chunks.number, 2 * places), room.dtype)
    weights = (grads.reshape(-1), int(not is_even), -1)
    inputs = matrix.d, None, *matrix.rule, True, matrix.by_place
    _over(matrix.chunks, matrix.d, shrinking.cut_backward, room, sums, None, *weights, *inputs)
    in_lam, in_a = matrix.totals(sums)
    return [out, in_lam.sum_to_size(lam.shape), in_a.sum_to_size(a.shape)]
