"""Delimited text. Only the denoised cells change: every other byte is written back as it was."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..document import SHORTEST, Document, Request, Signals
from ..roles import left_alone, why_not_a_signal
from ..table import cells, lines, structure

MOST_BYTES = 1 << 30


def read(path: Path, request: Request) -> Document:
    request.allow("text", "column", "separator", "decimal", "lines", "missing")
    if (size := path.stat().st_size) > MOST_BYTES:
        raise ValueError(
            f"too large: {size:,} bytes, and the limit for text is {MOST_BYTES:,}; split the file"
        )
    return parse(path.read_bytes(), request)


def parse(data: bytes, request: Request) -> Document:
    text = lines.decode(data)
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
    texts = {k: columns[k] for k in chosen} or columns
    values = {k: cells.numbers(column, marks[k], k, table) for k, column in texts.items()}

    reasons: dict[int, str | None] = dict.fromkeys(
        range(len(table.names)), "not chosen" if chosen else "text"
    )
    for k, column in values.items():
        leading = k == table.numeric[0] and len(values) > 1 and not any(s < k for s in table.stamps)
        reasons[k] = (
            None if chosen else why_not_a_signal(f"{table.names[k]} {table.units[k]}", column, leading)
        )
    notes = left_alone([(table.names[k], reason) for k, reason in reasons.items()])
    signals = [k for k, reason in reasons.items() if reason is None]
    if not signals:
        raise ValueError(f"no column looks like a signal; {''.join(notes)}; choose one with --column")
    stack = np.stack([values[k] for k in signals])
    # Beside a time column, an empty row is only a spacer. Without one, it is a missing sample.
    keep = (
        np.ones(len(table.rows), bool)
        if len(values) == len(table.names) == len(signals)
        else ~np.array(table.blank)
    )
    notes.insert(0, f"data on lines {text.number(table.at[0])} to {text.number(table.at[-1])}")

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        rows = [list(row) for row in table.rows]
        for k, result in zip(signals, results[0], strict=True):
            spell = cells.speller(texts[k], marks[k], table.dialect.joiner)
            for index, value in zip(np.flatnonzero(keep).tolist(), result.tolist(), strict=True):
                if np.isfinite(value):
                    rows[index][k] = spell(rows[index][k], texts[k][index], value)
        file.write(text.encode(dict(zip(table.at, map(table.dialect.joiner.join, rows), strict=True))))

    return Document([Signals([table.names[k] for k in signals], stack[:, keep])], write, notes)
