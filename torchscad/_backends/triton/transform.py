"""The transform, its inverse and their adjoints, as lists of launches that are worked out once."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.transform import Transform
from ..route import Level, Step, operator, route
from . import apply, merging, offsets, splitting
from .launching import ceil_div, empty, launch, prepared, strided

SHORT = (1 << 14) + 256
"""From this length down, one program takes a decimated signal through all its levels.

It is a little over a power of 2, since halving adds half a filter's length.
"""
SHORT_STATIONARY = 1 << 12
_OFFSET_SAMPLES = 256
"""Of a long row. Any value within its range will do for an offset."""
_TILE = {"BLOCK": 256, "num_warps": 2}

SIGNALS, DETAILS, WORK, BETWEEN = range(4)
"""The buffers. From `BETWEEN` on, they hold a level's halves between two of its axes."""


class _Place(NamedTuple):
    buffer: int
    row_length: int
    start: int

    @property
    def numbers(self) -> tuple[int, int]:
        return self.row_length, self.start


class _Launch(NamedTuple):
    kernel: Any
    programs: int
    """For each row and block."""
    blocks: int
    buffers: tuple[int, ...]
    numbers: tuple[float, ...]
    constants: dict[str, Any]


class _Schedule(NamedTuple):
    taps: Tensor
    table: Tensor
    """For each level, what `indexing.level_entry` reads."""
    row_lengths: tuple[int, ...]
    """Of the buffers from `DETAILS` on."""
    steps: list[_Launch]
    """Along one axis of one level each."""
    rows: _Launch | None
    """The coarsest levels, if one program can take a row through them."""


def _long_levels(transform: Transform, dtype: torch.dtype) -> int:
    """How many of the finest levels get launches of their own."""
    levels = route(transform).levels
    if len(transform.shape) > 1 or (transform.stationary and levels[0].size > SHORT_STATIONARY):
        return len(levels)
    count = sum(level.steps[0].n > SHORT for level in levels)
    first_differs = transform.stationary or dtype != torch.float32
    return max(count, int(first_differs))


def _rows_tile(transform: Transform, level: Level) -> dict[str, int]:
    """Two groups for each thread share the loads of the taps, but would idle in short levels."""
    n = level.steps[0].n
    warps = 1 if n <= 1536 else 2 if n <= 4096 else 4
    groups = 2 if n > (512 if transform.stationary else 4096) else 1
    return {"BLOCK": 32 * warps * groups, "num_warps": warps}


