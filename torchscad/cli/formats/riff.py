"""The chunks of a WAV file, in its RIFF, RIFX, RF64 and Wave64 forms."""

import struct
from dataclasses import dataclass, replace

import numpy as np

_PCM = 1
_FLOAT = 3
_EXTENSIBLE = 0xFFFE
"""The codes of sample formats. With the last, the true code stands later in the `fmt ` chunk."""
_UNKNOWN = 0x7FFF0000
"""From here to 2³¹, and at 2³² - 1, lie the sizes that programs write to a pipe."""


@dataclass(frozen=True)
class Wave:
    head: bytes
    chunks: list[tuple[bytes, bytes]]
    """Names and bodies. Wave64, the *wide* form, has names of 16 bytes and sizes of 8."""
    tail: bytes
    """What follows the last chunk, such as an ID3 tag."""
    is_stream: bool = False
    """Whether it was written to a pipe, and so does not state its length."""

    @property
    def order(self) -> str:
        return ">" if self.head.startswith(b"RIFX") else "<"

    @property
    def valid_bits(self) -> int:
        """How many of a sample's bits are used. The others, at its low end, must be 0."""
        layout = self.chunk(b"fmt ")
        kind, bits = struct.unpack_from(self.order + "H12xH", layout)
        return (kind == _EXTENSIBLE and struct.unpack_from(self.order + "H", layout, 18)[0]) or bits

    def chunk(self, name: bytes) -> bytes:
        return next((body for each, body in self.chunks if each[:4] == name), b"")

    def changed(self, name: bytes, body: bytes) -> "Wave":
        return replace(self, chunks=[(each, body if each[:4] == name else old) for each, old in self.chunks])

    def holding(self, floats: bool, bits: int, frames: int) -> "Wave":
        """With another sample format. The rate and the speakers' places stay."""
        old = self.chunk(b"fmt ")
        kind, channels, rate = struct.unpack_from(self.order + "HHI", old)
        frame_bytes = channels * bits // 8
        common = struct.pack(self.order + "HIIHH", channels, rate, rate * frame_bytes, frame_bytes, bits)
        code = struct.pack(self.order + "H", _FLOAT if floats else _PCM)
        if kind == _EXTENSIBLE:
            valid = struct.pack(self.order + "H", bits)
            layout = old[:2] + common + old[16:18] + valid + old[20:24] + code + old[26:]
        else:  # every format but PCM states the size of its extension, here 0
            layout = code + common + bytes(2 * floats)
        chunks = list(self.changed(b"fmt ", layout).chunks)
        if floats and not self.chunk(b"fact"):  # and it states its length in this chunk
            at = next(index for index, (name, _) in enumerate(chunks) if name[:4] == b"fmt ")
            chunks.insert(at + 1, (b"fact" + chunks[at][0][4:], b""))
        length = struct.pack(self.order + ("Q" if len(self.head) > 12 else "I"), frames)
        return replace(self, chunks=chunks).changed(b"fact", length)

    def with_peaks(self, frames: np.ndarray) -> "Wave":
        """With the PEAK chunk, if it has one, true of these samples, in which full scale is 1."""
        sizes = np.nan_to_num(np.abs(frames)).T
        peaks = b"".join(struct.pack(self.order + "fI", channel.max(), channel.argmax()) for channel in sizes)
        version_and_time = self.chunk(b"PEAK")[:8]
        return self.changed(b"PEAK", version_and_time + peaks)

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
