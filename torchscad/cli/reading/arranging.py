"""Bringing a file's signals into the form in which they are denoised, and their results back.

A *null mark* is a number that stands for no value, such as -9999.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..document import SHORTEST, Signals, listed
from ..roles import is_label_picture, may_name_axis
from . import angles, spacing

_FAR = 3
"""A null mark lies outside the bulk of a signal's values by more than so many times their range."""
_SHUFFLED = 0.25
"""Rows are in no order at all if more than this share of their steps go each way."""


@dataclass
class Arranged:
    """Signals as the file has them and as they are denoised, and the way back."""

    original: Signals
    signals: Signals
    """In the order of their axis, with NaN for missing rows, and with angles unwrapped."""
    circles: dict[tuple[int, ...], angles.Circle] = field(default_factory=dict)
    """By the index of each signal that is an angle."""
    is_mark: np.ndarray | None = None
    """The original's samples that stand for no value."""

    def restored(self, result: np.ndarray) -> np.ndarray:
        """A result in the file's order and range."""
        original, slots, taken = self.original.values, self.signals.slots, self.original.taken
        if self.circles or slots is not None or taken is not None:
            wrapped = result.copy()
            for index, circle in self.circles.items():
                wrapped[index] = circle.wrapped(wrapped[index])
            result = original.astype(np.result_type(original, wrapped))
            lines = slice(None) if taken is None else taken
            if slots is not None:
                wrapped = np.where(slots >= 0, wrapped[..., slots], result[lines])
            result[lines] = wrapped
        return result if self.is_mark is None else np.where(self.is_mark, original, result)


def _null_marks(values: np.ndarray) -> np.ndarray:
    """The samples of a line whose value repeats and lies far outside the others', as -9999 does."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < SHORTEST:
        return np.zeros(values.shape, bool)
    low, high = np.quantile(distinct.astype(float), [0.1, 0.9])
    is_far = (distinct < low - _FAR * (high - low)) | (distinct > high + _FAR * (high - low))
    is_mark = is_far & (counts > 1)
    # A tall peak has other values beside those that happen to repeat.
    return np.isin(values, distinct[is_mark]) & (counts[is_mark].sum() > counts[is_far & ~is_mark].sum())


def in_time(signals: Signals, notes: list[str], is_one_series: bool) -> Signals:
    """Sorted for --causal: only an axis's name and its own values may move a row, never the signal's."""
    if signals.axis is None or not may_name_axis(signals.axis[1]):
        return replace(signals, axis=None)
    axis, name = spacing.completed(signals.axis[0].astype(float)), listed([signals.axis[1]])
    goes_back = ~(np.diff(axis) >= 0)
    if not goes_back.any():
        return signals
    is_shuffled = _SHUFFLED < goes_back.mean() < 1 - _SHUFFLED and spacing.is_distinct(axis)
    if not np.isfinite(axis).all() or not (is_shuffled or spacing.is_monotonic(axis)):
        if is_one_series:
            return replace(signals, axis=None)
        raise ValueError(
            f"--causal needs the rows in order, but {name} goes back after row {goes_back.argmax() + 1}; "
            "if series are stacked, name their column with --group, or give --group '' for this order"
        )
    notes.append(f"took a larger {name} for later, wherever its row stands")
    order = np.argsort(axis, kind="stable") if is_shuffled else np.arange(len(axis))[::-1]
    ordered = (axis[order], signals.axis[1])
    return replace(signals, values=signals.values[..., order], axis=ordered, slots=np.argsort(order))


def along_axis(signals: Signals, notes: list[str]) -> Signals:
    """Sorted by the axis, and spread out where rows are missing."""
    if signals.axis is None:
        return signals
    axis = spacing.completed(signals.axis[0].astype(float))
    name = signals.axis[1]
    lines = signals.values.real.reshape(-1, len(axis)).astype(float)
    order = spacing.order_of(axis, lines)
    if order is None or len(order) < SHORTEST:
        return replace(signals, axis=None)
    if not spacing.is_monotonic(axis):
        notes.append(f"denoised in the order of {listed([name])}, and written in the file's")
    places = axis[order]
    lines = lines[:, order]
    slots = spacing.slots_of(places, lines)
    length = slots[-1] + 1
    if length > len(slots):
        notes.append(f"took the steps that {listed([name])} skips for missing samples")
    if (most_noise := spacing.most_noise(places, slots, lines)) is not None:
        notes.append(f"{listed([name])} has uneven steps, so the noise is measured between close samples")
        signals = replace(signals, most_noise=most_noise.reshape(signals.batch))
    if np.array_equal(order, np.arange(length)) and length == len(axis):
        return signals
    dtype = np.result_type(signals.values, np.float32)
    values = np.full((*signals.batch, length), np.nan, dtype)
    values[..., slots] = signals.values[..., order]
    slot_of_sample = np.full(len(axis), -1)
    slot_of_sample[order] = slots
    grid = np.interp(np.arange(length), slots, places)
    return replace(signals, values=values, axis=(grid, name), slots=slot_of_sample)


def _on_circles(signals: Signals, notes: list[str]) -> tuple[Signals, dict[tuple[int, ...], angles.Circle]]:
    """The signals with those that are angles unwrapped, and the circle of each such one."""
    indices = np.ndindex(signals.batch)
    circles = {index: circle for index in indices if (circle := angles.circle_of(signals.values[index]))}
    if not circles:
        return signals, {}
    values = signals.values.astype(float)
    for index, circle in circles.items():
        values[index] = circle.unwrapped(values[index])
    names = [signals.names[index[0]] for index in circles] if len(signals.names) > 1 else signals.names
    notes.append(f"denoised on a circle, as angles that wrap: {listed(names)}")
    return replace(signals, values=values), circles


def arrange(
    signals: Signals,
    in_order: Callable[[Signals, list[str]], Signals],
    keeps_null_marks: bool,
    notes: list[str],
) -> Arranged:
    """Take null marks out, put the samples in order by `along_axis` or `in_time`, and unwrap angles."""
    values = signals.values
    if values.ndim > 1 and min(values.shape[-2:]) >= SHORTEST and is_label_picture(values):
        notes.append(f"{listed(signals.names)} is flat patches, as labels are, so it has no noise to find")
        return Arranged(signals, replace(signals, most_noise=np.zeros(signals.batch)))
    if signals.dims > 1:
        return Arranged(signals, signals)
    is_sound_or_complex = signals.rate is not None or np.iscomplexobj(values)
    is_mark = None
    if keeps_null_marks and not is_sound_or_complex:
        is_mark = np.apply_along_axis(_null_marks, -1, values)
        # A mark that one line repeats may stand alone in another.
        is_mark |= np.isin(values, values[is_mark]) & (values != 0)
        if is_mark.any():
            notes.append(f"left alone: {is_mark.sum():,} null marks, such as {values[is_mark][0]:g}")
            values = np.where(is_mark, np.nan, values)
    measured = values if signals.taken is None else values[signals.taken]
    ordered = in_order(replace(signals, values=measured), notes)
    ordered, circles = (ordered, {}) if is_sound_or_complex else _on_circles(ordered, notes)
    return Arranged(signals, ordered, circles, is_mark)
