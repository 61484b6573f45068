"""Pictures of the input, the result, what was removed, a close-up, and the spectra."""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from scipy.signal import welch

from .document import Signals
from .work import Outcome

_MOST_ROWS = 6
_MOST_POINTS = 20000
_CLOSE, _CONTEXT = 100, 4096
_TITLES = ("input", "result", "removed")


def format_of(path: Path) -> str:
    kind = path.suffix.lower().lstrip(".")
    if (
        kind not in FigureCanvasBase.get_supported_filetypes() or kind == "pgf"
    ):  # pgf would run names through TeX
        raise ValueError(f"--plot must end in .png, .svg or .pdf, got {path.name!r}")
    return kind


class _Row(NamedTuple):
    name: str
    before: np.ndarray
    after: np.ndarray
    spikes: np.ndarray
    hum: tuple[Any, Any] | None
    """Its frequency in cycles per sample, and its RMS."""
    source: Signals


def _rows(signals: Signals, outcome: Outcome) -> Iterator[_Row]:
    """Each line, or each image as (colours, height, width). Of a volume, the middle plane."""
    before, result, spikes = signals.values, outcome.denoised, outcome.spikes
    rank = signals.values.ndim - signals.dims - signals.alike
    if signals.dims == 3:
        before, result, spikes = (each[..., each.shape[-3] // 2, :, :] for each in (before, result, spikes))
    for index in np.ndindex(before.shape[:rank]):
        name = signals.names[index[0]] if len(signals.names) > 1 else signals.names[0]
        name += f" {list(index)}" if np.prod(before.shape[:rank]) > len(signals.names) else ""
        name += f" {signals.units[index[0]]}" if signals.units else ""
        pair = [np.real(each[index]).astype(float) for each in (before, result)]
        pair = [np.where(np.isfinite(each), each, np.nan) for each in pair]
        if signals.dims > 1 and not signals.alike:
            pair = [each[None] for each in pair]
        hum = None
        if outcome.hum_size is not None and outcome.hum_size[index]:
            hum = (
                outcome.findings["hum_frequency"].reshape(outcome.hum_size.shape)[index],
                outcome.hum_size[index],
            )
        yield _Row(name, pair[0], pair[1], spikes[index], hum, signals)


def _along(signals: Signals, at: np.ndarray) -> tuple[np.ndarray, str]:
    if signals.axis:
        return signals.axis[0][at], signals.axis[1]
    return at / (signals.rate or 1), "seconds" if signals.rate else "sample"


def _mark(axes: Any, before: np.ndarray, spikes: np.ndarray, signals: Signals) -> None:
    *_, across = where = np.nonzero(spikes)
    points = (_along(signals, across)[0], before[across]) if before.ndim == 1 else (across, where[-2])
    axes.scatter(*points, s=30, facecolors="none", edgecolors="red", label="spikes")
    axes.legend()


def _line(axes: Any, values: np.ndarray, signals: Signals, start: int = 0, **style: Any) -> np.ndarray:
    at = start + np.arange(len(values))
    if len(values) > _MOST_POINTS:  # the envelope looks the same, and draws far sooner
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
        _image(
            axes,
            np.concatenate([each[:, top : top + 40, left : left + 20] for each in (before, after)], 2),
            before,
        )
        return
    start = max(0, min(int(np.nan_to_num(abs(np.diff(after))).argmax()) - _CLOSE // 2, len(after) - _CLOSE))
    _line(axes, before[start : start + _CLOSE], signals, start, marker=".", linewidth=0, color="grey")
    at = _line(axes, after[start : start + _CLOSE], signals, start, linewidth=1.2)
    if band:
        first = max(0, start - _CONTEXT)
        low, high = (edge[start - first :][:_CLOSE] for edge in band(before[first : start + _CONTEXT]))
        middle = after[start : start + _CLOSE]
        axes.fill_between(
            at, middle - (high - low) / 2, middle + (high - low) / 2, alpha=0.3, label="95% band"
        )
        axes.legend()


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


def draw(
    file: BinaryIO,
    kind: str,
    title: str,
    signals: list[Signals],
    outcomes: list[Outcome],
    band: Any = None,
) -> None:
    every = (row for each in zip(signals, outcomes, strict=True) for row in _rows(*each))
    rows = list(itertools.islice(every, _MOST_ROWS + 1))
    title += f" (the first {_MOST_ROWS} signals)" if len(rows) > _MOST_ROWS else ""
    rows = rows[:_MOST_ROWS]
    figure = Figure((18, 0.5 + (2.6 if signals[0].dims == 1 else 3.6) * len(rows)), layout="constrained")

    with warnings.catch_warnings(action="ignore"):  # about missing glyphs and empty spectra
        figure.suptitle(_printable(title), parse_math=False, usetex=False)
        for panels, (name, before, after, marks, hum, source) in zip(
            figure.subplots(len(rows), 5, squeeze=False), rows, strict=True
        ):
            for axes, values, label in zip(panels, (before, after, before - after), _TITLES, strict=False):
                axes.set_title(label)
                if values.ndim == 1:
                    _line(axes, values, source)
                else:
                    _image(axes, values, values if label == "removed" else before)
            if marks.any():
                _mark(panels[0], before, marks, source)
            if before.ndim == 1:
                panels[1].sharey(panels[0])
            panels[0].set_ylabel(_printable(name[:40].strip()), parse_math=False, usetex=False)
            panels[3].set_title("close-up")
            _close_up(panels[3], before, after, source, band)
            panels[4].set_title("power spectrum")
            if hum and source.rate:
                label = f"hum: {hum[0] * source.rate:.2f} Hz, RMS {hum[1]:.3g}"
                panels[4].axvline(hum[0] * source.rate, color="red", linestyle=":", label=label)
            _spectra(panels[4], before, after, source.rate)
        figure.savefig(file, format=kind, dpi=100)
