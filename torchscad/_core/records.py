"""Cutting records of tensors into rows, and joining them again."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def by_field(function: Callable[..., Tensor], *records: Any) -> Any:
    """Of records that are alike: tensors, or named tuples or dictionaries of them."""
    first = records[0]
    if isinstance(first, dict):
        return {name: by_field(function, *[each[name] for each in records]) for name in first}
    if isinstance(first, tuple):
        return type(first)(*[by_field(function, *fields) for fields in zip(*records, strict=True)])
    return None if first is None else function(*records)


def joined(*parts: Tensor) -> Tensor:
    """A map may be constant in one tile, and not in the next."""
    shape = max((piece.shape[1:] for piece in parts), key=math.prod)
    return torch.cat([piece.expand(len(piece), *shape) for piece in parts])
