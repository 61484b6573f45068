"""Bytes to lines, and back without change."""

import codecs
import re
from dataclasses import dataclass

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_END = re.compile(r"(\r\r\n|\r\n|\n|\r)")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"[^"]*+$')
_MOST_BREAKS_IN_A_CELL = 8


@dataclass
class Text:
    lines: list[str]
    ends: list[str]
    """What follows each line. The last line may have nothing."""
    encoding: str
    mark: bytes

    def number(self, index: int) -> int:
        """A line's number in an editor, where a quoted cell may span several."""
        return index + 1 + sum(len(_END.findall(line)) for line in self.lines[:index] if '"' in line)

    def encode(self, changed: dict[int, str]) -> bytes:
        pairs = enumerate(zip(self.lines, self.ends, strict=True))
        text = "".join(changed.get(index, line) + end for index, (line, end) in pairs)
        return self.mark + text.encode(self.encoding, "surrogateescape")


def _encodings(data: bytes) -> tuple[bytes, list[str]]:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return mark, [encoding]
    start = data[:4096]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros):
            return b"", [encoding]
    return b"", ["utf-8", "cp1252"]


def decode(data: bytes) -> Text:
    mark, encodings = _encodings(data)
    for encoding in encodings:
        try:  # cp1252 comes last, and passes the bytes of any other code page through
            text = data[len(mark) :].decode(encoding, "surrogateescape" if encoding == "cp1252" else "strict")
            break
        except UnicodeDecodeError:
            continue
    else:
        raise ValueError(f"it starts as {encoding} text, but is binary, cut off or damaged")
    body = text.rstrip("\0\x1a")  # some instruments pad the end
    if _CONTROL.search(body):
        raise ValueError("it is binary, not a text table; the extension decides how a file is read")
    pieces = _END.split(body)
    raw, raw_ends = pieces[::2], [*pieces[1::2], text[len(body) :]]
    lines, ends, index = [], [], 0
    while index < len(raw):
        last = index
        if raw[index].count('"') % 2 and _OPEN_QUOTE.search(raw[index]):
            following = range(index + 1, min(index + 1 + _MOST_BREAKS_IN_A_CELL, len(raw)))
            last = next((later for later in following if raw[later].count('"') % 2), index)
        lines.append("".join(pieces[2 * index : 2 * last + 1]))
        ends.append(raw_ends[last])
        index = last + 1
    return Text(lines, ends, encoding, mark)
