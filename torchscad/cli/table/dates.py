"""Dates and times of day, as numbers that put the rows in order."""

import contextlib
import datetime
import re
import warnings

import numpy as np
from dateutil import parser

_YEAR_FIRST = re.compile(r"\d{4}-\d\d")
_EITHER_FIRST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d")
_TIME_ALONE = re.compile(r"(?i)\d\d?:[\d:.,]+ ?([ap]m)?")
_DAY = datetime.timedelta(days=1).total_seconds()
_EARLIEST = 1800_01_01
_LATEST = 2200_01_01
"""Only numbers between these two may be dates."""


def _parsed(cell: str, day_first: bool) -> float:
    moment = parser.parse(cell, dayfirst=day_first)
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


def _past_midnight(times: np.ndarray) -> np.ndarray:
    """Times of day that run on into the next, if that puts them all in order."""
    known = np.isfinite(times)
    unwrapped = times.copy()
    unwrapped[known] = np.unwrap(times[known], period=_DAY)
    steps = np.diff(unwrapped[known])
    return unwrapped if (steps >= 0).all() or (steps <= 0).all() else times


def seconds(cells: list[str]) -> np.ndarray | None:
    """From the earliest on, with NaN for an empty cell. It is `None` if they are not all dates or times."""
    first = next(filter(None, cells), "")
    readings = []
    with warnings.catch_warnings(action="ignore"):  # about time zones
        if _YEAR_FIRST.match(first):
            with contextlib.suppress(ValueError):  # NumPy is far faster, where it can read them
                moments = np.array(cells, "datetime64[us]")
                return (moments - np.nanmin(moments)) / np.timedelta64(1, "s")
        for day_first in (False, True) if _EITHER_FIRST.match(first) else (False,):
            with contextlib.suppress(ValueError, OverflowError):
                times = np.array([_parsed(cell, day_first) if cell else np.nan for cell in cells])
                times = _past_midnight(times) if _TIME_ALONE.fullmatch(first) else times
                readings.append(times - np.nanmin(times))
    # With day and month the wrong way round, the dates leap to and fro.
    return min(readings, key=lambda times: np.nansum(np.abs(np.diff(times))), default=None)


def days_if_dates(axis: np.ndarray) -> np.ndarray:
    """Numbers such as 20240131 as a count of days. Any other axis stays as it is."""
    if not ((axis >= _EARLIEST) & (axis < _LATEST)).all() or (axis % 1).any():
        return axis
    times = seconds([f"{date // 10000}-{date // 100 % 100:02}-{date % 100:02}" for date in axis.astype(int)])
    return axis if times is None else times / _DAY
