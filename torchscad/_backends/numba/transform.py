"""A transform as programs for `filtering`, and running those."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array

from ..._core.transform import MODES, Transform
from ..route import Level, operator, route
from . import filtering
from .filtering import CROP, CUT, EXTEND, FILTER, SLOT, SURVEY
from .running import bits, threads_for, together

LONGEST_FILTER = 256


class Program(NamedTuple):
    steps: Array
    """A row for each: its kind, source, target, two more places or sizes, and a `route.Step`."""
    work: int
    settings: tuple[Array, int, int, Array]
    """The box, the mode, the filters' length and the weights."""
    flags: tuple[filtering.Flag, ...]
    """Whether it is stationary; and if not, whether it filters across lines, and along them."""


class _Workspace:
    """Hands out parts of one array, and takes them back, so that a few are used again and again."""

    def __init__(self) -> None:
        self.used: dict[int, int] = {}
        self.size = 0

    def take(self, size: int) -> int:
        start = 0
        for at in sorted(self.used):
            if at - start >= size:
                break
            start = at + self.used[at]
        self.used[start], self.size = size, max(self.size, start + size)
        return start

    def give_back(self, *starts: int) -> None:
        for start in starts:
            del self.used[start]


def _program(
    transform: Transform, steps: list[tuple[int, ...]], space: _Workspace, weights: Array
) -> Program:
    table, ones = np.array([step + (0,) * (11 - len(step)) for step in steps]), 3 - len(transform.shape)
    box = np.array([1] * ones + list(transform.shape) + [0] * ones + list(transform.grid.margins))
    flags = (True, None, None) if transform.stationary else (None, ones < 2 or None, True)
    return Program(
        table, space.size, (box, MODES.index(transform.mode), transform.length, weights.copy()), flags
    )


def _taps(transform: Transform, dtype: torch.dtype) -> Array:
    """(2, length), with zeros up to a multiple of 4."""
    taps = operator(transform.filters, 1.0, dtype, torch.device("cpu")).numpy()  # type: ignore[arg-type]
    return np.pad(taps, ((0, 0), (0, -transform.length % 4)))


def _padded(transform: Transform) -> Transform:
    """The same steps, on signals that already have their margins."""
    if not transform.stationary:
        return transform
    return Transform(transform.filters, transform.grid.shapes[0], transform.level, "periodic", True)


@lru_cache
def _analysis(transform: Transform, dtype: torch.dtype) -> Program:
    grid, space, path = transform.grid, _Workspace(), route(_padded(transform))
    starts = [0, *itertools.accumulate(grid.sizes)]
    steps: list[tuple[int, ...]] = [(SURVEY,), (EXTEND,)]
    source = space.take(path.levels[0].steps[0].whole)
    for j, level in enumerate(path.levels):
        band = (transform.level - 1 - j) * grid.per_level
        trim = (level.size - grid.sizes[band]) // 2
        for step in level.steps:
            kept = level.size if step is level.steps[-1] else 2 * step.half
            target, gap = space.take(kept), step.gap * transform.stationary
            steps.append(
                (
                    FILTER,
                    source if len(steps) > 2 else -1,
                    target,
                    kept,
                    starts[band],
                    step.outer,
                    step.n,
                    step.m,
                    step.inner,
                    gap,
                    trim,
                )
            )
            space.give_back(source)
            source = target
    # Four taps at a time: their low-pass weights, and then their high-pass ones.
    return _program(
        transform, steps, space, _taps(transform, dtype).reshape(2, -1, 4).swapaxes(0, 1).reshape(-1, 8)
    )


