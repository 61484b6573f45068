"""The transform, its inverse and their adjoints, as launches."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._method.transform import Transform
from ..constants import cached
from ..route import Route, operator, route
from . import filtering
from .launching import ceil_div, empty, launch, strided

SHORT = 1 << 14
"""From this length down, one program takes a decimated signal through all its levels."""
SHORT_STATIONARY = 1 << 12
_TILE = {"BLOCK": 256, "num_warps": 2}

Place = tuple[Tensor, int, int]
"""A tensor, the length of its rows, and a start within each."""


class _Rows(NamedTuple):
    """The levels from `first` on, which go in one launch."""

    first: int
    table: Tensor
    tile: dict[str, int]


@cached
def _rows(transform: Transform, is_float32: bool, device: torch.device) -> _Rows:
    levels = route(transform).levels
    short = SHORT_STATIONARY if transform.stationary else SHORT
    first = sum(len(level.steps) > 1 or level.steps[0].n > short for level in levels)
    if transform.stationary or not is_float32:  # the first level then differs from the others
        first = len(levels) if levels[0].size > short and transform.stationary else max(first, 1)
    table = [
        [*level.steps[0][1:3], level.steps[0].gap, level.smooth_at, level.details_at] for level in levels
    ]
    top = levels[min(first, len(levels) - 1)].steps[0].n
    block = 32 if top <= 128 else 128 if top <= 2048 else 512
    tile = {"BLOCK": block, "num_warps": max(1, block // 128)}
    return _Rows(first, torch.tensor(table, dtype=torch.int32, device=device), tile)


def _taps(transform: Transform, scale: float, like: Tensor) -> Tensor:
    assert not isinstance(transform.filters, Tensor)
    return operator(transform.filters, scale, torch.float32, like.device)


def _mode(transform: Transform, level: int) -> str:
    """A stationary transform extends the signal once, and then wraps around."""
    wraps = transform.stationary and (level > 0 or not any(transform.grid.margins))
    return "none" if wraps else transform.mode


def _smooth(work: Tensor, path: Route, level: int) -> Place:
    return work, path.work, path.levels[level].smooth_at


def down(transform: Transform, x: Tensor, adjoint: bool = False) -> tuple[Tensor, Tensor]:
    """The details and the workspace: of the analysis, or of the `adjoint` of the synthesis."""
    rows, path, x = x.shape[0], route(transform), x.contiguous()
    taps = _taps(transform, 0.5 if adjoint and transform.stationary else 1.0, x)
    details, work = empty(x, rows, path.width), empty(x, rows, path.work)
    centre = transform.centred and not adjoint
    least, most = x.view(rows, -1).aminmax(dim=1) if centre else (taps, taps)
    shared: dict[str, Any] = {"F": transform.length, "STATIONARY": transform.stationary}
    shared["SHIFT"], centring = (
        int(centre and not transform.needs_mean),
        (least, most, transform.limit(torch.float32)),
    )

    def mode(level: int) -> str:
        own = _mode(transform, level)
        return (
            own if not adjoint or own == "none" else "periodized zero" if own == "periodization" else "zero"
        )

    first, table, tile = _rows(transform, x.dtype == torch.float32, x.device)
    source: Place = (x, transform.size, 0)
    for j, level in enumerate(path.levels[:first]):
        for step in level.steps:
            if is_last := step is level.steps[-1]:
                low, high = _smooth(work, path, j), (details, path.width, level.high_at)
            else:
                low = empty(x, rows, 2 * step.half), 2 * step.half, 0
                high = low[0], low[1], step.half
            across = ceil_div(step.half, _TILE["BLOCK"])
            launch(
                filtering.split_kernel, rows * across, *low, *high, *source, *centring, taps, across, *step,
                level.size, MODE=mode(j), MIXED=is_last and len(level.steps) > 1,
                CENTRE=centre and source[0] is x, **shared, **_TILE,
            )  # fmt: skip
            source = low
    if first < transform.level:
        launch(
            filtering.split_rows_kernel, rows, work, path.work, details, path.width, *source, *centring, taps,
            table, first, transform.level, MODE=mode(first), CENTRE=centre and first == 0, **shared, **tile,
        )  # fmt: skip
    return details, work


def cuts_on_load(transform: Transform) -> bool:
    """Elsewhere each coefficient is loaded too often for that to pay."""
    return len(transform.shape) == 1 and not transform.stationary and transform.mode != "periodization"


def up(
    transform: Transform,
    details: Tensor,
    dtype: torch.dtype = torch.float32,
    *,
    adjoint: bool = False,
    rule: tuple[Tensor, Tensor] | None = None,
    source: Tensor | None = None,
) -> Tensor:
    """The synthesis, of what the `rule` cuts and taken off `source`; or the `adjoint` of the analysis."""
    rows, path = details.shape[0], route(transform)
    taps = _taps(transform, 0.5 if transform.stationary and not adjoint else 1.0, details)
    out, work = empty(details, rows, *transform.shape, dtype=dtype), empty(details, rows, path.work)
    limit, parameters = (
        torch.finfo(dtype).max,
        [each for value in rule or (taps, taps) for each in strided(value)],
    )
    shared: dict[str, Any] = {
        "F": transform.length,
        "STATIONARY": transform.stationary,
        "RULE": rule is not None,
    }

    def kind(level: int) -> dict[str, Any]:
        mode = _mode(transform, level)
        fold = adjoint and mode not in ("none", "zero")
        pairs = not (fold or transform.stationary or mode == "periodization")
        return {"MODE": mode if fold or mode == "periodization" else "none", "FOLD": fold, "PAIRS": pairs}

    def target(level: int) -> tuple[Any, ...]:
        place = _smooth(work, path, level - 1) if level else (out, transform.size, 0)
        return *place, place[0] if level or source is None else source, limit

    first, table, tile = _rows(transform, dtype == torch.float32, details.device)
    if first < transform.level:
        launch(
            filtering.merge_rows_kernel, rows, *target(first), work, path.work, details, path.width, taps,
            *parameters, table, first, transform.level, SUBTRACT=first == 0 and source is not None,
            **kind(first), **shared, **tile,
        )  # fmt: skip
    for j in reversed(range(first)):
        level, own = path.levels[j], kind(j)
        low, high, band = (
            _smooth(work, path, j),
            (details, path.width, level.high_at),
            transform.level - 1 - j,
        )
        for number, step in reversed(list(enumerate(level.steps))):
            between = empty(details, rows, step.whole) if number else None
            to = target(j) if between is None else (between, step.whole, 0, between, limit)
            outputs = step.outer * ceil_div(step.n, 2) * step.inner if own["PAIRS"] else step.whole
            across = ceil_div(outputs, _TILE["BLOCK"])
            spread = (
                _TILE | {"num_warps": 4} if transform.stationary and len(level.steps) > 2 else _TILE
            )  # or it spills
            launch(
                filtering.merge_kernel, rows * across, *to, *low, *high, taps, *parameters, band, across,
                *step, level.size, MIXED=0 < number == len(level.steps) - 1,
                SUBTRACT=to[0] is out and source is not None, **own, **shared, **spread,
            )  # fmt: skip
            low, high, band = to[:3], (to[0], step.whole, step.whole // 2), 1
    return out
