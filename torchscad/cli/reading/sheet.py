"""Which cells of a table are signals, whatever file it came from."""

import re
import shlex
import statistics
from dataclasses import dataclass, replace

import numpy as np

from .. import roles
from ..document import SHORTEST, Part, Request, listed, places_of
from ..table import dates
from . import direction, groups, spacing
from .order import has_any_order
from .roughness import clear_ratio, roughness, spread_over

Reasons = dict[int, str | None]
"""For each column: why it is no signal, or `None` if it is one."""

_UNNAMED = re.compile(r"(column|row) \d+")
_DEPENDS = 4
"""A column of any name is the axis if sorting by it makes another so many times as smooth."""
_SAME_SPREAD = 1.4
"""The noise of one instrument's channels differs by less than this factor."""
_RUNS_ON = 1.5
"""In one series over many lines, the step to the next line is under this many times a step within one."""


@dataclass
class Sheet:
    """A table's cells. Every array is indexed by column, and then by row."""

    names: list[str]
    units: list[str]
    values: np.ndarray
    """NaN for an empty cell, and for text."""
    cells: np.ndarray
    """The number of each cell in the file's table, which stays with it when the sheet is turned."""
    is_fixed: np.ndarray
    """The cells that cannot be changed: a workbook's formulas, and its numbers that are stored as text."""
    text: dict[int, np.ndarray]
    """The columns that are not numbers."""
    stamps: list[int]
    """Those of them that hold dates or times."""
    is_filled: np.ndarray
    """For each row, whether it has any cell."""
    outer_axis: tuple[np.ndarray, str] | None = None
    """An axis that is no column of numbers: the dates, or the header of a sheet that was turned."""
    is_turned: bool = False
    """Whether its columns are the rows of the file."""

    @property
    def numeric(self) -> list[int]:
        return [k for k in range(len(self.names)) if k not in self.text]

    def title(self, k: int) -> str:
        """What a column's role is read from. A row's label with a number in it names a sample, not a role."""
        if self.is_turned and re.search(r"\d", self.names[k]):
            return ""
        return f"{self.names[k]} {self.units[k]}".strip()

    def has_fixed_numbers(self, k: int) -> bool:
        return bool((self.is_fixed[k] & np.isfinite(self.values[k])).any())

    def label(self, k: int, row: int) -> str:
        return self.text[k][row] if k in self.text else f"{self.values[k, row]:.15g}"

    def grouping(self, k: int) -> np.ndarray:
        return groups.numbered(self.text.get(k, self.values[k]))


@dataclass
class _Columns:
    """The reading of a sheet down its columns."""

    axis: tuple[np.ndarray, str] | None
    axis_column: int | None
    choice: groups.Choice

    @property
    def places(self) -> np.ndarray | None:
        return None if self.axis is None else self.axis[0]


@dataclass
class _Block:
    """The columns that signals would span if they ran along the rows."""

    span: range
    axis: np.ndarray | None
    """The wavelengths or times in the header."""
    has_own_names: bool
    """Whether the columns' names differ in more than a number."""


def _reasons(sheet: Sheet, rows: np.ndarray, columns: list[int]) -> Reasons:
    """Why each of these columns is no signal in these rows, or `None` if it is one."""
    has_dates_first = sheet.outer_axis is not None and sheet.is_turned
    has_dates_first |= any(stamp < k for stamp in sheet.stamps for k in columns[:1])
    reasons: Reasons = {}
    measured = set[str]()
    for k in columns:
        leading = k == columns[0] and len(columns) > 1 and not has_dates_first
        values = sheet.values[k, rows]
        reasons[k] = roles.why_not_a_signal(sheet.title(k), values, leading)
        if reasons[k] is not None:
            continue
        may_state_noise = _UNNAMED.fullmatch(sheet.names[k]) and reasons.get(k - 1, "absent") is None
        if roles.is_difference_of(sheet.names[k], measured, values) or (
            may_state_noise and roles.is_noise_of(values, sheet.values[k - 1, rows])
        ):
            reasons[k] = "uncertainty"
        else:
            measured.add(sheet.names[k].lower())
    return reasons


