"""Long tables, which have one row for each reading of several sensors.

A *grouping* is an array that numbers the series of each row. A row that belongs to none has -1.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..document import SHORTEST
from .roughness import clear_ratio, gains, roughness, spread_over

_TAKES_TURNS = 0.15
"""The share of rows at which a sensor's label changes. A valve explains jumps too, but seldom changes."""
_FEWEST_READINGS = 4
"""For each label, on average. A column with more different values is no list of sensors."""
_MOSTLY_LONG = 0.8
"""The share of the rows that must lie in series that are long enough to denoise."""
_REPEATED = 0.4
"""If more than this share of the rows repeat a time, the table must hold several series."""
_UNIQUE = 0.02
"""In one series, less than this share do."""
_UNEQUAL = 0.6
"""Sensors have about equally many rows: their counts vary by less than this share, beyond chance."""
_FAR = 0.15
"""Labels in a random order move by more than this share of their number from row to row."""


@dataclass
class Choice:
    columns: list[int]
    """Those whose labels together name a series. None do in a plain table."""
    grouping: np.ndarray
    unclear: int | None = None
    """A column that seems to mix series, although the table cannot safely be grouped by it."""


def numbered(labels: np.ndarray) -> np.ndarray:
    """The grouping by a column of numbers or of text."""
    is_empty = labels == "" if labels.dtype.kind in "OU" else ~np.isfinite(labels)
    return np.where(is_empty, -1, np.unique(labels, return_inverse=True)[1])


def rows_of(grouping: np.ndarray) -> list[np.ndarray]:
    """The rows of each series, in the order of the file."""
    order = np.argsort(grouping, kind="stable")
    order = order[grouping[order] >= 0]
    series = np.split(order, np.flatnonzero(np.diff(grouping[order])) + 1)
    return sorted((rows for rows in series if len(rows)), key=lambda rows: rows[0])


def could_be_labels(grouping: np.ndarray) -> bool:
    """Whether a column of numbers behaves as labels do, and not as a rounded measurement.

    A measurement has rare values at its extremes, or wanders between neighbouring ones.
    """
    counts = np.bincount(grouping[grouping >= 0])
    is_even = counts.var() < (_UNEQUAL * counts.mean()) ** 2 + counts.mean()
    steps = np.diff(grouping)
    in_turn = max(np.mean(steps == 1), np.mean(steps == -1)) > 0.5
    return bool(is_even and (in_turn or np.abs(steps).mean() > _FAR * len(counts)))


def roughness_within(values: np.ndarray, grouping: np.ndarray, axis: np.ndarray | None) -> float:
    """Within the series: in the file's order or the axis's, whichever is smoother."""
    orders = [np.argsort(grouping, kind="stable")]
    if axis is not None:
        orders.append(np.lexsort((axis, grouping)))
    return min(roughness(values[..., order], grouping[order]) for order in orders)


def _repeated_share(grouping: np.ndarray, axis: np.ndarray | None) -> float:
    """The share of rows whose time has been seen before in their series."""
    if axis is None:
        return 0.0
    order = np.lexsort((axis, grouping))
    return float(np.mean((np.diff(axis[order]) == 0) & (np.diff(grouping[order]) == 0)))


def _joined(grouping: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The grouping by both."""
    return numbered(np.where((grouping < 0) | (other < 0), np.nan, grouping * (other.max() + 1.0) + other))


def choose(
    candidates: dict[int, np.ndarray],
    sure: set[int],
    cyclic: set[int],
    signals: dict[int, np.ndarray],
    axis: np.ndarray | None,
    rows: int,
) -> Choice:
    """Split the table by one candidate after another, as long as that is clearly the better reading.

    `candidates` has the grouping by each column, and `sure` those that are known to be no measurements.
    The `cyclic` ones, such as a season, recur within one series, so they count only if they part equal times.
    """
    choice = Choice([], np.zeros(rows, int))
    candidates = {k: each for k, each in candidates.items() if 0 < each.max() < rows // _FEWEST_READINGS}
    clear = clear_ratio(rows)
    while True:
        has_repeats = _repeated_share(choice.grouping, axis) > _REPEATED
        others = np.array([k for k in signals if k not in choice.columns], int)
        better = dict[int, tuple[bool, float]]()  # whether it is safe, and how much it gains
        for k, labels in candidates.items():
            grouping = _joined(choice.grouping, labels)
            parts_the_times = has_repeats and _repeated_share(grouping, axis) < _UNIQUE
            takes_turns = k not in cyclic and np.mean(np.diff(labels) != 0) > _TAKES_TURNS
            if not parts_the_times and not (takes_turns and (k in sure or could_be_labels(labels))):
                continue
            compared = [signals[each] for each in spread_over(others[others != k])]
            before = [roughness_within(x, choice.grouping, axis) for x in compared]
            gain = gains(before, [roughness_within(x, grouping, axis) for x in compared])
            counts = np.bincount(grouping + 1)[1:]
            is_long = counts[counts >= SHORTEST].sum() >= _MOSTLY_LONG * rows
            if gain.max() > clear or (parts_the_times and is_long and gain.min() > 1 / clear):
                is_safe = is_long and (parts_the_times or gain.max() * gain.min() > 1)
                better[k] = (bool(is_safe), gain.max())
        if not better:
            return choice
        best = max(better, key=lambda k: better[k])
        if not better[best][0]:
            return replace(choice, unclear=best)
        choice = Choice([*choice.columns, best], _joined(choice.grouping, candidates.pop(best)))
