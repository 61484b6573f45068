"""Which lines are the table, which are its header, and which columns hold numbers."""

import enum
import itertools
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ..document import SHORTEST, Request
from ..reading.roughness import typical_size
from .dialect import Dialect, bare, is_number, sniff
from .lines import Text

_DASHES = {"", "-", "--", "---"}
_MISSING = _DASHES | {"?", ".", "na", "n/a", "nan", "-nan", "null", "none", "inf", "+inf", "-inf", "infinity"}
_MISSING |= {"-infinity", "#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?"}
_COMMENT_MARKS = ("#", "%", "//")
_PROSE = re.compile(r"[#%/]+(\s|$)")
_SPACERS = 0.4
"""If more than this share of a table's lines are blank, they only space out the others."""
_SAMPLE = 400
"""The lines from which the table's form is guessed."""
_UNLIKE = 5
"""A line of wavelengths is so many times as even as a row of data, or so many times as far from the next."""
_PLAIN = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d{1,2})?", re.ASCII)
_STAMP = re.compile(r"\d[-/:.]\d|\d[- ][A-Za-z]{3}|[A-Za-z]{3}\.? \d")
_NUMBER_LIKE = re.compile(r"[\W_]{0,3}\d")
_FAULT = re.compile(
    r"(?i)[-+*#]*(?:over|under|ovl|ovf|o\.?l\.?$|err(?:or)?$|invalid|fail|sat(?:urated)?$|no ?data|bad$)"
)
_SUMMARY = re.compile(r"(?i)\W*(?:total|sum|mean|av[eg]|min|max|st\.?d|sd|count|checksum|median|end|rms)")
_AXIS = re.compile(r"(?i)\W*(?:time|date|x\b|t\b|wave|freq|index|sample)")
_UNIT = re.compile(
    r"[(\[].*[)\]]|[-%°1#]?|[fpnuµμmckMG]?(?:[sVAWmgNKTCF]|Hz|Pa|eV|Ohm|Ω|bar)(?:[/^*·-]\S+)?|°[CF]|dB\w*|a\.?u\.?|"
    r"(?i:(?:milli|micro)?(?:volt|second|sec|amp|ampere|watt)s?|min|h|sequence|counts?|ppmv?|deg\w*|rpm|units?|bits?)"
)


class _Kind(enum.Enum):
    """What a line of the file is."""

    DATA = enum.auto()
    BLANK = enum.auto()
    """It is empty, or a comment."""
    FAULTY = enum.auto()
    """A row with a cell that is no number, such as ERR."""
    MIXED = enum.auto()
    """It has the shape of a row and some of its numbers, so what stands around it decides."""
    TEXT = enum.auto()


@dataclass
class Table:
    text: Text
    dialect: Dialect
    missing: set[str]
    at: list[int]
    """The line that each row stands on."""
    rows: list[list[str]]
    """Cells as they are written."""
    blank: list[bool]
    names: list[str]
    units: list[str]
    numeric: list[int]
    stamps: list[int]
    """The columns of dates or times."""

    def labels(self, k: int) -> list[str]:
        return [bare(row[k]) if k < len(row) else "" for row in self.rows]

    def column(self, k: int) -> list[str]:
        """Bare cells, with "" for a missing value."""
        return ["" if cell.lower() in self.missing else cell for cell in self.labels(k)]

    def where(self, row: int, k: int) -> str:
        cell = bare(self.rows[row][k])
        return f"line {self.text.number(self.at[row])} has {cell[:40]!r} in column {self.names[k][:40]!r}"


def _filled(cells: list[str]) -> int:
    return next((k + 1 for k in range(len(cells) - 1, -1, -1) if cells[k]), 0)