def _axis_column(sheet: Sheet, reasons: Reasons) -> int | None:
    """The column that says most about where the rows lie."""
    signals = [k for k, reason in reasons.items() if reason is None]
    axes = [k for k, reason in reasons.items() if reason == "axis"]
    if len(signals) > 1 and signals[0] == min(reasons):
        # Uneven places in a random order look like noise, until the table is sorted by them.
        first = signals[0]
        may_be_axis = roles.may_name_axis(sheet.title(first)) or _UNNAMED.fullmatch(sheet.names[first])
        if not direction.has_order(sheet.values[first : first + 1]):
            gain = spacing.gains_by_sorting(sheet.values[first], sheet.values[signals[1:]])
            if gain.max() > (clear_ratio(sheet.values.shape[1]) if may_be_axis else _DEPENDS):
                axes.append(first)

    def merit(k: int) -> tuple[bool, bool, bool, int]:
        values, title = sheet.values[k], sheet.title(k)
        only_counts_rows = bool((np.diff(values) == 1).all())
        is_named = roles.may_name_axis(title)
        return roles.is_even_time(title, values), not only_counts_rows, is_named, len(np.unique(values))

    def is_usable(k: int) -> bool:
        values = sheet.values[k]
        if roles.is_cyclic(sheet.names[k]):
            return spacing.is_distinct(values)
        return not roles.is_noisy_ramp(sheet.title(k), values)

    return max(filter(is_usable, axes), key=merit, default=None)


def _down_columns(sheet: Sheet, request: Request) -> _Columns:
    """The axis, and the series that the rows fall into."""
    count = sheet.values.shape[1]
    reasons = _reasons(sheet, np.arange(count), sheet.numeric)
    group = places_of("--group", request.group, sheet.names)[0] if request.group else None
    others = {k: reason for k, reason in reasons.items() if k != group}
    axis_column = None if sheet.outer_axis else _axis_column(sheet, others)
    axis = sheet.outer_axis
    if axis_column is not None:
        axis = dates.days_if_dates(sheet.values[axis_column]), sheet.title(axis_column)
    if group is not None:
        return _Columns(axis, axis_column, groups.Choice([group], sheet.grouping(group)))
    chosen = request.chosen(sheet.names, sheet.units)
    ruled_out = {axis_column, *chosen, *sheet.stamps}
    candidates = {
        k: sheet.grouping(k)
        for k in range(len(sheet.names))
        if request.group is None and k not in ruled_out and not roles.is_calendar(sheet.names[k])
    }
    cyclic = {k for k in candidates if roles.is_cyclic(sheet.names[k])}
    sure = {k for k in candidates if reasons.get(k, "text") in ("text", "codes", "flag")}
    # Series in turn may pass for codes, so if no column looks like a signal, all are compared.
    measured = chosen or [k for k, reason in reasons.items() if reason is None]
    measured = measured or [k for k in reasons if k != axis_column]
    signals = {k: sheet.values[k] for k in measured}
    choice = groups.choose(candidates, sure, cyclic, signals, None if axis is None else axis[0], count)
    return _Columns(axis, axis_column, choice)


def _header_axis(sheet: Sheet, block: range) -> np.ndarray | None:
    """The wavelengths or times in the names of these columns. Names that merely count them are none."""
    names = sheet.names[block.start : block.stop]
    numbers = direction.numbers_in(names)
    if numbers is None:
        return dates.seconds(names)
    only_counts = numbers[0] < 2 + block.start and (np.diff(numbers) == 1).all()
    is_named = block.start > 0 and roles.always_names_axis(sheet.names[block.start - 1])
    return None if only_counts and not (is_named and block.start - 1 in sheet.text) else numbers


def _turned(sheet: Sheet, block: _Block) -> Sheet:
    """The block with its rows as columns, each named by its first label."""
    labels = next(iter(sheet.text.values()), [""] * sheet.values.shape[1])
    names = [label or f"row {row + 1}" for row, label in enumerate(labels)]
    inside = slice(block.span.start, block.span.stop)
    return Sheet(
        names=names,
        units=[""] * len(names),
        values=sheet.values[inside].T,
        cells=sheet.cells[inside].T,
        is_fixed=sheet.is_fixed[inside].T,
        text={},
        stamps=[],
        is_filled=np.ones(len(block.span), bool),
        outer_axis=None if block.axis is None else (block.axis, "header"),
        is_turned=True,
    )


def _row_block(sheet: Sheet) -> _Block:
    numeric = set(sheet.numeric)
    span = direction.numbered_columns(sheet.names, numeric)
    has_own_names = len(span) < SHORTEST
    if has_own_names:
        span = direction.longest_run(["number" if k in numeric else None for k in range(len(sheet.names))])
    axis = None if has_own_names else _header_axis(sheet, span)
    if axis is None and len(span) >= SHORTEST:
        span = direction.without_labels(span, sheet.values)
    return _Block(span, axis, has_own_names)


