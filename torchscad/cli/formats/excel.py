"""Excel workbooks, of which one sheet is read as a table.

openpyxl reads them. It does not write them: it would drop the results of formulas, shapes and the styles of
charts. So the new numbers go into the sheet's XML, and every other file in the zip is copied.
"""

import re
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from openpyxl.reader.excel import ExcelReader

from ..document import SHORTEST, TABLE_FLAGS, Document, Request, listed, places_of
from ..table import content, structure
from ..table.lines import Text
from . import sheet_xml
from .text import check_bytes

_XML_OVER_TEXT = 4
"""A sheet's XML is about this many times as long as the same table in text."""
_CALCULATION = re.compile(rb"(<(?:\w+:)?calcPr)((?:(?!fullCalcOnLoad)[^>])*>)")
"""A workbook's settings for formulas, unless they already say to work all out on opening."""
_STRICT = b"purl.oclc.org/ooxml/"
"""In the XML of a variant of the format that openpyxl cannot read."""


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


def _check_package(archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that is too large, or that could not be written back."""
    check_bytes(sum(member.file_size for member in archive.infolist()) // _XML_OVER_TEXT)
    names = archive.namelist()
    if any(name.startswith("_xmlsignatures/") for name in names):
        raise ValueError("it is signed, and a signature cannot be kept; save a copy without it")
    if any(_STRICT in archive.read(name) for name in names if name.endswith("workbook.xml")):
        raise ValueError("it is a Strict Open XML workbook; save it as an ordinary Excel workbook, or as CSV")


def read(path: Path, request: Request) -> Document:
    request.allow("workbooks", *TABLE_FLAGS, "sheet")
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about what saving would drop
        reader = ExcelReader(file, read_only=True, data_only=True)
        _check_package(reader.archive)
        reader.read()
        sheet, rows = _chosen_sheet(reader.wb.worksheets, request.sheet)
        members = {each.name: link.target for each, link in reader.parser.find_sheets()}
        xml = reader.archive.read(members[sheet.title])
    others = [name for name in reader.wb.sheetnames if name != sheet.title]
    which = f"sheet {listed([sheet.title])}"
    if others:
        which += f"; --sheet takes one of {listed(others)}"
    try:
        document = _as_document(path, request, sheet.title, rows, xml, members)
    except ValueError as error:
        if others:
            error.args = (f"{error} (in {which})",)
        raise
    document.notes.insert(0, which)
    return document


def _as_document(
    path: Path, request: Request, title: str, rows: list[tuple], xml: bytes, members: dict[str, str]
) -> Document:
    """Turn a sheet into tab-separated text, find its table, and say how to write that back.

    `xml` is that of the chosen sheet, and `members` has the name in the archive of each sheet's.
    """
    cells = list(sheet_xml.cells(xml))
    computed = {place for each in sheet_xml.formulas(xml) if each.is_array for place in each.places()}
    computed |= {cell.place for cell in cells if cell.has_formula}
    typed_in = {cell.place for cell in cells if cell.has_value} - computed
    values = {
        (row, column): value
        for row, line in enumerate(rows, 1)
        for column, value in enumerate(line, 1)
        if value is not None
    }
    values = dict.fromkeys(computed, "-") | values  # a formula with no result still holds its place
    used = [column for _, column in values] or [1]
    columns = range(min(used), max(used) + 1)
    lines = ["\t".join(_as_text(values.get((row, k))) for k in columns) for row in range(1, len(rows) + 1)]
    as_text = replace(request, separator="tab", decimal=".")
    table = structure.find(Text(lines, ["\n"] * len(lines), "utf-8", ""), as_text)

    def place_of(k: int, row: int) -> sheet_xml.Place:
        return table.at[row] + 1, columns[k]

    # Formulas, dates and text must stay as they are.
    is_fixed = np.zeros((len(table.names), len(table.rows)), bool)
    for k, row in np.ndindex(is_fixed.shape):
        place = place_of(k, row)
        is_fixed[k, row] = place in values and not (_is_number(values[place]) and place in typed_in)
    found = content.of(table, as_text, is_fixed)

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        changes = found.changes(results)
        numbers = {place_of(k, row): value for k in changes for row, value in changes[k]}
        with zipfile.ZipFile(path) as source, zipfile.ZipFile(file, "w") as target:
            formulas = {name: sheet_xml.formulas(source.read(member)) for name, member in members.items()}
            # The stored result of a formula that reads a changed column is out of date.
            stale = sheet_xml.stale(formulas, title, {columns[k] for k in changes})
            new_values = {members[name]: dict.fromkeys(places) for name, places in stale.items()}
            new_values[members[title]] |= numbers
            for member in source.infolist():
                data = source.read(member)
                if new_values.get(member.filename):
                    data = sheet_xml.with_values(data, new_values[member.filename])
                if any(formulas.values()) and member.filename.endswith("workbook.xml"):
                    data = _CALCULATION.sub(rb'\1 fullCalcOnLoad="1"\2', data)
                target.writestr(member, data)
        if count := sum(map(len, stale.values())):
            note = f"{count:,} formulas have no result until a spreadsheet program opens the file"
            found.notes.append(note)

    # The output is read back with the choices that were made here.
    settled = {"parts": found.parts, "sheet": title}
    return Document(found.signals(), write, found.notes, found.rest(without=is_fixed), settled)
