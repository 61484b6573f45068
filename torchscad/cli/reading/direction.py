"""Whether the signals of a table run down its columns or along its rows."""

import itertools
import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from .roughness import clear_ratio, roughness, typical_size

Direction = Literal["rows", "columns"]

_NUMBER = re.compile(r"(?:(?<!\w)-)?\d+(?:[.,]\d+)?(?:[eE][-+]\d+)?")
_OVERWHELMING = 4
"""A direction that is so many times as smooth is taken, even if only the other has an axis."""
_LONGER = 4
"""Where nothing else decides, a side that is so many times as long as the other is the signals'."""
_MOST_LABELS = 12
"""Without a header, so many columns at each end may be labels or coordinates."""
_APART = 4
"""A label differs from the next column by this many times as much as nine in ten neighbours do."""
_MOST_VALUES = 1 << 20
"""So many are enough to measure the roughness of an array."""


def longest_run(keys: Sequence[object]) -> range:
    """The longest stretch of equal keys, other than `None`."""
    groups = itertools.groupby(range(len(keys)), keys.__getitem__)
    longest = max((list(run) for key, run in groups if key is not None), key=len, default=None)
    return range(longest[0], longest[-1] + 1) if longest else range(0)


def numbered_columns(names: list[str], numeric: set[int]) -> range:
    """The longest run of columns of numbers whose names differ only in a number, as nm900 and nm902 do."""
    patterns = [_NUMBER.subn("#", name) for name in names]
    return longest_run([text if count and k in numeric else None for k, (text, count) in enumerate(patterns)])


def numbers_in(names: list[str]) -> np.ndarray | None:
    """The number in each of these names of one pattern, if just one of them varies."""
    numbers = np.array([[float(n.replace(",", ".")) for n in _NUMBER.findall(name)] for name in names])
    varying = np.flatnonzero(np.ptp(numbers, axis=0) > 0)
    return numbers[:, varying[0]] if len(varying) == 1 else None


def without_labels(block: range, values: np.ndarray) -> range:
    """The block without the columns at its ends that do not carry its rows on. `values` is by column."""
    inside = values[block.start : block.stop]
    with np.errstate(over="ignore", invalid="ignore"):
        jumps = np.nan_to_num([typical_size(step) for step in np.diff(inside, axis=0)])
        is_whole = np.array([not np.nan_to_num(column % 1).any() for column in inside])
    is_break = jumps > _APART * np.quantile(jumps, 0.9)
    if is_whole.mean() < 0.5:  # whole numbers beside fractions are labels, however close they lie
        is_break |= is_whole[:-1] != is_whole[1:]
    reach = min(_MOST_LABELS, len(block) // 4)
    first, last = (max(np.flatnonzero(end[:reach]) + 1, default=0) for end in (is_break, is_break[::-1]))
    return range(block.start + first, block.stop - last)


def roughness_along(values: np.ndarray, axis: int) -> float:
    """That of an array's lines along an axis. Of a large array, only some lines are looked at."""
    lines = np.moveaxis(values, axis, -1)
    count = lines.size // lines.shape[-1]
    taken = np.arange(0, count, 1 + lines.size // _MOST_VALUES)
    some = lines[np.unravel_index(taken, lines.shape[:-1])][:, :_MOST_VALUES]
    return roughness(some.astype(np.result_type(some, float)))


def has_order(rows: np.ndarray) -> bool:
    """Whether the rows are clearly smoother than with their cells shuffled."""
    shuffled = rows[:, np.random.default_rng(0).permutation(rows.shape[1])]
    return roughness(shuffled) > clear_ratio(rows.shape[1]) * roughness(rows)


def choose(
    shape: tuple[int, int], down: float, along: float, has_axis_column: bool, has_axis_line: bool
) -> Direction | None:
    """From the roughness down the columns and along the rows, then from the axes, then from the shape.

    It is `None` where these leave a doubt.
    """
    rows, columns = shape
    clear = clear_ratio(rows * columns)
    by_axis: Direction | None = None
    if has_axis_column != has_axis_line:
        by_axis = "columns" if has_axis_column else "rows"
    if max(down, along) > clear * min(down, along):
        smoother: Direction = "columns" if down < along else "rows"
        is_overwhelming = max(down, along) > _OVERWHELMING * min(down, along)
        return smoother if is_overwhelming or by_axis in (None, smoother) else None
    if by_axis is None and max(shape) >= _LONGER * min(shape):
        return "columns" if rows > columns else "rows"
    return by_axis
