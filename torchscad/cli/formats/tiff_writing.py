"""Replacing the pixels in a TIFF's bytes. A page keeps its place, and all tags but those of its storage."""

import io
import re
import struct
from typing import Any

import numpy as np
import tifffile

BITS, COMPRESSION, PHOTOMETRIC, FILL_ORDER, DESCRIPTION, PREDICTOR, FORMAT = 258, 259, 262, 266, 270, 317, 339
STRIPS, TILES, SUBSAMPLING = (273, 279), (324, 325), 530
STORAGE = (
    BITS,
    COMPRESSION,
    PHOTOMETRIC,
    FILL_ORDER,
    DESCRIPTION,
    PREDICTOR,
    FORMAT,
    SUBSAMPLING,
    *STRIPS,
    *TILES,
)
JPEG, RGB, YCBCR = (6, 7), 2, 6
_LOSSLESS, _DEFLATE = (1, 5, 8, 32773, 32946, 34925, 50000), 8
_TYPES = {"B": 2, "H": 3, "I": 4, "Q": 16}

Changes = dict[int, tuple[str, list[int]]]
"""By tag: its type, as `struct` spells it, and its values."""


def _encoded(page: Any, pixels: np.ndarray, order: Any) -> tuple[list[bytes], Changes]:
    """The pixels in the page's strips or tiles, and the tags that must say so."""
    compression = page.compression if page.compression in _LOSSLESS else _DEFLATE
    is_same = pixels.dtype == page.dtype
    buffer = io.BytesIO()
    predicts = is_same and page.predictor > 1 and compression == page.compression > 1
    tifffile.imwrite(
        buffer, pixels.reshape(page.shape), byteorder=order, bigtiff=True, photometric="minisblack",
        compression=compression, predictor=page.predictor if predicts else None, tile=page.tile,
        rowsperstrip=page.rowsperstrip, bitspersample=page.bitspersample if is_same else None,
        planarconfig=page.planarconfig if page.samplesperpixel > 1 else None, volumetric=page.imagedepth > 1,
    )  # fmt: skip
    data = buffer.getvalue()
    new: Any = tifffile.TiffFile(io.BytesIO(data)).pages.first
    is_decoded = page.photometric == YCBCR and page.compression in JPEG
    tags = [
        (BITS, page.bitspersample, [new.bitspersample] * page.samplesperpixel),
        (FORMAT, page.sampleformat, [new.sampleformat] * page.samplesperpixel),
        (PHOTOMETRIC, page.photometric, [RGB if is_decoded else page.photometric]),
        (COMPRESSION, page.compression, [compression]),
        (PREDICTOR, page.predictor, [new.predictor]),
        (FILL_ORDER, page.fillorder, [1]),
        (SUBSAMPLING, max(page.subsampling or [1]) if is_decoded else 1, [1, 1]),
    ]
    segments = [data[at : at + n] for at, n in zip(new.dataoffsets, new.databytecounts, strict=True)]
    return segments, {code: ("H", now) for code, was, now in tags if was != now[0]}


def _append(out: bytearray, data: bytes) -> int:
    out += bytes(len(out) % 2) + data
    return len(out) - len(data)


def replace(out: bytearray, page: Any, pixels: np.ndarray, layout: Any) -> Changes:
    """Put a page's new pixels where its old ones lay, or at the end if they do not fit."""
    segments, changes = _encoded(page, pixels, layout.byteorder)
    if len(segments) != len(page.dataoffsets):
        raise ValueError("its strips or tiles cannot be written back as they are; use an .npy output")
    starts = []
    reuse = FORMAT not in changes and len(set(page.dataoffsets)) == len(segments)
    for segment, at, room in zip(segments, page.dataoffsets, page.databytecounts, strict=True):
        if fits := reuse and len(segment) <= room:
            out[at : at + room] = segment.ljust(room, b"\0")
        starts.append(at if fits else _append(out, segment))
    if len(out) > 0xFFFF0000 and layout.offsetsize == 4:
        raise ValueError("the result passes TIFF's limit of 4 GB; use an .npy output")
    if FORMAT in changes and page.description:  # OME's metadata names the pixel type
        text = re.sub(r'\bType="u?int\d+"', 'Type="float"', page.description)
        changes[DESCRIPTION] = "B", [*text.encode(), 0]
    sizes = [len(segment) for segment in segments]
    (where, how_long) = TILES if page.is_tiled else STRIPS
    if (tuple(starts), tuple(sizes)) != (page.dataoffsets, page.databytecounts):
        changes |= {where: (layout.offsetformat[-1], starts), how_long: (layout.offsetformat[-1], sizes)}
    return changes


def relink(out: bytearray, pages: list[Any], changes: dict[int, Changes], layout: Any) -> None:
    """Give the pages new directories at the end of the file: their old entries, but for the changes."""
    order = layout.byteorder
    offset = struct.Struct(layout.offsetformat)
    link = offset.size  # where the header points to the first directory
    for page in pages:
        count = struct.unpack_from(layout.tagnoformat, out, page.offset)[0]
        first = page.offset + layout.tagnosize
        places = range(first, first + count * layout.tagsize, layout.tagsize)
        new_tags = changes.get(page.offset, {})
        entries = [
            (struct.unpack_from(order + "H", out, at)[0], out[at : at + layout.tagsize]) for at in places
        ]
        entries = [(code, entry) for code, entry in entries if code not in new_tags]
        for code, (kind, values) in new_tags.items():
            body = struct.pack(f"{order}{len(values)}{kind}", *values)
            field = body if len(body) <= offset.size else offset.pack(_append(out, body))
            entry = struct.pack(order + "HH", code, _TYPES[kind]) + offset.pack(len(values)) + field
            entries.insert(0, (code, bytearray(entry.ljust(layout.tagsize, b"\0"))))
        listed = b"".join(entry for _, entry in sorted(entries, key=lambda pair: pair[0]))
        directory = struct.pack(layout.tagnoformat, len(entries)) + listed + bytes(offset.size)
        offset.pack_into(out, link, _append(out, directory))
        link = len(out) - offset.size