class _Profile:
    """What a row of data looks like, by the most usual kind of line."""

    def __init__(self, sample: list[list[str]], dialect: Dialect, missing: set[str]) -> None:
        rows = [row for row in sample if any(map(is_number, row))]
        if not rows:
            raise ValueError("found no columns of plain numbers; if it has some, give --separator or --lines")
        self.fields = Counter(map(len, rows)).most_common(1)[0][0]
        rows = [row for row in rows if len(row) == self.fields]
        self.width = max(map(_filled, rows))
        self.spaced = not dialect.joiner
        self.missing = missing
        with_fractions = sum(
            any(is_number(cell) and not cell.lstrip("+-").isdecimal() for cell in row) for row in rows
        )
        self.has_fractions = with_fractions > 0.9 * len(rows)
        self.numeric = []
        self.stamps = []
        for k in range(self.width):
            cells = [row[k] for row in rows if row[k].lower() not in missing]
            if 2 * sum(map(is_number, cells)) > len(cells):
                self.numeric.append(k)
            elif sum(bool(_STAMP.search(cell)) for cell in cells) > 0.8 * len(cells):
                self.stamps.append(k)

    def is_typical(self, cells: list[str]) -> bool:
        """Whether a row has all its cells, and is not whole numbers where the others have fractions."""
        is_whole = all(cell.lstrip("+-").isdecimal() for cell in cells if cell)
        return len(cells) >= self.width and not (is_whole and self.has_fractions)

    def is_partial(self, row: list[str]) -> bool:
        return len(row) < self.width or not bare(row[0])

    def _is_comment(self, cells: list[str], numeric_cells: list[str]) -> bool:
        """A sample's name may start with a comment mark too, but then the cells of the data follow it."""
        if not cells[0].startswith(_COMMENT_MARKS) or cells[0].lower() in self.missing:
            return False
        is_name = 0 not in self.numeric + self.stamps and not _PROSE.match(cells[0])
        return not (is_name and len(cells) == self.fields and any(map(is_number, numeric_cells)))

    def kind(self, cells: list[str]) -> _Kind:
        numeric_cells = [cells[k] for k in self.numeric if k < len(cells)]
        if not any(cells) or self._is_comment(cells, numeric_cells):
            return _Kind.BLANK
        stamps = [cells[k] for k in self.stamps if k < len(cells)]
        fits = len(cells) == self.width if self.spaced else not any(map(is_number, cells[self.fields :]))
        numbers = all(is_number(cell) or cell.lower() in self.missing for cell in numeric_cells)
        if fits and numbers and all(cell in _DASHES or _STAMP.search(cell) for cell in stamps):
            return _Kind.BLANK if _DASHES.issuperset(numeric_cells + stamps) else _Kind.DATA
        if not is_number(cells[0]) and _axis_in(cells) is not None:  # a name, and then wavelengths
            return _Kind.TEXT
        # A line of metadata starts with a word, where a row has a number or a date.
        if 0 in self.stamps:
            starts_well = bool(_STAMP.search(cells[0])) and not cells[0].endswith(":")
        else:
            starts_well = bool(_NUMBER_LIKE.match(cells[0] if 0 in self.numeric else " ".join(numeric_cells)))
        is_row = len(cells) >= self.width and (
            starts_well or all(is_number(c) or _FAULT.match(c) for c in numeric_cells)
        )
        if is_row and (starts_well or any(map(_FAULT.match, numeric_cells))):
            return _Kind.FAULTY
        is_mixed = (
            len(cells) == self.fields
            and 0 in self.numeric
            and any(map(is_number, numeric_cells))
            and not _SUMMARY.match(cells[0])
        )
        return _Kind.MIXED if is_mixed else _Kind.TEXT


def _runs_of_data(kinds: list[_Kind]) -> list[tuple[int, int]]:
    """The start and stop of each stretch of rows that only blank lines interrupt."""
    runs = []
    filled = [index for index, kind in enumerate(kinds) if kind is not _Kind.BLANK]
    for kind, group in itertools.groupby(filled, kinds.__getitem__):
        if kind is _Kind.DATA:
            indices = list(group)
            runs.append((indices[0], indices[-1] + 1))
    return runs


def _start_of_those_before(kinds: list[_Kind], index: int, kind: _Kind) -> int:
    """Where the lines of this kind begin that stand right above `index`."""
    while index > 0 and kinds[index - 1] is kind:
        index -= 1
    return index


