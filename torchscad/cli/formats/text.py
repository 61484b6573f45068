"""Delimited text. Only the denoised cells change: every other byte is written back as it was."""

import contextlib
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..document import SHORTEST, Document, Request, Signals, memory
from ..roles import is_wrapped, left_alone, why_not_a_signal
from ..table import cells, lines, structure

MOST_BYTES = 1 << 30
_GROWTH = 160
"""A table takes up to this many times its size in memory."""
_PLAIN = re.compile(r"[-+]?\d*[.,]?\d+([eE][-+]?\d+)?")
_OVERLOAD = 9e37
"""Instruments write 9.9e37 for an overload, and other programs the largest float32."""


def read(path: Path, request: Request) -> Document:
    request.allow("text", "column", "separator", "decimal", "lines", "missing")
    if (size := path.stat().st_size) > (most := min(MOST_BYTES, memory() // _GROWTH)):
        raise ValueError(
            f"too large: {size:,} bytes, and the limit for text here is {most:,}; split the file"
        )
    return parse(path.read_bytes(), request)


def parse(data: bytes, request: Request) -> Document:
    text = lines.decode(data)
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
    for k in chosen:
        if k not in table.numeric:
            raise ValueError(f"--column {table.names[k]!r} does not hold numbers; choose another")
    columns = {k: table.column(k) for k in table.numeric}
    marks = cells.decimal_marks(columns, table, request)
    marked = [float(word.replace(",", ".")) for word in request.missing if _PLAIN.fullmatch(word)]
    values, overloads = {}, 0
    for k, column in columns.items():
        with contextlib.suppress(ValueError) if chosen and k not in chosen else contextlib.nullcontext():
            own = cells.numbers(column, marks[k], k, table)
            is_overload = (abs(own) >= _OVERLOAD) & (abs(own) < 1e39)
            overloads += int(is_overload.sum())
            values[k] = np.where(is_overload | np.isin(own, marked), np.nan, own)

    roles: dict[int, str | None] = dict.fromkeys(range(len(table.names)), "text")
    for k, own in values.items():
        leading = k == table.numeric[0] and len(values) > 1 and not any(s < k for s in table.stamps)
        roles[k] = why_not_a_signal(f"{table.names[k]} {table.units[k]}", own, leading)
    reasons = {k: None if k in chosen else "not chosen" for k in roles} if chosen else roles
    notes = left_alone([(table.names[k], reason) for k, reason in reasons.items()])
    signals, axes = (
        [k for k, reason in reasons.items() if reason is None],
        [k for k in roles if roles[k] == "axis"],
    )
    if not signals:
        raise ValueError(f"no column looks like a signal; {''.join(notes)}; choose one with --column")
    stack, span = (
        np.stack([values[k] for k in signals]),
        f"lines {text.number(table.at[0])} to {text.number(table.at[-1])}",
    )
    if not chosen and is_wrapped(stack):
        raise ValueError(
            f"{span} seem to hold one series with {len(stack)} values on a line; save it as one column, "
            "or if these are separate signals, name them with --column"
        )
    # Beside a time column, an empty row is only a spacer. Without one, it is a missing sample.
    keep = ~np.array(table.blank) if axes or table.stamps else np.ones(len(table.rows), bool)
    notes.insert(0, f"data on {span}")
    if not text.ends[table.at[-1]]:
        notes.append("the last row has no line end, so it may have been cut off")
    if overloads:
        notes.append(f"took {overloads:,} overload marks, such as 9.9e37, for missing values")

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        rows = [list(row) for row in table.rows]
        for k, result in zip(signals, results[0], strict=True):
            spell = cells.speller(columns[k], marks[k], table.dialect.joiner)
            for index, value in zip(np.flatnonzero(keep).tolist(), result.tolist(), strict=True):
                if np.isfinite(value) and value != values[k][index]:
                    rows[index][k] = spell(rows[index][k], columns[k][index], value)
        file.write(text.encode(dict(zip(table.at, map(table.dialect.joiner.join, rows), strict=True))))

    along = [
        k
        for k in axes
        if len(set(np.sign(np.diff(values[k][keep][np.isfinite(values[k][keep])]))) - {0}) == 1
    ]
    axis = (values[along[0]][keep], f"{table.names[along[0]]} {table.units[along[0]]}") if along else None
    found = Signals(
        [table.names[k] for k in signals], stack[:, keep], axis=axis, units=[table.units[k] for k in signals]
    )
    rest = [column for k, column in columns.items() if k not in signals]
    return Document([found], write, notes, rest, [f"#{k + 1}" for k in signals])
