"""The numbers in a table that has been found, and the signals that they make up."""

import re
from dataclasses import dataclass

import numpy as np

from ..document import Part, Request, Signals
from ..reading import sheet
from . import cells, dates
from .structure import Table

_PLAIN = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?")
_TIME_OF_DAY = re.compile(r"\d+:\d")
_DECLARED = re.compile(
    r"(?i)(?<![a-z])(?:(?:null|no.?data)(?:[ _]?values?)?|(?:missing|fill)[ _]?(?:value|flag|code)s?"
    r"|missing(?=\W+-))"
    r"(?: is| are)?[ \t.:=,;\"']+([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)(?![\w.])(?! ?%| +[a-z])"
)
"""As in "NULL. -999.25 :" or "nodata_value = -9999", but not "missing: 12", which is a count."""
_OVERLOAD = (9e37, 1e39)
"""Instruments write 9.9e37 for an overload, and other programs the largest float32."""


@dataclass
class Content:
    """A table's numbers, and which of them are signals."""

    values: np.ndarray
    """By column and then by row, with NaN where there is no number."""
    marks: dict[int, cells.Mark]
    """Of each column of numbers."""
    parts: list[Part]
    notes: list[str]

    @property
    def runs_along_rows(self) -> bool:
        columns = self.parts[0].cells[0, :2] // self.values.shape[1]
        return columns[0] != columns[1]

    def signals(self) -> list[Signals]:
        flat = self.values.ravel()
        return [
            Signals(part.names, flat[part.cells], axis=part.axis, units=part.units) for part in self.parts
        ]

    def rest(self, without: np.ndarray | bool = False) -> bytes:
        """The numbers that are no signal."""
        others = np.where(without, 0, self.values).ravel()
        for part in self.parts:
            others[part.cells] = 0
        return others.tobytes()

    def changes(self, results: list[np.ndarray]) -> dict[int, list[tuple[int, float]]]:
        """By column, the row and the new value of each cell that changes."""
        after = self.values.copy()
        for part, result in zip(self.parts, results, strict=True):
            after.put(part.cells, result)
        changed = np.isfinite(after) & (after != self.values)
        return {
            k: list(zip(np.flatnonzero(rows).tolist(), after[k, rows].tolist(), strict=True))
            for k, rows in enumerate(changed)
            if rows.any()
        }


def no_data(table: Table, request: Request) -> list[float]:
    """The numbers that --missing names, and those that the lines above the table declare as missing."""
    declared = _DECLARED.findall("\n".join(table.text.lines[: table.at[0]]))
    words = [*request.missing, *declared]
    return [float(word.replace(",", ".")) for word in words if _PLAIN.fullmatch(word)]


def _numbers(table: Table, request: Request, notes: list[str]) -> tuple[np.ndarray, dict[int, cells.Mark]]:
    """The values, and the decimal marks. With --column, one that was not chosen may fail to be numbers."""
    chosen = [] if request.along == "rows" else request.chosen(table.names, table.units)
    written = {k: table.column(k) for k in table.numeric_columns()}
    guessed = cells.decimal_marks(written, table, request)
    values = np.full((len(table.names), len(table.rows)), np.nan)
    marks = {}
    for k, column in written.items():
        try:
            values[k] = cells.numbers(column, guessed[k].sign, k, table)
            marks[k] = guessed[k]
        except ValueError:
            if k in chosen or not chosen:
                raise
    is_overload = (abs(values) >= _OVERLOAD[0]) & (abs(values) < _OVERLOAD[1])
    is_null = np.isin(values, no_data(table, request))
    if is_null.any():
        notes.append(f"took {is_null.sum():,} null marks, such as {values[is_null][0]:g}, for missing values")
    if is_overload.any():
        notes.append(f"took {is_overload.sum():,} overload marks, such as 9.9e37, for missing values")
    return np.where(is_overload | is_null, np.nan, values), marks


def _refuse_doubt(found: Content, table: Table, request: Request) -> None:
    """Refuse a signal that may be decimals or thousands, unless its output is the same either way."""
    for k in sorted({int(k) for part in found.parts for k in np.unique(part.cells // len(table.rows))}):
        doubt = found.marks[k].doubt
        if doubt and (not found.marks[k].is_open or request.needs_scale or found.runs_along_rows):
            raise ValueError(f"{doubt}, which could be a decimal or thousands; give --decimal")


def _times(table: Table) -> tuple[np.ndarray, str] | None:
    """The first column of dates, with the next one if that has the time of day."""
    if not table.profile.stamps:
        return None
    first, *others = table.profile.stamps
    stamps = table.column(first)
    if others and not any(":" in cell for cell in stamps) and _TIME_OF_DAY.match(table.column(others[0])[0]):
        stamps = [f"{day} {time}".strip() for day, time in zip(stamps, table.column(others[0]), strict=True)]
    seconds = dates.seconds(stamps)
    return None if seconds is None else (seconds, f"{table.names[first]} (s)")


def of(table: Table, request: Request, is_fixed: np.ndarray | None = None) -> Content:
    """Read the numbers and choose the signals. `is_fixed` is as in `Sheet`."""
    remarks = list[str]()
    values, marks = _numbers(table, request, remarks)
    if request.parts:
        return Content(values, marks, request.parts, [])
    whole = sheet.Sheet(
        names=table.names,
        units=table.units,
        values=values,
        cells=np.arange(values.size).reshape(values.shape),
        is_fixed=np.zeros(values.shape, bool) if is_fixed is None else is_fixed,
        text={k: np.array(table.labels(k), object) for k in range(len(values)) if k not in marks},
        stamps=table.profile.stamps,
        is_filled=~np.array(table.blank),
        outer_axis=_times(table),
    )
    parts, notes = sheet.read(whole, request)
    span = f"data on lines {table.text.number(table.at[0])} to {table.text.number(table.at[-1])}"
    found = Content(values, marks, parts, [span, *notes, *remarks])
    _refuse_doubt(found, table, request)
    return found
