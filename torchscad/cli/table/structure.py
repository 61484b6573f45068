"""Which lines of a text are the table. Start with `find`."""

import itertools
import re
from dataclasses import dataclass

from ..document import SHORTEST, Request
from . import header
from .dialect import bare, is_number, sniff
from .kinds import DASHES, NUMBER_LIKE, Kind, Profile, filled_width
from .lines import Text

_SPACERS = 0.4
"""If more than this share of a table's lines are blank, they only space out the others."""
_SAMPLE = 400
"""The lines from which the table's form is guessed."""


@dataclass
class Table:
    text: Text
    profile: Profile
    at: list[int]
    """The line that each row stands on."""
    rows: list[list[str]]
    """Cells as they are written."""
    blank: list[bool]
    """For each row, whether it is empty."""
    names: list[str]
    units: list[str]

    def labels(self, k: int) -> list[str]:
        """The cells of a column, without padding and quotes."""
        return [bare(row[k]) if k < len(row) else "" for row in self.rows]

    def column(self, k: int) -> list[str]:
        """The same, with "" for a missing value."""
        return ["" if cell.lower() in self.profile.missing else cell for cell in self.labels(k)]

    def numeric_columns(self) -> list[int]:
        """Those of the profile, and any that is so empty that its sample missed the numbers."""
        sampled, columns = set(self.profile.numeric), range(len(self.names))
        return [k for k in columns if k in sampled or all(map(is_number, filter(None, self.column(k))))]

    def where(self, row: int, k: int) -> str:
        """A cell and its place, for a message."""
        cell = bare(self.rows[row][k])
        return f"line {self.text.number(self.at[row])} has {cell[:40]!r} in column {self.names[k][:40]!r}"


