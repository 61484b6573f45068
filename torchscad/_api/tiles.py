"""A large batch, sent through the method a tile of rows at a time so that its memory is bounded."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from torch import Tensor

from .._backends import pieces
from .._core import devices
from .._core.backend import Backend
from .._core.records import by_field, joined
from .._core.types import Sharing
from .._method.types import Given, Plan
from .layout import Layout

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
    own = Sharing((rows // _together(plan), *batch[first:]), tuple([axis - first + 1 for axis in axes]))
    return plan._replace(sharing=own)


def _room(rows: int, piece: Tensor) -> Tensor:
    shape = rows, *piece.shape[1:]
    return pieces.large_empty(shape, piece.dtype) if devices.on_host(piece) else piece.new_empty(shape)


def _written(cut: slice, whole: Tensor, piece: Tensor) -> Tensor:
    """A map may be constant in one tile, and not in the next."""
    if piece.shape[1:].numel() > whole.shape[1:].numel():
        whole = _room(len(whole), piece).copy_(whole)
    whole[cut] = piece
    return whole


def run(
    outcome: Callable[[Plan, Tensor, Given, Backend], T], plan: Plan, x: Tensor, layout: Layout, known: Given,
    backend: Backend, most: int, untracked: bool,
) -> T:  # fmt: skip
    """Without a graph, each tile's results go straight to their place. With one, all are held to the end."""
    held: list[T] = []
    whole: Any = None
    for cut, rows in layout.tiles(x, max(most, _together(plan))):
        own = Given(*(None if each is None else each[cut] for each in known))
        held.append(outcome(_for_rows(plan, len(rows)), rows, own, backend))
        if untracked:
            whole = by_field(partial(_room, layout.rows), held[0]) if whole is None else whole
            whole = by_field(partial(_written, cut), whole, held.pop())
    return whole if untracked else by_field(joined, *held)
