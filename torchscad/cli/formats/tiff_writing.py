"""Replacing the pixels in a TIFF's bytes. A page keeps its place, and all tags but those of its storage."""

import io
import re
import struct
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

_STRIPS = ("StripOffsets", "StripByteCounts")
_TILES = ("TileOffsets", "TileByteCounts")
_SAMPLES = ("BitsPerSample", "SampleFormat", "PhotometricInterpretation", "YCbCrSubSampling", "FillOrder")
STORAGE = (*_STRIPS, *_TILES, *_SAMPLES, "Compression", "Predictor", "ImageDescription")
"""The tags that may change with the pixels."""
JPEG = (COMPRESSION.OJPEG, COMPRESSION.JPEG)
_LOSSLESS = ("NONE", "LZW", "ADOBE_DEFLATE", "PACKBITS", "DEFLATE", "LZMA", "ZSTD")
_TYPES = {"B": 2, "H": 3, "I": 4, "Q": 16}
"""TIFF's numbers for the types that `struct` spells so."""

Changes = dict[str, tuple[str, list[int]]]
"""By the name of a tag: its type, as `struct` spells it, and its values."""


def _encoded(page: Any, pixels: np.ndarray, order: Any) -> tuple[list[bytes], Changes]:
    """The pixels in the page's strips or tiles, and the tags that must say so."""
    is_lossless = any(page.compression == COMPRESSION[name] for name in _LOSSLESS)
    compression = page.compression if is_lossless else COMPRESSION.ADOBE_DEFLATE
    is_same = pixels.dtype == page.dtype
    is_packed = is_same and page.bitspersample != 8 * pixels.itemsize
    buffer = io.BytesIO()
    predicts = is_same and page.predictor > 1 and compression == page.compression > 1
    tifffile.imwrite(
        buffer, pixels.reshape(page.shape), byteorder=order, bigtiff=True, photometric="minisblack",
        compression=compression, predictor=page.predictor if predicts else None, tile=page.tile,
        rowsperstrip=page.rowsperstrip, bitspersample=page.bitspersample if is_packed else None,
        planarconfig=page.planarconfig if page.samplesperpixel > 1 else None, volumetric=page.imagedepth > 1,
    )  # fmt: skip
    data = buffer.getvalue()
    new: Any = tifffile.TiffFile(io.BytesIO(data)).pages.first
    is_decoded = page.photometric == PHOTOMETRIC.YCBCR and page.compression in JPEG
    tags = [
        ("BitsPerSample", page.bitspersample, [new.bitspersample] * page.samplesperpixel),
        ("SampleFormat", page.sampleformat, [new.sampleformat] * page.samplesperpixel),
        (
            "PhotometricInterpretation",
            page.photometric,
            [PHOTOMETRIC.RGB if is_decoded else page.photometric],
        ),
        ("Compression", page.compression, [compression]),
        ("Predictor", page.predictor, [new.predictor]),
        ("FillOrder", page.fillorder, [1]),
        ("YCbCrSubSampling", max(page.subsampling or [1]) if is_decoded else 1, [1, 1]),
    ]
    segments = [data[at : at + n] for at, n in zip(new.dataoffsets, new.databytecounts, strict=True)]
    return segments, {name: ("H", now) for name, was, now in tags if was != now[0]}


def _append(out: bytearray, data: bytes) -> int:
    """Add data at an even offset, as TIFF asks, and return that offset."""
    out += bytes(len(out) % 2) + data
    return len(out) - len(data)


def replace(out: bytearray, page: Any, pixels: np.ndarray, layout: Any) -> Changes:
    """Put a page's new pixels where its old ones lay, or at the end if they do not fit."""
    segments, changes = _encoded(page, pixels, layout.byteorder)
    if len(segments) != len(page.dataoffsets):
        raise ValueError("its strips or tiles cannot be written back as they are; use an .npy output")
    starts = []
    reuse = "SampleFormat" not in changes and len(set(page.dataoffsets)) == len(segments)
    for segment, at, room in zip(segments, page.dataoffsets, page.databytecounts, strict=True):
        if fits := reuse and len(segment) <= room:
            out[at : at + room] = segment.ljust(room, b"\0")
        starts.append(at if fits else _append(out, segment))
    if len(out) > 0xFFFF0000 and layout.offsetsize == 4:
        raise ValueError("the result passes TIFF's limit of 4 GB; use an .npy output")
    if "SampleFormat" in changes and page.description:  # OME's metadata names the pixel type
        text = re.sub(r'\bType="u?int\d+"', 'Type="float"', page.description)
        changes["ImageDescription"] = "B", [*text.encode(), 0]
    sizes = [len(segment) for segment in segments]
    where, how_long = _TILES if page.is_tiled else _STRIPS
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
        new_tags = {tifffile.TIFF.TAGS[name]: tag for name, tag in changes.get(page.offset, {}).items()}
        old = {at: struct.unpack_from(order + "H", out, at)[0] for at in places}
        entries = [(code, out[at : at + layout.tagsize]) for at, code in old.items() if code not in new_tags]
        for code, (kind, values) in new_tags.items():
            body = struct.pack(f"{order}{len(values)}{kind}", *values)
            field = body if len(body) <= offset.size else offset.pack(_append(out, body))
            entry = struct.pack(order + "HH", code, _TYPES[kind]) + offset.pack(len(values)) + field
            entries.append((code, bytearray(entry.ljust(layout.tagsize, b"\0"))))
        listed = b"".join(entry for _, entry in sorted(entries, key=lambda pair: pair[0]))
        directory = struct.pack(layout.tagnoformat, len(entries)) + listed + bytes(offset.size)
        offset.pack_into(out, link, _append(out, directory))
        link = len(out) - offset.size
