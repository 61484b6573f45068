"""The chunks of a WAV file, in its RIFF, RIFX, RF64 and Wave64 forms."""

import struct
from dataclasses import dataclass, replace

_UNKNOWN = 0x7FFF0000
"""From here to 2³¹, and at 2³² - 1, lie the sizes that programs write to a pipe."""


@dataclass(frozen=True)
class Wave:
    head: bytes
    chunks: list[tuple[bytes, bytes]]
    tail: bytes
    """What follows the last chunk, such as an ID3 tag."""
    is_stream: bool = False

    @property
    def order(self) -> str:
        return ">" if self.head.startswith(b"RIFX") else "<"

    def chunk(self, name: bytes) -> bytes:
        return next((body for own, body in self.chunks if own[:4] == name), b"")

    def changed(self, name: bytes, body: bytes) -> "Wave":
        return replace(self, chunks=[(own, body if own[:4] == name else old) for own, old in self.chunks])

    def holding(self, floats: bool, bits: int) -> "Wave":
        """With another sample format. The rate and the speakers' places stay."""
        old = self.chunk(b"fmt ")
        tag = 3 if floats else 1
        kind, channels, rate = struct.unpack_from(self.order + "HHI", old)
        common = struct.pack(
            self.order + "HIIHH", channels, rate, rate * channels * bits // 8, channels * bits // 8, bits
        )
        code = struct.pack(self.order + "H", tag)
        valid = struct.pack(self.order + "H", bits)
        extension = old[16:18] + valid + old[20:24] + code + old[26:]
        return self.changed(b"fmt ", old[:2] + common + extension if kind == 0xFFFE else code + common)

    def encode(self) -> bytes:
        is_wide = len(self.head) > 12
        is_rf64 = bool(self.chunk(b"ds64"))
        pieces = []
        number = struct.Struct(self.order + ("Q" if is_wide else "I"))
        for name, body in self.chunks:
            if not is_wide and not is_rf64 and len(body) >= 0xFFFF0000:
                raise ValueError("the result passes WAV's limit of 4 GB; end the output in .npy")
            size = len(body) + 24 if is_wide else 0xFFFFFFFF if is_rf64 and name == b"data" else len(body)
            pieces += [name, number.pack(size), body, bytes(-len(body) % (8 if is_wide else 2))]
        pieces = pieces[:-1] if is_wide and not self.tail else pieces  # libsndfile would read it as samples
        total = len(self.head) + sum(map(len, pieces))
        head = bytearray(self.head)
        if is_rf64:
            pieces[2] = struct.pack("<QQ", total - 8, len(self.chunk(b"data"))) + pieces[2][16:]
        else:
            number.pack_into(head, 16 if is_wide else 4, total if is_wide else total - 8)
        return b"".join([head, *pieces, self.tail])


def parse(data: bytes) -> Wave:
    """libsndfile reads a cut-off file without a word, so every size is checked here."""
    is_wide = data.startswith(b"riff")
    chunks: list = []
    header = struct.Struct("<16sQ" if is_wide else ">4sI" if data.startswith(b"RIFX") else "<4sI")
    at = start = 40 if is_wide else 12
    end = header.unpack_from(data)[1] + (0 if is_wide else 8)
    long_size = None
    if data[12:16] == b"ds64":
        end = struct.unpack_from("<Q", data, 20)[0] + 8
        long_size = struct.unpack_from("<Q", data, 28)[0]
    while at + header.size <= len(data) and (at < end or all(name[:4] != b"data" for name, _ in chunks)):
        name, size = header.unpack_from(data, at)
        at += header.size
        size = size - 24 if is_wide else long_size if name == b"data" and long_size is not None else size
        is_open = _UNKNOWN <= size <= 1 << 31 or size in (2**32 - 1, 2**63 - 25, 2**64 - 1)
        if name[:4] == b"data" and ((is_open and at + size > len(data)) or (size == 0 and end <= at)):
            return Wave(data[:start], [*chunks, (name, data[at:])], b"", True)
        if not 0 <= size <= len(data) - at:
            raise ValueError(
                f"cut off: its {name[:4]!r} chunk promises {size:,} bytes, and has {len(data) - at:,}"
            )
        chunks.append((name, data[at : at + size]))
        at += size + -size % (8 if is_wide else 2)
    if end > max(at, len(data)) and end < _UNKNOWN:
        raise ValueError(f"cut off: its header promises {end:,} bytes, and it has {len(data):,}")
    return Wave(data[:start], chunks, data[at:])
