"""WAV and FLAC. Only the samples, which are in units of full scale, are replaced: all else is copied."""

import contextlib
import io
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from ..document import Document, Request, Signals, check_size, stored_as
from . import riff

_BITS = {"PCM_U8": 8, "PCM_S8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "ULAW": 16, "ALAW": 16}
_FLOATS = ("FLOAT", "DOUBLE")
_SUMMARIES = (b"MD5 ", b"levl")
"""The chunks of a WAV file with a checksum or a peak envelope of its samples."""
_OF_THE_SAMPLES = (b"fmt ", b"data", b"ds64", b"fact", b"PEAK", *_SUMMARIES)
"""The chunks of a WAV file that change with its samples."""
_SEEK_TABLE = 3
_LAST = 128
"""A FLAC block starts with its type, such as the seek table's. The last block has this added."""
_ID3_SIZE = 128
"""Of the tag that some players put after the sound. The decoder would take it for a damaged frame."""
_UNSTATED = 1 << 60
"""More frames than this stand for a length that the file does not state."""
_NO_LENGTH = "it does not state its length, so it was read as far as it goes"


class _Stream(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Seeking fails in some codecs, and where the length is not stated."""
        return False


def _flac(data: bytes) -> tuple[bytes, list[bytes], bytes]:
    """What comes before the metadata, its blocks, and the rest."""
    at = start = data.index(b"fLaC") + 4
    blocks: list[bytes] = []
    while not blocks or data[at - len(blocks[-1])] < _LAST:
        size = 4 + int.from_bytes(data[at + 1 : at + 4])
        blocks.append(bytes([data[at] % _LAST]) + data[at + 1 : at + size])
        at += size
    return data[:start], blocks, data[at:]


def _samples(source: _Stream, notes: list[str]) -> np.ndarray:
    """All frames, as (frames, channels). They are read in blocks, since their number may be unknown."""
    is_stated = source.frames < _UNSTATED
    blocks = []
    dtype = "float64" if source.subtype in ("PCM_32", "DOUBLE") else "float32"
    while len(block := source.read(1 << 16, dtype=dtype, always_2d=True)):
        blocks.append(block)
        check_size((len(blocks), *block.shape))
    samples = np.concatenate([*blocks, block])
    if is_stated and len(samples) < source.frames:
        raise ValueError(
            f"cut off: its header promises {source.frames:,} frames, and it has {len(samples):,}"
        )
    notes += [] if is_stated else [_NO_LENGTH]
    return samples


def _subtype_for(subtype: str, target: str, as_float: bool) -> str:
    """The sample format of the output: the input's, if that is lossless and the target has it."""
    if as_float or subtype in _FLOATS:
        return "DOUBLE" if subtype == "DOUBLE" else "FLOAT"
    if _BITS.get(subtype) == 8:
        return "PCM_S8" if target == "FLAC" else "PCM_U8"
    return subtype if subtype in _BITS else "PCM_16"


def _without_summaries(wave: riff.Wave, notes: list[str]) -> riff.Wave:
    if any(map(wave.chunk, _SUMMARIES)):
        notes.append("not kept: the checksum or peak envelope of the old samples")
    return replace(wave, chunks=[each for each in wave.chunks if each[0][:4] not in _SUMMARIES])


def read(path: Path, request: Request) -> Document:
    request.allow("audio", "column")
    check_size((path.stat().st_size // 8,))
    # A file that this cannot open is refused below, where more is known about why.
    with contextlib.suppress(soundfile.LibsndfileError), path.open("rb") as file, _Stream(file) as source:
        check_size((source.frames * (source.frames < _UNSTATED), source.channels))
    data = path.read_bytes()
    wave = riff.parse(data) if data[:4] in (b"RIFF", b"RIFX", b"RF64", b"riff") else None
    notes = [_NO_LENGTH] if wave and wave.is_stream else []
    tag = data[-_ID3_SIZE:] if not wave and data[-_ID3_SIZE:].startswith(b"TAG") else b""
    with _Stream(io.BytesIO(wave.encode() if wave else data.removesuffix(tag))) as source:
        if wave is None and source.format != "FLAC":
            raise ValueError(f"it is {source.format} sound, whatever its name; convert it to WAV or FLAC")
        rate = source.samplerate
        subtype = source.subtype
        tags = source.copy_metadata()
        samples = _samples(source, notes)
    head, blocks, _ = (b"", [], b"") if wave else _flac(data)
    kept = [block for block in blocks[1:] if block[0] != _SEEK_TABLE]
    target = "FLAC" if request.suffix == ".flac" else "WAV"
    stored = _subtype_for(subtype, target, request.as_float)
    bits = _BITS.get(stored, 32)
    if wave and stored == subtype and subtype.startswith("PCM"):
        bits = min(bits, wave.valid_bits)
    if request.suffix != ".npy" and not soundfile.check_format(target, stored):
        raise ValueError(f"{target} cannot hold {stored} samples; end the output in .wav")
    names = [f"channel {k + 1}" for k in range(samples.shape[1])]
    chosen = request.chosen(names) or list(range(len(names)))

    def write(file: BinaryIO, results: list[np.ndarray]) -> None:
        frames = samples.copy()
        encoded = io.BytesIO()
        frames[:, chosen] = results[0].T
        scaled = frames
        if stored not in _FLOATS:
            whole = stored_as(frames * 2.0 ** (bits - 1), np.int32, notes, bits)
            scaled = whole / 2.0 ** (bits - 1)
            frames = whole << (32 - bits)
        if wave and target == "WAV":
            soundfile.write(encoded, frames, rate, stored, "BIG" if wave.order == ">" else "LITTLE", "RAW")
            new = wave if stored == subtype else wave.holding(stored == "FLOAT", bits, len(frames))
            if stored == "PCM_16" != subtype:
                notes.append(f"written as 16-bit PCM, since {subtype} is lossy")
            if encoded.getvalue() != wave.chunk(b"data"):
                new = _without_summaries(new.changed(b"data", encoded.getvalue()).with_peaks(scaled), notes)
            file.write(new.encode())
            return
        with soundfile.SoundFile(encoded, "w", rate, len(names), stored, format=target) as sound:
            for name, text in tags.items():
                setattr(sound, name, text)
            sound.write(frames)
        if wave or target == "WAV":
            notes.append(f"not kept in {target}: all metadata but these tags: {', '.join(tags) or 'none'}")
            file.write(encoded.getvalue())
            return
        if len(kept) < len(blocks) - 1:
            notes.append("not kept: the seek table, which no longer holds")
        _, (info, *_), sound_bytes = _flac(encoded.getvalue())
        *first, last = info, *kept
        file.write(b"".join([head, *first, bytes([last[0] + _LAST]), last[1:], sound_bytes, tag]))

    rest = [each for each in wave.chunks if each[0][:4] not in _OF_THE_SAMPLES] if wave else kept
    signals = Signals([names[k] for k in chosen], samples.T[chosen], rate=rate)
    others = np.delete(samples, chosen, 1).astype("f4") + 0  # μ-law has two zeros
    return Document([signals], write, notes, (rate, others.tobytes(), rest))
