"""Bringing a file's signals into the form in which they are denoised, and their results back."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ..document import SHORTEST, Signals, listed
from ..roles import is_label_picture
from . import angles, spacing


@dataclass
class Arranged:
    original: Signals
    signals: Signals
    """In the order of their axis, with NaN for missing rows, and with angles unwrapped."""
    notes: list[str] = field(default_factory=list)
    circles: dict[tuple[int, ...], angles.Circle] = field(default_factory=dict)
    """By the index of each signal that is an angle."""

    def restored(self, result: np.ndarray) -> np.ndarray:
        """A result in the file's order and range."""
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


def _along_axis(signals: Signals, notes: list[str]) -> Signals:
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


def arrange(signals: Signals) -> Arranged:
    is_picture = signals.values.ndim > 1 and min(signals.values.shape[-2:]) >= SHORTEST
    if is_picture and is_label_picture(signals.values):
        no_noise = np.zeros(signals.values.shape[: -signals.dims])
        note = f"{listed(signals.names)} is flat patches, as labels are, so it has no noise to find"
        return Arranged(signals, replace(signals, most_noise=no_noise), [note])
    if signals.dims > 1:
        return Arranged(signals, signals)
    notes = list[str]()
    measured = signals if signals.taken is None else replace(signals, values=signals.values[signals.taken])
    ordered = _along_axis(measured, notes)
    is_sound_or_complex = signals.rate is not None or np.iscomplexobj(signals.values)
    indices: Iterable = [] if is_sound_or_complex else np.ndindex(ordered.values.shape[:-1])
    circles = {index: circle for index in indices if (circle := angles.circle_of(ordered.values[index]))}
    if circles:
        values = ordered.values.astype(float)
        for index, circle in circles.items():
            values[index] = circle.unwrapped(values[index])
        ordered = replace(ordered, values=values)
        names = [signals.names[index[0]] for index in circles] if len(signals.names) > 1 else signals.names
        notes.append(f"denoised on a circle, as angles that wrap: {listed(names)}")
    return Arranged(signals, ordered, notes, circles)
