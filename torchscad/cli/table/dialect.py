"""Splitting lines into cells, and finding out how."""

import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from ..document import Request

_SEPARATORS = {"\t": "tab", ";": ";", "|": "|", ",": ",", "": "space"}
_NUMBER = re.compile(
    r"[-+−]?(?:\d{1,3}(?:[,.' ’\u00a0\u202f]\d{3})+(?:[.,]\d*)?|\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][-+−]?\d+)?",
    re.ASCII,
)
_SPACED = re.compile(r'[ \t]*+(?:"[^"]*+"|[^ \t]++)(?:[ \t]++$)?')
_LONGEST_NUMBER = 400


def is_number(cell: str) -> bool:
    """Whether a bare cell is a number, with either decimal mark."""
    return len(cell) < _LONGEST_NUMBER and _NUMBER.fullmatch(cell) is not None


def bare(cell: str) -> str:
    """A cell without its padding and quotes."""
    cell = cell.strip()
    return cell[1:-1].replace('""', '"').strip() if len(cell) > 1 and cell[0] == cell[-1] in "\"'" else cell


@dataclass(frozen=True)
class Dialect:
    joiner: str
    """The separator. Empty for aligned spaces, which stay with their cells."""

    def split(self, line: str) -> list[str]:
        """Cells that `joiner` joins to the same line again."""
        if not self.joiner:
            return _SPACED.findall(line) if line.strip(" \t") else [line]
        pieces = line.split(self.joiner)
        if '"' not in line:
            return pieces
        cells: list[list[str]] = []
        is_open = False
        for piece in pieces:
            if not is_open:
                cells.append([])
            cells[-1].append(piece)
            if (is_open or piece.lstrip().startswith('"')) and piece.count('"') % 2:
                is_open = not is_open
        return [self.joiner.join(cell) for cell in cells]

    def cells(self, line: str) -> list[str]:
        return [bare(cell) for cell in self.split(line)]


def _numeric_share(dialect: Dialect, sample: Sequence[str]) -> float:
    """The share of numbers among the cells of the lines that split, or 0 if few do."""
    rows = [row for row in map(dialect.cells, sample) if len(row) > 1 and any(map(is_number, row))]
    cells = [cell for row in rows for cell in row if cell]
    return sum(map(is_number, cells)) / len(cells) if rows and 2 * len(rows) >= len(sample) else 0.0


def _commas_are_decimal(sample: Sequence[str], lines: Sequence[str]) -> bool:
    """Whether lines such as `3,25` are one number. Every comma in `sample` stands between digits."""
    first = lines.index(sample[0])
    above = (line for line in lines[first::-1] if re.search(r"[^\W\d_]", line) and line not in sample)
    if header := next(above, None):
        return "," not in header
    pairs = [pair for line in sample for pair in re.findall(r"(-?\d+),(\d+)", line)[:1]]
    if any(re.match(r"0\d", after) or before == "-0" for before, after in pairs):
        return True  # no whole number is written 05 or -0
    starts = [before for before, _ in pairs]
    if len(set(starts)) == len(starts) > 2 and starts == sorted(starts, key=float):
        return False  # the first column counts up
    raise ValueError(
        f"line {first + 1} is {sample[0][:40]!r}, which could be two columns or a decimal comma; "
        "say which with --separator , or --decimal ,"
    )


def sniff(sample: Sequence[str], lines: Sequence[str], request: Request) -> Dialect:
    """The separator that splits the usual lines of a `sample` of all `lines` into numbers."""
    if request.separator:
        return Dialect(next(joiner for joiner, name in _SEPARATORS.items() if name == request.separator))
    # Lines of words alone say nothing, and a long preamble must not outvote the data.
    sample = [line for line in sample if re.search(r"\d", line)]
    shapes = [re.sub(r"[^\t;|,]", "", line) for line in sample]
    usual = statistics.mode(shapes or [""])
    sample = [line for line, shape in zip(sample, shapes, strict=True) if shape == usual]
    shares = {joiner: _numeric_share(Dialect(joiner), sample) for joiner in _SEPARATORS}
    for joiner in "\t;|":
        if shares[joiner]:
            padded = joiner == "\t" and shares[""] > shares[joiner] and not re.search(r"\d[-/:]\d", sample[0])
            return Dialect("" if padded else joiner)
    if not shares[","]:
        return Dialect("" if shares[""] or not any("\t" in line for line in sample) else "\t")
    with_commas = [word for line in sample for word in line.split() if "," in word]
    if any("." in word or not is_number(word) for word in with_commas):
        return Dialect(",")
    if request.decimal:
        return Dialect("," if request.decimal == "." else "")
    return Dialect("" if shares[""] > shares[","] or _commas_are_decimal(sample, lines) else ",")
