"""MATLAB files up to v7. Only the denoised arrays are written anew: all else is copied as bytes."""

import io
import mmap
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy.io import matlab

from ..document import Document, Request, check_size
from .arrays import of_variables

_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 6))
"""NumPy's code for each class of numbers. The low byte of a variable's flags is its class."""
_STRUCT_CLASS = 2
_LOGICAL_FLAG = 0x200
_TYPES = {"f8": 9, "f4": 7, "i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "i8": 12, "u8": 13}
"""The kind of element that stores each type of number. The next two kinds hold a whole variable."""
_MATRIX = 14
_COMPRESSED = 15
_HEADER = 128
"""The bytes before the first variable."""
_HEADING = 4096
"""Enough bytes for a variable's flags, shape and name."""


def _element(kind: int, body: bytes, order: str) -> bytes:
    padding = bytes(0 if kind == _COMPRESSED else -len(body) % 8)
    return struct.pack(order + "II", kind, len(body)) + body + padding


@dataclass
class _Element:
    """A kind and its data. A matrix's are more elements: flags, shape, name, and its numbers or fields."""

    raw: memoryview
    order: str
    kind: int
    body: memoryview

    def integers(self) -> list[int]:
        return np.frombuffer(self.body, self.order + "i4").tolist()


def _elements(data: memoryview, order: str, is_whole: bool = True) -> Iterator[_Element]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        # Up to four bytes share their eight with the kind.
        kind, size, start = (kind % (1 << 16), kind >> 16, at + 4) if kind >> 16 else (kind, size, at + 8)
        if is_whole and start + size > len(data):
            raise ValueError(f"cut off: a variable promises {size:,} bytes, and has {len(data) - start:,}")
        stop = start + size + (0 if kind == _COMPRESSED else (at - start - size) % 8)
        yield _Element(data[at:stop], order, kind, data[start : start + size])
        at = stop


@dataclass
class _Variable:
    """A variable, or a field of a struct. Its numbers are not touched until they are asked for."""

    element: _Element
    name: str
    shape: list[int] = field(default_factory=list)
    flags: int = 0
    fields: list["_Variable"] = field(default_factory=list)

    @property
    def code(self) -> str | None:
        """NumPy's, if it is an array of numbers."""
        return None if self.flags & _LOGICAL_FLAG else _CLASSES.get(self.flags % 256)

    def parts(self, most: int = 0) -> Iterator[_Element]:
        """The elements within it. With `most`, only so many bytes are unpacked."""
        body, order = self.element.body, self.element.order
        if self.element.kind == _COMPRESSED and most:
            body = memoryview(zlib.decompressobj().decompress(body[: 2 * most], most))[8:]
        elif self.element.kind == _COMPRESSED:
            body = memoryview(zlib.decompress(body))[8:]
        return _elements(body, order, is_whole=not most)

    def leaves(self) -> list["_Variable"]:
        """Its fields at any depth that are no structs, or else itself."""
        return [leaf for each in self.fields for leaf in each.leaves()] or [self]

    def contents(self) -> np.ndarray | dict[str, Any] | None:
        if self.fields:
            return {leaf.name: leaf.contents() for leaf in self.leaves()}
        return self._values() if self.code else None

    def _values(self) -> np.ndarray:
        """MATLAB stores whole numbers in the smallest type that holds them, whatever their class."""
        stored = {number: self.element.order + code for code, number in _TYPES.items()}
        real, *imaginary = (np.frombuffer(part.body, stored[part.kind]) for part in list(self.parts())[3:])
        values = real.astype(self.code)
        if imaginary:
            values = values + 1j * imaginary[0].astype(self.code)
        return values.reshape(self.shape, order="F")

    def written(self, changed: dict[str, np.ndarray]) -> bytes:
        """Its bytes, with these arrays in place of those of the same names."""
        if not any(leaf.name in changed for leaf in self.leaves()):
            return bytes(self.element.raw)
        order = self.element.order
        parts = list(self.parts())
        if self.fields:
            pieces = [bytes(part.raw) for part in parts[:5]] + [each.written(changed) for each in self.fields]
        else:
            values = changed[self.name]
            code = values.real.dtype.str[1:]
            word = self.flags // 256 * 256 + next(number for number, each in _CLASSES.items() if each == code)
            flags = _element(parts[0].kind, struct.pack(order + "i", word) + parts[0].body[4:], order)
            pieces = [flags, bytes(parts[1].raw), bytes(parts[2].raw)]
            for part in (values.real, values.imag)[: 1 + np.iscomplexobj(values)]:
                pieces.append(_element(_TYPES[code], part.astype(order + code).tobytes("F"), order))
        plain = _element(_MATRIX, b"".join(pieces), order)
        return plain if self.element.kind == _MATRIX else _element(_COMPRESSED, zlib.compress(plain), order)


def _variable(element: _Element, name: str = "") -> _Variable:
    """With its fields, which are named as MATLAB does: `rig.accel`, or `rig(2).accel`."""
    variable = _Variable(element, name)
    if not element.body:  # an empty field
        return variable
    heading = variable.parts(_HEADING)
    variable.flags = next(heading).integers()[0]
    second = next(heading)
    if variable.code is None and variable.flags % 256 != _STRUCT_CLASS:
        variable.name = name or bytes(next(heading, second).body).decode("latin1")
        return variable
    variable.shape = second.integers()
    variable.name = name or bytes(next(heading).body).decode("latin1")
    if variable.code is None:
        if element.kind == _COMPRESSED:  # the shapes of its fields show only once it is unpacked
            tag = zlib.decompressobj().decompress(element.body[:_HEADING], 8)
            check_size((struct.unpack(element.order + "II", tag)[1] // 8,))
        length, labels, *members = list(variable.parts())[3:]
        padded = np.frombuffer(labels.body, f"S{length.integers()[0] or 1}")
        names = [each.decode("latin1") for each in padded]
        for k, member in enumerate(members):
            number = f"({k // len(names) + 1})" if len(members) > len(names) else ""
            variable.fields.append(_variable(member, f"{variable.name}{number}.{names[k % len(names)]}"))
    return variable


def _read_v4(path: Path, request: Request) -> Document:
    """It has only matrices and text, which SciPy keeps."""
    check_size(*(shape for _, shape, _ in matlab.whosmat(path, appendmat=False)))
    old = matlab.loadmat(io.BytesIO(path.read_bytes()))
    return of_variables(old, request, lambda file, changed: matlab.savemat(file, old | changed, format="4"))


def read(path: Path, request: Request) -> Document:
    request.allow(".mat files", "axes", "along", "column")
    with path.open("rb") as file:
        if matlab.matfile_version(file)[0] == 0:
            return _read_v4(path, request)
        data = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    order = "<" if data[126:_HEADER] == b"IM" else ">"
    variables = dict[int, _Variable]()
    at = _HEADER
    for element in _elements(data[_HEADER:], order):
        variable = _variable(element)
        if not variable.name or any(variable.name == other.name for other in variables.values()):
            variable = _Variable(element, f"object at {at}")
        variables[at] = variable
        at = at + len(element.raw)
    leaves = [leaf for each in variables.values() for leaf in each.leaves()]
    check_size(*(leaf.shape for leaf in leaves if leaf.code))

    def save(file: BinaryIO, changed: dict[str, Any]) -> None:
        header = bytearray(data[:_HEADER])
        pieces = list[bytes]()
        for start, variable in variables.items():
            if start == struct.unpack_from(order + "Q", data, 116)[0]:  # where the objects keep their data
                struct.pack_into(order + "Q", header, 116, _HEADER + sum(map(len, pieces)))
            pieces.append(variable.written(changed))
        file.write(b"".join([header, *pieces]))

    document = of_variables({each.name: each.contents() for each in variables.values()}, request, save)
    denoised = document.settled["array_axes"]
    document.rest = [bytes(leaf.element.raw) for leaf in leaves if leaf.name not in denoised]
    return document
