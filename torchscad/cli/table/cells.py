"""Reading a column's numbers, and spelling new ones in its style."""

import math
import re
from collections.abc import Callable

import numpy as np

from ..document import Request
from .structure import Table

_EXTRA_DIGITS = 3
"""Rounding to the input's digits would put back part of the noise."""
_PLAIN = str.maketrans("−dD", "-ee", "' ’\u00a0\u202f")
_OTHER = {".": ",", ",": "."}
_COULD_BE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    mark: re.compile(rf"[-+−]?\d{{1,3}}(?:\{other}\d{{3}})+(?:\{mark}\d*)?") for mark, other in _OTHER.items()
}


def _evident_mark(cells: list[str]) -> str | None:
    """The decimal mark of the first cell that leaves no doubt."""
    for cell in cells:
        last = max(cell.rfind("."), cell.rfind(","))
        if last >= 0 and not _COULD_BE_THOUSANDS.fullmatch(cell):
            return cell[last] if cell.count(cell[last]) == 1 else _OTHER[cell[last]]
    return None


def decimal_marks(columns: dict[int, list[str]], table: Table, request: Request) -> dict[int, str]:
    """The decimal mark of each column: by its own cells, or else by those of the other columns."""
    if request.decimal:
        return dict.fromkeys(columns, request.decimal)
    evident_in = {k: _evident_mark(cells) for k, cells in columns.items()}
    evident = set(evident_in.values()) - {None}
    marks = {}
    for k, cells in columns.items():
        row = next((row for row, cell in enumerate(cells) if "." in cell or "," in cell), None)
        if mark := evident_in[k] or (len(evident) == 1 and next(iter(evident))):
            marks[k] = mark
        elif row is None:
            marks[k] = "."
        else:  # every such cell is like 1,234
            marks[k] = "." if "." in cells[row] else ","
            semicolons = table.dialect.joiner == ";"
            in_all = all(marks[k] in cell for cell in cells if cell)
            if not ((marks[k] == "." and (in_all or not semicolons)) or (semicolons and in_all)):
                raise ValueError(
                    f"{table.where(row, k)}, which could be a decimal or thousands; give --decimal"
                )
    if "," in marks.values() and "." not in evident:  # whole numbers get the mark that the others use
        marks = {k: mark if any("." in cell for cell in columns[k]) else "," for k, mark in marks.items()}
    return marks


def numbers(cells: list[str], mark: str, k: int, table: Table) -> np.ndarray:
    """NaN stands for an empty cell."""
    other = _OTHER[mark]
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        if cell.count(mark) > 1 or (other in cell and not _GROUPED[mark].fullmatch(cell)):
            raise ValueError(
                f"{table.where(row, k)}, where the decimal mark is {mark!r}; mend it, or give --decimal"
            )
        values[row] = float(cell.replace(other, "").replace(mark, ".").translate(_PLAIN)) if cell else np.nan
    return values


def style_of(cells: list[str], mark: str) -> str:
    """The format of new numbers among these: with an exponent if they have one, and a few more digits."""
    mantissas = [re.split("[eEdD]", cell) for cell in cells if cell]
    if any(len(parts) > 1 for parts in mantissas):
        digits = max(len(re.sub(r"\D", "", parts[0]).lstrip("0")) for parts in mantissas)
        letter = "E" if any("E" in cell for cell in cells) else "e"
        return f".{min(digits + _EXTRA_DIGITS, 16)}{letter}"
    decimals = max((len(parts[0].partition(mark)[2]) for parts in mantissas), default=0)
    return f".{decimals + _EXTRA_DIGITS}f"


def speller(
    style: str, mark: str, separator: str, no_data: list[float]
) -> Callable[[str, str, float, float], str]:
    """A function from a cell as written, its bare text, its value and a new value to the new cell."""

    def spell(written: str, old: str, old_value: float, value: float) -> str:
        is_filled_in = not math.isfinite(old_value)
        nudge = (1.0 if is_filled_in else old_value - value) * 2**-50 if no_data else 0
        # A result that means no value would be lost, so it moves one step back.
        while nudge and float(format(value, style)) in no_data:
            value = value + nudge
            nudge = 2 * nudge
        new = format(value, style).replace(".", mark)
        bare = written.strip(' "') if is_filled_in else old
        middle = 1 if written == '""' else len(written)  # where an empty cell gets its number
        before, _, after = written.partition(bare) if bare else (written[:middle], "", written[middle:])
        if mark == separator and '"' not in before:
            new = f'"{new}"'
        if before.endswith(" "):  # keep the decimal marks of a padded column in line
            shift = len(new.partition(mark)[0]) - len(old.partition(mark)[0])
            if shift <= 0:
                before += " " * -shift
            elif before.endswith(" " * (shift + 1)):
                before = before[:-shift]
        return before + new + after

    return spell
