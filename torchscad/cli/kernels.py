"""The kernel of --blur or --blur-width."""

import contextlib
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core import responses
from ..operators import Blur
from . import formats
from .document import Request, Signals, listed
from .errors import explain

_TIFF = (".tif", ".tiff")
_ARRAYS = (".npy", ".npz", ".mat")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")
"""A spreadsheet's error, such as #DIV/0!, is no comment."""
_NEARLY_ONE = 0.01
"""A sum that is this close to 1 is not worth a note."""
_HAS_A_SUM = 0.05
"""A kernel whose sum is under this share of its absolute sum takes differences, and keeps its scale."""


def _cells(line: str) -> list[str]:
    """Beside semicolons, tabs or spaces, a comma within a cell is a decimal mark."""
    line = line.replace('"', "").strip(" ").rstrip(" \t,;")
    for separator in (";", "\t", r", +", r" +"):
        if len(cells := re.split(separator, line)) > 1:
            return [cell.strip().replace(",", ".") for cell in cells]
    return line.split(",")


def _from_text(path: Path) -> np.ndarray:
    """Rows of numbers, under at most a header and comments."""
    from .table import lines  # it needs chardet, which the demo does without

    numbered = enumerate(lines.decode(path.read_bytes()).lines, 1)
    rows = {
        number: _cells(line) for number, line in numbered if line.strip(" \t,;") and not _COMMENT.match(line)
    }
    first = min(rows, default=0)
    if rows and not any(map(_NUMBER.fullmatch, rows[first])):
        del rows[first]
    if not rows:
        raise ValueError("it holds no numbers")
    width = len(rows[min(rows)])
    for number, cells in rows.items():
        if len(cells) != width or not all(map(_NUMBER.fullmatch, cells)):
            raise ValueError(
                f"line {number} must hold {width} number{'s' * (width != 1)}, got {listed(cells)}"
            )
    return np.array(list(rows.values()), float)


def _as_data(path: Path) -> np.ndarray:
    """The one signal or picture in a file, as the command would read it for denoising."""
    document = formats.read(path, Request(path.suffix.lower()))
    first, *others = document.signals
    if others or (first.dims == 1 and first.values.size > first.shape[0]):
        raise ValueError(f"it must hold one signal, got {listed(document.names)}")
    return (first.values.mean(-1 - first.dims) if first.has_colours else first.values).squeeze()


def _stored(path: Path) -> np.ndarray:
    """The numbers in a kernel's file. Unlike data, they may be very few, or a matrix in a text file."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return np.load(path, allow_pickle=False)
    if suffix in _TIFF:
        import tifffile

        with tifffile.TiffFile(path) as tiff:
            pixels, axes = tiff.series[0].asarray(), tiff.series[0].axes
        return pixels[..., :3].mean(-1) if axes.endswith("S") else pixels
    if suffix in formats.KINDS:
        return _as_data(path)
    try:
        values = _from_text(path)
    except ValueError:
        with contextlib.suppress(ValueError):
            return _as_data(path)
        raise
    steps = np.diff(values[:, 0])
    has_axis = values.shape[1] == 2 and len(values) > 2 and ((steps > 0).all() or (steps < 0).all())
    return values[:, 1] if has_axis else values


class Kernel(NamedTuple):
    blur: Blur
    notes: list[str]
    """What was done to it."""


def read(path: Path) -> Kernel:
    """The kernel in a file, cleaned as `Blur.measured` does it."""
    try:
        stored = Blur(np.atleast_1d(_stored(path).squeeze())).kernel.double().numpy()
        if abs(stored.sum()) <= _HAS_A_SUM * abs(stored).sum():
            return Kernel(Blur(stored), [])
        cleaned = responses.cleaned(stored * np.sign(stored.sum()))
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise ValueError(f"--blur {path}: {explain(error)}") from None
    sizes = [" x ".join(map(str, each.shape)) for each in (stored, cleaned.kernel)]
    done = [f"took a background of {cleaned.background:.4g} off"] if cleaned.background else []
    done += [f"cropped {sizes[0]} samples to {sizes[1]}"] if sizes[0] != sizes[1] else []
    done += ["centred it on its peak"]
    done += [f"divided it by its sum, {cleaned.total:.4g}"] if abs(cleaned.total - 1) > _NEARLY_ONE else []
    return Kernel(Blur(cleaned.kernel, cleaned.center), [f"the kernel: {', '.join(done)}"])


def axes_for(source: Path, dims: int) -> tuple[int, ...] | None:
    """Without --axes, a stack under a 3-D blur is a volume, and a matrix under a 2-D one a picture."""
    suffixes = {2: _ARRAYS, 3: _ARRAYS + _TIFF}.get(dims, ())
    return tuple(range(-dims, 0)) if source.suffix.lower() in suffixes else None


def gaussian(widths: tuple[float, ...], signals: Signals) -> Blur:
    shape = signals.shape
    if len(widths) not in (1, len(shape)):
        raise ValueError(
            f"--blur-width must have one width, or one for each axis of {shape}, got {len(widths)}"
        )
    widths = widths * (len(shape) // len(widths))
    for width, n in zip(widths, shape, strict=True):
        if width > (most := (n - 1) // 2 / responses.REACH):
            raise ValueError(
                f"--blur-width must be at most {most:g} for signals of shape {shape}, got {width:g}"
            )
    return Blur.gaussian(widths)


def for_signals(blur: Blur, signals: Signals) -> Blur:
    """The blur of these signals as they are arranged: turned round, if their file runs backwards."""
    kernel, center = blur.kernel, blur._center
    if kernel.ndim != signals.dims:
        raise ValueError(
            f"--blur has shape {tuple(kernel.shape)}, but {listed(signals.names)} is {signals.dims}-D; "
            "give the kernel's values alone, with decimal points, or change --axes"
        )
    runs_backwards = signals.slots is not None and (np.diff(signals.slots[signals.slots >= 0]) < 0).all()
    return Blur(kernel.flip(0), len(kernel) - 1 - center[0]) if runs_backwards else blur
