"""The kernel of --blur or --blur-width."""

import math
import re
from pathlib import Path

import numpy as np

from ..operators import Blur
from . import formats
from .document import Request, Signals, listed
from .errors import explain

_REACH = 4
"""A Gaussian is cut off after so many standard deviations."""
_PICTURES = (".png", ".tif", ".tiff")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")
"""A spreadsheet's error, such as #DIV/0!, is none."""
_NEARLY_ONE = 0.01
_HAS_A_SUM = 0.05
"""Of the sum of its sizes. A kernel whose sum is smaller takes differences, and keeps its scale."""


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


def _stored(path: Path) -> np.ndarray:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return np.load(path, allow_pickle=False)
    if suffix not in _PICTURES:
        return _from_text(path)
    picture = formats.read(path, Request(suffix)).signals[0]
    return picture.values.mean(-1 - picture.dims) if picture.alike else picture.values


def read(path: Path) -> np.ndarray:
    """It is checked here, so that a bad one is refused before any input is read."""
    try:
        return Blur(_stored(path)).kernel.double().numpy()
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise ValueError(f"--blur {path}: {explain(error)}") from None


def _gaussian(width: float, shape: tuple[int, ...]) -> np.ndarray:
    if 2 * _REACH * width + 1 > min(shape):
        most = (min(shape) - 1) / (2 * _REACH)
        raise ValueError(f"--blur-width must be at most {most:g} for signals of shape {shape}, got {width:g}")
    reach = min(math.ceil(_REACH * width), (min(shape) - 1) // 2)
    offsets = np.indices([2 * reach + 1] * len(shape)) - reach
    kernel = np.exp(-np.square(offsets / width).sum(0) / 2)
    return kernel / kernel.sum()


def for_signals(signals: Signals, kernel: np.ndarray | None, width: float, notes: list[str]) -> Blur:
    """The blur of these signals as they are arranged. Its sum is 1, so that they keep their units."""
    if kernel is None:
        return Blur(_gaussian(width, signals.values.shape[-signals.dims :]))
    kernel = kernel if kernel.ndim == signals.dims else np.atleast_1d(kernel.squeeze())
    if kernel.ndim != signals.dims:
        raise ValueError(
            f"--blur has shape {kernel.shape}, but {listed(signals.names)} is {signals.dims}-D; "
            "give the kernel's values alone, with decimal points, or change --axes"
        )
    total = kernel.sum()
    if abs(total) > _HAS_A_SUM * abs(kernel).sum():
        kernel = kernel / total
        notes += [f"divided the kernel by its sum, {total:.4g}"] if abs(total - 1) > _NEARLY_ONE else []
    if signals.slots is not None and (np.diff(signals.slots[signals.slots >= 0]) < 0).all():
        # The file runs backwards along its axis, and has been turned. An odd length keeps the centre.
        kernel = np.pad(kernel, (0, 1 - len(kernel) % 2))[::-1]
    return Blur(kernel)
