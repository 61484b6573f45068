"""The names and units above a table, and first rows of numbers that are a header too."""

import itertools
import re

import numpy as np

from ..document import SHORTEST
from ..reading.roughness import typical_size
from .dialect import Dialect, bare, is_number
from .kinds import as_floats, axis_in

AXIS_NAME = re.compile(r"(?i)\W*(?:time|date|x\b|t\b|wave|freq|index|sample)")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%°1#]?|[fpnuµμmckMG]?(?:[sVAWmgNKTCF]|Hz|Pa|eV|Ohm|Ω|bar)(?:[/^*·-]\S+)?|°[CF]|dB\w*|a\.?u\.?|"
    r"(?i:(?:milli|micro)?(?:volt|second|sec|amp|ampere|watt)s?|min|h|sequence|counts?|ppmv?|deg\w*|rpm|units?|bits?)"
)
_REACH = 6
"""A header stands within so many lines above the data."""
_UNLIKE = 5
"""A line of wavelengths is so many times as even as a row of data, or so many times as far from the next."""


def _one_for_each_column(line: str, dialect: Dialect, width: int) -> list[str] | None:
    """The cells of a line of the header, or `None` if it does not fit the table."""
    line, is_comment = re.subn(r"^(?:#|%|//)+ *(?=[^,;|\t])", "", line)  # a header behind a comment mark
    if is_comment and width == 1 and re.search("[:=]", line):  # a setting, and no name
        return None
    cells = dialect.cells(line)
    if not dialect.joiner and len(cells) != width:  # the names hold spaces themselves
        line = line.strip()
        cells = [line] if width == 1 else [bare(cell) for cell in re.split(r"\s\s+|\t", line)]
    # Tabs may be repeated to line the names up. Other separators must be so between all names.
    is_spread = dialect.joiner == "\t" or not any(map(all, itertools.pairwise(cells)))
    if is_spread and sum(map(bool, cells)) == width:
        cells = [cell for cell in cells if cell]
    cells = [cell.lstrip("#") or cell for cell in cells] if is_comment else cells
    enough = len(cells) >= width if dialect.joiner else len(cells) == width
    return cells[:width] if enough and any(cells[1:width] if width > 1 else cells) else None


def _names_are_above(upper: list[str], lower: list[str]) -> bool:
    """Whether the upper of two lines holds the names. Two of three signs must say so."""
    # A unit may be followed by words, as in "V vs. SCE".
    units = sum(bool(_UNIT.fullmatch(cell) or _UNIT.fullmatch(cell.split()[0])) for cell in lower)
    used = [k for k in range(len(lower)) if lower[k] or upper[k]]
    only_lower_repeats = len({lower[k] for k in used}) < len(used) == len(set(upper) - {""})
    only_upper_names_axis = bool(AXIS_NAME.match(upper[0])) and not AXIS_NAME.match(lower[0])
    signs = (
        2 * units > len(lower),
        not any(map(is_number, upper)),
        only_lower_repeats or only_upper_names_axis,
    )
    return sum(signs) >= 2 and not is_number(upper[0])


def names_and_units(preamble: list[str], dialect: Dialect, width: int) -> tuple[list[str], list[str]]:
    """From the last two lines above the data. The one without the names mostly holds units."""
    lines = ["", "", *(line for line in preamble[-_REACH:] if line.strip("-=_+*~#|,; \t"))]
    units, names = (_one_for_each_column(line, dialect, width) for line in lines[-2:])
    if units and names and _names_are_above(units, names):
        names, units = units, names
    names = [" ".join(name.split()) or f"column {k + 1}" for k, name in enumerate(names or [""] * width)]
    return names, units or [""] * width


def is_numbered(first: list[str], second: list[str]) -> bool:
    """Whether the first row names the columns 0, 1, 2, ..., as pandas does, after an index's empty cell."""
    named = first[1:] if first[0] == "" else first
    counts = len(first) > 1 and named == [str(k) for k in range(len(named))]
    return counts and (first[0] == "" or not all(cell.lstrip("-").isdecimal() for cell in second))


def is_axis_line(first: list[str], *below: list[str]) -> bool:
    """Whether the first row holds wavelengths: it is monotonic, and far more even or far from the others."""
    span = axis_in(first)
    if span is None or any(len(row) < span.stop for row in below):
        return False
    rows = np.array([as_floats(row[span]) for row in (first, *below)])
    to_next = [typical_size(step) for step in np.diff(rows, axis=0)]
    is_far = len(to_next) > 1 and to_next[0] > _UNLIKE * to_next[1]
    unevenness = [np.median(abs(np.diff(row, 2))) / (np.median(abs(np.diff(row))) or 1) for row in rows[:2]]
    return bool(is_far or unevenness[1] > _UNLIKE * unevenness[0])


def lies_far_outside(first: list[str], below: list[list[str]]) -> bool:
    """Whether most numbers of the first row are far from all in their columns, in whatever order."""
    rows = np.ma.masked_invalid([as_floats(row) for row in (first, *below) if len(row) == len(first)])
    if len(rows) < 3:
        return False
    low, high = rows[1:].min(0), rows[1:].max(0)
    # A few rows do not show how far a column can range.
    spread = high - low if len(rows) > SHORTEST else high.max() - low.min()
    is_far = np.ma.maximum(low - rows[0], rows[0] - high) > _UNLIKE * spread
    return bool(2 * (is_far & (spread > 0)).filled(False).sum() > max(1, is_far.count()))
