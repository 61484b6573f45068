"""Long tables, which have one row for each reading of several sensors."""

from collections import Counter

import numpy as np

from ..document import SHORTEST
from ..roles import why_not_a_signal

_EXPLAINED = 0.5
"""A column explains most of a signal's jumps if rows that agree in it differ by less than this share."""
_FEWEST_READINGS = 4
"""For each value, on average. A column with more different values is no list of sensors."""


def rows_by_label(labels: list[str]) -> dict[str, np.ndarray]:
    """In the order of the file. A row with no label belongs to no series."""
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(labels):
        rows.setdefault(label, []).append(row)
    return {label: np.array(own) for label, own in rows.items() if label}


def role_in(series: list[np.ndarray], name: str, values: np.ndarray, leading: bool) -> str | None:
    """Why a column is not a signal, by what it is in most rows: time rises only within each series."""
    votes = Counter[str | None]()
    for rows in series:
        votes[why_not_a_signal(name, values[rows], leading)] += len(rows) * (len(rows) >= SHORTEST)
    return votes.most_common(1)[0][0]


def _mean_jump(values: np.ndarray, counts: np.ndarray | bool = True) -> float:
    jumps = np.abs(np.diff(values))
    jumps = jumps[np.isfinite(jumps) & counts]
    return float(jumps.mean()) if len(jumps) else np.nan


def first_mixed(labels: list[str], signals: np.ndarray) -> int | None:
    """The first of these signals that jumps mostly because the label changes."""
    series = list(rows_by_label(labels).values())
    if not 1 < len(series) <= len(labels) // _FEWEST_READINGS:
        return None
    order = np.concatenate(series)
    is_within = np.diff(np.repeat(np.arange(len(series)), [len(rows) for rows in series])) == 0
    is_mixed = (_mean_jump(x[order], is_within) < _EXPLAINED * _mean_jump(x) for x in signals)
    return next((k for k, mixed in enumerate(is_mixed) if mixed), None)
