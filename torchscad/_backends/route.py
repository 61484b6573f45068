"""A transform as a list of steps along one axis each, for the compiled back ends.

A row's details lie side by side, from coarse to fine. Its approximations take turns in a row of workspace.
"""

import itertools
import math
from typing import NamedTuple

import torch

from .._core.constants import cached_tensors
from .._core.filters import Taps
from .._core.transform import Transform
from .torch.direct import Direct

_AXES = {1: (0,), 2: (0, 1), 3: (2, 1, 0)}
"""Each split doubles a level's blocks. In this order they come out as ptwt has them."""


class Step(NamedTuple):
    """(outer, n, inner) samples give a low-pass and a high-pass half of (outer, m, inner)."""

    outer: int
    n: int
    m: int
    inner: int
    gap: int
    """Between the samples that a filter's taps meet. It doubles with each level if no sample is dropped."""

    @property
    def half(self) -> int:
        return self.outer * self.m * self.inner

    @property
    def whole(self) -> int:
        return self.outer * self.n * self.inner


class Level(NamedTuple):
    steps: tuple[Step, ...]
    size: int
    """Of one band."""
    smooth_at: int
    """Where its approximation starts in the workspace."""
    details_at: int
    """Where its first band starts among the details."""


class Route(NamedTuple):
    levels: tuple[Level, ...]
    """From fine to coarse."""
    width: int
    """The size of a row's details."""
    work: int
    """The size of its workspace: the finest approximation, which is never overwritten, and two scratch slots
    that the coarser ones use in turn."""


@cached_tensors
def route(transform: Transform) -> Route:
    """Each level's steps, and where its results lie."""
    grid = transform.grid
    shape = list(transform.shape)
    levels = []
    starts = [0, *itertools.accumulate(grid.sizes)]
    finest_sizes = grid.sizes[:: -grid.per_level][:3]
    slot_starts = [0, *itertools.accumulate(finest_sizes)]
    for depth in range(transform.level):
        first_band = (transform.level - 1 - depth) * grid.per_level
        gap = 2**depth if transform.stationary else 1
        steps = []
        for splits_done, axis in enumerate(_AXES[len(shape)]):
            outer = 2**splits_done * math.prod(shape[:axis])
            inner = math.prod(shape[axis + 1 :])
            steps.append(Step(outer, shape[axis], grid.shapes[first_band][axis], inner, gap))
            shape[axis] = steps[-1].m
        slot = 0 if depth == 0 else 1 + (depth - 1) % 2
        levels.append(Level(tuple(steps), math.prod(shape), slot_starts[slot], starts[first_band]))
    return Route(tuple(levels), starts[-1], slot_starts[-1])


@cached_tensors
def operator(taps: Taps, scale: float, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """(2, length): the weights that ptwt gives a coefficient's samples, from its transform of impulses."""
    direct = Direct(torch.tensor(taps, dtype=torch.float64, device="cpu"))
    low, high = direct.analyse(torch.eye(direct.length, dtype=torch.float64, device="cpu"), 1, 2)
    return (scale * torch.cat([low, high], 1).T).to(device, dtype).contiguous()