def _is_damaged_row(lines: list[str], start: int, stop: int) -> bool:
    """Whether the mixed lines just above the data are a damaged row, and no header with numbers for names."""
    above, suspect = (re.split(r"[,;|\t]|\s\s", lines[max(0, k)].strip()) for k in (start - 1, start))
    is_list_of_settings = len({line.split()[0][:4] for line in lines[start:stop]}) > 1
    follows_a_header = start > 0 and len(above) == len(suspect)
    has_decimals = bool(re.search(r"\d[.,]\d", "".join(suspect[1:2]))) and not _AXIS.match(suspect[0])
    return not is_list_of_settings and (follows_a_header or has_decimals)


def _faults_beside(lines: list[str], kinds: list[_Kind], start: int, stop: int) -> list[int]:
    """The lines at either end of the data that seem to be damaged rows of it."""
    faults = []
    if start > 0 and kinds[start - 1] is _Kind.FAULTY:
        faults.append(_start_of_those_before(kinds, start, _Kind.FAULTY))
    if stop < len(kinds) and kinds[stop] in (_Kind.FAULTY, _Kind.MIXED):
        faults.append(stop)
    first_mixed = _start_of_those_before(kinds, start, _Kind.MIXED)
    if first_mixed < start and _is_damaged_row(lines, first_mixed, start):
        faults.append(first_mixed)
    return faults


def _block(text: Text, kinds: list[_Kind], first: int) -> tuple[int, int]:
    """The first and last line of the table. It must be the only one, and have no faulty row.

    `kinds` are those of the lines from `first` on.
    """
    lines, runs = text.lines[first:], _runs_of_data(kinds)
    if not runs:
        raise ValueError("found no rows of plain numbers; if it has some, give --separator or --lines")
    rows_in = {run: kinds[slice(*run)].count(_Kind.DATA) for run in runs}
    main = max(runs, key=rows_in.__getitem__)
    faults = _faults_beside(lines, kinds, *main)
    for before, after in itertools.pairwise(runs):
        # A few rows of numbers elsewhere are metadata, unless one line, or one that repeats, parts them off.
        gap = range(before[1], after[0])
        filled = [index for index in gap if kinds[index] is not _Kind.BLANK]
        is_one_message = len(filled) == len(gap) > 1 and len({lines[index] for index in gap}) == 1
        is_one_row = len(gap) == 1 and (before == main or re.search(r"[,;|\t ][-+]?\d", lines[gap[0]]))
        is_damage = (is_one_message or is_one_row) and main in (before, after)
        is_second_table = rows_in[before if after <= main else after] >= SHORTEST // 2
        if is_damage or is_second_table:
            faults.append(filled[0])
    if faults:
        index = first + min(faults)
        raise ValueError(
            f"line {text.number(index)} breaks the table: {text.lines[index][:60]!r}; name a cell that means "
            "no value with --missing, or choose the table's lines with --lines"
        )
    return first + main[0], first + main[1] - 1


def _header(text: Text, dialect: Dialect, start: int, width: int) -> tuple[list[str], list[str]]:
    """Names, and the other line of the header, which mostly holds units."""

    def fitting(line: str) -> list[str] | None:
        line, is_comment = re.subn(r"^(?:#|%|//)+ *(?=[^,;|\t])", "", line)  # a header behind a comment mark
        if is_comment and width == 1 and re.search("[:=]", line):  # a setting, and no name
            return None
        cells = dialect.cells(line)
        if not dialect.joiner and len(cells) != width:
            cells = (
                [line.strip()] if width == 1 else [bare(cell) for cell in re.split(r"\s\s+|\t", line.strip())]
            )
        # Tabs may be repeated to line the names up. Other separators must be so between all names.
        is_spread = dialect.joiner == "\t" or not any(map(all, itertools.pairwise(cells)))
        if is_spread and len(cells) > width and sum(map(bool, cells)) == width:
            cells = [cell for cell in cells if cell]
        cells = [cell.lstrip("#") or cell for cell in cells] if is_comment else cells
        enough = len(cells) == width if not dialect.joiner else len(cells) >= width
        return cells[:width] if enough and any(cells[1:width] if width > 1 else cells) else None

    above = [line for line in text.lines[max(0, start - 6) : start] if line.strip("-=_+*~#|,; \t")]
    last, before = ([fitting(line) for line in above[:-3:-1]] + [None, None])[:2]
    if last and before and not is_number(before[0]):
        # A unit may be followed by words, as in "V vs. SCE".
        has_units = (
            2 * sum(bool(_UNIT.fullmatch(cell) or _UNIT.fullmatch(cell.split()[0])) for cell in last) > width
        )
        is_worded = not any(map(is_number, before))
        used = [k for k in range(width) if last[k] or before[k]]
        repeats = len({last[k] for k in used}) < len(used) == len(set(before) - {""})
        starts_above = _AXIS.match(before[0]) and not _AXIS.match(last[0])
        if (has_units and (is_worded or repeats or starts_above)) or (
            is_worded and (repeats or starts_above)
        ):
            last, before = before, last
    names = [" ".join(name.split()) or f"column {k + 1}" for k, name in enumerate(last or [""] * width)]
    return names, before or [""] * width


