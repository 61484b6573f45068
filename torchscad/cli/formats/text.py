"""Delimited text. Only the denoised cells change: every other byte is written back as it was."""

import contextlib
import re
import shlex
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ..document import SHORTEST, Document, Request, Signals, memory, places_of
from ..roles import is_cyclic, is_wrapped, left_alone, why_not_a_signal
from ..table import cells, lines, series, structure
from ..table.structure import Table

MOST_BYTES = 1 << 30
_GROWTH = 160
"""A table takes up to this many times its size in memory."""
_PLAIN = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?")
_OVERLOAD = 9e37
"""Instruments write 9.9e37 for an overload, and other programs the largest float32."""


class _Column(NamedTuple):
    cells: list[str]
    mark: str
    values: np.ndarray


def read(path: Path, request: Request) -> Document:
    request.allow("text", "column", "separator", "decimal", "lines", "missing", "group", "encoding")
    if (size := path.stat().st_size) > (most := min(MOST_BYTES, memory() // _GROWTH)):
        raise ValueError(
            f"too large: {size:,} bytes, and the limit for text here is {most:,}; split the file"
        )
    return parse(path.read_bytes(), request)


def _numbers(table: Table, request: Request, chosen: list[int], notes: list[str]) -> dict[int, _Column]:
    """The columns of numbers. With --column, one that was not chosen may fail to be one."""
    written = {k: table.column(k) for k in table.numeric}
    columns = {}
    overloads = 0
    marks = cells.decimal_marks(written, table, request)
    for k, column in written.items():
        with contextlib.suppress(ValueError) if chosen and k not in chosen else contextlib.nullcontext():
            own = cells.numbers(column, marks[k], k, table)
            is_overload = (abs(own) >= _OVERLOAD) & (abs(own) < 1e39)
            overloads += int(is_overload.sum())
            values = np.where(is_overload | np.isin(own, _no_data(request)), np.nan, own)
            columns[k] = _Column(column, marks[k], values)
    if overloads:
        notes.append(f"took {overloads:,} overload marks, such as 9.9e37, for missing values")
    return columns


def _no_data(request: Request) -> list[float]:
    return [float(word.replace(",", ".")) for word in request.missing if _PLAIN.fullmatch(word)]


def _series(table: Table, group: int | None, notes: list[str]) -> dict[str, np.ndarray]:
    """The rows of each series, by what its columns' names get added."""
    if group is None:
        return {"": np.arange(len(table.rows))}
    every = series.rows_by_label(table.labels(group))
    name = table.names[group]
    found = {f" ({name} {label})": rows for label, rows in every.items() if len(rows) >= SHORTEST}
    if not found:
        raise ValueError(
            f"--group {name!r} has no value with {SHORTEST} rows; name the column of the sensors"
        )
    if left := table.blank.count(False) - sum(map(len, found.values())):
        notes.append(f"left alone: {left:,} rows whose {name[:60]!r} is empty or has under {SHORTEST} rows")
    return found


def _refuse_mixed(table: Table, roles: dict[int, str | None], signals: list[int], stack: np.ndarray) -> None:
    for k, name in enumerate(table.names):
        if k in signals or roles[k] not in ("codes", "flag", "text") or k in table.stamps or is_cyclic(name):
            continue
        if (mixed := series.first_mixed(table.column(k), stack)) is not None:
            raise ValueError(
                f"{table.names[signals[mixed]][:60]!r} jumps mostly where {name[:60]!r} changes, so the rows "
                f"seem to mix series; give --group {shlex.quote(name)}, or --group '' if they are one series"
            )


def _axis(table: Table, axes: dict[int, np.ndarray], rows: np.ndarray) -> tuple[np.ndarray, str] | None:
    """The first that only rises or only falls."""
    for k, values in axes.items():
        own = values[rows]
        if len(set(np.sign(np.diff(own[np.isfinite(own)]))) - {0}) == 1:
            return own, f"{table.names[k]} {table.units[k]}"
    return None


def parse(data: bytes, request: Request) -> Document:
    text = lines.decode(data, request.encoding)
    if any("++(" in line for line in text.lines if line.startswith("##")):
        raise ValueError(
            "it is JCAMP-DX with several values of one spectrum on a line; export it as two columns"
        )
    table = structure.find(text, request)
    if (count := table.blank.count(False)) < SHORTEST:
        raise ValueError(
            f"the table has {count} rows, and needs {SHORTEST}; signals must run down the columns"
        )
    chosen = request.chosen(table.names, table.units)
    group = places_of("--group", request.group, table.names)[0] if request.group else None
    for k in chosen:
        if k not in table.numeric or k == group:
            fault = "is the --group" if k == group else "does not hold numbers"
            raise ValueError(f"--column {table.names[k]!r} {fault}; choose another")
    span = f"lines {text.number(table.at[0])} to {text.number(table.at[-1])}"
    remarks = list[str]()
    columns = _numbers(table, request, chosen, remarks)
    groups = _series(table, group, remarks)

    roles: dict[int, str | None] = dict.fromkeys(range(len(table.names)), "text")
    others = [k for k in columns if k != group]
    skipped = set(request.skipped)
    for k in others:
        leading = k == others[0] and len(others) > 1 and not any(stamp < k for stamp in table.stamps)
        name = f"{table.names[k]} {table.units[k]}"
        own = {
            label: why_not_a_signal(name, columns[k].values[rows], leading) for label, rows in groups.items()
        }
        roles[k] = series.role_of_all(list(own.values()))
        if not chosen and roles[k] is None:  # one sensor may be a switch
            skipped |= {(label, k) for label, reason in own.items() if reason}
            remarks += left_alone([(table.names[k] + label, reason) for label, reason in own.items()])
    reasons = {k: None if k in chosen else "not chosen" for k in roles} if chosen else roles
    reasons = reasons if group is None else reasons | {group: "group"}
    notes = left_alone([(table.names[k], reason) for k, reason in reasons.items()])
    signals = [k for k, reason in reasons.items() if reason is None]
    if not signals:
        raise ValueError(f"no column looks like a signal; {''.join(notes)}; choose one with --column")
    stack = np.stack([columns[k].values for k in signals])
    if request.group is None:
        _refuse_mixed(table, roles, signals, stack)
    if not chosen and group is None and is_wrapped(stack):
        raise ValueError(
            f"{span} seem to hold one series with {len(stack)} values on a line; save it as one column, "
            "or if these are separate signals, name them with --column"
        )
    axes = {k: columns[k].values for k in roles if roles[k] == "axis"}
    if axes or table.stamps:  # beside a time, an empty row is only a spacer; without one, a missing sample
        is_filled = ~np.array(table.blank)
        groups = {label: rows[is_filled[rows]] for label, rows in groups.items()}
    if not text.ends[table.at[-1]]:
        notes.append("the last row has no line end, so it may have been cut off")
    taken = {label: [k for k in signals if (label, k) not in skipped] for label in groups}
    parts = [(label, rows, taken[label]) for label, rows in groups.items() if taken[label]]

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        rows = [list(row) for row in table.rows]
        joiner = table.dialect.joiner
        spell = {
            k: cells.speller(columns[k].cells, columns[k].mark, joiner, _no_data(request)) for k in signals
        }
        for (_, places, own), result in zip(parts, results, strict=True):
            for k, values in zip(own, result, strict=True):
                written, _, before = columns[k]
                for row, value in zip(places.tolist(), values.tolist(), strict=True):
                    if np.isfinite(value) and value != before[row]:
                        rows[row][k] = spell[k](rows[row][k], written[row], before[row], value)
        file.write(text.encode(dict(zip(table.at, map(joiner.join, rows), strict=True))))

    found = [
        Signals(
            [table.names[k] + label for k in own],
            np.stack([columns[k].values[rows] for k in own]),
            axis=_axis(table, axes, rows),
            units=[table.units[k] for k in own],
        )
        for label, rows, own in parts
    ]
    settled = {
        "column": [f"#{k + 1}" for k in signals],
        "group": "" if group is None else f"#{group + 1}",
        "encoding": text.encoding,
        "skipped": frozenset(skipped),
    }
    rest = [table.column(k) for k in table.numeric if k not in signals]
    return Document(found, write, [f"data on {span}", *notes, *remarks], rest, settled)
