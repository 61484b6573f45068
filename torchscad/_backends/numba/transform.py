"""A transform as programs for `filtering`, and running those."""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..._core.transform import MODES, Transform, sources
from ..pieces import large_array, large_empty
from ..route import Level, operator, route
from . import filtering
from .filtering import CROP, CUT, EXTEND, FILTER, FOLD, PERIODIZED_ZERO, SLOT, SURVEY, ZERO
from .lanes import WIDTH
from .running import Flag, array, bits, threads_for, together

LONGEST_FILTER = 256
"""A longer one would not fit in `filtering.SLOT`."""


class Program(NamedTuple):
    steps: Array
    """A row for each: its kind, source, target, two more places or sizes, and a `route.Step`."""
    work: int
    """The size of the workspace. It ends in a spare vector: a load may reach into that, and the analysis
    keeps a row's extremes there."""
    settings: tuple[Array, int, int, Array]
    """The box, the mode, the filters' length and the weights."""
    flags: tuple[Flag, ...]
    """Whether it is stationary; and if not, whether it filters across lines, and along them."""
    limits: Array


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
        self.size = max(self.size, start + size)
        self.used[start] = size
        return start

    def give_back(self, *starts: int) -> None:
        for start in starts:
            del self.used[start]


def _program(
    transform: Transform, mode: int, steps: list[tuple[int, ...]], space: _Workspace, weights: Array,
    limits: list[float],
) -> Program:  # fmt: skip
    table = np.array([step + (0,) * (11 - len(step)) for step in steps])
    ones = 3 - len(transform.shape)
    box = np.array([1] * ones + list(transform.shape) + [0] * ones + list(transform.grid.margins))
    flags = (True, None, None) if transform.stationary else (None, ones < 2 or None, True)
    settings = box, mode, transform.length, weights.copy()
    return Program(table, space.size + WIDTH, settings, flags, np.array(limits, weights.dtype))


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
def _analysis(transform: Transform, adjoint: bool, dtype: torch.dtype) -> Program:
    """From fine to coarse, a step for each axis of each level. A source of -1 is the input."""
    grid = transform.grid
    space = _Workspace()
    path = route(_padded(transform))
    starts = [0, *itertools.accumulate(grid.sizes)]
    steps: list[tuple[int, ...]] = [(SURVEY,), (EXTEND,)]
    source = space.take(path.levels[0].steps[0].whole)
    for j, level in enumerate(path.levels):
        band = (transform.level - 1 - j) * grid.per_level
        trim = (level.size - grid.sizes[band]) // 2
        for step in level.steps:
            kept = level.size if step is level.steps[-1] else 2 * step.half
            target = space.take(kept)
            gap = step.gap * transform.stationary
            places = source if len(steps) > 2 else -1, target, kept, starts[band]
            steps.append((FILTER, *places, step.outer, step.n, step.m, step.inner, gap, trim))
            space.give_back(source)
            source = target
    # Four taps at a time: their low-pass weights, and then their high-pass ones.
    weights = _taps(transform, dtype).reshape(2, -1, 4).swapaxes(0, 1).reshape(-1, 8)
    if not adjoint:
        limit = transform.limit(dtype) if transform.centred else math.inf
        limits = [limit, transform.centred and not transform.needs_mean, math.nan]
        return _program(transform, MODES.index(transform.mode), steps, space, weights, limits)
    mode = PERIODIZED_ZERO if transform.mode == "periodization" else ZERO
    return _program(
        transform, mode, steps, space, weights / (2 if transform.stationary else 1), [math.inf, 0, math.nan]
    )


@lru_cache
def _synthesis(transform: Transform, adjoint: bool, dtype: torch.dtype) -> Program:
    """From coarse to fine. Each band is cut into the workspace just before it is merged."""
    grid = transform.grid
    space = _Workspace()
    path = route(_padded(transform))
    starts = [0, *itertools.accumulate(grid.sizes)]
    smooth = -1
    steps: list[tuple[int, ...]] = []
    for number, level in enumerate(reversed(path.levels)):

        def merged(
            block: int, depth: int, number: int = number, level: Level = level, smooth: int = smooth
        ) -> int:
            """The place of one block after `depth` splits. Going depth first keeps few in memory."""
            if depth == len(level.steps):
                if block == 0 and smooth >= 0:
                    return smooth
                band = number * grid.per_level + max(0, block - 1)
                target = space.take(level.size)
                steps.append((CUT, starts[band], target, grid.sizes[band] if block else 0, level.size, band))
                return target
            step = level.steps[depth]
            low = merged(block, depth + 1)
            outer = step.outer >> depth
            gap = step.gap * transform.stationary
            target = space.take(outer * step.n * step.inner)
            sizes = (outer, step.n, step.m, step.inner, gap)
            if gap:  # a half at a time, so that two buffers will do
                steps.append((FILTER, low, target, 0, 0, *sizes))
                space.give_back(low)
            high = merged(block + 2**depth, depth + 1)
            steps.append(
                (FILTER, high, target, 0, 1, *sizes) if gap else (FILTER, low, target, high, 0, *sizes)
            )
            if adjoint and not gap:
                steps.append((FOLD, *steps[-1][1:]))
            space.give_back(high, *([] if gap else [low]))
            return target

        smooth = merged(0, 0)
    taps = _taps(transform, dtype)
    if transform.stationary:  # four taps at a time, of the low-pass and then of the high-pass filter
        weights = taps.reshape(-1, 4) / (1 if adjoint else 2)
    else:  # two taps of each filter at a time, for an even and then an odd sample
        weights = taps.reshape(2, -1, 2, 2).transpose(1, 3, 0, 2).reshape(-1, 8)
    result = _padded(transform) if adjoint else transform
    return _program(
        result,
        MODES.index(transform.mode),
        [*steps, (CROP, smooth)],
        space,
        weights,
        [torch.finfo(dtype).max],
    )


