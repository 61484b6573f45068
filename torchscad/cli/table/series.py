"""Long tables, which have one row for each reading of several sensors."""

import itertools
from collections import Counter

import numpy as np

_EXPLAINED = 0.5
"""A column explains most of a signal's jumps if rows that agree in it differ by less than this share."""
_TAKES_TURNS = 0.15
"""The share of rows at which the label changes. A valve explains jumps too, but seldom changes."""
_FEWEST_READINGS = 4
"""For each value, on average. A column with more different values is no list of sensors."""


def rows_by_label(labels: list[str]) -> dict[str, np.ndarray]:
    """In the order of the file. A row with no label belongs to no series."""
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(labels):
        rows.setdefault(label, []).append(row)
    return {label: np.array(own) for label, own in rows.items() if label}


def role_of_all(roles: list[str | None]) -> str | None:
    """Why a column is no signal, from why it is none in each series."""
    usual = Counter(roles).most_common(1)[0][0]
    return None if None in roles and usual != "axis" else usual


def _mean_jump(values: np.ndarray, counts: np.ndarray | bool = True) -> float:
    jumps = np.abs(np.diff(values))
    jumps = jumps[np.isfinite(jumps) & counts]
    return float(jumps.mean()) if len(jumps) else np.nan


def first_mixed(labels: list[str], signals: np.ndarray) -> int | None:
    """The first of these signals that jumps mostly because the label changes."""
    series = list(rows_by_label(labels).values())
    turns = sum(one != other for one, other in itertools.pairwise(filter(None, labels)))
    if not 1 < len(series) <= len(labels) // _FEWEST_READINGS or turns < _TAKES_TURNS * sum(map(len, series)):
        return None
    order = np.concatenate(series)
    is_within = np.diff(np.repeat(np.arange(len(series)), [len(rows) for rows in series])) == 0
    is_mixed = (_mean_jump(x[order], is_within) < _EXPLAINED * _mean_jump(x) for x in signals)
    return next((k for k, mixed in enumerate(is_mixed) if mixed), None)
