"""The cells in a worksheet's XML, and which formulas a change makes stale (ECMA-376, part 1, 18.3)."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.sax.saxutils import unescape

from openpyxl.formula import Tokenizer
from openpyxl.formula.tokenizer import TokenizerError
from openpyxl.utils import coordinate_to_tuple, range_boundaries

Place = tuple[int, int]
"""A row and a column, from 1."""

_ROW_OR_CELL = re.compile(rb"<(?:\w+:)?(?:row\b([^>]*)>|c\b([^>]*?)(?:/>|>(.*?)</(?:\w+:)?c>))", re.DOTALL)
_VALUE = re.compile(rb"(<(?:\w+:)?v(?:\s[^>]*)?>)[^<]+(</(?:\w+:)?v>)")
_FORMULA = re.compile(rb"<(?:\w+:)?f\b([^>]*)>([^<]*)")
_ADDRESS = re.compile(r"\$?[A-Z]{1,3}\$?\d+(:\$?[A-Z]{1,3}\$?\d+)?|\$?[A-Z]{1,3}:\$?[A-Z]{1,3}")
_BUILT_IN = re.compile(r"(_xl\w+\.)*[A-Z][A-Z\d.]+\(")
"""The name of a function, unless it is the workbook's own or ends a range."""
_ANYWHERE = ("INDIRECT(", "OFFSET(")
"""These functions may read any cell."""


class Cell(NamedTuple):
    place: Place
    span: tuple[int, int]
    """Of its content in the XML."""
    has_value: bool
    has_formula: bool


class Formula(NamedTuple):
    text: str
    first: Place
    last: Place
    """The corners of the cells that it fills. An array or a shared formula stands only in the first."""
    is_array: bool = False

    def places(self) -> Iterator[Place]:
        rows, columns = (range(first, last + 1) for first, last in zip(self.first, self.last, strict=True))
        return ((row, column) for row in rows for column in columns)


def _attribute(name: bytes, attributes: bytes) -> str | None:
    found = re.search(rb"\s" + name + rb"\s*=\s*[\"']([^\"']*)", attributes)
    return found[1].decode() if found else None


def cells(xml: bytes) -> Iterator[Cell]:
    """A row or a cell that states no address follows the one before it."""
    row = column = 0
    for match in _ROW_OR_CELL.finditer(xml):
        if match[1] is not None:
            row, column = int(_attribute(b"r", match[1]) or row + 1), 0
            continue
        address = _attribute(b"r", match[2])
        column = coordinate_to_tuple(address)[1] if address else column + 1
        if match[3]:
            holds = (pattern.search(match[3]) is not None for pattern in (_VALUE, _FORMULA))
            yield Cell((row, column), match.span(3), *holds)


def formulas(xml: bytes) -> list[Formula]:
    """A sheet without any is not parsed."""
    found = []
    for cell in cells(xml) if _FORMULA.search(xml) else ():
        match = _FORMULA.search(xml, *cell.span)
        if match and (extent := _attribute(b"ref", match[1])):
            left, top, right, bottom = range_boundaries(extent)
            is_array = _attribute(b"t", match[1]) != "shared"
            found.append(Formula(unescape(match[2].decode()), (top, left), (bottom, right), is_array))
        elif match and match[2].strip():
            found.append(Formula(unescape(match[2].decode()), cell.place, cell.place))
    return found


def _columns_read(formula: Formula, sheet: str) -> set[tuple[str, int]] | None:
    """The columns that a formula reads, by sheet and number. `None` is for any, as behind a name."""
    read = set()
    width = formula.last[1] - formula.first[1]  # a shared formula moves along with its cells
    try:
        tokens = Tokenizer(f"={formula.text}").items
    except TokenizerError:
        return None
    for token in tokens:
        other, _, address = token.value.rpartition("!")
        is_range = token.subtype == token.RANGE
        is_call = token.type == token.FUNC and token.subtype == token.OPEN
        if is_call and (token.value in _ANYWHERE or not _BUILT_IN.fullmatch(token.value)):
            return None
        if is_range and (":" in other or not _ADDRESS.fullmatch(address)):
            return None
        if is_range:
            left, _, right, _ = range_boundaries(address)
            name = other.strip("'").replace("''", "'") or sheet
            read |= {(name.casefold(), column) for column in range(left, right + width + 1)}
    return read if formula.text else None


def stale(sheets: dict[str, list[Formula]], sheet: str, columns: set[int]) -> dict[str, set[Place]]:
    """By sheet, the cells whose formulas may depend on these columns of `sheet`, at any remove."""
    changed = {(sheet.casefold(), column) for column in columns}
    waiting = [(name, each, _columns_read(each, name)) for name in sheets for each in sheets[name] if columns]
    found: dict[str, set[Place]] = {name: set() for name in sheets}
    while hit := [entry for entry in waiting if entry[2] is None or entry[2] & changed]:
        waiting = [entry for entry in waiting if entry[2] is not None and not entry[2] & changed]
        for name, formula, _ in hit:
            # An array is calculated as a whole once its first cell has no result.
            found[name].update([formula.first] if formula.is_array else formula.places())
            changed |= {(name.casefold(), column) for column in range(formula.first[1], formula.last[1] + 1)}
    return found


def with_values(xml: bytes, values: dict[Place, float | None]) -> bytes:
    """The XML with new values in these cells. `None` takes a value out, and leaves its formula."""
    pieces, done = list[bytes](), 0
    for place, (start, stop), _, has_formula in cells(xml):
        # A number may have been typed over one cell of a shared formula.
        if place in values and (has_formula or values[place] is not None):
            # The number goes between the tags that `_VALUE` found.
            new = b"" if values[place] is None else rb"\g<1>%r\g<2>" % values[place]
            pieces += xml[done:start], _VALUE.sub(new, xml[start:stop])
            done = stop
    return b"".join([*pieces, xml[done:]])
