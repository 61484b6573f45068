"""Cutting records of tensors into rows, and joining them again. A record is a named tuple or a dictionary."""

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from .modes import tree_map, tree_map_only

R = TypeVar("R")


def each_of(record: R, change: Callable[[Tensor], Tensor]) -> R:
    return tree_map_only(Tensor, change, record)


def rows_of(record: R, rows: slice | Tensor) -> R:
    return each_of(record, lambda values: values[rows])


def _joined(*parts: Tensor) -> Tensor:
    """A map may be constant in one tile, and not in the next."""
    shape = max((piece.shape[1:] for piece in parts), key=math.prod)
    return torch.cat([piece.expand(len(piece), *shape) for piece in parts])


def combined(combine: Callable[..., Tensor], *records: R) -> R:
    """Each tensor with those that stand in its place in the other records."""
    return tree_map(lambda *parts: None if parts[0] is None else combine(*parts), *records)


def joined(records: list[R]) -> R:
    return combined(_joined, *records)
