"""TIFF. The file is copied and only its pixels are replaced, so every page keeps its place and its tags."""

import io
import logging
import logging.handlers
import re
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from ..._api import checks
from ..document import SHORTEST, Document, Request, check_size
from .images import Picture

_LOSSLESS = (1, 5, 8, 32773, 32946, 34925, 50000)
_RGB, _PALETTE, _YCBCR, _LAB = 2, 3, 6, 8
_STORAGE = (258, 259, 262, 266, 270, 273, 279, 317, 324, 325, 339)
"""The tags that may change with the way in which the pixels are stored."""
_NO_DATA = 42113


def _segments(
    page: Any, pixels: np.ndarray, order: str
) -> tuple[list[bytes], dict[int, tuple[int, list[int]]]]:
    """The pixels in the page's strips or tiles; and the tags that must say so, each as its type and values."""
    is_same, buffer = (
        pixels.dtype.itemsize == page.dtype.itemsize and pixels.dtype.kind == page.dtype.kind,
        io.BytesIO(),
    )
    compression = page.compression if page.compression in _LOSSLESS else 8
    tifffile.imwrite(
        buffer, pixels.reshape(page.shape), byteorder=order, bigtiff=True, compression=compression, photometric="minisblack",
        planarconfig=page.planarconfig if page.samplesperpixel > 1 else None, volumetric=page.imagedepth > 1,
        tile=page.tile, rowsperstrip=page.rowsperstrip, bitspersample=page.bitspersample if is_same else None,
        predictor=page.predictor if is_same and page.predictor > 1 and compression == page.compression > 1 else None,
    )  # fmt: skip
    buffer.seek(0)
    new = tifffile.TiffFile(buffer).pages.first
    segments = [
        bytes(buffer.getbuffer()[at : at + n])
        for at, n in zip(new.dataoffsets, new.databytecounts, strict=True)
    ]
    photometric = _RGB if page.photometric == _YCBCR and page.compression in (6, 7) else page.photometric
    pairs = {
        258: (page.bitspersample, new.bitspersample), 259: (page.compression, compression), 262: (page.photometric, photometric),
        266: (page.fillorder, 1), 317: (page.predictor, new.predictor), 339: (page.sampleformat, new.sampleformat),
    }  # fmt: skip
    repeats = dict.fromkeys((258, 339), page.samplesperpixel)
    return segments, {
        code: (3, [now] * repeats.get(code, 1)) for code, (was, now) in pairs.items() if was != now
    }


def _append(out: bytearray, data: bytes) -> int:
    out += bytes(len(out) % 2) + data
    return len(out) - len(data)


def _relinked(out: bytearray, pages: list[Any], changes: dict[int, dict[int, Any]], layout: Any) -> None:
    """Give the pages new directories at the end of the file, which hold their old entries but for the changes."""
    order, width, link = layout.byteorder, layout.offsetsize, layout.offsetsize
    for page in pages:
        count, first = (
            struct.unpack_from(layout.tagnoformat, out, page.offset)[0],
            page.offset + layout.tagnosize,
        )
        raw = [
            bytes(out[at : at + layout.tagsize])
            for at in range(first, first + count * layout.tagsize, layout.tagsize)
        ]
        entries = [(struct.unpack_from(order + "H", entry)[0], entry) for entry in raw]
        for code, (kind, values) in changes.get(page.offset, {}).items():
            body = struct.pack(f"{order}{len(values)}{ {2: 'B', 3: 'H', 4: 'I', 16: 'Q'}[kind] }", *values)
            field = (
                body.ljust(width, b"\0")
                if len(body) <= width
                else struct.pack(layout.offsetformat, _append(out, body))
            )
            entry = (
                struct.pack(order + "HH", code, kind) + struct.pack(layout.offsetformat, len(values)) + field
            )
            place = next((k for k, (own, _) in enumerate(entries) if own >= code), len(entries))
            entries[place : place + any(own == code for own, _ in entries)] = [(code, entry)]
        listed = struct.pack(layout.tagnoformat, len(entries)) + b"".join(entry for _, entry in entries)
        struct.pack_into(layout.offsetformat, out, link, _append(out, listed + bytes(width)))
        link = len(out) - width


def _replace(out: bytearray, page: Any, pixels: np.ndarray, layout: Any, notes: list[str]) -> dict[int, Any]:
    """Put a page's new pixels where its old ones lay, or at the end if they do not fit. Gives the changed tags."""
    (segments, changes), starts = _segments(page, pixels, layout.byteorder), []
    if len(segments) != len(page.dataoffsets):
        raise ValueError(
            "its strips or tiles are laid out in a way that cannot be written back; use an .npy output"
        )
    for segment, at, room in zip(segments, page.dataoffsets, page.databytecounts, strict=True):
        fits = len(segment) <= room and 258 not in changes and page.dataoffsets.count(at) == 1
        out[at : at + room * fits] = segment.ljust(room, b"\0") * fits
        starts.append(at if fits else _append(out, segment))
    if len(out) > 0xFFFF0000 and layout.offsetsize == 4:
        raise ValueError("the result passes TIFF's limit of 4 GB; use an .npy output")
    if 258 in changes and page.description:  # OME's metadata names the pixel type
        text = re.sub(r'\bType="u?int\d+"', 'Type="float"', page.description)
        changes[270] = 2, [*text.encode(), 0]
    notes += ["written with lossless compression in place of a lossy one"] * (259 in changes)
    places = zip(
        (324, 325) if page.is_tiled else (273, 279),
        (starts, [*map(len, segments)]),
        (page.dataoffsets, page.databytecounts),
        strict=True,
    )
    return changes | {
        code: (4 if layout.offsetsize == 4 else 16, new) for code, new, old in places if tuple(new) != old
    }


