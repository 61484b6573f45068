"""Named arrays, and NumPy's files of them. Nothing is unpickled."""

import shutil
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from ..._core import checks
from .. import roles
from ..document import SHORTEST, Document, Request, Signals, check_size, listed, stored_as
from ..reading import direction
from ..reading.order import has_any_order
from ..reading.roughness import clear_ratio


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type of the array in an .npy file."""
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _is_unclear(shape: tuple[int, ...]) -> bool:
    """Whether it may be a picture with its colours last."""
    return sum(size >= SHORTEST for size in shape) > 1 and shape[-1] < SHORTEST


def _axes(name: str, array: np.ndarray, request: Request, axis_lengths: set[int]) -> list[int]:
    """The axes of a signal: by the flags, or else the long one along which the array is smoothest."""
    if request.array_axes:
        return request.array_axes[name]
    if request.axes:
        return checks.axes("--axes", request.axes, array.ndim)
    if request.along and sum(size > 1 for size in array.shape) > 1:
        if array.ndim != 2:
            raise ValueError(f"--along is for a matrix, but {name!r} has shape {array.shape}; give --axes")
        return [1 if request.along == "rows" else 0]
    if _is_unclear(array.shape):
        raise ValueError(
            f"{name!r} has shape {array.shape}, so the signal's axes are unclear; give them, as in --axes 0,1"
        )
    *others, best = [axis for axis, size in enumerate(array.shape) if size >= SHORTEST]
    for axis in reversed(others):
        sizes = array.shape[axis], array.shape[best]
        down, along = (direction.roughness_along(array, each) for each in (axis, best))
        chosen = direction.choose(sizes, down, along, sizes[0] in axis_lengths, sizes[1] in axis_lengths)
        # In a doubt it is the smoother, if that is clear, and else the last, as in the library.
        if chosen == "columns" or (chosen is None and along > clear_ratio(array.size) * down):
            best = axis
    return [best]


def _reason(value: Any) -> str | None:
    """Why a variable cannot be denoised."""
    if isinstance(value, dict):
        return f"a struct, with the fields {listed(list(value))}"
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "iufc":
        return "not numbers"
    return "too short" if value.size == 0 or max(value.shape, default=0) < SHORTEST else None


def _why_not_among_others(name: str, array: np.ndarray, is_field: bool, request: Request) -> str | None:
    """Why an array that was not asked for by name is left alone."""
    if array.size == max(array.shape):
        return roles.why_not_a_signal(name, array.ravel(), leading=False)
    if reason := roles.reason_in_name(name, array[np.isfinite(array)]):
        return reason
    if min(array.shape[-2:]) >= SHORTEST and roles.is_label_picture(array):
        return "labels"
    return "needs --axes" if is_field and not request.axes and _is_unclear(array.shape) else None


def _is_line_without_order(array: np.ndarray) -> bool:
    return array.size == max(array.shape) and not has_any_order(array.ravel())


def _as_table(signals: Signals, notes: list[str]) -> Signals:
    """A matrix of a few lines may hold times or labels beside its signals, as a table does."""
    lines = signals.values
    reasons = [roles.why_not_a_signal("", line, leading=k == 0) for k, line in enumerate(lines)]
    taken = [k for k, reason in enumerate(reasons) if reason is None]
    if len(taken) in (0, len(lines)):
        return signals
    notes += roles.left_alone([(f"line {k} of {signals.names[0]}", why) for k, why in enumerate(reasons)])
    has_own_axis = reasons[0] == "axis" and signals.axis is None
    return replace(signals, taken=taken, axis=(lines[0], "line 0") if has_own_axis else signals.axis)


def of_variables(
    variables: dict[str, Any], request: Request, save: Callable[[BinaryIO, dict[str, Any]], None]
) -> Document:
    """Choose the signals among named arrays. `save` writes their file again, given those that changed.

    A struct is a dictionary of its fields, by their full names. They are numbered after the variables.
    """
    structs = [each for each in variables.values() if isinstance(each, dict)]
    fields = {name: value for struct in structs for name, value in struct.items()}
    variables = variables | fields
    names = list(variables)
    short_names = [name.rpartition(".")[2] if name in fields else name for name in names]
    chosen = list(request.array_axes or [names[place] for place in request.chosen(names, short_names)])
    reasons = {name: _reason(value) for name, value in variables.items()}
    for name, short_name in zip(names, short_names, strict=True):
        if name in chosen and reasons[name]:
            raise ValueError(
                f"--column {name!r} is {reasons[name]}; choose an array of at least {SHORTEST} numbers"
            )
        if name not in chosen and len(names) > 1 and not reasons[name]:
            reasons[name] = _why_not_among_others(short_name, variables[name], name in fields, request)
    candidates = [name for name in names if not reasons[name] and not chosen]
    unordered = [name for name in candidates if _is_line_without_order(variables[name])]
    if unordered != candidates:
        reasons |= dict.fromkeys(unordered, "no order")
    file_axes = [(variables[name].ravel(), name) for name in names if reasons[name] == "axis"]
    reasons |= {name: "not chosen" for name in names if chosen and name not in chosen}
    plain_names = [name for name in names if not isinstance(variables[name], dict)]
    notes = roles.left_alone([(name, reasons[name]) for name in plain_names])
    lengths = [len(values) for values, _ in file_axes]
    axes = {name: _axes(name, variables[name], request, set(lengths)) for name in names if not reasons[name]}
    if not axes:
        raise ValueError(f"nothing to denoise; {''.join(notes) or 'it has no arrays'}; choose with --column")

    signals = []
    for name, signal_axes in axes.items():
        array = variables[name]
        if sum(size > 1 for size in array.shape) > 1 and not request.axes:
            notes.append(
                f"{listed([name])} has shape {array.shape}: "
                f"each line along axis {signal_axes[0]} is a signal; --axes changes that"
            )
        values = np.moveaxis(array, signal_axes, range(-len(signal_axes), 0))
        length = array.shape[signal_axes[0]]
        axis = file_axes[lengths.index(length)] if length in lengths else None
        signals.append(Signals([name], values, len(signal_axes), axis=axis))
        if values.ndim == 2 and 1 < len(values) < SHORTEST and not request.axes:
            signals[-1] = _as_table(signals[-1], notes)

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        changed = {}
        for (name, signal_axes), result in zip(axes.items(), results, strict=True):
            dtype = variables[name].dtype
            dtype = result.dtype if request.as_float and dtype.kind in "iu" else dtype
            in_place = np.moveaxis(result, range(-len(signal_axes), 0), signal_axes)
            changed[name] = stored_as(in_place, dtype, notes)
        save(file, changed)

    return Document(signals, write, notes, settled={"array_axes": axes})


def read_npy(path: Path, request: Request) -> Document:
    request.allow(".npy files", "axes", "along")
    with path.open("rb") as file:
        shape, dtype = _header(file)
    check_size(shape)
    array = None if dtype.hasobject else np.load(path, allow_pickle=False)
    if reason := _reason(array):
        raise ValueError(
            f"the array is {reason}: it has shape {shape} and dtype {dtype}, "
            f"and needs {SHORTEST} numbers in a row"
        )
    # An output is read back under another name.
    name = next(iter(request.array_axes or [path.stem]))
    return of_variables({name: array}, request, lambda file, changed: np.save(file, changed[name]))


def read_npz(path: Path, request: Request) -> Document:
    request.allow(".npz files", "axes", "along", "column")
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        arrays = {name: member for name, member in members.items() if member.filename.endswith(".npy")}
        headers = {name: _header(archive.open(member)) for name, member in arrays.items()}
        check_size(*(shape for shape, _ in headers.values()))
        variables: dict[str, Any] = dict.fromkeys(members)
        for name, (_, dtype) in headers.items():
            if dtype.kind in "iufc":
                variables[name] = np.lib.format.read_array(archive.open(members[name]))

    def save(file: BinaryIO, changed: dict[str, Any]) -> None:
        with zipfile.ZipFile(path) as source, zipfile.ZipFile(file, "w") as target:
            target.comment = source.comment
            for name, member in members.items():
                entry = zipfile.ZipInfo(member.filename, member.date_time)
                entry.compress_type = member.compress_type
                with target.open(entry, "w", force_zip64=True) as stream:
                    if name in changed:
                        np.lib.format.write_array(stream, changed[name])
                    else:  # as bytes, so that objects survive without being unpickled
                        shutil.copyfileobj(source.open(member), stream)

    return of_variables(variables, request, save)