def _run(program: Program, rows: int, size: int, like: Array, call: Callable[..., None]) -> None:
    """Threads take rows. If there are too few to go round, all share each step of each."""
    threads = threads_for(rows * size)

    def scratch() -> Array:
        return np.zeros((7, SLOT), like.dtype)

    if threads == 1:
        call(slice(None), np.empty(program.work, like.dtype), scratch(), program.steps, 0, 1)
        return
    whole = rows - rows % threads if rows < 4 * threads and threads_for(size // 4) > 1 else rows
    busy = min(threads, whole)

    def take_rows(number: int) -> None:
        taken = slice(whole * number // busy, whole * (number + 1) // busy)
        call(taken, np.empty(program.work, like.dtype), scratch(), program.steps, 0, 1)

    if whole:
        together(take_rows, busy)
    if whole < rows:
        work = np.empty(program.work, like.dtype)
        spares = [scratch() for _ in range(threads)]
        for row, step in itertools.product(range(whole, rows), program.steps):
            taken = slice(row, row + 1)
            one = step[None]
            together(lambda part: call(taken, work, spares[part], one, part, threads), threads)  # noqa: B023


def down(transform: Transform, signals: Tensor, adjoint: bool = False) -> list[Tensor]:
    """The details: of the analysis, or of the `adjoint` of the synthesis."""
    program = _analysis(transform, adjoint, signals.dtype)
    width = sum(transform.grid.sizes)
    x = array(signals).reshape(-1, transform.size)
    limits = program.limits
    details = large_array((len(x), width), x.dtype)
    signed = bits(x)
    unsigned = bits(x, "u")

    def call(rows: slice, work: Array, scratch: Array, steps: Array, part: int, parts: int) -> None:
        filtering.analyse(
            details[rows], x[rows], signed[rows], unsigned[rows], work[-3:], bits(work[-3:]), work, scratch,
            steps, *program.settings, limits, part, parts, *program.flags,
        )  # fmt: skip

    _run(program, len(x), width, x, call)
    return [torch.from_numpy(details)]


def _folded(padded: Tensor, transform: Transform) -> Tensor:
    """The adjoint of giving signals their margins."""
    for dim, (n, margin) in enumerate(zip(transform.shape, transform.grid.margins, strict=True), 1):
        before, padded, after = padded.split([margin, n, margin], dim)
        for start, end in ((-margin, before), (n, after)) if margin and transform.mode != "zero" else ():
            padded.index_add_(dim, sources(n, start, start + margin, transform.mode, end.device), end.clone())
    return padded


def up(
    transform: Transform, details: Tensor, dtype: torch.dtype, *, adjoint: bool = False,
    rule: tuple[Tensor, Tensor, Tensor | None] | None = None, source: Tensor | None = None,
) -> Tensor:  # fmt: skip
    """The synthesis, of what the `rule` cuts and taken off `source`; or the `adjoint` of the analysis."""
    program = _synthesis(transform, adjoint, dtype)
    d = array(details)
    result = large_empty((len(d), *(_padded(transform) if adjoint else transform).shape), dtype)
    out = result.numpy().reshape(len(d), -1)
    absent = np.empty((len(d), 0), d.dtype)
    lam, a, relative_variance = [
        absent if each is None else array(each) for each in rule or (None, None, None)
    ]
    x = absent if source is None else array(source).reshape(len(d), -1)
    flags = *program.flags, (adjoint and not transform.stationary) or None

    def call(rows: slice, work: Array, scratch: Array, steps: Array, part: int, parts: int) -> None:
        each = out[rows], x[rows], d[rows], relative_variance[rows], lam[rows], a[rows]
        filtering.remove(*each, work, scratch, steps, *program.settings, program.limits, part, parts, *flags)

    _run(program, len(d), d.shape[1], out, call)
    return _folded(result, transform) if adjoint and transform.stationary else result