@lru_cache
def _synthesis(transform: Transform, dtype: torch.dtype) -> Program:
    grid, space, path = transform.grid, _Workspace(), route(_padded(transform))
    starts, smooth = [0, *itertools.accumulate(grid.sizes)], -1
    steps: list[tuple[int, ...]] = []
    for number, level in enumerate(reversed(path.levels)):

        def merged(
            block: int, depth: int, number: int = number, level: Level = level, smooth: int = smooth
        ) -> int:
            """The place of one block after `depth` splits. Going depth first keeps few in memory."""
            if depth == len(level.steps):
                if block == 0 and smooth >= 0:
                    return smooth
                band, target = number * grid.per_level + max(0, block - 1), space.take(level.size)
                steps.append((CUT, starts[band], target, grid.sizes[band] if block else 0, level.size, band))
                return target
            step, low = level.steps[depth], merged(block, depth + 1)
            outer, gap = step.outer >> depth, step.gap * transform.stationary
            target, sizes = space.take(outer * step.n * step.inner), (outer, step.n, step.m, step.inner, gap)
            if gap:  # a half at a time, so that two buffers will do
                steps.append((FILTER, low, target, 0, 0, *sizes))
                space.give_back(low)
            high = merged(block + 2**depth, depth + 1)
            steps.append(
                (FILTER, high, target, 0, 1, *sizes) if gap else (FILTER, low, target, high, 0, *sizes)
            )
            space.give_back(high, *([] if gap else [low]))
            return target

        smooth = merged(0, 0)
    taps = _taps(transform, dtype)
    if transform.stationary:  # four taps at a time, of the low-pass and then of the high-pass filter
        weights = taps.reshape(-1, 4) / 2
    else:  # two taps of each filter at a time, for an even and then an odd sample
        weights = taps.reshape(2, -1, 2, 2).transpose(1, 3, 0, 2).reshape(-1, 8)
    return _program(transform, [*steps, (CROP, smooth)], space, weights)


def _run(program: Program, rows: int, size: int, like: Array, call: Callable[..., None]) -> None:
    """Threads take rows. If there are too few to go round, all share each step of each."""
    threads = threads_for(rows * size)

    def scratch() -> Array:
        return np.zeros((7, SLOT), like.dtype)

    if threads == 1:
        call(slice(None), np.empty(program.work + 3, like.dtype), scratch(), program.steps, 0, 1)
        return
    whole = rows - rows % threads if rows < 4 * threads and threads_for(size // 4) > 1 else rows
    busy = min(threads, whole)

    def take_rows(number: int) -> None:
        own = slice(whole * number // busy, whole * (number + 1) // busy)
        call(own, np.empty(program.work + 3, like.dtype), scratch(), program.steps, 0, 1)

    if whole:
        together(take_rows, busy)
    if whole < rows:
        work, spares = np.empty(program.work + 3, like.dtype), [scratch() for _ in range(threads)]
        for row, step in itertools.product(range(whole, rows), program.steps):
            own, one = slice(row, row + 1), step[None]
            together(lambda part: call(own, work, spares[part], one, part, threads), threads)  # noqa: B023


def analyse(transform: Transform, x: Array, dtype: torch.dtype) -> Array:
    program, width = _analysis(transform, dtype), sum(transform.grid.sizes)
    details, signed, unsigned = np.empty((len(x), width), x.dtype), bits(x), bits(x, "u")
    limit = transform.limit(dtype) if transform.centred else math.inf
    limits = np.array([limit, transform.centred and not transform.needs_mean, math.nan], x.dtype)

    def call(rows: slice, work: Array, scratch: Array, steps: Array, part: int, parts: int) -> None:
        filtering.analyse(
            details[rows], x[rows], signed[rows], unsigned[rows], work[-3:], bits(work[-3:]), work, scratch,
            steps, *program.settings, limits, part, parts, *program.flags,
        )  # fmt: skip

    _run(program, len(x), width, x, call)
    return details


@lru_cache
def constants(dtype: np.dtype) -> tuple[Array, Array]:
    return filtering.series(dtype), np.array([np.finfo(dtype).max], dtype)


def remove(
    transform: Transform,
    out: Array,
    x: Array,
    details: Array,
    gain: Array,
    lam: Array,
    a: Array,
    dtype: torch.dtype,
) -> None:
    """`x` and `gain` may have no columns. If `lam` has none, the details go through as they are."""
    program, numbers = _synthesis(transform, dtype), constants(out.dtype)

    def call(rows: slice, work: Array, scratch: Array, steps: Array, part: int, parts: int) -> None:
        each = out[rows], x[rows], details[rows], gain[rows], lam[rows], a[rows]
        filtering.remove(
            *each, work, scratch, steps, *program.settings, *numbers, part, parts, *program.flags[::2]
        )

    _run(program, len(out), details.shape[1], out, call)