def _runs_along_rows(sheet: Sheet, columns: _Columns, block: _Block) -> bool:
    """Whether the block's signals run along its rows. It raises where the data cannot tell."""
    rows = sheet.values[block.span.start : block.span.stop].T
    has_axis = block.axis is not None
    along = direction.roughness_along(rows, 1)
    down = groups.roughness_within(rows.T, columns.choice.grouping, columns.places)
    has_time = columns.axis is not None and not roles.names_a_count(columns.axis[1])
    if len(rows) < SHORTEST:
        are_alike = not block.has_own_names and not along > clear_ratio(rows.size) * down
        if has_axis or are_alike or direction.has_order(rows):
            return True
        raise ValueError(
            f"the table has {len(rows)} rows, and needs {SHORTEST}; for signals in rows, give --along rows"
        )
    if has_time and block.has_own_names:
        return False
    chosen = direction.choose(rows.shape, down, along, has_time, has_axis)
    if chosen is None:
        raise ValueError(
            "its signals could run down the columns or along the rows; give --along columns or --along rows"
        )
    return chosen == "rows"


def _series(sheet: Sheet, columns: _Columns, notes: list[str]) -> dict[str, np.ndarray]:
    """The rows of each series, by what is added to the names of its columns."""
    choice = columns.choice
    if choice.unclear is not None:
        name = sheet.names[choice.unclear]
        raise ValueError(
            f"the values jump mostly where {name[:60]!r} changes, so the rows seem to mix series; "
            f"give --group {shlex.quote(name)}, or --group '' if they are one series"
        )
    # Beside a time, an empty row is only a spacer. Without one, it is a missing sample.
    has_time = columns.axis is not None or bool(sheet.stamps)
    grouping = np.where(sheet.is_filled | (not has_time), choice.grouping, -1)
    if not choice.columns:
        return {"": np.flatnonzero(grouping >= 0)}
    names = listed([sheet.names[k] for k in choice.columns])
    series = {
        f" ({', '.join(f'{sheet.names[k]} {sheet.label(k, rows[0])}' for k in choice.columns)})": rows
        for rows in groups.rows_of(grouping)
        if len(rows) >= SHORTEST
    }
    if not series:
        raise ValueError(f"--group {names} has no value with {SHORTEST} rows; name the column of the sensors")
    notes.append(f"read as {len(series):,} series, by {names}; --group changes that")
    if left := sheet.is_filled.sum() - sum(map(len, series.values())):
        notes.append(f"left alone: {left:,} rows whose {names} is empty or has under {SHORTEST} rows")
    return series


def _reason_in_all(reasons: list[str | None]) -> str | None:
    """Why a column is no signal, from why it is none in each series."""
    usual = statistics.mode(reasons)
    return None if None in reasons and usual != "axis" else usual


def _in_order(sheet: Sheet, columns: _Columns, rows: np.ndarray, others: list[int]) -> np.ndarray:
    """These rows as they will be denoised, since a role shows only in that order."""
    if columns.places is None:
        return rows
    compared = spread_over(np.array([k for k in others if k != columns.axis_column], int))
    order = spacing.order_of(spacing.completed(columns.places[rows]), sheet.values[np.ix_(compared, rows)])
    return rows if order is None else rows[order]


def _is_one_series(lines: np.ndarray) -> bool:
    """Whether the values run along each line, and then on into the next."""
    if min(lines.shape) < 2:
        return False
    within = roughness(lines, order=1)
    to_next_line = roughness(lines[1:, 0] - lines[:-1, -1], order=0)
    down = roughness(lines.T, order=1)
    return down > clear_ratio(len(lines)) * within and to_next_line < _RUNS_ON * within


def _without_order(
    sheet: Sheet, columns: _Columns, signals: list[int], series: list[np.ndarray]
) -> list[int]:
    """Those columns that show no order in any series, and so no sign of being a signal.

    If none shows any, they may be a recording of noise alone. That needs an axis, plain names,
    values on both sides of 0, or one spread in all, as in the channels of one instrument.
    """
    unordered = [k for k in signals if not any(has_any_order(sheet.values[k, rows]) for rows in series)]
    is_plain = len(signals) == 1 or all(_UNNAMED.fullmatch(sheet.names[k]) for k in signals)
    is_about_zero = all((sheet.values[k] < 0).any() for k in signals)
    spreads = [np.nanstd(sheet.values[k]) for k in unordered] or [0]
    is_one_kind = max(spreads) < _SAME_SPREAD * min(spreads)
    may_be_noise = is_plain or is_about_zero or is_one_kind or columns.axis is not None
    return [] if unordered == signals and may_be_noise else unordered