def _is_numbered_header(first: list[str], second: list[str]) -> bool:
    """pandas names its columns 0, 1, 2, ..., after an empty cell if there is an index."""
    named = first[1:] if first[0] == "" else first
    counts = len(first) > 1 and named == [str(k) for k in range(len(named))]
    return counts and (first[0] == "" or not all(cell.lstrip("-").isdecimal() for cell in second))


def _as_floats(cells: list[str]) -> np.ndarray:
    return np.array([float(cell.replace(",", ".")) if _PLAIN.fullmatch(cell) else np.nan for cell in cells])


def _axis_in(cells: list[str]) -> slice | None:
    """The cells of a line that only rise or only fall, if they are most of a wide one."""
    if len(cells) < SHORTEST:
        return None
    directions = "".join("+" if step > 0 else "-" if step < 0 else " " for step in np.diff(_as_floats(cells)))
    start, stop = max((run.span() for run in re.finditer(r"\++|-+|$", directions)), key=lambda s: s[1] - s[0])
    return slice(start, stop + 1) if stop + 1 - start >= max(SHORTEST, len(cells) / 2) else None


def _is_axis_line(first: list[str], *below: list[str]) -> bool:
    """Whether the first row holds wavelengths: it is monotonic, and far more even or far from the others."""
    span = _axis_in(first)
    if span is None or any(len(row) < span.stop for row in below):
        return False
    rows = np.array([_as_floats(row[span]) for row in (first, *below)])
    to_next = [typical_size(step) for step in np.diff(rows, axis=0)]
    is_far = len(to_next) > 1 and to_next[0] > _UNLIKE * to_next[1]
    unevenness = [np.median(abs(np.diff(row, 2))) / (np.median(abs(np.diff(row))) or 1) for row in rows[:2]]
    return bool(is_far or unevenness[1] > _UNLIKE * unevenness[0])


def _lies_far_outside(first: list[str], below: list[list[str]]) -> bool:
    """Whether most numbers of the first row are far from all in their columns, in whatever order."""
    rows = np.ma.masked_invalid([_as_floats(row) for row in (first, *below) if len(row) == len(first)])
    if len(rows) < 3:
        return False
    low, high = rows[1:].min(0), rows[1:].max(0)
    # A few rows do not show how far a column can range.
    spread = high - low if len(rows) > SHORTEST else high.max() - low.min()
    is_far = np.ma.maximum(low - rows[0], rows[0] - high) > _UNLIKE * spread
    return bool(2 * (is_far & (spread > 0)).filled(False).sum() > max(1, is_far.count()))


def _without_numeric_preamble(kinds: list[_Kind], split: list[list[str]], profile: _Profile) -> list[_Kind]:
    """The kinds, with `TEXT` for the lines of settings that stand above the first typical row."""
    marked = list(kinds)
    is_under_header = False
    for index, (kind, row) in enumerate(zip(kinds, split, strict=True)):
        cells = [bare(cell) for cell in row]
        if kind is _Kind.DATA and (is_under_header or profile.is_typical(cells)):
            return marked
        if kind in (_Kind.DATA, _Kind.FAULTY) and all(is_number(cell) for cell in cells if cell):
            marked[index] = _Kind.TEXT
        if kind is not _Kind.BLANK:
            is_under_header = len(cells) == profile.fields and not any(map(is_number, cells))
    return kinds


