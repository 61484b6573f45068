"""What every format's reader returns, and what they share."""

import contextlib
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

TABLE_FLAGS = ("column", "along", "lines", "missing", "group")
READING_FLAGS = (*TABLE_FLAGS, "axes", "separator", "decimal", "encoding", "sheet")
MOST_SAMPLES = 1 << 30
_BYTES_PER_SAMPLE = 64
"""The memory that reading, denoising and writing take together."""
SHORTEST = 16
"""The fewest samples along an axis that the ensemble can work on."""


@dataclass
class Signals:
    """Signals of one shape. The last `dims` axes make up a signal."""

    names: list[str]
    """One for each entry of the first axis, or one for all."""
    values: np.ndarray
    dims: int = 1
    has_colours: bool = False
    """Whether the axis before the signal's holds colours, which may be denoised together."""
    rate: float | None = None
    axis: tuple[np.ndarray, str] | None = None
    """The file's own time or wavelength, and its name."""
    units: Sequence[str] = ()
    slots: np.ndarray | None = None
    """Where each of the file's samples lies, if they were sorted or spread out. -1 is for no place."""
    taken: list[int] | None = None
    """The lines of a matrix that are measurements, if others are not."""
    most_noise: np.ndarray | None = None
    """A limit on each signal's σ, where the file shows more about it than the samples alone do."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one signal."""
        return self.values.shape[-self.dims :]

    @property
    def batch(self) -> tuple[int, ...]:
        """The shape of the axes that count the signals."""
        return self.values.shape[: -self.dims]


@dataclass
class Part:
    """Signals of one length in a table."""

    names: list[str]
    units: list[str]
    cells: np.ndarray
    """For each signal, the numbers of its cells, counted down one column after another."""
    axis: tuple[np.ndarray, str] | None


@dataclass
class Document:
    """A file that has been read."""

    signals: list[Signals]
    write: Callable[[BinaryIO, list[np.ndarray]], None]
    """Save the file again, with these values in place of the signals'."""
    notes: list[str] = field(default_factory=list)
    rest: Any = None
    """What is not denoised, in a form that can be compared."""
    settled: dict[str, Any] = field(default_factory=dict)
    """The flags that read the same signals again, whatever their new values look like."""

    @property
    def names(self) -> list[str]:
        return [name for signals in self.signals for name in signals.names]


@dataclass(frozen=True)
class Request:
    """The flags that bear on reading and writing."""

    suffix: str
    """The output's."""
    as_float: bool = False
    needs_scale: bool = False
    """Whether it matters if 1,234 is a little over one or a thousand, though its text would be the same."""
    column: Sequence[str] = ()
    axes: tuple[int, ...] | None = None
    separator: str | None = None
    decimal: str | None = None
    lines: tuple[int, int] | None = None
    missing: Sequence[str] = ()
    group: str | None = None
    encoding: str | None = None
    along: str | None = None
    sheet: str | None = None
    parts: list[Part] | None = None
    """Not from a flag: the signals that were found in a table, so that its output is read back alike."""
    array_axes: dict[str, list[int]] | None = None
    """Not from a flag: the axes of each array, for the same purpose."""

    def allow(self, kind: str, *flags: str) -> None:
        """Refuse the flags that this kind of file would ignore."""
        for flag in READING_FLAGS:
            if getattr(self, flag) and flag not in flags:
                raise ValueError(f"--{flag} does not apply to {kind}; drop it")

    def chosen(self, names: Sequence[str], aliases: Sequence[str] = ()) -> list[int]:
        """The places that --column names, in the file's order."""
        return sorted({k for wanted in self.column for k in places_of("--column", wanted, names, aliases)})


def places_of(flag: str, wanted: str, names: Sequence[str], aliases: Sequence[str] = ()) -> list[int]:
    """The indices of the names that a flag's value means: by name, by alias, or by number from 1."""
    found = [k for k, name in enumerate(names) if wanted in (name, f"#{k + 1}")]
    found = found or [k for k, name in enumerate(names) if name.casefold() == wanted.strip().casefold()]
    found = found or [k for k, alias in enumerate(aliases) if alias == wanted]
    if not found and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        found = [int(wanted) - 1]
    if not found:
        raise ValueError(f"{flag} {wanted!r} is not one of {listed(names)}, nor a number up to {len(names)}")
    return found


def listed(names: Sequence[str]) -> str:
    """The first names in quotes, for a message."""
    shown = ", ".join(repr(name[:60]) for name in names[:20])
    return f"{shown} and {len(names) - 20} more" if len(names) > 20 else shown


def memory() -> int:
    """The bytes that this process can have: the machine's, or less in a container."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 1 << 34]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits) // int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def check_size(*shapes: Sequence[int]) -> None:
    """Refuse a file whose arrays of these shapes would not fit the memory."""
    samples = sum(math.prod(map(int, shape)) for shape in shapes)
    if samples > (most := min(MOST_SAMPLES, memory() // _BYTES_PER_SAMPLE)):
        raise ValueError(
            f"too large: {samples:,} samples, and the limit here is {most:,}; split the file, or use "
            "torchscad.denoise_chunked from Python"
        )


def stored_as(values: np.ndarray, dtype: Any, notes: list[str], bits: int | None = None) -> np.ndarray:
    """`values` in a file's type. Integers are rounded, and clipped to their range or to that of `bits`."""
    if np.dtype(dtype).kind not in "iu":
        return values.astype(dtype)
    bits = bits or 8 * np.dtype(dtype).itemsize
    low = 0 if np.dtype(dtype).kind == "u" else -(2 ** (bits - 1))
    high = low + 2**bits - 1
    rounded = np.rint(values.astype(float))
    top = float(high) if float(high) <= high else np.nextafter(float(high), 0)  # 64-bit limits round up
    if clipped := np.count_nonzero((rounded < low) | (rounded > top)):
        notes.append(f"clipped {clipped:,} samples to the range {low} to {high}; --float avoids that")
    return rounded.clip(low, top).astype(dtype)