def _measurements(
    sheet: Sheet, columns: _Columns, series: dict[str, np.ndarray]
) -> tuple[Reasons, dict[str, Reasons]]:
    """Why each column of numbers is no signal: in the whole table, and in each series."""
    others = [k for k in sheet.numeric if k not in columns.choice.columns]
    ordered = {label: _in_order(sheet, columns, rows, others) for label, rows in series.items()}
    by_series = {label: _reasons(sheet, rows, others) for label, rows in ordered.items()}
    reasons = {k: _reason_in_all([each[k] for each in by_series.values()]) for k in others}
    if columns.axis_column is not None:
        reasons[columns.axis_column] = "axis"
    signals = [k for k in others if reasons[k] is None]
    if not sheet.is_turned:  # a blank among spectra is a spectrum all the same
        reasons |= dict.fromkeys(_without_order(sheet, columns, signals, list(ordered.values())), "no order")
    return reasons | {k: "formulas or text" for k in signals if sheet.has_fixed_numbers(k)}, by_series


def _check_chosen(sheet: Sheet, columns: _Columns, chosen: list[int]) -> None:
    for k in chosen:
        if k in sheet.text or k in columns.choice.columns:
            fault = "is the --group" if k in columns.choice.columns else "does not hold numbers"
            raise ValueError(f"--column {sheet.names[k]!r} {fault}; choose another")
        if sheet.has_fixed_numbers(k):
            raise ValueError(f"--column {sheet.names[k]!r} has formulas or text; paste it as numbers first")


def _parts(sheet: Sheet, columns: _Columns, request: Request, notes: list[str]) -> list[Part]:
    """The signals of each series: the chosen columns, or else those that are measurements."""
    chosen = request.chosen(sheet.names, sheet.units)
    _check_chosen(sheet, columns, chosen)
    series = _series(sheet, columns, notes)
    found: Reasons = dict.fromkeys(chosen)
    by_series = dict.fromkeys(series, found)
    if not chosen:
        found, by_series = _measurements(sheet, columns, series)
    otherwise = "not chosen" if chosen else "text"
    reasons = {
        k: "group" if k in columns.choice.columns else found.get(k, otherwise)
        for k in range(len(sheet.names))
    }
    signals = [k for k, reason in reasons.items() if reason is None]
    left = [(sheet.names[k], reason) for k, reason in reasons.items()]
    left += [(sheet.names[k] + label, each[k]) for label, each in by_series.items() for k in signals]
    notes += roles.left_alone(left)
    if not signals:
        kind = "row" if sheet.is_turned else "column"
        has_formulas = "formulas or text" in reasons.values()
        advice = "paste it as numbers" if has_formulas else "choose one with --column"
        raise ValueError(f"no {kind} looks like a signal; {'; '.join(notes)}; {advice}")

    is_settled = chosen or request.along or columns.choice.columns or sheet.is_turned
    if not is_settled and _is_one_series(sheet.values[signals][:, series[""]].T):
        notes.append(f"read as one series with {len(signals)} values on a line; --along columns changes that")
        return [Part(["values"], [""], sheet.cells[signals][:, series[""]].T.reshape(1, -1), None)]
    parts = []
    for label, rows in series.items():
        if taken := [k for k in signals if by_series[label][k] is None]:  # one sensor may be a switch
            names = [sheet.names[k] + label for k in taken]
            axis = None if columns.axis is None else (columns.axis[0][rows], columns.axis[1])
            cells = sheet.cells[np.ix_(np.array(taken), rows)]
            parts.append(Part(names, [sheet.units[k] for k in taken], cells, axis))
    return parts


def read(sheet: Sheet, request: Request) -> tuple[list[Part], list[str]]:
    """The signals, and notes that say which reading was taken."""
    along = request.along or ("columns" if request.column or request.group is not None else None)
    block = _row_block(sheet)
    width = len(block.span)
    if along == "rows" and width < SHORTEST:
        raise ValueError(f"--along rows needs {SHORTEST} columns of numbers side by side, got {width}")
    if along != "rows":
        columns = _down_columns(sheet, request)
        may_turn = along is None and width >= SHORTEST
        if not (may_turn and _runs_along_rows(sheet, columns, block)):
            if (count := sheet.is_filled.sum()) < SHORTEST:
                raise ValueError(f"the table has {count} rows, and a signal needs {SHORTEST} values")
            notes = ["read down the columns" + "; --along changes that" * may_turn]
            return _parts(sheet, columns, request, notes), notes
    notes = ["read along the rows; --along changes that"]
    notes += roles.left_alone([(name, "label") for k, name in enumerate(sheet.names) if k not in block.span])
    turned = _turned(sheet, block)
    # Rows are samples, which are not tried as labels of each other.
    request = request if request.group else replace(request, group="")
    return _parts(turned, _down_columns(turned, request), request, notes), notes
