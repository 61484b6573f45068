"""Sending rows through the method on a back end: a tile of them at a time, so that memory is bounded."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from torch import Tensor

from .._backends import choice, pieces
from .._core import devices, modes, precision
from .._core.backend import Backend
from .._core.formulas import is_builtin
from .._core.records import combined, joined
from .._core.types import Sharing
from .._method import outcomes
from .._method.types import Given, Plan
from ..noise import White
from .layout import Layout
from .planning import Planned

T = TypeVar("T")


def _together(plan: Plan) -> int:
    """How many neighbouring rows must be in one tile, since they are rotated or share their thresholds."""
    batch, axes = plan.sharing
    return math.prod(batch[min(axes) :]) if axes else plan.channels * plan.related


def _for_rows(plan: Plan, rows: int) -> Plan:
    batch, axes = plan.sharing
    if not axes:
        return plan
    first = min(axes)
    tile_sharing = Sharing(
        (rows // _together(plan), *batch[first:]), tuple([axis - first + 1 for axis in axes])
    )
    return plan._replace(sharing=tile_sharing)


def _room(rows: int, piece: Tensor) -> Tensor:
    shape = rows, *piece.shape[1:]
    return pieces.large_empty(shape, piece.dtype) if devices.on_host(piece) else piece.new_empty(shape)


def _written(cut: slice, whole: Tensor, piece: Tensor) -> Tensor:
    """A map may be constant in one tile, and not in the next."""
    if piece.shape[1:].numel() > whole.shape[1:].numel():
        whole = _room(len(whole), piece).copy_(whole)
    whole[cut] = piece
    return whole


def backend_of(planned: Planned, x: Tensor, known: Given) -> choice.Choice:
    plan = planned.plan
    is_learned = isinstance(plan.transform.filters, Tensor)
    needs = choice.Needs(plan.rule, is_learned, plan.through_selection, planned.footprint.largest)
    return choice.choose(needs, x, *known)


def has_no_stages(plan: Plan, known: Given) -> bool:
    """Whether no option asks for a map of any kind. The noise model still may."""
    has_maps = known.lengths is not None or (known.sigma is not None and known.sigma.ndim > 1)
    takes_off = plan.spikes > 0 or plan.hum is not None or plan.smooth_ends
    return not (has_maps or plan.omit or takes_off or plan.related > 1)


def through_method(
    outcome: Callable[[Plan, Tensor, Given, Backend], T], planned: Planned, x: Tensor, known: Given
) -> T:
    layout, plan, footprint = planned
    backend, _, is_concrete = backend_of(planned, x, known)
    is_simple = outcome is outcomes.denoised and type(plan.noise) is White and has_no_stages(plan, known)
    step = max(1, backend.tile(plan.transform, footprint.simple if is_simple else footprint.full, x))
    untracked = is_concrete and is_builtin(plan.rule) and not isinstance(plan.transform.filters, Tensor)
    with precision.without_autocast(x), modes.without_bookkeeping(untracked):
        if (not is_concrete and modes.tracing()) or layout.rows <= step or not choice.takes_memory(x):
            return outcome(plan, layout.to_rows(x), known, backend)
        return _in_tiles(outcome, plan, x, layout, known, backend, step, untracked)


def _in_tiles(
    outcome: Callable[[Plan, Tensor, Given, Backend], T], plan: Plan, x: Tensor, layout: Layout, known: Given,
    backend: Backend, most: int, untracked: bool,
) -> T:  # fmt: skip
    """Without a graph, each tile's results go straight to their place. With one, all are held to the end."""
    held: list[T] = []
    whole: Any = None
    for cut, rows in layout.tiles(x, max(most, _together(plan))):
        tile_given = Given(*(None if each is None else each[cut] for each in known))
        held.append(outcome(_for_rows(plan, len(rows)), rows, tile_given, backend))
        if untracked:
            whole = combined(partial(_room, layout.rows), held[0]) if whole is None else whole
            whole = combined(partial(_written, cut), whole, held.pop())
    return whole if untracked else joined(held)
