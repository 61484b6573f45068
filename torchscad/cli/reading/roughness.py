"""The one measure by which readings are compared."""

import math

import numpy as np

_ORDINARY = 0.6
"""Differences above this quantile count as if they were at it, so that a wild stretch decides nothing.
A median would do, but it is 0 for a rounded signal."""
NOT_WILD = 0.98
"""The same quantile, where the steep parts of a signal must count."""
_CLEAR = 1.25
"""A reading that is rougher than the right one by less than this still lowers the error."""
_STANDARD_ERRORS = 4.0
"""By chance, two roughnesses of n values differ by less than a factor of exp(this / √n)."""
MOST_COMPARED = 8
"""So many signals speak for a table, so that the time of a comparison does not grow with its width."""


def typical_size(differences: np.ndarray, ordinary: float = _ORDINARY) -> float:
    """Their mean size, without the missing ones. It is NaN if there are none."""
    sizes = np.abs(differences[np.isfinite(differences)])
    if not sizes.any():
        return 0.0 if sizes.size else math.nan
    return float(np.minimum(sizes, np.quantile(sizes[sizes > 0], ordinary)).mean())


def roughness(values: np.ndarray, series: np.ndarray | None = None, order: int = 2) -> float:
    """The typical size of the second differences along the last axis.

    `series` numbers the series that each place belongs to. No difference is then taken across two.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        differences = np.diff(values, order)
    if series is not None:
        differences = differences[..., series[order:] == series[:-order]]
    return typical_size(differences)


def clear_ratio(count: int) -> float:
    """How many times as smooth a reading of `count` values must be, to be clearly the smoother."""
    return _CLEAR * math.exp(_STANDARD_ERRORS / math.sqrt(max(count, 1)))


def gains(before: list[float], after: list[float]) -> np.ndarray:
    """How many times as smooth each signal has become. One that is flat either way gets 1."""
    pairs = zip(before, after, strict=True)
    return np.array([old / new if old > 0 and new > 0 else 1.0 for old, new in pairs] or [1.0])


def spread_over(items: np.ndarray) -> np.ndarray:
    """At most `MOST_COMPARED` of them, from first to last."""
    return items[:: math.ceil(len(items) / MOST_COMPARED) or 1]
