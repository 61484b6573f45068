"""Excel workbooks, of which one sheet is read as a table.

openpyxl reads them. It does not write them: it would drop the results of formulas, shapes and the styles of
charts. So the new numbers go into the sheet's XML, and every other part is copied.
"""

import re
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import get_column_letter

from ..document import SHORTEST, TABLE_FLAGS, Document, Request, listed, places_of
from ..table import content, structure
from ..table.lines import Text
from .text import check_bytes

_XML_OVER_TEXT = 4
"""A sheet's XML is about this many times as long as the same table in text."""
_CELL = re.compile(rb'(<(?:\w+:)?c\s[^>]*?\br="([A-Z]+\d+)"[^>]*(?<!/)>\s*<(?:\w+:)?v>)[^<]*')
"""A cell that has a value and no formula, up to the end of that value."""
_CALCULATION = re.compile(rb"(<(?:\w+:)?calcPr)((?:(?!fullCalcOnLoad)[^>])*>)")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _as_text(value: Any) -> str:
    return "" if value is None else " ".join(str(value).replace('"', "'").split())


def _rows(sheet: Any) -> list[tuple]:
    sheet.reset_dimensions()  # some programs state them wrongly
    return list(sheet.iter_rows(values_only=True))


def _chosen_sheet(sheets: list[Any], wanted: str | None) -> tuple[Any, list[tuple]]:
    """The one that --sheet names, or else the first that has a signal's worth of numbers; and its rows."""
    names = [sheet.title for sheet in sheets]
    if wanted:
        sheet = sheets[places_of("--sheet", wanted, names)[0]]
        return sheet, _rows(sheet)
    for sheet in sheets:
        rows = _rows(sheet)
        counts = [sum(map(_is_number, row)) for row in rows]
        if sheet.sheet_state == "visible" and max([sum(map(bool, counts)), *counts]) >= SHORTEST:
            return sheet, rows
    raise ValueError(f"none of the sheets {listed(names)} has {SHORTEST} numbers in a row or a column")


def read(path: Path, request: Request) -> Document:
    request.allow("workbooks", *TABLE_FLAGS, "sheet")
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about what saving would drop
        reader = ExcelReader(file, read_only=True, data_only=True)
        check_bytes(sum(member.file_size for member in reader.archive.infolist()) // _XML_OVER_TEXT)
        if any(name.startswith("_xmlsignatures/") for name in reader.valid_files):
            raise ValueError("it is signed, and a signature cannot be kept; save a copy without it")
        reader.read()
        sheet, rows = _chosen_sheet(reader.wb.worksheets, request.sheet)
        sheet_part = next(
            link.target for each, link in reader.parser.find_sheets() if each.name == sheet.title
        )
        xml = reader.archive.read(sheet_part)
    width = max(map(len, rows), default=0)
    first_column = next(
        (k for k in range(width) if any(row[k : k + 1] not in ((), (None,)) for row in rows)), 0
    )
    padded = [(*row, *[None] * (width - len(row)))[first_column:] for row in rows]
    lines = ["\t".join(map(_as_text, row)) for row in padded]
    as_text = replace(request, separator="tab", decimal=".")
    table = structure.find(Text(lines, ["\n"] * len(lines), "utf-8", ""), as_text)

    def address(k: int, row: int) -> bytes:
        return f"{get_column_letter(first_column + k + 1)}{table.at[row] + 1}".encode()

    plain = {match[2] for match in _CELL.finditer(xml)}
    is_fixed = np.zeros((len(table.names), len(table.rows)), bool)
    for k, row in np.ndindex(is_fixed.shape):
        value = padded[table.at[row]][k]
        is_fixed[k, row] = value is not None and not (_is_number(value) and address(k, row) in plain)
    found = content.of(table, as_text, is_fixed)
    others = [name for name in reader.wb.sheetnames if name != sheet.title]
    notes = [f"sheet {listed([sheet.title])}" + f"; --sheet takes one of {listed(others)}" * bool(others)]
    notes += found.notes

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        changes = found.changes(results)
        numbers = {address(k, row): repr(value).encode() for k in changes for row, value in changes[k]}
        new_xml = _CELL.sub(lambda cell: cell[1] + numbers[cell[2]] if cell[2] in numbers else cell[0], xml)
        with zipfile.ZipFile(path) as source, zipfile.ZipFile(file, "w") as target:
            has_formulas = any(
                _FORMULA.search(source.read(name)) for name in source.namelist() if "sheets/" in name
            )
            for member in source.infolist():
                data = new_xml if member.filename == sheet_part else source.read(member)
                if has_formulas and member.filename.endswith("workbook.xml"):
                    data = _CALCULATION.sub(rb'\1 fullCalcOnLoad="1"\2', data)
                    notes.append(
                        "formulas hold their old results until a spreadsheet program calculates them"
                    )
                target.writestr(member, data)

    return Document(found.signals(), write, notes, found.rest(), {"parts": found.parts, "sheet": sheet.title})
