"""Cutting arrays into pieces that stay in the cache."""

import math
from collections.abc import Iterator, Sequence

from torch import Tensor

PIECE = 1 << 19
"""Elements that one stage works on at a time on the CPU."""


def boxes(shape: Sequence[int], limit: int) -> Iterator[tuple[slice, ...]]:
    """Cover an array with as few slices as hold at most `limit` elements each."""
    inner = math.prod(shape[1:])
    if not shape or shape[0] * inner <= limit:
        yield (slice(None),) * len(shape)
        return
    step = max(1, limit // inner)
    for start in range(0, shape[0], step):
        for rest in boxes(shape[1:], limit):
            yield (slice(start, start + step), *rest)


def part(t: Tensor, box: tuple[slice, ...]) -> Tensor:
    """The view of `t` that broadcasts against that box of a larger array."""
    own = box[len(box) - t.ndim :]
    return t[tuple(cut if size > 1 else slice(None) for cut, size in zip(own, t.shape, strict=True))]
