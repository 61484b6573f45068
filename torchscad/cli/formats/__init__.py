"""One reader for each kind of file. Each imports its library only when it is called."""

import importlib
from pathlib import Path

from ..document import Document, Request
from ..errors import explain

_KINDS = {
    ".npy": ("arrays", "read_npy"),
    ".npz": ("arrays", "read_npz"),
    ".mat": ("arrays", "read_mat"),
    ".wav": ("audio", "read"),
    ".flac": ("audio", "read"),
    ".png": ("images", "read_png"),
    ".tif": ("images", "read_tiff"),
    ".tiff": ("images", "read_tiff"),
}
_TEXT = ("text", "read")
_NOT_TEXT = (
    ".xlsx",
    ".xls",
    ".ods",
    ".jpg",
    ".jpeg",
    ".bmp",
    ".mp3",
    ".ogg",
    ".h5",
    ".parquet",
    ".gz",
    ".zip",
)


def read(path: Path, request: Request) -> Document:
    suffix = path.suffix.lower()
    kind, target = _KINDS.get(suffix, _TEXT), _KINDS.get(request.suffix, _TEXT)
    if not path.is_file():
        raise ValueError("is not a file" if path.exists() else "no such file")
    if path.stat().st_size == 0:
        raise ValueError("the file is empty")
    if suffix in _NOT_TEXT:
        raise ValueError(
            f"{suffix} files are not supported; save it as text or as one of {', '.join(_KINDS)}"
        )
    converts = request.suffix == ".npy" or (suffix == ".png" and target == _KINDS[".tif"])
    if request.suffix in _NOT_TEXT or (kind != target and not converts):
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


def _raised_here(error: Exception) -> bool:
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    module = "" if trace is None else trace.tb_frame.f_globals.get("__name__", "")
    return type(error) is ValueError and module.startswith("torchscad")