def find(text: Text, request: Request) -> Table:
    first = 0
    stop = len(text.lines)
    if request.lines:
        extra = text.number(min(request.lines[0], stop)) - min(request.lines[0], stop) - 1
        first = max(0, request.lines[0] - 1 - extra)
        stop = min(stop, max(0, request.lines[1] - extra))
    filled = [line for line in text.lines[first:stop] if line.strip()]
    if not filled:
        raise ValueError("the lines that --lines names are empty" if request.lines else "the file is empty")
    # A preamble may be longer than the table, but its lines start with words.
    likely = [line for line in filled if _NUMBER_LIKE.match(line.lstrip())]
    filled = likely if len(likely) >= SHORTEST else filled
    sample = filled[:: max(1, len(filled) // _SAMPLE) | 1]
    dialect = sniff(sample, text.lines, request)
    missing = _MISSING | {cell.strip().lower() for cell in request.missing}
    profile = _Profile([dialect.cells(line) for line in sample], dialect, missing)

    split = [dialect.split(line) for line in text.lines[first:stop]]
    kinds = [profile.kind([bare(cell) for cell in row]) for row in split]
    kinds = _without_numeric_preamble(kinds, split, profile)
    start, end = _block(text, kinds, first)
    # A lone row with empty cells, set off by a blank line, is a count or a total.
    data_lines = [index for index in range(start, end + 1) if kinds[index - first] is _Kind.DATA]
    if len(data_lines) > 1 and data_lines[1] > start + 1 and profile.is_partial(split[start - first]):
        data_lines = data_lines[1:]
    if len(data_lines) > 1 and data_lines[-2] < end - 1 and profile.is_partial(split[end - first]):
        data_lines = data_lines[:-1]
    start, end = data_lines[0], data_lines[-1]
    top = [dialect.cells(line) for line in text.lines[start : min(start + 3, end + 1)]]
    above = dialect.cells(text.lines[start - 1]) if start > first else []
    has_names = len(above) == profile.fields > 1 and all(above) and not any(map(is_number, above))
    below = [dialect.cells(line) for line in text.lines[start + 1 : end + 1 : 1 + (end - start) // _SAMPLE]]
    if len(top) > 1 and (
        _is_numbered_header(*top[:2])
        or _is_axis_line(*top)
        or (not has_names and _lies_far_outside(top[0], below))
    ):
        start = data_lines[1]
    final = len(text.lines) - 1
    if (
        stop > final
        and end >= final - 1
        and _NUMBER_LIKE.match(text.lines[-1])
        and len(split[-1]) < profile.width
    ):
        raise ValueError(
            f"cut off: its last line, {text.lines[-1][:40]!r}, has {len(split[-1])} of {profile.width} "
            f"cells; --lines {text.number(start)}:{text.number(final) - 1} leaves it out"
        )
    # A row of empty cells may be a missing sample, unless such rows just space out the others.
    has_gaps = kinds[start - first : end - first].count(_Kind.BLANK) < _SPACERS * (end - start)
    at = [
        index
        for index in range(start, end + 1)
        if kinds[index - first] is _Kind.DATA
        or (
            has_gaps
            and len(row := split[index - first]) == profile.fields
            and _DASHES.issuperset(map(bare, row))
        )
    ]
    rows = [split[index - first] for index in at]
    wider = [_filled([bare(cell) for cell in row]) for row in rows if len(row) > profile.width]
    width = max([profile.width, *wider])
    if width * len(rows) > 1000 + 100 * sum(map(len, rows)):
        raise ValueError("its rows have very different numbers of cells; choose one table with --lines")
    names, units = _header(text, dialect, start, width)
    blank = [kinds[index - first] is _Kind.BLANK for index in at]
    table = Table(text, dialect, missing, at, rows, blank, names, units, [], profile.stamps)
    sampled = set(profile.numeric)
    # A column that is mostly empty may have escaped the sample.
    table.numeric = [
        k
        for k in range(width)
        if k in sampled or all(not cell or is_number(cell) for cell in table.column(k))
    ]
    return table
