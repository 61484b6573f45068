"""One reader for each kind of file. Each imports its library only when it is called."""

import importlib
import re
import traceback
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..document import Document, Request
from ..errors import explain

KINDS = {
    ".npy": ("arrays", "read_npy"),
    ".npz": ("arrays", "read_npz"),
    ".mat": ("matlab", "read"),
    ".xlsx": ("excel", "read"),
    ".wav": ("audio", "read"),
    ".flac": ("audio", "read"),
    ".png": ("images", "read_png"),
    ".tif": ("tiff", "read"),
    ".tiff": ("tiff", "read"),
}
"""By suffix: the module and the function that read it."""
_TEXT = ("text", "read")
_FOREIGN = {  # by name: its suffixes, and how its files start
    "MATLAB 7.3 (in MATLAB, save(..., '-v7') will also do)": ("", rb"MATLAB 7\.3"),
    "HDF5 or NetCDF": (".h5 .hdf5 .nc .nwb", rb"\x89HDF|CDF[\x01\x02]"),
    "EDF or BDF": (".edf .bdf", rb"(?:0 {7}|\xffBIOSEMI).{160}\d\d\.\d\d\.\d{4}\.\d\d\.\d\d"),
    "FITS, DICOM or NIfTI": (".fits .dcm .nii", rb"SIMPLE  =|.{128}DICM"),
    "TDMS, ABF or Parquet": (".tdms .abf .parquet", rb"TDSm.\x00|ABF[ 2].\x00|PAR1[\x00-\x08\x0e-\x1f]"),
    "an old, an encrypted or an OpenDocument spreadsheet": (".xls .ods", rb"\xd0\xcf\x11\xe0"),
    "JPEG, BMP, GIF or WebP": (".jpg .jpeg .bmp .gif .webp", rb"\xff\xd8\xff|GIF8[79]a"),
    "MP3, Ogg, AAC or AIFF sound": (".mp3 .ogg .m4a .aif .aiff", rb"OggS|FORM....AIF"),
    "a compressed archive": (".gz .zip", rb"\x1f\x8b"),
}
_BINARY = re.compile(rb"\0\0|[\x01-\x08\x0e-\x19]")
"""A suffix names a format only if the file is not plain text."""
_NOT_TEXT = " ".join(suffixes for suffixes, _ in _FOREIGN.values()).split()


def read(path: Path, request: Request, suffix: str | None = None) -> Document:
    """Read a file by its suffix, after checking that it can be saved under the output's."""
    suffix = path.suffix.lower() if suffix is None else suffix
    kind = KINDS.get(suffix, _TEXT)
    target = KINDS.get(request.suffix, _TEXT)
    if not path.is_file():
        raise ValueError("is not a file" if path.exists() else "no such file")
    if path.stat().st_size == 0:
        raise ValueError("the file is empty")
    with path.open("rb") as file:
        start = file.read(256)
    for name, (suffixes, magic) in _FOREIGN.items():
        if re.match(magic, start, re.DOTALL) or (suffix in suffixes.split() and _BINARY.search(start)):
            raise ValueError(
                f"it is {name}, which is not supported; convert it to CSV or one of {', '.join(KINDS)}"
            )
    converts = request.suffix == ".npy" or (suffix == ".png" and target == KINDS[".tif"])
    if (request.suffix in _NOT_TEXT and request.suffix != suffix) or (kind != target and not converts):
        raise ValueError(
            f"cannot be saved as {request.suffix or 'text'}; end the output in {suffix or '.txt'} or .npy"
        )
    reader = getattr(importlib.import_module(f"{__name__}.{kind[0]}"), kind[1])
    try:
        return reader(path, request)
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:  # each library has exceptions of its own for a damaged file
        if _raised_here(error):
            raise
        raise ValueError(
            f"not a whole {suffix} file; it may be cut off or damaged ({explain(error)[:160]})"
        ) from None


def _holds(stored: np.ndarray, result: np.ndarray, before: np.ndarray) -> bool:
    """Whether stored values are the result, but for rounding, and are missing where it is."""
    if stored.shape != result.shape or not np.array_equal(np.isfinite(stored), np.isfinite(result)):
        return False

    def largest(values: np.ndarray) -> float:
        return np.nanmax(abs(np.where(np.isfinite(before), values, 0)))

    # The input could be stored, so rounding moves a result no further than back to it.
    return bool(largest(result - stored) <= 2 * largest(result - before) + 1e-6 * largest(result))


def verify(
    request: Request, document: Document, results: list[np.ndarray], converted: bool, path: Path
) -> None:
    """Read an output back. It must hold the results as nearly as its type can, and all else as it was."""
    again = read(path, replace(request, **document.settled), request.suffix)
    keeps_the_rest = len(again.signals) == len(results) and (converted or again.rest == document.rest)
    triples = zip(again.signals, results, document.signals, strict=False)
    if not keeps_the_rest or not all(
        _holds(after.values, result, before.values) for after, result, before in triples
    ):
        raise ValueError("the output did not read back as it should, so it was not kept; use an .npy output")


def _raised_here(error: Exception) -> bool:
    """Whether an error is one of this package's own messages, and not a library's."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return type(error) is ValueError and frame.f_globals.get("__name__", "").startswith("torchscad")
