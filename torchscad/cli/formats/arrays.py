"""Named arrays, and NumPy's files of them. Nothing is unpickled."""

import shutil
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np

from ..._core import checks
from ..document import SHORTEST, Document, Request, Signals, check_size, listed, stored_as
from ..roles import left_alone, why_not_a_signal


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _is_unclear(shape: tuple[int, ...]) -> bool:
    return sum(size >= SHORTEST for size in shape) > 1 and shape[-1] < SHORTEST


def _axes(name: str, shape: tuple[int, ...], request: Request) -> list[int]:
    if request.axes:
        return checks.axes("--axes", request.axes, len(shape))
    long = [axis for axis, size in enumerate(shape) if size >= SHORTEST]
    if _is_unclear(shape):
        raise ValueError(
            f"{name!r} has shape {shape}, so the signal's axes are unclear; give them, as in --axes 0,1"
        )
    return long[-1:] or [len(shape) - 1]


def _reason(value: Any) -> str | None:
    """Why a variable cannot be denoised."""
    if isinstance(value, dict):
        return f"a struct, with the fields {listed(list(value))}"
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "iufc":
        return "not numbers"
    return "too short" if value.size == 0 or max(value.shape, default=0) < SHORTEST else None


def of_variables(
    variables: dict[str, Any], request: Request, save: Callable[[BinaryIO, dict[str, Any]], None]
) -> Document:
    """A struct is a dictionary of its fields, by their full names. They are numbered after the variables."""
    fields = {
        name: own for each in variables.values() if isinstance(each, dict) for name, own in each.items()
    }
    variables = variables | fields
    names = list(variables)
    short = [name.rpartition(".")[2] if name in fields else name for name in names]
    chosen = request.chosen(names, short)
    reasons = {name: _reason(value) for name, value in variables.items()}
    for place, (name, value) in enumerate(variables.items()):
        if chosen and place in chosen and reasons[name]:
            raise ValueError(
                f"--column {name!r} is {reasons[name]}; choose an array of at least {SHORTEST} numbers"
            )
        if chosen and place not in chosen:
            reasons[name] = "not chosen"
        elif not chosen and len(names) > 1 and not reasons[name] and value.size == max(value.shape):
            reasons[name] = why_not_a_signal(short[place], value.ravel(), leading=False)
        elif (
            not chosen
            and name in fields
            and not reasons[name]
            and not request.axes
            and _is_unclear(value.shape)
        ):
            reasons[name] = "needs --axes"
    notes = left_alone(
        [(name, why) for name, why in reasons.items() if not isinstance(variables[name], dict)]
    )
    axes = {name: _axes(name, variables[name].shape, request) for name in names if not reasons[name]}
    if not axes:
        raise ValueError(f"nothing to denoise; {''.join(notes) or 'it has no arrays'}; choose with --column")
    for name, own in axes.items():
        if sum(size > 1 for size in variables[name].shape) > 1 and not request.axes:
            notes.append(
                f"{listed([name])} has shape {variables[name].shape}: "
                f"each line along axis {own[0]} is a signal; --axes changes that"
            )

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        changed = {}
        for (name, own), result in zip(axes.items(), results, strict=True):
            dtype = variables[name].dtype
            dtype = result.dtype if request.as_float and dtype.kind in "iu" else dtype
            changed[name] = stored_as(np.moveaxis(result, range(-len(own), 0), own), dtype, notes)
        save(file, changed)

    along = [(variables[name].ravel(), name) for name in names if reasons[name] == "axis"]
    signals = [
        Signals(
            [name],
            np.moveaxis(variables[name], own, range(-len(own), 0)),
            len(own),
            axis=next((each for each in along if len(each[0]) == variables[name].shape[own[0]]), None),
        )
        for name, own in axes.items()
    ]
    return Document(signals, write, notes, settled={"column": list(axes)})


def read_npy(path: Path, request: Request) -> Document:
    request.allow(".npy files", "axes")
    with path.open("rb") as file:
        shape, dtype = _header(file)
    check_size(shape)
    array = None if dtype.hasobject else np.load(path, allow_pickle=False)
    if reason := _reason(array):
        raise ValueError(
            f"the array is {reason}: it has shape {shape} and dtype {dtype}, "
            f"and needs {SHORTEST} numbers in a row"
        )
    document = of_variables(
        {path.stem: array}, request, lambda file, changed: np.save(file, changed[path.stem])
    )
    return replace(document, settled={})


def read_npz(path: Path, request: Request) -> Document:
    request.allow(".npz files", "axes", "column")
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        headers = {
            name: _header(archive.open(m)) for name, m in members.items() if m.filename.endswith(".npy")
        }
        check_size(*(shape for shape, _ in headers.values()))
        numeric = [name for name, (_, dtype) in headers.items() if dtype.kind in "iufc"]
        variables = dict.fromkeys(members) | {
            name: np.lib.format.read_array(archive.open(members[name])) for name in numeric
        }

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
