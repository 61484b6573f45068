"""Delimited text. Only the denoised cells change: every other byte is written back as it was."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..document import TABLE_FLAGS, Document, Request, memory
from ..table import cells, content, lines, structure

MOST_BYTES = 1 << 30
_GROWTH = 160
"""A table takes up to this many times its size in memory."""


def check_bytes(size: int) -> None:
    """Refuse a table that would not fit the memory."""
    if size > (most := min(MOST_BYTES, memory() // _GROWTH)):
        raise ValueError(
            f"too large: {size:,} bytes, and the limit for a table here is {most:,}; split the file"
        )


def read(path: Path, request: Request) -> Document:
    request.allow("text", *TABLE_FLAGS, "separator", "decimal", "encoding")
    check_bytes(path.stat().st_size)
    return parse(path.read_bytes(), request)


def parse(data: bytes, request: Request) -> Document:
    text = lines.decode(data, request.encoding)
    if any("++(" in line for line in text.lines if line.startswith("##")):
        raise ValueError(
            "it is JCAMP-DX with several values of one spectrum on a line; export it as two columns"
        )
    table = structure.find(text, request)
    found = content.of(table, request)
    if not text.ends[table.at[-1]]:
        found.notes.append("the last row has no line end, so it may have been cut off")

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        rows = [list(row) for row in table.rows]
        joiner = table.profile.dialect.joiner
        changes = found.changes(results)
        written = {k: table.column(k) for k in changes}
        no_data = content.no_data(table, request)
        # A signal along a row has one style, since the few cells of one column may not show all the digits.
        styled_alike = [list(changes)] if changes and found.runs_along_rows else [[k] for k in changes]
        for columns in styled_alike:
            every_cell = [cell for k in columns for cell in written[k]]
            is_open = all(found.marks[k].is_open for k in columns)
            style = ".3f" if is_open else cells.style_of(every_cell, found.marks[columns[0]].sign)
            for k in columns:
                spell = cells.speller(style, found.marks[k].sign, joiner, no_data)
                for row, value in changes[k]:
                    rows[row] += [""] * (k + 1 - len(rows[row]))  # --fill may go beyond a short row's end
                    rows[row][k] = spell(rows[row][k], written[k][row], found.values[k, row], value)
        file.write(text.encode(dict(zip(table.at, map(joiner.join, rows), strict=True))))

    settled = {"encoding": text.encoding, "parts": found.parts}
    return Document(found.signals(), write, found.notes, found.rest(), settled)
