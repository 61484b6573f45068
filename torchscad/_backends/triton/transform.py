"""The transform, its inverse and their adjoints, as lists of launches that are worked out once."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.constants import cached_in_eager
from ..._core.transform import Transform
from ..route import Level, Step, operator, route
from . import apply, merging, offsets, splitting
from .launching import ceil_div, empty, launch, strided

SHORT = (1 << 14) + 256
"""From this length down, one program takes a decimated signal through all its levels.

It is a little over a power of 2, since halving adds half a filter's length.
"""
SHORT_STATIONARY = 1 << 12
"""The same for a stationary transform, whose levels do not get shorter."""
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


def _groups(step: Step, n: int, size: int) -> int:
    """`indexing.groups`, in all lines."""
    return step.outer * ceil_div(n, size * step.gap) * step.gap * step.inner


def _filter(transform: Transform) -> dict[str, int]:
    return {"F": transform.length, "STRIDE": 1 if transform.stationary else 2}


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


class _Pass(NamedTuple):
    """One step along one axis, between the `whole` samples and their `low` and `high` halves."""

    level: int
    blocks: int
    """A level's last step has a block for each pair of bands that it makes."""
    step: Step
    """Of one block."""
    whole: _Place
    low: _Place
    high: _Place
    constants: dict[str, Any]


def _passes(transform: Transform, levels: int) -> Iterator[_Pass]:
    """Through so many of the finest levels."""
    path = route(transform)
    for j, level in enumerate(path.levels[:levels]):
        for number, step in enumerate(level.steps):
            if number == len(level.steps) - 1:
                blocks = 2**number
                low = _Place(WORK, path.work, level.smooth_at)
                high = _Place(DETAILS, path.width, level.details_at)
            else:
                blocks = 1
                low = _whole(transform, j, number + 1)
                high = low._replace(start=step.half)
            step = step._replace(outer=step.outer // blocks)
            axis = "last" if step.inner == 1 else "first" if step.outer == 1 else "middle"
            constants = {"AXIS": "only" if len(level.steps) == 1 else axis} | _TILE
            yield _Pass(j, blocks, step, _whole(transform, j, number), low, high, constants)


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


@cached_in_eager
def _analysis(transform: Transform, adjoint: bool, dtype: torch.dtype, device: torch.device) -> _Schedule:
    """A launch for each step of the long levels, and one for all the rest."""
    path = route(transform)
    first = _long_levels(transform, dtype)
    limit = transform.limit(torch.float32)

    def kind(level: int, reads_signals: bool) -> dict[str, Any]:
        mode = _mode(transform, level)
        if adjoint and mode != "none":
            mode = "periodized zero" if mode == "periodization" else "zero"
        centre = transform.centred and not adjoint and reads_signals
        return {"MODE": mode, "CENTRE": centre} | _filter(transform)

    steps, rows = [], None
    numbers: tuple[float, ...]
    for level, blocks, step, whole, low, high, constants in _passes(transform, first):
        across = ceil_div(_groups(step, step.m, splitting.GROUP), _TILE["BLOCK"])
        numbers = *low.numbers, *high.numbers, *whole.numbers, limit, across, blocks, *step
        constants |= kind(level, whole.buffer == SIGNALS)
        if transform.stationary and len(transform.shape) > 2:  # with fewer it spills
            constants["num_warps"] = 4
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
    is_centred = bool(steps) and steps[0].constants["CENTRE"]
    is_sampled = is_centred and transform.size > SHORT
    centring = offsets.find(buffers[SIGNALS], not transform.needs_mean, is_sampled) if is_centred else None
    for kernel, programs, blocks, buffer_names, numbers, constants in steps:
        tensors = *[buffers[each] for each in buffer_names], centring if constants["CENTRE"] else None, taps
        launch(kernel, (rows * programs, blocks), *tensors, *numbers, **constants)
    if rest is not None:
        source = buffers[rest.buffers[0]]
        launch(rest.kernel, rows, work, details, source, taps, table, *rest.numbers, **rest.constants)
    if centring is not None and is_sampled:
        offsets.spoil(details, centring)
    return [details, work]


@cached_in_eager
def _synthesis(
    transform: Transform, adjoint: bool, cuts: bool, subtracts: bool, dtype: torch.dtype, device: torch.device
) -> _Schedule:
    """The same backwards. With `cuts` the rule is applied, and with `subtracts` the result comes off x."""
    path = route(transform)
    first = _long_levels(transform, dtype)
    limit = torch.finfo(dtype).max

    def kind(level: int, reads_details: bool) -> dict[str, Any]:
        mode = _mode(transform, level)
        fold = adjoint and mode not in ("none", "zero")
        mode = mode if fold or mode == "periodization" else "none"
        return {"MODE": mode, "RULE": cuts and reads_details, "FOLD": fold} | _filter(transform)

    steps, rows = [], None
    numbers: tuple[float, ...]
    for level, blocks, step, whole, low, high, constants in _passes(transform, first):
        is_last = high.buffer == DETAILS
        constants |= kind(level, is_last)
        early = constants["MODE"] == "periodization" and transform.length % 4 == 0
        inside = ceil_div(_groups(step, step.n + early, merging.GROUP), _TILE["BLOCK"])
        edge = (step.m - step.n) // 2 + 1 if transform.stationary else transform.length
        edges = step.outer * min(step.n, 2 * edge) * step.inner if constants["FOLD"] else 0
        across = inside + ceil_div(edges, _TILE["BLOCK"])
        band = (transform.level - 1 - level) * transform.per_level if is_last else 1
        subtract = int(subtracts and whole.buffer == SIGNALS)
        places = *whole.numbers, *low.numbers, *high.numbers
        numbers = *places, limit, subtract, band, across, inside, blocks, *step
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
        inputs = *target(rest.buffers[0]), buffers[WORK], buffers[DETAILS], taps, table
        launch(rest.kernel, rows, *inputs, *parameters, *rest.numbers, **rest.constants)
    for kernel, programs, blocks, (whole, low, high), numbers, constants in steps:
        tensors = *target(whole), buffers[low], buffers[high], taps
        launch(kernel, (rows * programs, blocks), *tensors, *parameters, *numbers, **constants)
    return out