def _profile(lines: list[str], text: Text, request: Request) -> Profile:
    """From a sample of these lines of the text."""
    filled = [line for line in lines if line.strip()]
    if not filled:
        raise ValueError("the lines that --lines names are empty" if request.lines else "the file is empty")
    # A preamble may be longer than the table, but its lines start with words.
    likely = [line for line in filled if NUMBER_LIKE.match(line.lstrip())]
    filled = likely if len(likely) >= SHORTEST else filled
    sample = filled[:: len(filled) // _SAMPLE | 1]  # an odd step meets both of two lines that take turns
    missing = {cell.strip().lower() for cell in request.missing}
    return Profile(sample, sniff(sample, text.lines, request), missing)


def _runs_of_data(kinds: list[Kind]) -> list[list[int]]:
    """The lines of each stretch of rows that only blank lines interrupt."""
    filled = [index for index, kind in enumerate(kinds) if kind is not Kind.BLANK]
    return [list(run) for kind, run in itertools.groupby(filled, kinds.__getitem__) if kind is Kind.DATA]


def _is_damaged_row(lines: list[str], start: int, stop: int) -> bool:
    """Whether the mixed lines just above the data are a damaged row, and no header with numbers for names."""
    above, suspect = (re.split(r"[,;|\t]|\s\s", lines[max(0, k)].strip()) for k in (start - 1, start))
    is_list_of_settings = len({line.split()[0][:4] for line in lines[start:stop]}) > 1
    follows_a_header = start > 0 and len(above) == len(suspect)
    has_decimals = bool(re.search(r"\d[.,]\d", "".join(suspect[1:2])))
    is_like_data = has_decimals and not header.AXIS_NAME.match(suspect[0])
    return not is_list_of_settings and (follows_a_header or is_like_data)


def _faults_beside(lines: list[str], kinds: list[Kind], rows: list[int]) -> list[int]:
    """The lines at either end of these rows that seem to be damaged rows too."""
    start, stop = rows[0], rows[-1] + 1
    faults = [stop] if stop < len(kinds) and kinds[stop] in (Kind.FAULTY, Kind.MIXED) else []
    if start == 0:
        return faults
    top = start - 1  # of the lines of one kind that stand right above
    while top > 0 and kinds[top - 1] is kinds[top]:
        top -= 1
    if kinds[top] is Kind.FAULTY or (kinds[top] is Kind.MIXED and _is_damaged_row(lines, top, start)):
        faults.append(top)
    return faults


def _faults_between(lines: list[str], kinds: list[Kind], runs: list[list[int]], main: list[int]) -> list[int]:
    """The lines that part more rows from the `main` run: damage, or the start of a second table."""
    faults = []
    for before, after in itertools.pairwise(runs):
        # A few rows of numbers elsewhere are metadata, unless one line, or one that repeats, parts them off.
        gap = range(before[-1] + 1, after[0])
        filled = [index for index in gap if kinds[index] is not Kind.BLANK]
        is_one_message = len(filled) == len(gap) > 1 and len({lines[index] for index in gap}) == 1
        is_one_row = len(gap) == 1 and (before is main or re.search(r"[,;|\t ][-+]?\d", lines[gap[0]]))
        is_damage = (is_one_message or is_one_row) and main in (before, after)
        further_run = before if after[0] <= main[0] else after
        if is_damage or len(further_run) >= SHORTEST // 2:
            faults.append(filled[0])
    return faults


def _longest_run(text: Text, kinds: list[Kind], first: int) -> list[int]:
    """The lines of the table, which must be whole and the only one. They and `kinds` count from `first`."""
    lines, runs = text.lines[first:], _runs_of_data(kinds)
    if not runs:
        raise ValueError("found no rows of plain numbers; if it has some, give --separator or --lines")
    main = max(runs, key=len)
    if faults := _faults_beside(lines, kinds, main) + _faults_between(lines, kinds, runs, main):
        index = first + min(faults)
        raise ValueError(
            f"line {text.number(index)} breaks the table: {text.lines[index][:60]!r}; name a cell that means "
            "no value with --missing, or choose the table's lines with --lines"
        )
    return main


def _first_and_last(lines: list[str], run: list[int], profile: Profile) -> tuple[int, int]:
    """The lines at the ends of a run of rows, once a count, a total or a header of numbers is left out."""
    cells_of = profile.dialect.cells

    def is_set_off(index: int, neighbour: int) -> bool:
        """A row with empty cells, beyond a blank line, is a count or a total."""
        cells = cells_of(lines[index])
        return abs(index - neighbour) > 1 and (len(cells) < profile.width or not cells[0])

    if len(run) > 1 and is_set_off(run[0], run[1]):
        run = run[1:]
    if len(run) > 1 and is_set_off(run[-1], run[-2]):
        run = run[:-1]
    start, end = run[0], run[-1]
    top = [cells_of(line) for line in lines[start : min(start + 3, end + 1)]]
    above = cells_of(lines[start - 1]) if start else []
    below = [cells_of(line) for line in lines[start + 1 : end + 1 : 1 + (end - start) // _SAMPLE]]
    has_names = len(above) == profile.fields > 1 and all(above) and not any(map(is_number, above))
    is_header = len(run) > 1 and (
        header.is_numbered(*top[:2])
        or header.is_axis_line(*top)
        or (not has_names and header.lies_far_outside(top[0], below))
    )
    return run[1] if is_header else start, end


def find(text: Text, request: Request) -> Table:
    """Judge each line by the usual form of a row, take the longest run of rows, and read its header."""
    first, stop = 0, len(text.lines)
    if request.lines:
        index = min(request.lines[0], stop)
        breaks_in_cells = text.number(index) - index - 1  # an editor counts them as lines
        first = max(0, request.lines[0] - 1 - breaks_in_cells)
        stop = max(0, request.lines[1] - breaks_in_cells)
    lines = text.lines[first:stop]
    profile = _profile(lines, text, request)
    split = [profile.dialect.split(line) for line in lines]
    kinds = profile.kinds(split)
    start, end = _first_and_last(lines, _longest_run(text, kinds, first), profile)

    final = len(text.lines) - 1
    ends_the_file = stop > final and first + end >= final - 1
    if ends_the_file and NUMBER_LIKE.match(lines[-1]) and len(split[-1]) < profile.width:
        raise ValueError(
            f"cut off: its last line, {lines[-1][:40]!r}, has {len(split[-1])} of {profile.width} "
            f"cells; --lines {text.number(first + start)}:{text.number(final) - 1} leaves it out"
        )
    # A row of empty cells may be a missing sample, unless such rows just space out the others.
    has_gaps = kinds[start:end].count(Kind.BLANK) < _SPACERS * (end - start)

    def is_gap(row: list[str]) -> bool:
        return has_gaps and len(row) == profile.fields and DASHES.issuperset(map(bare, row))

    taken = [index for index in range(start, end + 1) if kinds[index] is Kind.DATA or is_gap(split[index])]
    rows = [split[index] for index in taken]
    wider = [filled_width([bare(cell) for cell in row]) for row in rows if len(row) > profile.width]
    width = max([profile.width, *wider])
    if width * len(rows) > 1000 + 100 * sum(map(len, rows)):  # as a rectangle, it would fill the memory
        raise ValueError("its rows have very different numbers of cells; choose one table with --lines")
    names, units = header.names_and_units(text.lines[: first + start], profile.dialect, width)
    blank = [kinds[index] is Kind.BLANK for index in taken]
    return Table(text, profile, [first + index for index in taken], rows, blank, names, units)