def _blocks(level: Level, number: int) -> tuple[int, Step]:
    """A level's last step has a block for each pair of bands that it makes. Gives their number, and one."""
    step = level.steps[number]
    count = 2**number if number == len(level.steps) - 1 else 1
    return count, step._replace(outer=step.outer // count)


def _axis(transform: Transform, step: Step) -> str:
    if len(transform.shape) == 1:
        return "only"
    return "last" if step.inner == 1 else "first" if step.outer == 1 else "middle"


def _groups(step: Step, n: int, size: int) -> int:
    """`indexing.groups`, in all lines."""
    return step.outer * ceil_div(n, size * step.gap) * step.gap * step.inner


def _mode(transform: Transform, level: int) -> str:
    """A stationary transform extends the signal once, and then wraps around."""
    wraps = transform.stationary and (level > 0 or not any(transform.grid.margins))
    return "none" if wraps else transform.mode


def _whole(transform: Transform, level: int, number: int) -> _Place:
    """Where the samples lie that a step splits."""
    path = route(transform)
    if number > 0:
        return _Place(BETWEEN + number - 1, path.levels[level].steps[number].whole, 0)
    if level > 0:
        return _Place(WORK, path.work, path.levels[level - 1].smooth_at)
    return _Place(SIGNALS, transform.size, 0)


def _halves(transform: Transform, level: int, number: int) -> tuple[_Place, _Place]:
    """Where its low-pass and high-pass halves lie."""
    path = route(transform)
    level_route = path.levels[level]
    if number == len(level_route.steps) - 1:
        return _Place(WORK, path.work, level_route.smooth_at), _Place(
            DETAILS, path.width, level_route.details_at
        )
    low = _whole(transform, level, number + 1)
    return low, low._replace(start=level_route.steps[number].half)


def _schedule(
    transform: Transform, scale: float, device: torch.device, steps: list[_Launch], rows: _Launch | None
) -> _Schedule:
    path = route(transform)
    taps = operator(transform.filters, scale, torch.float32, device)  # type: ignore[arg-type]
    firsts = [(level.steps[0], level) for level in path.levels]
    table = [[step.n, step.m, step.gap, level.smooth_at, level.details_at] for step, level in firsts]
    between = [max(level.steps[k].whole for level in path.levels) for k in range(1, len(transform.shape))]
    lengths = path.width, path.work, *between
    return _Schedule(taps, torch.tensor(table, dtype=torch.int32, device=device), lengths, steps, rows)


@prepared
def _analysis(transform: Transform, adjoint: bool, dtype: torch.dtype, device: torch.device) -> _Schedule:
    path = route(transform)
    first = _long_levels(transform, dtype)
    limit = transform.limit(torch.float32)

    def kind(level: int, reads_signals: bool) -> dict[str, Any]:
        mode = _mode(transform, level)
        if adjoint and mode != "none":
            mode = "periodized zero" if mode == "periodization" else "zero"
        centre = transform.centred and not adjoint and reads_signals
        return {"F": transform.length, "MODE": mode, "STRIDE": 2 - transform.stationary, "CENTRE": centre}

    steps, rows = [], None
    numbers: tuple[float, ...]
    for j, level in enumerate(path.levels[:first]):
        for number in range(len(level.steps)):
            blocks, step = _blocks(level, number)
            whole = _whole(transform, j, number)
            (low, high) = _halves(transform, j, number)
            across = ceil_div(_groups(step, step.m, splitting.GROUP), _TILE["BLOCK"])
            numbers = *low.numbers, *high.numbers, *whole.numbers, limit, across, blocks, *step
            constants = kind(j, whole.buffer == SIGNALS) | {"AXIS": _axis(transform, step)} | _TILE
            constants |= (
                {"num_warps": 4} if transform.stationary and len(level.steps) > 2 else {}
            )  # or it spills
            buffers = low.buffer, high.buffer, whole.buffer
            steps.append(_Launch(splitting.split_kernel, across, blocks, buffers, numbers, constants))
    if first < transform.level:
        whole = _whole(transform, first, 0)
        numbers = path.work, path.width, *whole.numbers, limit, first, transform.level
        constants = kind(first, first == 0) | _rows_tile(transform, path.levels[first])
        constants["SHIFT"] = int(constants["CENTRE"] and not transform.needs_mean)
        rows = _Launch(splitting.split_rows_kernel, 1, 1, (whole.buffer,), numbers, constants)
    return _schedule(transform, 0.5 if adjoint and transform.stationary else 1.0, device, steps, rows)


def down(transform: Transform, x: Tensor, adjoint: bool = False) -> list[Tensor]:
    """The details and the workspace: of the analysis, or of the `adjoint` of the synthesis."""
    taps, table, row_lengths, steps, rest = _analysis(transform, adjoint, x.dtype, x.device)
    rows = x.shape[0]
    buffers = [x.contiguous(), *[empty(x, rows, length) for length in row_lengths]]
    details, work = buffers[DETAILS], buffers[WORK]
    centring, is_sampled = None, False
    if steps and steps[0].constants["CENTRE"]:
        size = transform.size
        centring = empty(x, rows, 2)
        is_sampled = size > SHORT
        count = min(size, _OFFSET_SAMPLES) if is_sampled else size
        shift = int(not transform.needs_mean)
        launch(
            offsets.offset_kernel,
            rows,
            centring,
            buffers[SIGNALS],
            size,
            count,
            size // count,
            SHIFT=shift,
            SAMPLED=is_sampled,
        )
    for kernel, programs, blocks, buffer_names, numbers, constants in steps:
        tensors = *[buffers[each] for each in buffer_names], centring if constants["CENTRE"] else None, taps
        launch(kernel, (rows * programs, blocks), *tensors, *numbers, **constants)
    if rest is not None:
        source = buffers[rest.buffers[0]]
        launch(rest.kernel, rows, work, details, source, taps, table, *rest.numbers, **rest.constants)
    if is_sampled:
        across = ceil_div(row_lengths[0], offsets.SPOIL_SPAN)
        launch(offsets.spoil_kernel, rows * across, details, centring, row_lengths[0], across)
    return [details, work]


@prepared
def _synthesis(
    transform: Transform, adjoint: bool, cuts: bool, subtracts: bool, dtype: torch.dtype, device: torch.device
) -> _Schedule:
    path = route(transform)
    first = _long_levels(transform, dtype)
    limit = torch.finfo(dtype).max

    def kind(level: int, reads_details: bool) -> dict[str, Any]:
        mode = _mode(transform, level)
        fold = adjoint and mode not in ("none", "zero")
        mode = mode if fold or mode == "periodization" else "none"
        rule = cuts and reads_details
        return {
            "F": transform.length,
            "MODE": mode,
            "STRIDE": 2 - transform.stationary,
            "RULE": rule,
            "FOLD": fold,
        }

    steps, rows = [], None
    numbers: tuple[float, ...]
    for j, level in enumerate(path.levels[:first]):
        for number in range(len(level.steps)):
            blocks, step = _blocks(level, number)
            whole = _whole(transform, j, number)
            (low, high) = _halves(transform, j, number)
            is_last = high.buffer == DETAILS
            constants = kind(j, is_last) | {"AXIS": _axis(transform, step)} | _TILE
            early = constants["MODE"] == "periodization" and transform.length % 4 == 0
            inside = ceil_div(_groups(step, step.n + early, merging.GROUP), _TILE["BLOCK"])
            edge = (step.m - step.n) // 2 + 1 if transform.stationary else transform.length
            edges = step.outer * min(step.n, 2 * edge) * step.inner if constants["FOLD"] else 0
            across = inside + ceil_div(edges, _TILE["BLOCK"])
            band = (transform.level - 1 - j) * transform.per_level if is_last else 1
            numbers = (
                *whole.numbers, *low.numbers, *high.numbers, limit,
                int(subtracts and whole.buffer == SIGNALS), band, across, inside, blocks, *step,
            )  # fmt: skip
            buffers = whole.buffer, low.buffer, high.buffer
            steps.append(_Launch(merging.merge_kernel, across, blocks, buffers, numbers, constants))
    if first < transform.level:
        whole = _whole(transform, first, 0)
        subtract = int(subtracts and first == 0)
        numbers = *whole.numbers, path.work, path.width, limit, subtract, first, transform.level
        constants = kind(first, True) | _rows_tile(transform, path.levels[first])
        rows = _Launch(merging.merge_rows_kernel, 1, 1, (whole.buffer,), numbers, constants)
    return _schedule(
        transform, 0.5 if transform.stationary and not adjoint else 1.0, device, steps[::-1], rows
    )


def up(
    transform: Transform,
    details: Tensor,
    dtype: torch.dtype = torch.float32,
    *,
    adjoint: bool = False,
    rule: tuple[Tensor, Tensor, Tensor | None] | None = None,
    source: Tensor | None = None,
) -> Tensor:
    """The synthesis, of what the `rule` cuts and taken off `source`; or the `adjoint` of the analysis."""
    if rule is not None and rule[2] is not None:  # the merging kernels take no relative variance
        details = apply.cut(transform.grid, details, *rule)[0]
        rule = None
    taps, table, row_lengths, steps, rest = _synthesis(
        transform, adjoint, rule is not None, source is not None, dtype, details.device
    )
    rows = details.shape[0]
    out = empty(details, rows, *transform.shape, dtype=dtype)
    buffers = [out, details.contiguous(), *[empty(details, rows, length) for length in row_lengths[1:]]]
    lam, a, _ = rule or (taps, taps, None)
    parameters = (*strided(lam), *strided(a))
    source = out if source is None else source.contiguous()

    def target(buffer: int) -> tuple[Tensor, Tensor]:
        return buffers[buffer], source if buffer == SIGNALS else buffers[buffer]

    if rest is not None:
        tensors = *target(rest.buffers[0]), buffers[WORK], buffers[DETAILS], taps, table
        launch(rest.kernel, rows, *tensors, *parameters, *rest.numbers, **rest.constants)
    for kernel, programs, blocks, (whole, low, high), numbers, constants in steps:
        halves = buffers[low], buffers[high]
        launch(
            kernel,
            (rows * programs, blocks),
            *target(whole),
            *halves,
            taps,
            *parameters,
            *numbers,
            **constants,
        )
    return out
