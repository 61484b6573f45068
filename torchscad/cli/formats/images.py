"""PNG and TIFF. Colours are denoised together, alpha is left alone, and a stack goes plane by plane."""

import logging
import logging.handlers
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile

from ..._api import checks
from ..document import Document, Request, Signals, check_size, stored_as

_PNG_KEPT = (
    b"pHYs",
    b"iCCP",
    b"sRGB",
    b"gAMA",
    b"cHRM",
    b"cICP",
    b"tEXt",
    b"zTXt",
    b"iTXt",
    b"eXIf",
    b"tIME",
)
_PNG_HEADER = 33
_TIFF_KEPT = (
    "Make",
    "Model",
    "Artist",
    "Copyright",
    "DateTime",
    "DocumentName",
    "Orientation",
    "InterColorProfile",
)


class _Picture:
    """An array whose `colour_axis`, if it has one, holds `colours` colours and then alpha."""

    def __init__(
        self, name: str, pixels: np.ndarray, axes: list[int], colour_axis: int | None, colours: int
    ) -> None:
        if pixels.dtype.kind not in "iufc":
            raise ValueError("it is a black-and-white image, with nothing to denoise")
        if colour_axis in axes:
            raise ValueError(
                f"--axes must leave out axis {colour_axis} of shape {pixels.shape}, which holds the colours"
            )
        self.pixels, self.colours = pixels, colours
        self.order = axes if colour_axis is None else [colour_axis, *axes]
        self.dims, self.has_colour = len(axes), colour_axis is not None
        self.signals = Signals([name], self._view(pixels), self.dims, self.has_colour)

    def _view(self, pixels: np.ndarray) -> np.ndarray:
        moved = np.moveaxis(pixels, self.order, range(-len(self.order), 0))
        return (
            moved[(slice(None),) * (moved.ndim - len(self.order)) + (slice(self.colours),)]
            if self.has_colour
            else moved
        )

    def replaced(self, result: np.ndarray, as_float: bool, notes: list[str]) -> np.ndarray:
        pixels = self.pixels.astype(
            np.float32 if as_float and self.pixels.dtype.kind in "iu" else self.pixels.dtype
        )
        self._view(pixels)[...] = stored_as(result, pixels.dtype, notes)
        return pixels


def _png_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 8
    while at + 12 <= len(data):
        size, name = struct.unpack_from(">I4s", data, at)
        yield name, data[at : at + size + 12]
        at += size + 12


def read_png(path: Path, request: Request) -> Document:
    request.allow("PNG images")
    if request.as_float and request.suffix == ".png":
        raise ValueError("PNG cannot hold floats; with --float, end the output in .tif")
    with path.open("rb") as file:
        data = file.read(_PNG_HEADER)
        if not data.startswith(b"\x89PNG\r\n\x1a\n"):
            raise ValueError("not a PNG image, whatever its name says")
        check_size((*struct.unpack_from(">II", data, 16), {0: 1, 4: 2, 6: 4}.get(data[25], 3)))
        data += file.read()
    chunks = list(_png_chunks(data))
    if all(name != b"IEND" for name, _ in chunks):
        raise ValueError("cut off: the image has no end")
    if any(name == b"acTL" for name, _ in chunks):
        raise ValueError("animated PNG is not supported; save the frames as a TIFF stack")
    logging.getLogger("imagecodecs").setLevel(logging.ERROR)  # libpng's remarks on colour profiles
    pixels = imagecodecs.png_decode(data)
    samples = pixels.shape[2] if pixels.ndim == 3 else 1
    picture = _Picture("image", pixels, [0, 1], 2 if samples > 1 else None, 3 if samples > 2 else 1)
    notes = ["left alone: alpha"] if samples in (2, 4) else []

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        out = picture.replaced(results[0], request.as_float, notes)
        if request.suffix != ".png":
            alpha = ["unassalpha"] if samples in (2, 4) else None
            tifffile.imwrite(
                file, out, photometric="rgb" if samples > 2 else "minisblack", extrasamples=alpha
            )
            return
        encoded = bytes(imagecodecs.png_encode(out))
        kept = b"".join(chunk for name, chunk in chunks if name in _PNG_KEPT)
        file.write(encoded[:_PNG_HEADER] + kept + encoded[_PNG_HEADER:])

    return Document([picture.signals], write, notes)


def _tiff_settings(page: Any, as_float: bool) -> dict[str, Any]:
    """The arguments that make `TiffWriter.write` repeat a page's layout and metadata."""
    tags = [page.tags[name] for name in _TIFF_KEPT if name in page.tags]
    description = page.description
    if as_float:  # OME's metadata names the pixel type
        description = re.sub(r'\bType="u?int\d+"', 'Type="float"', description)
    return {
        "photometric": "rgb" if page.photometric == tifffile.PHOTOMETRIC.YCBCR else page.photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "resolution": page.resolution if all(page.resolution) else None,
        "resolutionunit": page.resolutionunit,
        "compression": page.compression if page.compression in (1, 5, 8, 32773) else "zlib",  # never lossy
        "description": description.encode() or None,
        "metadata": None,
        "extratags": [tag.astuple() for tag in tags],
    }


def read_tiff(path: Path, request: Request) -> Document:
    request.allow("TIFF images", "axes")
    complaints = logging.handlers.BufferingHandler(1 << 20)  # tifffile logs a missing page, and carries on
    pictures, settings, notes = [], [], []
    logging.getLogger("tifffile").addHandler(complaints)
    try:
        with tifffile.TiffFile(path, _multifile=False) as tiff:
            check_size(*(series.shape for series in tiff.series))
            big, order = tiff.is_bigtiff, tiff.byteorder
            for number, series in enumerate(tiff.series, 1):
                page = series.keyframe
                if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
                    raise ValueError("its pixels are indices into a palette; convert it to RGB or grey first")
                axes = checks.axes(
                    "--axes", request.axes or [series.axes.index(c) for c in "YX"], series.ndim
                )
                colour_axis = series.axes.index("S") if "S" in series.axes else None
                alpha = sum(kind != tifffile.EXTRASAMPLE.UNSPECIFIED for kind in page.extrasamples)
                name = f"image {number}" if len(tiff.series) > 1 else "image"
                pictures.append(
                    _Picture(name, series.asarray(), axes, colour_axis, page.samplesperpixel - alpha)
                )
                pictures[-1].signals.alike &= page.photometric != tifffile.PHOTOMETRIC.MINISBLACK
                settings.append(_tiff_settings(page, request.as_float))
                notes += ["left alone: alpha"] if alpha else []
    finally:
        logging.getLogger("tifffile").removeHandler(complaints)
    errors = [record.getMessage() for record in complaints.buffer if record.levelno >= logging.ERROR]
    if errors or not pictures:
        raise ValueError(f"cut off or damaged: {errors[0] if errors else 'it has no image'}")

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        outs = [each.replaced(r, request.as_float, notes) for each, r in zip(pictures, results, strict=True)]
        with tifffile.TiffWriter(
            file, bigtiff=big or sum(out.nbytes for out in outs) > 4e9, byteorder=order
        ) as tiff:
            for out, own in zip(outs, settings, strict=True):
                tiff.write(out, **own)

    return Document([picture.signals for picture in pictures], write, notes)
