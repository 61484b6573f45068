"""What each line of a text file is: a row of data, a damaged row, a blank, or other text."""

import enum
import re
import statistics

import numpy as np

from ..document import SHORTEST
from ..reading.direction import longest_run
from .dialect import Dialect, bare, is_number

DASHES = {"", "-", "--", "---"}
NUMBER_LIKE = re.compile(r"[\W_]{0,3}\d")
_MISSING = DASHES | {"?", ".", "na", "n/a", "nan", "-nan", "null", "none", "inf", "+inf", "-inf", "infinity"}
_MISSING |= {"-infinity", "#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?"}
_COMMENT_MARKS = ("#", "%", "//")
_PROSE = re.compile(r"[#%/]+(\s|$)")
_PLAIN = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d{1,2})?", re.ASCII)
_STAMP = re.compile(r"\d[-/:.]\d|\d[- ][A-Za-z]{3}|[A-Za-z]{3}\.? \d")
_FAULT = re.compile(
    r"(?i)[-+*#]*(?:over|under|ovl|ovf|o\.?l\.?$|err(?:or)?$|invalid|fail|sat(?:urated)?$|no ?data|bad$)"
)
_SUMMARY = re.compile(r"(?i)\W*(?:total|sum|mean|av[eg]|min|max|st\.?d|sd|count|checksum|median|end|rms)")


class Kind(enum.Enum):
    DATA = enum.auto()
    BLANK = enum.auto()
    """It is empty, or a comment."""
    FAULTY = enum.auto()
    """A row with a cell that is no number, such as ERR."""
    MIXED = enum.auto()
    """It has the shape of a row and some of its numbers, so what stands around it decides."""
    TEXT = enum.auto()


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return max((k for k, cell in enumerate(cells, 1) if cell), default=0)


def as_floats(cells: list[str]) -> np.ndarray:
    """With NaN for a cell that is no plain number."""
    return np.array([float(cell.replace(",", ".")) if _PLAIN.fullmatch(cell) else np.nan for cell in cells])


def axis_in(cells: list[str]) -> slice | None:
    """The cells of a line that only rise or only fall, as wavelengths do, if they are most of a wide one."""
    if len(cells) < SHORTEST:
        return None
    steps = longest_run([step > 0 if abs(step) > 0 else None for step in np.diff(as_floats(cells))])
    return slice(steps.start, steps.stop + 1) if len(steps) + 1 >= max(SHORTEST, len(cells) / 2) else None


def _is_whole(cell: str) -> bool:
    return cell.lstrip("+-").isdecimal()


class Profile:
    """What a row of data looks like, by the most usual kind of line in a sample."""

    def __init__(self, sample: list[str], dialect: Dialect, missing: set[str]) -> None:
        rows = [row for row in map(dialect.cells, sample) if any(map(is_number, row))]
        if not rows:
            raise ValueError("found no columns of plain numbers; if it has some, give --separator or --lines")
        self.dialect = dialect
        self.missing = _MISSING | missing
        """The cells that mean no value, in lower case."""
        self.fields = statistics.mode(map(len, rows))
        """The cells of a row, with any empty ones at its end. `width` is without them."""
        rows = [row for row in rows if len(row) == self.fields]
        self.width = max(map(filled_width, rows))
        with_fractions = sum(any(is_number(cell) and not _is_whole(cell) for cell in row) for row in rows)
        self.has_fractions = with_fractions > 0.9 * len(rows)
        self.numeric = []
        self.stamps = []
        """The columns of dates or times."""
        for k in range(self.width):
            cells = [row[k] for row in rows if row[k].lower() not in self.missing]
            if 2 * sum(map(is_number, cells)) > len(cells):
                self.numeric.append(k)
            elif sum(bool(_STAMP.search(cell)) for cell in cells) > 0.8 * len(cells):
                self.stamps.append(k)

    def kinds(self, rows: list[list[str]]) -> list[Kind]:
        """The kind of each split line. Numbers above the first typical row are settings, and so text."""
        kinds = [self._kind([bare(cell) for cell in row]) for row in rows]
        marked = list(kinds)
        is_under_header = False
        for index, (kind, row) in enumerate(zip(kinds, rows, strict=True)):
            cells = [bare(cell) for cell in row]
            if kind is Kind.DATA and (is_under_header or self._is_typical(cells)):
                return marked
            if kind in (Kind.DATA, Kind.FAULTY) and all(is_number(cell) for cell in cells if cell):
                marked[index] = Kind.TEXT
            if kind is not Kind.BLANK:
                is_under_header = len(cells) == self.fields and not any(map(is_number, cells))
        return kinds

    def _is_typical(self, cells: list[str]) -> bool:
        """Whether a row has all its cells, and is not whole numbers where the others have fractions."""
        is_whole = all(_is_whole(cell) for cell in cells if cell)
        return len(cells) >= self.width and not (is_whole and self.has_fractions)

    def _is_comment(self, cells: list[str], numeric_cells: list[str]) -> bool:
        """A sample's name may start with a comment mark too, but then the cells of the data follow it."""
        if not cells[0].startswith(_COMMENT_MARKS) or cells[0].lower() in self.missing:
            return False
        is_name = 0 not in self.numeric + self.stamps and not _PROSE.match(cells[0])
        return not (is_name and len(cells) == self.fields and any(map(is_number, numeric_cells)))

    def _kind(self, cells: list[str]) -> Kind:
        numeric_cells = [cells[k] for k in self.numeric if k < len(cells)]
        if not any(cells) or self._is_comment(cells, numeric_cells):
            return Kind.BLANK
        stamps = [cells[k] for k in self.stamps if k < len(cells)]
        is_spaced = not self.dialect.joiner
        fits = len(cells) == self.width if is_spaced else not any(map(is_number, cells[self.fields :]))
        numbers = all(is_number(cell) or cell.lower() in self.missing for cell in numeric_cells)
        if fits and numbers and all(cell in DASHES or _STAMP.search(cell) for cell in stamps):
            return Kind.BLANK if DASHES.issuperset(numeric_cells + stamps) else Kind.DATA
        if not is_number(cells[0]) and axis_in(cells) is not None:  # a name, and then wavelengths
            return Kind.TEXT
        # A line of metadata starts with a word, where a row has a number or a date.
        if 0 in self.stamps:
            starts_well = bool(_STAMP.search(cells[0])) and not cells[0].endswith(":")
        else:
            starts_well = bool(NUMBER_LIKE.match(cells[0] if 0 in self.numeric else " ".join(numeric_cells)))
        words = [cell for cell in numeric_cells if not is_number(cell)]
        if len(cells) >= self.width and (starts_well or (words and all(map(_FAULT.match, words)))):
            return Kind.FAULTY
        has_some_numbers = 0 in self.numeric and len(words) < len(numeric_cells)
        is_mixed = len(cells) == self.fields and has_some_numbers and not _SUMMARY.match(cells[0])
        return Kind.MIXED if is_mixed else Kind.TEXT