def _picture(name: str, group: Any, page: Any, request: Request) -> Picture:
    axes = checks.axes("--axes", request.axes or [group.axes.index(c) for c in "YX"], len(group.axes))
    alpha = sum(kind != tifffile.EXTRASAMPLE.UNSPECIFIED for kind in page.extrasamples)
    pixels, no_data = group.asarray().reshape(group.shape), page.tags.valueof(_NO_DATA)
    picture = Picture(
        name, pixels, axes, group.axes.find("S") if "S" in group.axes else None, page.samplesperpixel - alpha
    )
    picture.bits = page.bitspersample if pixels.dtype.kind == "u" else None
    picture.signals.alike &= page.photometric == _RGB or page.compression in (6, 7)
    if page.photometric in (_LAB, _YCBCR) and page.compression not in (6, 7) and request.as_float:
        raise ValueError("its colours are Lab or YCbCr, which floats would misstate; drop --float")
    if page.photometric == _LAB and pixels.dtype.kind == "u":
        picture.has_signed_chroma()
    if no_data is not None:
        picture.signals.values = np.where(
            picture.signals.values == np.array(float(no_data)).astype(np.result_type(pixels, "f4")),
            np.nan,
            picture.signals.values,
        )
    return picture


def read(path: Path, request: Request) -> Document:
    request.allow("TIFF images", "axes")
    complaints = logging.handlers.BufferingHandler(1 << 20)  # tifffile logs a missing page, and carries on
    logging.getLogger("tifffile").addHandler(complaints)
    try:
        with tifffile.TiffFile(path, _multifile=False) as tiff:
            check_size(*(series.shape for series in tiff.series))
            pages, layout = {page.offset: page.aspage() for page in tiff.pages}, tiff.tiff
            if any(
                at + n > tiff.filehandle.size
                for p in pages.values()
                for at, n in zip(p.dataoffsets, p.databytecounts, strict=True)
            ):
                raise ValueError("cut off: it ends before its pixels do")
            groups = [(series, [page and page.offset for page in series.pages]) for series in tiff.series]
            groups += [(page, [at]) for at, page in pages.items() if not any(at in own for _, own in groups)]
            every, groups = (
                len(groups),
                [
                    (group, own)
                    for group, own in groups
                    if own[0] in pages and _is_picture(pages[own[0]], len(groups))
                ],
            )
            check_size(*(group.shape for group, _ in groups))
            names = [f"image {k + 1}" if len(groups) > 1 else "image" for k in range(len(groups))]
            pictures = [
                _picture(name, group, pages[own[0]], request)
                for name, (group, own) in zip(names, groups, strict=True)
            ]
            rest = [
                [(tag.code, repr(tag.value)) for tag in page.tags if tag.code not in _STORAGE]
                for page in pages.values()
            ]
    finally:
        logging.getLogger("tifffile").removeHandler(complaints)
    errors = [record.getMessage() for record in complaints.buffer if record.levelno >= logging.ERROR]
    if errors or not pictures:
        raise ValueError(f"cut off or damaged: {errors[0] if errors else 'it has no image'}")
    notes = ["left alone: alpha"] * any(page.extrasamples for page in pages.values())
    notes += ["left alone: previews, masks and smaller copies"] * (
        every > len(groups) or any(p.subifds for p in pages.values())
    )

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        out, changes = bytearray(path.read_bytes()), {}
        for picture, result, (_, own) in zip(pictures, results, groups, strict=True):
            pixels, first = picture.replaced(result, request.as_float, notes), pages[own[0]]
            if pixels.size == len(own) * first.size:
                each = zip(own, pixels.reshape(len(own), -1), strict=True)
                changes |= {
                    at: _replace(out, pages[at], plane, layout, notes) for at, plane in each if at in pages
                }
            elif (
                first.is_final and pixels.dtype == first.dtype
            ):  # as in ImageJ's large stacks, one directory serves all
                out[first.dataoffsets[0] : first.dataoffsets[0] + pixels.nbytes] = pixels.astype(
                    pixels.dtype.newbyteorder(layout.byteorder)
                ).tobytes()
            else:
                raise ValueError(
                    "its planes have no pages of their own to write to; drop --float, or use an .npy output"
                )
        if any(changes.values()):
            _relinked(out, list(pages.values()), changes, layout)
        file.write(out)

    return Document([picture.signals for picture in pictures], write, notes, rest)


def _is_picture(page: Any, count: int) -> bool:
    if page.photometric == _PALETTE and count == 1:
        raise ValueError("its pixels are indices into a palette; convert it to RGB or grey first")
    is_plain = (
        page.photometric != _PALETTE
        and page.bitspersample != 1
        and min(page.imagelength, page.imagewidth) >= SHORTEST
    )
    return is_plain or count == 1
