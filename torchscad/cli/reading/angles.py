"""Angles that wrap around, such as a compass heading near north."""

import math
from typing import NamedTuple

import numpy as np

_TURNS = (2 * math.pi, 360.0)
_ROUNDING = 0.002
"""A value may lie outside its range by this share of a turn, as 3.15 does for π."""
_ORDINARY_STEP = 4
"""A step across the end of the range is, on the circle, at most so many times as long as the others."""
_STEADYING = 9
"""The samples whose mean direction says on which turn a very noisy angle lies."""


class Circle(NamedTuple):
    start: float
    turn: float

    def wrapped(self, angles: np.ndarray) -> np.ndarray:
        """In the range of the file's own values."""
        return (angles - self.start) % self.turn + self.start

    def unwrapped(self, angles: np.ndarray) -> np.ndarray:
        """With whole turns added, so that they run on without a jump."""
        is_known = np.isfinite(angles)
        known = angles[is_known].astype(float)
        plain = np.unwrap(known, period=self.turn)
        # One wild sample can make the plain way slip by a turn. A mean direction does not.
        radians = 2 * math.pi / self.turn
        window = np.ones(min(_STEADYING, len(known)))
        guide = np.unwrap(np.angle(np.convolve(np.exp(1j * radians * known), window, "same"))) / radians
        steadied = known + self.turn * np.round((guide - known) / self.turn)
        result = angles.astype(float)
        result[is_known] = min(steadied, plain, key=lambda each: np.abs(np.diff(each, 2)).sum())
        return result


def circle_of(values: np.ndarray) -> Circle | None:
    """The circle on which the largest jumps of these values are ordinary steps, if there is one."""
    known = values[np.isfinite(values)].astype(float)
    if len(known) < 2:
        return None
    for turn in _TURNS:
        slack = _ROUNDING * turn
        start = 0.0 if known.min() >= -slack else -turn / 2
        if known.min() < start - slack or known.max() > start + turn + slack:
            continue
        steps = np.abs(np.diff(known))
        wraps = steps > turn / 2
        if wraps.any() and not wraps.all():
            across = np.mean(turn - steps[wraps])
            if across < min(turn / 4, _ORDINARY_STEP * steps[~wraps].mean()):
                return Circle(start, turn)
    return None
