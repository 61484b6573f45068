"""Pictures of the input, the result, what was removed, a close-up, and the spectra."""

import itertools
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from scipy.signal import welch

from .document import Signals
from .work import Outcome

_MOST_ROWS = 6
_MOST_POINTS = 20000
"""A longer line is drawn as its envelope, which looks the same and takes far less time."""
_CLOSE = 100
"""The samples in the close-up."""
_CONTEXT = 4096
"""The samples on each side of it from which its error band is worked out."""
_TITLES = ("input", "result", "removed")


def format_of(path: Path) -> str:
    kind = path.suffix.lower().lstrip(".")
    # pgf would run names through TeX.
    if kind not in FigureCanvasBase.get_supported_filetypes() or kind == "pgf":
        raise ValueError(f"--plot must end in .png, .svg or .pdf, got {path.name!r}")
    return kind


def _along(signals: Signals, at: np.ndarray) -> tuple[np.ndarray, str]:
    """Where these samples lie on the file's axis, and its name."""
    if signals.axis:
        return signals.axis[0][at], signals.axis[1]
    return at / (signals.rate or 1), "seconds" if signals.rate else "sample"


def _ring_spikes(axes: Any, before: np.ndarray, spikes: np.ndarray, signals: Signals) -> None:
    *_, across = where = np.nonzero(spikes)
    points = (_along(signals, across)[0], before[across]) if before.ndim == 1 else (across, where[-2])
    axes.scatter(*points, s=30, facecolors="none", edgecolors="red", label="spikes")
    axes.legend()


def _line(axes: Any, values: np.ndarray, signals: Signals, start: int = 0, **style: Any) -> np.ndarray:
    """Draw the samples from `start` on, and return where they lie."""
    at = start + np.arange(len(values))
    if len(values) > _MOST_POINTS:
        starts = at[:: 2 * len(values) // _MOST_POINTS]
        values = np.stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)], 1).ravel()
        at = starts.repeat(2)
    places, label = _along(signals, at)
    axes.plot(places, values, **{"linewidth": 0.6} | style)
    axes.set_xlabel(_printable(label[:40]), parse_math=False, usetex=False)
    return places


def _close_up(axes: Any, before: np.ndarray, after: np.ndarray, signals: Signals, band: Any) -> None:
    """Single samples, around the steepest place of a line or the middle of an image."""
    if before.ndim > 1:
        top, left = (max(0, n // 2 - 20) for n in before.shape[1:])
        halves = [each[:, top : top + 40, left : left + 20] for each in (before, after)]
        _image(axes, np.concatenate(halves, 2), before)
        return
    start = max(0, min(int(np.nan_to_num(abs(np.diff(after))).argmax()) - _CLOSE // 2, len(after) - _CLOSE))
    _line(axes, before[start : start + _CLOSE], signals, start, marker=".", linewidth=0, color="grey")
    at = _line(axes, after[start : start + _CLOSE], signals, start, linewidth=1.2)
    if band:
        first = max(0, start - _CONTEXT)
        low, high = (edge[start - first :][:_CLOSE] for edge in band(before[first : start + _CONTEXT]))
        middle, reach = after[start : start + _CLOSE], (high - low) / 2
        axes.fill_between(at, middle - reach, middle + reach, alpha=0.3, label="95% band")
        axes.legend()


def _image(axes: Any, values: np.ndarray, scale: np.ndarray) -> None:
    """Draw (colours, height, width), from black to white over the range of `scale`."""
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
        window = min(1024, max(8, lines.shape[1] // 4), lines.shape[1])
        frequency, power = welch(lines, rate or 1, nperseg=window)
        axes.semilogy(frequency[1:], power.mean(0)[1:], label=label, linewidth=0.9)
    axes.set_xlabel("Hz" if rate else "cycles per sample")
    axes.legend()


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


def _name(signals: Signals, index: tuple[int, ...]) -> str:
    """That of one signal, with its index if it shares the name, and its unit."""
    name = signals.names[index[0]] if len(signals.names) > 1 else signals.names[0]
    name += f" {list(index)}" if np.prod(signals.batch[: len(index)]) > len(signals.names) else ""
    name += f" {signals.units[index[0]]}" if signals.units else ""
    return _printable(name[:40].strip())


def _row(panels: Any, signals: Signals, outcome: Outcome, index: tuple[int, ...], band: Any) -> None:
    """Draw the five panels of one signal. Of a volume, they show the middle plane."""
    before, after, spikes = (each[index] for each in (signals.values, outcome.denoised, outcome.spikes))
    if signals.dims == 3:
        before, after, spikes = (each[..., each.shape[-3] // 2, :, :] for each in (before, after, spikes))
    before, after = (np.ma.masked_invalid(each.real.astype(float)).filled(np.nan) for each in (before, after))
    if signals.dims > 1 and not signals.has_colours:
        before, after = before[None], after[None]
    for axes, values, label in zip(panels, (before, after, before - after), _TITLES, strict=False):
        axes.set_title(label)
        if values.ndim == 1:
            _line(axes, values, signals)
        else:
            _image(axes, values, values if label == "removed" else before)
    if spikes.any():
        _ring_spikes(panels[0], before, spikes, signals)
    if before.ndim == 1:
        panels[1].sharey(panels[0])
    panels[0].set_ylabel(_name(signals, index), parse_math=False, usetex=False)
    panels[3].set_title("close-up")
    _close_up(panels[3], before, after, signals, band)
    panels[4].set_title("power spectrum")
    if outcome.hum_size is not None and outcome.hum_size[index]:
        hertz = outcome.findings["hum_frequency"].reshape(signals.batch)[index] * signals.rate
        label = f"hum: {hertz:.2f} Hz, RMS {outcome.hum_size[index]:.3g}"
        panels[4].axvline(hertz, color="red", linestyle=":", label=label)
    _spectra(panels[4], before, after, signals.rate)


def draw(
    file: BinaryIO, kind: str, title: str, signals: list[Signals], outcomes: list[Outcome], band: Any = None
) -> None:
    """Save a row of panels for each of the first signals. `band` is `error_band`, with its options bound."""
    every = (
        (each, outcome, index)
        for each, outcome in zip(signals, outcomes, strict=True)
        for index in np.ndindex(each.batch[:-1] if each.has_colours else each.batch)
    )
    rows = list(itertools.islice(every, _MOST_ROWS + 1))
    title += f" (the first {_MOST_ROWS} signals)" if len(rows) > _MOST_ROWS else ""
    rows = rows[:_MOST_ROWS]
    figure = Figure((18, 0.5 + (2.6 if signals[0].dims == 1 else 3.6) * len(rows)), layout="constrained")

    with warnings.catch_warnings(action="ignore"):  # about missing glyphs and empty spectra
        figure.suptitle(_printable(title), parse_math=False, usetex=False)
        for panels, row in zip(figure.subplots(len(rows), 5, squeeze=False), rows, strict=True):
            _row(panels, *row, band)
        figure.savefig(file, format=kind, dpi=100)
