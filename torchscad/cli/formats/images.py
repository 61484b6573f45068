"""Pictures, whose alpha is left alone; and PNG, of which only the pixels are replaced."""

import logging
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
import tifffile

from ..document import Document, Request, Signals, check_size, stored_as

_PNG_HEADER = 33
_BY_COLOUR_TYPE = (b"PLTE", b"tRNS", b"bKGD", b"sBIT", b"hIST")
"""The chunks that hold only for one type of pixel."""
_STILL_TRUE = b"PLTE tRNS bKGD sBIT hIST gAMA cHRM sRGB iCCP cICP mDCV cLLI sPLT tIME sCAL pCAL sTER".split()
"""The chunks that are not marked as safe to copy, but are known to hold for the new pixels too."""


class Picture:
    """An array of pixels. Along its `colour_axis`, if it has one, all but the `colours` are alpha."""

    def __init__(
        self, name: str, pixels: np.ndarray, axes: list[int], colour_axis: int | None, colours: list[int]
    ) -> None:
        if pixels.dtype.kind not in "iufc":
            raise ValueError("it is a black-and-white image, with nothing to denoise")
        if colour_axis in axes:
            raise ValueError(
                f"--axes must leave out axis {colour_axis} of shape {pixels.shape}, which holds the colours"
            )
        self.pixels = pixels
        self.colours = colours
        self.bits: int | None = None
        """Those of a sample that are used, if the file says so."""
        self.no_data: float | None = None
        self.flipped: np.ndarray | int = 0
        """For each colour, the bits that are inverted in the signals."""
        self.order = axes if colour_axis is None else [colour_axis, *axes]
        self.dims = len(axes)
        has_colour = colour_axis is not None
        self.without_alpha: tuple = (..., colours, *[slice(None)] * self.dims) if has_colour else (...,)
        self.signals = Signals([name], self._signals_last(pixels)[self.without_alpha], self.dims, has_colour)

    def _signals_last(self, pixels: np.ndarray) -> np.ndarray:
        return np.moveaxis(pixels, self.order, range(-len(self.order), 0))

    def flip_signed_chroma(self) -> None:
        """Lab's second and third colour are signed. With the top bit flipped, they are in order unsigned."""
        top = 1 << 8 * self.pixels.itemsize - 1
        by_colour = np.array([0, top, top][: len(self.colours)], self.pixels.dtype)
        self.flipped = by_colour.reshape(-1, *[1] * self.dims)
        self.signals.values = self.signals.values ^ self.flipped

    def replaced(self, result: np.ndarray, as_float: bool, notes: list[str]) -> np.ndarray:
        """The pixels with this result in them. Alpha stays, and so do the pixels that it lacks."""
        becomes_float = as_float and self.pixels.dtype.kind in "iu"
        pixels = self.pixels.astype(np.float32 if becomes_float else self.pixels.dtype)
        known = np.isfinite(result)
        values = stored_as(np.where(known, result, 0), pixels.dtype, notes, self.bits)
        if self.no_data is not None:  # a result on that value would be lost, so it moves one step back
            before = np.nan_to_num(self.signals.values, nan=np.nanmean(self.signals.values))
            is_lost = known & (values == self.no_data)
            if values.dtype.kind in "iu":
                values[is_lost] = self.no_data + np.sign(before[is_lost] - self.no_data)
            else:
                values[is_lost] = np.nextafter(values[is_lost], before[is_lost].astype(values.dtype))
        values = values ^ self.flipped if np.any(self.flipped) else values
        view = self._signals_last(pixels)
        view[self.without_alpha] = np.where(known, values, view[self.without_alpha])
        return pixels


def _png_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The name of each chunk, and all its bytes."""
    at = 8
    while at + 12 <= len(data):
        size, name = struct.unpack_from(">I4s", data, at)
        yield name, data[at : at + size + 12]
        at = len(data) if name == b"IEND" else at + size + 12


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
    if not chunks or chunks[-1][0] != b"IEND":
        raise ValueError("cut off: the image has no end")
    if any(name == b"acTL" for name, _ in chunks):
        raise ValueError("animated PNG is not supported; save the frames as a TIFF stack")
    logging.getLogger("imagecodecs").setLevel(logging.ERROR)  # libpng's remarks on colour profiles
    pixels = imagecodecs.png_decode(data)
    samples = pixels.shape[2] if pixels.ndim == 3 else 1
    picture = Picture("image", pixels, [0, 1], 2 if samples > 1 else None, [0, 1, 2] if samples > 2 else [0])
    notes = ["left alone: alpha"] if samples in (2, 4) else []
    others = [(name, chunk) for name, chunk in chunks if name not in (b"IHDR", b"IDAT", b"IEND")]
    # A capital last letter marks a chunk that depends on the pixels' bytes.
    unsafe = [name for name, _ in others if name[3:].isupper() and name not in _STILL_TRUE]

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        out = picture.replaced(results[0], request.as_float, notes)
        if request.suffix != ".png":
            alpha = ["unassalpha"] if samples in (2, 4) else None
            if others:
                notes.append(f"not kept in TIFF: {b', '.join(name for name, _ in others).decode()}")
            photometric = "rgb" if samples > 2 else "minisblack"
            tifffile.imwrite(file, out, photometric=photometric, extrasamples=alpha)
            return
        if np.array_equal(out, pixels):  # a picture of labels keeps its palette
            file.write(data)
            return
        if names := b", ".join(unsafe).decode("latin1"):
            notes.append(f"not kept, since it describes the old pixels: {names}")
        encoded = bytes(imagecodecs.png_encode(out))
        dropped = () if encoded[24:26] == data[24:26] else _BY_COLOUR_TYPE
        if dropped:
            notes.append(f"written with {8 * out.itemsize} bits a colour, and no palette or colour key")
        pieces = {
            b"IHDR": encoded[8:_PNG_HEADER],
            b"IDAT": b"".join(c for name, c in _png_chunks(encoded) if name == b"IDAT"),
        }
        kept = [
            pieces.pop(name, b"" if name == b"IDAT" else chunk)
            for name, chunk in chunks
            if name not in (*dropped, *unsafe)
        ]
        file.write(b"".join([data[:8], *kept, data[8 + sum(len(chunk) for _, chunk in chunks) :]]))

    rest = [chunk for name, chunk in others if name not in (*_BY_COLOUR_TYPE, *unsafe)]
    return Document([picture.signals], write, notes, rest)
