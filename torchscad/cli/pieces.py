"""Cutting signals into pieces, so that memory stays bounded whatever their size."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from .._api.chunked import chunks
from .._api.layout import Layout

_MARGIN = 16
"""The pieces of a long signal overlap by one part in this many."""


class Piece(NamedTuple):
    """Indices of some signals, or of a part of each."""

    batch: tuple[slice, ...]
    """Which signals."""
    outer: tuple[slice, ...]
    """Into the whole: what to work on."""
    inner: tuple[slice, ...]
    """Into the whole: what is kept of that."""
    within: tuple[Any, ...]
    """Into the piece: likewise."""
    share: float
    """The share of each signal's samples that is kept."""


def _spans(length: int, count: int) -> Iterator[tuple[slice, slice, slice]]:
    """The `outer`, `inner` and `within` of each of `count` pieces along one axis."""
    margin = length // count // _MARGIN
    for start, stop in itertools.pairwise(length * k // count for k in range(count + 1)):
        first = max(0, start - margin)
        yield slice(first, stop + margin), slice(start, stop), slice(start - first, stop - first)


def pieces(full: tuple[int, ...], dims: int, most: int, channel_axis: int | None = None) -> list[Piece]:
    """Pieces of at most about `most` samples, of an array whose last `dims` axes make up a signal."""
    layout = Layout(full, tuple(range(len(full) - dims, len(full))), channel_axis)
    counts = [1] * dims
    while layout.size / math.prod(counts) > most:
        longest = max(range(dims), key=lambda axis: layout.shape[axis] / counts[axis])
        counts[longest] += 1
    found = []
    for box in chunks(layout, most // 4):
        batch = box[:-dims]
        for spans in itertools.product(*map(_spans, layout.shape, counts)):
            outer, inner, within = zip(*spans, strict=True)
            share = math.prod(cut.stop - cut.start for cut in inner) / layout.size
            found.append(Piece(batch, (*batch, *outer), (*batch, *inner), (..., *within), share))
    return found
