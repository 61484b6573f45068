"""WAV and FLAC. Samples are in units of full scale."""

import io
import shutil
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from ..document import Document, Request, Signals, check_size, stored_as

_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_FLOATS = ("FLOAT", "DOUBLE")


def _data_chunk(path: Path) -> tuple[int, int] | None:
    """The offset and size of a plain WAV's samples. libsndfile reads a cut-off file without a word."""
    with path.open("rb") as file:
        if file.read(12)[:4] != b"RIFF":
            return None
        while len(header := file.read(8)) == 8:
            name, size = struct.unpack("<4sI", header)
            if name != b"data":
                file.seek(size + size % 2, io.SEEK_CUR)
                continue
            present = path.stat().st_size - file.tell()
            if size > present and size not in (0x7FFFF000, 0x7FFFFFFF, 0xFFFFFFFF):  # a stream's "unknown"
                raise ValueError(
                    f"cut off: its header promises {size:,} bytes of samples, and it has {present:,}"
                )
            return file.tell(), size
    return None


def read(path: Path, request: Request) -> Document:
    request.allow("audio", "column")
    chunk = _data_chunk(path)
    with soundfile.SoundFile(path) as source:
        check_size((source.frames, source.channels))
        rate, container, subtype, tags = (
            source.samplerate,
            source.format,
            source.subtype,
            source.copy_metadata(),
        )
        samples = source.read(
            dtype="float64" if subtype in ("PCM_32", "DOUBLE") else "float32", always_2d=True
        )
        if len(samples) < source.frames:
            raise ValueError(
                f"cut off: its header promises {source.frames:,} frames, and it has {len(samples):,}"
            )
    target = "FLAC" if request.suffix == ".flac" else "WAV" if container == "FLAC" else container
    stored = "FLOAT" if request.as_float and subtype not in _FLOATS else subtype
    if _BITS.get(stored) == 8:
        stored = "PCM_S8" if target == "FLAC" else "PCM_U8"
    if request.suffix != ".npy" and not soundfile.check_format(target, stored):
        raise ValueError(f"{target} cannot hold {stored} samples; end the output in .wav")
    names = [f"channel {k + 1}" for k in range(samples.shape[1])]
    chosen = request.chosen(names) or list(range(len(names)))
    notes: list[str] = []

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        frames = samples.copy()
        frames[:, chosen] = results[0].T
        if stored not in _FLOATS:
            bits = _BITS.get(stored, 16)
            frames = stored_as(frames * 2.0 ** (bits - 1), np.int32, notes, bits) << (32 - bits)
        if chunk and (target, stored) == (container, subtype) and (stored in _BITS or stored in _FLOATS):
            # Only the samples are replaced, so that markers and broadcast metadata survive.
            raw = io.BytesIO()
            soundfile.write(raw, frames, rate, stored, "LITTLE", "RAW")
            with path.open("rb") as original:
                shutil.copyfileobj(original, file)
            file.seek(chunk[0])
            file.write(raw.getbuffer())
            return
        with soundfile.SoundFile(file, "w", rate, len(names), stored, format=target) as sound:
            for name, text in tags.items():
                setattr(sound, name, text)
            sound.write(frames)

    return Document([Signals([names[k] for k in chosen], samples.T[chosen], rate=rate)], write, notes)
