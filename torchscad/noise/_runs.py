"""Runs of one value that noise cannot have made: zeros between steps, a null mark, a clipped top."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import sampling
from .._core.backend import Backend
from .._core.formulas import column

_SHORTEST = {1: 8, 2: 16, 3: 16}
"""By the number of axes, and a power of 2. In a dark picture, shorter runs of zeros are common."""
FEWEST_REPEATS = _SHORTEST[1] - 1
"""A row in which fewer samples equal the next has no such run."""


def _equals_next(x: Tensor) -> Tensor:
    """Whether each sample equals the next, along the last axis."""
    return x[..., 1:] == x[..., :-1]


def _count(marks: Tensor) -> Tensor:
    """For each row. Summing as 64-bit integers would take a CPU several times as long."""
    return marks.flatten(1).sum(1, dtype=torch.int32)


def long_runs(x: Tensor, backend: Backend) -> Tensor | None:
    """The samples in long runs of one value, or `None` if there are surely none."""
    shortest = _SHORTEST[x.ndim - 1]
    if x.shape[-1] < shortest:
        return None
    # Each pass doubles the length of the runs whose starts are marked, and later that of what is covered.
    shifts = [shortest >> k for k in range(shortest.bit_length() - 1, 0, -1)]
    marks = _equals_next(x)
    for shift in [*shifts[:-1], shifts[-1] - 1]:
        marks = marks[..., shift:] & marks[..., :-shift]
    if not backend.may_hold(marks):
        return None
    marks = pad(marks, (shortest - 1, shortest - 1))
    for shift in shifts:
        marks = marks[..., shift:] | marks[..., :-shift]
    return marks


def still(x: Tensor, backend: Backend) -> Tensor | None:
    """The long runs, in rows whose other samples seldom repeat. In the rest, rounding may hide noise."""
    in_runs = long_runs(x, backend)
    if in_runs is None:
        return None
    others = ~in_runs[..., 1:]
    is_noisy = _count(_equals_next(x) & others) <= sampling.FLAT * _count(others)
    return in_runs & column(is_noisy, x)
