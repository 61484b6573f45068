"""Reading a column's numbers, and spelling new ones in its style."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..document import Request
from .structure import Table

_EXTRA_DIGITS = 3
"""Rounding to the input's digits would put back part of the noise."""
_PROOFS = 3
"""Different whole numbers of three digits that show a column to run on into the thousands."""
_PLAIN = str.maketrans("−dD", "-ee", "' ’\u00a0\u202f")
"""Makes a typographic minus and Fortran's exponent plain, and drops what groups digits."""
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


class Mark(NamedTuple):
    """How a column's numbers are read."""

    sign: str
    """The decimal mark."""
    is_open: bool = False
    """Whether every cell is like 1,234. Results then keep three places, and are right by either reading."""
    doubt: str | None = None
    """Where a cell stands that may well be meant the other way."""


def _unproven_mark(cells: list[str], others: set[str], k: int, table: Table) -> Mark:
    """For a column with cells like 1,234, and whole ones. `others` are the marks that other columns prove."""
    first = next(row for row, cell in enumerate(cells) if "." in cell or "," in cell)
    sign = "." if "." in cells[first] else ","
    whole = [cell for cell in cells if cell and sign not in cell]
    is_thousands = others == {_OTHER[sign]}
    has_semicolons = table.profile.dialect.joiner == ";"
    # 987, 995 and 998 beside 1,002 prove thousands. A null mark such as -999 does not.
    if is_thousands and len({cell for cell in whole if len(cell.lstrip("+-−")) == 3}) >= _PROOFS:
        return Mark(_OTHER[sign])
    if sign == "." and table.profile.dialect.joiner == "," and not is_thousands:
        return Mark(sign)  # where commas part the cells, points do not group digits
    # 1.234 is usually a decimal, and so is 1,234 between semicolons. Among whole numbers there, neither is.
    is_usual = (sign == "." and not (whole and has_semicolons)) or (has_semicolons and not whole)
    is_decimal = others == {sign} or (is_usual and not is_thousands)
    return Mark(sign, not whole, None if is_decimal else table.where(first, k))


def decimal_marks(columns: dict[int, list[str]], table: Table, request: Request) -> dict[int, Mark]:
    """By the column's own cells, and where they leave a doubt, by the other columns."""
    if request.decimal:
        return dict.fromkeys(columns, Mark(request.decimal))
    evident = {k: mark for k, cells in columns.items() if (mark := _evident_mark(cells))}
    others = set(evident.values())
    marks = {
        k: Mark(evident[k]) if k in evident else _unproven_mark(cells, others, k, table)
        for k, cells in columns.items()
        if re.search("[.,]", "".join(cells))
    }
    has_only_commas = any(mark.sign == "," for mark in marks.values()) and "." not in others
    of_whole_numbers = Mark("," if has_only_commas else ".")
    return dict.fromkeys(columns, of_whole_numbers) | marks


def numbers(cells: list[str], mark: str, k: int, table: Table) -> np.ndarray:
    """The values of column `k`, with NaN for an empty cell."""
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
