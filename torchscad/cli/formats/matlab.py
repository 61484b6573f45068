"""MATLAB files up to v7. Only the denoised variables are written anew: the others are copied as bytes."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy.io import matlab

from ..document import Document, Request, check_size
from .arrays import of_variables

_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 6))
_TYPES = {"f8": 9, "f4": 7, "i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "i8": 12, "u8": 13}
_MATRIX, _COMPRESSED, _LOGICAL = 14, 15, 0x200


def _element(kind: int, body: bytes, order: str) -> bytes:
    return (
        struct.pack(order + "II", kind, len(body))
        + body
        + bytes(0 if kind == _COMPRESSED else -len(body) % 8)
    )


def _heading(element: bytes, order: str) -> tuple[list[bytes], int]:
    """A variable's flags, shape and name; and its class, or 0 unless it is an array of numbers."""
    is_packed = struct.unpack_from(order + "I", element)[0] == _COMPRESSED
    data, at, parts = zlib.decompressobj().decompress(element[8:], 4096) if is_packed else element, 8, []
    for _ in range(3):
        kind, size = struct.unpack_from(order + "II", data, at)
        parts.append(data[at + 4 : at + 4 + (kind >> 16)] if kind >> 16 else data[at + 8 : at + 8 + size])
        at += 8 if kind >> 16 else 8 + size + -size % 8
    flags = struct.unpack_from(order + "I", parts[0])[0]
    return parts, flags % 256 if flags % 256 in _CLASSES and not flags & _LOGICAL and parts[2] else 0


def _rewritten(element: bytes, values: np.ndarray, order: str) -> bytes:
    (flags, shape, name), code = _heading(element, order)[0], values.real.dtype.str[1:]
    word = struct.unpack_from(order + "I", flags)[0] // 256 * 256 + next(
        k for k, own in _CLASSES.items() if own == code
    )
    parts = [(6, struct.pack(order + "I", word) + flags[4:]), (5, shape), (1, name)]
    parts += [
        (_TYPES[code], part.astype(order + code).tobytes("F"))
        for part in (values.real, values.imag)[: 1 + np.iscomplexobj(values)]
    ]
    plain = _element(_MATRIX, b"".join(_element(kind, body, order) for kind, body in parts), order)
    return plain if element[:4] == plain[:4] else _element(_COMPRESSED, zlib.compress(plain), order)


def read(path: Path, request: Request) -> Document:
    request.allow(".mat files", "axes", "column")
    check_size((path.stat().st_size // 8,))
    data = path.read_bytes()
    if matlab.matfile_version(io.BytesIO(data))[0] == 0:  # v4 has only matrices and text, which SciPy keeps
        old = matlab.loadmat(io.BytesIO(data))
        return of_variables(
            old, request, lambda file, changed: matlab.savemat(file, old | changed, format="4")
        )
    order, at, elements = "<" if data[126:128] == b"IM" else ">", 128, {}
    variables: dict[str, Any] = {}
    while at < len(data):
        stop = at + 8 + struct.unpack_from(order + "I", data, at + 4)[0]
        if stop > len(data):
            raise ValueError(f"cut off: a variable promises {stop - at:,} bytes, and has {len(data) - at:,}")
        (_, shape, label), kind = _heading(data[at:stop], order)
        name = (
            label.decode("latin1") if label and label.decode("latin1") not in variables else f"object at {at}"
        )
        variables[name], elements[at] = None, (name, data[at:stop])
        if kind:
            check_size(
                np.frombuffer(shape, order + "i4").tolist(), *(np.shape(each) for each in variables.values())
            )
            value = matlab.loadmat(io.BytesIO(data[:116] + bytes(8) + data[124:128] + data[at:stop]))[
                label.decode("latin1")
            ]
            # MATLAB stores whole numbers in the smallest type that holds them, whatever their class.
            variables[name] = value if np.iscomplexobj(value) else value.astype(_CLASSES[kind])
        at = stop

    def save(file: BinaryIO, changed: dict[str, Any]) -> None:
        header, pieces = bytearray(data[:128]), list[bytes]()
        for start, (name, element) in elements.items():
            if start == struct.unpack_from(order + "Q", data, 116)[0]:  # where the objects keep their data
                struct.pack_into(order + "Q", header, 116, 128 + sum(map(len, pieces)))
            pieces.append(_rewritten(element, changed[name], order) if name in changed else element)
        file.write(b"".join([header, *pieces]))

    document = of_variables(variables, request, save)
    document.rest = [element for name, element in elements.values() if name not in document.columns]
    return document
