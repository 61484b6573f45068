"""TIFF: which pages make up which pictures."""

import logging
import logging.handlers
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from ..._core import checks
from ..document import SHORTEST, Document, Request, check_size
from . import tiff_writing
from .images import Picture
from .tiff_writing import JPEG, STORAGE


def _groups(tiff: Any, pages: dict[int, Any]) -> list[tuple[Any, list[Any]]]:
    """Each series, and each page that is in none, with the offsets of its pages."""
    for page in pages.values():
        segments = zip(page.dataoffsets, page.databytecounts, strict=True)
        if any(start + size > tiff.filehandle.size for start, size in segments):
            raise ValueError("cut off: it ends before its pixels do")
    groups = [
        (series, [None if page is None else page.offset for page in series.pages]) for series in tiff.series
    ]
    taken = {at for _, offsets in groups for at in offsets}
    return groups + [(page, [at]) for at, page in pages.items() if at not in taken]


def _is_plain(page: Any) -> bool:
    """Whether a page is a picture to denoise, and not a thumbnail, a palette or a mask."""
    is_large = min(page.imagelength, page.imagewidth) >= SHORTEST
    return is_large and page.photometric != PHOTOMETRIC.PALETTE and page.bitspersample != 1


def _picture(name: str, group: Any, page: Any, request: Request) -> Picture:
    """The pixels of a series or a single page. `page` is its first, whose tags speak for all."""
    if page.photometric == PHOTOMETRIC.PALETTE:
        raise ValueError("its pixels are indices into a palette; convert it to RGB or grey first")
    has_chroma = page.photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.YCBCR)
    if has_chroma and page.compression not in JPEG and request.as_float:
        raise ValueError("its colours are Lab or YCbCr, which floats would misstate; drop --float")
    axes = checks.axes("--axes", request.axes or [group.axes.index(c) for c in "YX"], len(group.axes))
    extras = enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples))
    alpha = [index for index, kind in extras if kind != tifffile.EXTRASAMPLE.UNSPECIFIED]
    colours = [index for index in range(page.samplesperpixel) if index not in alpha]
    pixels = group.asarray().reshape(group.shape)
    colour_axis = group.axes.find("S") if "S" in group.axes else None
    picture = Picture(name, pixels, axes, colour_axis, colours)
    picture.signals.has_colours &= page.photometric == PHOTOMETRIC.RGB or page.compression in JPEG
    picture.bits = page.bitspersample if pixels.dtype.kind == "u" else None
    if page.photometric == PHOTOMETRIC.CIELAB and pixels.dtype.kind == "u":
        picture.flip_signed_chroma()
    if (no_data := page.tags.valueof("GDAL_NODATA")) is not None:
        values = picture.signals.values.astype(np.result_type(pixels, np.float32))
        picture.no_data = float(values.dtype.type(no_data).real)
        picture.signals.values = np.where(values == picture.no_data, np.nan, values)
    return picture


def read(path: Path, request: Request) -> Document:
    request.allow("TIFF images", "axes")
    complaints = logging.handlers.BufferingHandler(1 << 20)  # tifffile logs a missing page, and carries on
    logging.getLogger("tifffile").addHandler(complaints)
    try:
        with tifffile.TiffFile(path, _multifile=False) as tiff:
            check_size(*(series.shape for series in tiff.series))
            pages: dict[int, Any] = {page.offset: page.aspage() for page in tiff.pages}
            every = _groups(tiff, pages)
            layout = tiff.tiff
            plain = [(group, at) for group, at in every if at[0] in pages and _is_plain(pages[at[0]])]
            groups = plain or every[:1]
            check_size(*(group.shape for group, _ in groups))
            pictures = []
            for number, (group, offsets) in enumerate(groups, 1):
                name = f"image {number}" if len(groups) > 1 else "image"
                pictures.append(_picture(name, group, pages[offsets[0]], request))
            tags = [tag for page in pages.values() for tag in page.tags if tag.name not in STORAGE]
            rest = [(tag.code, repr(tag.value)) for tag in tags]
    finally:
        logging.getLogger("tifffile").removeHandler(complaints)
    errors = [record.getMessage() for record in complaints.buffer if record.levelno >= logging.ERROR]
    if errors or not pictures:
        raise ValueError(f"cut off or damaged: {errors[0] if errors else 'it has no image'}")
    notes = ["left alone: alpha"] if any(any(page.extrasamples) for page in pages.values()) else []
    if len(groups) < len(every) or any(page.subifds for page in pages.values()):
        notes.append("left alone: previews, masks and smaller copies")

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        out = bytearray(path.read_bytes())
        changes = {}
        for picture, result, (_, offsets) in zip(pictures, results, groups, strict=True):
            pixels = picture.replaced(result, request.as_float, notes)
            first = pages[offsets[0]]
            if pixels.size == len(offsets) * first.size:
                for at, plane in zip(offsets, pixels.reshape(len(offsets), -1), strict=True):
                    changes[at] = tiff_writing.replace(out, pages[at], plane, layout) if at in pages else {}
            elif first.is_final and pixels.dtype == first.dtype:  # ImageJ's large stacks have one directory
                raw = pixels.astype(pixels.dtype.newbyteorder(layout.byteorder)).tobytes()
                start = first.dataoffsets[0]
                out[start : start + len(raw)] = raw
            else:
                raise ValueError("its planes have no pages of their own; drop --float, or use an .npy output")
        if any("Compression" in tags for tags in changes.values()):
            notes.append("written with lossless compression in place of its own")
        if any(changes.values()):
            tiff_writing.relink(out, list(pages.values()), changes, layout)
        file.write(out)

    return Document([picture.signals for picture in pictures], write, notes, rest)
