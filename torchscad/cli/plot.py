"""Pictures of the input, the result, what was removed, and the spectrum before and after."""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from scipy.signal import welch

from .document import Signals

_MOST_ROWS = 6
_MOST_POINTS = 20000
_TITLES = ("input", "result", "removed")


def format_of(path: Path) -> str:
    kind = path.suffix.lower().lstrip(".")
    if (
        kind not in FigureCanvasBase.get_supported_filetypes() or kind == "pgf"
    ):  # pgf would run names through TeX
        raise ValueError(f"--plot must end in .png, .svg or .pdf, got {path.name!r}")
    return kind


def _rows(signals: Signals, result: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray, float | None]]:
    """Each line, or each image as (colours, height, width). Of a volume, the middle plane."""
    before, rank = signals.values, signals.values.ndim - signals.dims - signals.alike
    if signals.dims == 3:
        before, result = (each[..., each.shape[-3] // 2, :, :] for each in (before, result))
    for index in np.ndindex(before.shape[:rank]):
        name = signals.names[index[0]] if len(signals.names) > 1 else signals.names[0]
        name += f" {list(index)}" if np.prod(before.shape[:rank]) > len(signals.names) else ""
        pair = [np.real(each[index]).astype(float) for each in (before, result)]
        pair = [np.where(np.isfinite(each), each, np.nan) for each in pair]
        if signals.dims > 1 and not signals.alike:
            pair = [each[None] for each in pair]
        yield name, pair[0], pair[1], signals.rate


def _line(axes: Any, values: np.ndarray, rate: float | None) -> None:
    at = np.arange(len(values))
    if len(values) > _MOST_POINTS:  # the envelope looks the same, and draws far sooner
        starts = at[:: 2 * len(values) // _MOST_POINTS]
        values = np.stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)], 1).ravel()
        at = starts.repeat(2)
    axes.plot(at / (rate or 1), values, linewidth=0.6)
    axes.set_xlabel("seconds" if rate else "sample")


def _image(axes: Any, values: np.ndarray, scale: np.ndarray) -> None:
    low, high = np.nanpercentile(scale, [0.2, 99.8])
    shown = np.nan_to_num((values - low) / ((high - low) or 1)).clip(0, 1)
    axes.imshow(np.moveaxis(shown, 0, -1) if len(shown) == 3 else shown[0], cmap="gray", vmin=0, vmax=1)
    axes.set(xticks=[], yticks=[])


def _spectra(axes: Any, before: np.ndarray, after: np.ndarray, rate: float | None) -> None:
    for values, label in zip((before, after), _TITLES, strict=False):
        lines = values.reshape(-1, values.shape[-1])
        if not np.isfinite(lines).all() and np.isfinite(lines).any():
            known = np.flatnonzero(np.isfinite(lines))
            lines = np.interp(np.arange(lines.size), known, lines.ravel()[known]).reshape(lines.shape)
        frequency, power = welch(
            lines, rate or 1, nperseg=min(1024, max(8, lines.shape[1] // 4), lines.shape[1])
        )
        axes.semilogy(frequency[1:], power.mean(0)[1:], label=label, linewidth=0.9)
    axes.set_xlabel("Hz" if rate else "cycles per sample")
    axes.legend()


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


def draw(file: BinaryIO, kind: str, title: str, signals: list[Signals], results: list[np.ndarray]) -> None:
    every = (row for each, result in zip(signals, results, strict=True) for row in _rows(each, result))
    rows = list(itertools.islice(every, _MOST_ROWS + 1))
    title += f" (the first {_MOST_ROWS} signals)" if len(rows) > _MOST_ROWS else ""
    rows = rows[:_MOST_ROWS]
    figure = Figure((15, 0.5 + (2.6 if signals[0].dims == 1 else 3.6) * len(rows)), layout="constrained")

    with warnings.catch_warnings(action="ignore"):  # about missing glyphs and empty spectra
        figure.suptitle(_printable(title), parse_math=False, usetex=False)
        for panels, (name, before, after, rate) in zip(
            figure.subplots(len(rows), 4, squeeze=False), rows, strict=True
        ):
            for axes, values, label in zip(panels, (before, after, before - after), _TITLES, strict=False):
                axes.set_title(label)
                if values.ndim == 1:
                    _line(axes, values, rate)
                else:
                    _image(axes, values, values if label == "removed" else before)
            if before.ndim == 1:
                panels[1].sharey(panels[0])
            panels[0].set_ylabel(_printable(name[:40]), parse_math=False, usetex=False)
            panels[3].set_title("power spectrum")
            _spectra(panels[3], before, after, rate)
        figure.savefig(file, format=kind, dpi=100)
