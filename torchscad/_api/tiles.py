"""A large batch, sent through the method a tile of rows at a time so that its memory is bounded."""

import math
from typing import Any

import torch
from torch import Tensor

from .._backends import devices, pieces
from .._backends.interface import Backend
from .._method import stages
from .._method.types import Estimate, Given, Plan, Sharing
from .layout import Layout


def _together(plan: Plan) -> int:
    """How many neighbouring rows must be in one tile, since they are rotated or share their thresholds."""
    batch, axes = plan.sharing
    return math.prod(batch[min(axes) :]) if axes else plan.channels


def _for_rows(plan: Plan, rows: int) -> Plan:
    batch, axes = plan.sharing
    if not axes:
        return plan
    first = min(axes)
    own = Sharing((rows // _together(plan), *batch[first:]), tuple([axis - first + 1 for axis in axes]))
    return plan._replace(sharing=own)


def _written(whole: Tensor | None, rows: int, cut: slice, piece: Any) -> Tensor | None:
    """`whole`, with this tile's piece in it. A map may be constant in one tile, and not in the next."""
    if piece is None:
        return None
    if whole is None or piece.shape[1:].numel() > whole.shape[1:].numel():
        shape = rows, *piece.shape[1:]
        room = pieces.large_empty(shape, piece.dtype) if devices.on_host(piece) else piece.new_empty(shape)
        whole = room if whole is None else room.copy_(whole)
    whole[cut] = piece
    return whole


def _joined(parts: tuple[Any, ...]) -> Any:
    if parts[0] is None:
        return None
    shape = max((piece.shape[1:] for piece in parts), key=math.prod)
    return torch.cat([piece.expand(len(piece), *shape) for piece in parts])


def denoise(
    plan: Plan, x: Tensor, layout: Layout, known: Given, backend: Backend, most: int, untracked: bool
) -> Estimate:
    """Without a graph, each tile's results go straight to their place. With one, all are held to the end."""
    held: list[Estimate] = []
    fields: list[Any] = [None] * len(Estimate._fields)
    for cut, rows in layout.tiles(x, max(most, _together(plan))):
        own = Given(*(None if each is None else each[cut] for each in known))
        held.append(stages.denoise_rows(_for_rows(plan, len(rows)), rows, own, backend))
        if untracked:
            fields = [
                _written(whole, layout.rows, cut, piece)
                for whole, piece in zip(fields, held.pop(), strict=True)
            ]
    return Estimate(*(fields if untracked else map(_joined, zip(*held, strict=True))))
