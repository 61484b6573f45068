"""Bytes to lines, and back without change."""

import codecs
import contextlib
import re
from dataclasses import dataclass

import chardet

_GUESSED = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1251", "cp932"]
"""A header has too few letters to tell more code pages apart."""
_PADDING = "\0\x1a"
"""Some instruments fill the end of a file with these."""
_MARK = "\ufeff"
_BINARY = "it is binary, not a text table; check its extension, or if it is text, give --encoding"
_END = re.compile(r"(\r\r\n|\r\n|\n|\r)")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"[^"]*+$')
_MOST_BREAKS_IN_A_CELL = 8


@dataclass
class Text:
    """The lines of a file, and all that it takes to write the same bytes again."""

    lines: list[str]
    ends: list[str]
    """What follows each line. The last line may have nothing."""
    encoding: str
    byte_order_mark: str

    def number(self, index: int) -> int:
        """A line's number in an editor, where a quoted cell may span several."""
        return index + 1 + sum(len(_END.findall(line)) for line in self.lines[:index] if '"' in line)

    def encode(self, changed: dict[int, str]) -> bytes:
        pairs = enumerate(zip(self.lines, self.ends, strict=True))
        text = "".join(changed.get(index, line) + end for index, (line, end) in pairs)
        return (self.byte_order_mark + text).encode(self.encoding, "surrogateescape")


def _as_text(data: bytes, given_encoding: str | None) -> tuple[str, str]:
    """The text with any byte-order mark, and the encoding that turns it into the same bytes again."""
    found = given_encoding or chardet.detect(data.rstrip(b"\x1a"), include_encodings=_GUESSED)["encoding"]
    if found is None:
        raise ValueError(_BINARY)
    encoding = codecs.lookup(found).name.removesuffix("-sig")
    if encoding in ("utf-16", "utf-32"):  # by these names, Python would write its own byte order
        encoding += "-be" if data.startswith(_MARK.encode(f"{encoding}-be")) else "-le"
    with contextlib.suppress(UnicodeError):
        text = data.decode(encoding, "surrogateescape")
        if text.encode(encoding, "surrogateescape") == data:
            return text, encoding
    raise ValueError(
        f"it is not whole {encoding} text; it may be binary or cut off, or need another --encoding"
    )


def decode(data: bytes, given_encoding: str | None = None) -> Text:
    marked, encoding = _as_text(data, given_encoding)
    text = marked.removeprefix(_MARK)
    byte_order_mark = marked[: len(marked) - len(text)]
    body = text.rstrip(_PADDING)
    if _CONTROL.search(body):
        raise ValueError(_BINARY)
    pieces = _END.split(body)
    raw = pieces[::2]
    raw_ends = [*pieces[1::2], text[len(body) :]]
    lines, ends, index = [], [], 0
    while index < len(raw):
        last = index
        # A quoted cell may hold line breaks. Its lines are joined up to the closing quote.
        if raw[index].count('"') % 2 and _OPEN_QUOTE.search(raw[index]):
            following = range(index + 1, min(index + 1 + _MOST_BREAKS_IN_A_CELL, len(raw)))
            last = next((later for later in following if raw[later].count('"') % 2), index)
        lines.append("".join(pieces[2 * index : 2 * last + 1]))
        ends.append(raw_ends[last])
        index = last + 1
    return Text(lines, ends, encoding, byte_order_mark)
