"""Bringing a file's signals into the form in which they are denoised, and their results back."""

from collections.abc import Callable, Iterable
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
    original: Signals
    signals: Signals
    """In the order of their axis, with NaN for missing rows, and with angles unwrapped."""
    notes: list[str] = field(default_factory=list)
    circles: dict[tuple[int, ...], angles.Circle] = field(default_factory=dict)
    """By the index of each signal that is an angle."""
    is_mark: np.ndarray | None = None
    """The original's samples that stand for no value."""

    def restored(self, result: np.ndarray) -> np.ndarray:
        """A result in the file's order and range."""
        result = self._in_place(result)
        return result if self.is_mark is None else np.where(self.is_mark, self.original.values, result)

    def _in_place(self, result: np.ndarray) -> np.ndarray:
        slots, taken = self.signals.slots, self.original.taken
        if slots is None and taken is None and not self.circles:
            return result
        result = result.copy()
        for index, circle in self.circles.items():
            result[index] = circle.wrapped(result[index])
        whole = self.original.values.astype(np.result_type(self.original.values, result))
        lines = slice(None) if taken is None else taken
        whole[lines] = result if slots is None else np.where(slots >= 0, result[..., slots], whole[lines])
        return whole


def _null_marks(values: np.ndarray) -> np.ndarray:
    """The samples of a line whose value repeats and lies far outside the others', as -9999 does."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(levels) < SHORTEST:
        return np.zeros(values.shape, bool)
    low, high = np.quantile(levels.astype(float), [0.1, 0.9])
    is_far = (levels < low - _FAR * (high - low)) | (levels > high + _FAR * (high - low))
    is_mark = is_far & (counts > 1)
    # A tall peak has other values beside those that happen to repeat.
    return np.isin(values, levels[is_mark]) & (counts[is_mark].sum() > counts[is_far & ~is_mark].sum())


def in_time(signals: Signals, notes: list[str], is_one_series: bool) -> Signals:
    """For --causal. Only an axis's name and its own values may move a row, never the signal's."""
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
        signals = replace(signals, most_noise=most_noise.reshape(signals.values.shape[:-1]))
    if np.array_equal(order, np.arange(length)) and length == len(axis):
        return signals
    dtype = np.result_type(signals.values, np.float32)
    values = np.full((*signals.values.shape[:-1], length), np.nan, dtype)
    values[..., slots] = signals.values[..., order]
    slot_of_sample = np.full(len(axis), -1)
    slot_of_sample[order] = slots
    grid = np.interp(np.arange(length), slots, places)
    return replace(signals, values=values, axis=(grid, name), slots=slot_of_sample)


def arrange(
    signals: Signals,
    in_order: Callable[[Signals, list[str]], Signals] = along_axis,
    keeps_null_marks: bool = True,
) -> Arranged:
    is_picture = signals.values.ndim > 1 and min(signals.values.shape[-2:]) >= SHORTEST
    if is_picture and is_label_picture(signals.values):
        no_noise = np.zeros(signals.values.shape[: -signals.dims])
        note = f"{listed(signals.names)} is flat patches, as labels are, so it has no noise to find"
        return Arranged(signals, replace(signals, most_noise=no_noise), [note])
    if signals.dims > 1:
        return Arranged(signals, signals)
    notes = list[str]()
    is_sound_or_complex = signals.rate is not None or np.iscomplexobj(signals.values)
    measured, is_mark = signals, None
    if keeps_null_marks and not is_sound_or_complex:
        is_mark = np.apply_along_axis(_null_marks, -1, signals.values)
        # A mark that one line repeats may stand alone in another.
        is_mark |= np.isin(signals.values, signals.values[is_mark]) & (signals.values != 0)
    if is_mark is not None and is_mark.any():
        notes.append(f"left alone: {is_mark.sum():,} null marks, such as {signals.values[is_mark][0]:g}")
        measured = replace(signals, values=np.where(is_mark, np.nan, signals.values))
    measured = measured if signals.taken is None else replace(measured, values=measured.values[signals.taken])
    ordered = in_order(measured, notes)
    indices: Iterable = [] if is_sound_or_complex else np.ndindex(ordered.values.shape[:-1])
    circles = {index: circle for index in indices if (circle := angles.circle_of(ordered.values[index]))}
    if circles:
        values = ordered.values.astype(float)
        for index, circle in circles.items():
            values[index] = circle.unwrapped(values[index])
        ordered = replace(ordered, values=values)
        names = [signals.names[index[0]] for index in circles] if len(signals.names) > 1 else signals.names
        notes.append(f"denoised on a circle, as angles that wrap: {listed(names)}")
    return Arranged(signals, ordered, notes, circles, is_mark)
