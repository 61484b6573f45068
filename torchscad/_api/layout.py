"""Between the user's axes and the (rows, *shape) form that everything else works on."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from .._core.checks import fits

_ALL_BUT_FIRST = {2: (1,), 3: (1, 2), 4: (1, 2, 3)}


def _split(x: Tensor, batch_axes: int, most: int) -> Sequence[Tensor]:
    """Not by slices: the gradient of each of those would have the size of the whole."""
    if math.prod(x.shape[:batch_axes]) <= most:
        return [x]
    inner = math.prod(x.shape[1:batch_axes])
    if inner <= most:
        return x.split(most // inner)
    return [piece for each in x.unbind() for piece in _split(each, batch_axes - 1, most)]


class Layout(NamedTuple):
    full: tuple[int, ...]
    """The input's shape."""
    axes: tuple[int, ...]
    channel_axis: int | None = None
    """A batch axis that goes last among the rows, so that its signals are neighbours."""

    @property
    def batch_axes(self) -> list[int]:
        return [axis for axis in range(len(self.full)) if axis not in self.axes]

    @property
    def row_axes(self) -> list[int]:
        """The batch axes, in the order in which they count the rows."""
        others = [axis for axis in self.batch_axes if axis != self.channel_axis]
        return others if self.channel_axis is None else [*others, self.channel_axis]

    @property
    def is_rows(self) -> bool:
        """Whether the input is (rows, *shape) as it stands."""
        return self.axes == _ALL_BUT_FIRST.get(len(self.full))

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.full[axis] for axis in self.batch_axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one signal."""
        return tuple(self.full[axis] for axis in self.axes)

    @property
    def reduced(self) -> tuple[int, ...]:
        """The input's shape with ones at the signal's axes."""
        return tuple(1 if axis in self.axes else size for axis, size in enumerate(self.full))

    @property
    def rows(self) -> int:
        return self.full[0] if self.is_rows else math.prod(self.batch)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.full[self.channel_axis]

    def axes_last(self, x: Tensor) -> Tensor:
        return x.permute(*self.batch_axes, *self.axes)

    def flatten_batch(self, values: Tensor) -> Tensor:
        """(*batch, ...) to (rows, ...)."""
        count = len(self.batch_axes)
        if self.channel_axis is not None:
            values = values.movedim(self.batch_axes.index(self.channel_axis), count - 1)
        return values.reshape(self.rows, *values.shape[count:])

    def unflatten_batch(self, values: Tensor) -> Tensor:
        if self.channel_axis is None:
            return values.reshape((*self.batch, *values.shape[1:]))
        others = [self.full[axis] for axis in self.batch_axes if axis != self.channel_axis]
        values = values.reshape(*others, self.channels, *values.shape[1:])
        return values.movedim(len(others), self.batch_axes.index(self.channel_axis))

    def to_rows(self, x: Tensor) -> Tensor:
        return x if self.is_rows else self.flatten_batch(self.axes_last(x))

    def tiles(self, x: Tensor, most: int) -> Iterator[tuple[slice, Tensor]]:
        """`to_rows(x)` in pieces of at most `most` rows, with their ranges. Only a piece is ever copied."""
        start = 0
        for piece in _split(x.permute(*self.row_axes, *self.axes), len(self.row_axes), most):
            rows = piece.reshape(math.prod(piece.shape[: -len(self.axes)]), *self.shape)
            yield slice(start, start + len(rows)), rows
            start += len(rows)

    def from_rows(self, rows: Tensor) -> Tensor:
        if self.is_rows:
            return rows
        order = [*self.batch_axes, *self.axes]
        return self.unflatten_batch(rows).permute([order.index(axis) for axis in range(len(order))])

    def varies_by_sample(self, shape: Sequence[int]) -> bool:
        """Whether a value of this shape broadcasts to the input, and changes within a signal."""
        is_alike = len(shape) == len(self.full) and fits(shape, self.full)
        return is_alike and any(shape[axis] != 1 for axis in self.axes)

    def over_batch(self, name: str, value: Tensor) -> Tensor:
        """A value for each signal, in the batch's shape. It may come with ones at the signal's axes."""
        given = tuple(value.shape)
        if value.ndim == len(self.full) and all(value.shape[axis] == 1 for axis in self.axes):
            value = value.squeeze(self.axes)
        if not fits(value.shape, self.batch):
            raise ValueError(
                f"{name} must be a number, or have a shape that broadcasts to the batch shape {self.batch} "
                f"or to {self.full if name == 'sigma' else self.reduced}, got shape {given}"
            )
        return value.expand(self.batch)

    def per_signal(self, name: str, value: Tensor) -> Tensor:
        return self.flatten_batch(self.over_batch(name, value))

    def over_bands(self, name: str, value: Tensor, bands: int) -> Tensor:
        target = (*self.batch, bands)
        if not fits(value.shape, target):
            raise ValueError(
                f"{name} must be a number, or have a shape that broadcasts to (*batch, bands) = {target}, "
                f"got shape {tuple(value.shape)}"
            )
        return value.expand(target)

    def per_band(self, name: str, value: Tensor, bands: int) -> Tensor:
        return self.flatten_batch(self.over_bands(name, value, bands))

    def beside(self, name: str, other: Tensor) -> Tensor:
        """Signals that go with the input's, as (*batch, ...). They may have other lengths."""
        if not len(self.axes) <= other.ndim <= len(self.full):
            raise ValueError(
                f"{name} must have from {len(self.axes)} to {len(self.full)} dimensions, like the input, "
                f"got shape {tuple(other.shape)}"
            )
        if other.ndim == len(self.axes):  # one signal for all, with its axes in the input's order
            moved = other.permute([sorted(self.axes).index(axis) for axis in self.axes])
        else:
            moved = self.axes_last(other[(None,) * (len(self.full) - other.ndim)])
        signal_shape = moved.shape[-len(self.axes) :]
        if not fits(moved.shape[: -len(self.axes)], self.batch):
            raise ValueError(
                f"{name} must be one signal, or have batch axes that broadcast to the input's {self.batch}, "
                f"got shape {tuple(other.shape)}"
            )
        return moved.expand(*self.batch, *signal_shape)
