"""Short-time Fourier frames of real signals: all the work around torch's two transforms."""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.constants import cached_in_eager
from ..._core.framing import SLOW, Framing, Windows, windows_of
from ..._core.types import Bands, Shrinkage
from ..compiled import packed
from . import formulas
from .indexing import extended
from .launching import Block, Float, Int, Ptr, by_band, ceil_div, dense, empty, kernel, launch, strided

_SLOW, _BLOCK = tl.constexpr(SLOW), 1024
_FRAMES, _LANES = tl.constexpr(16), tl.constexpr(16)
"""A program takes this many frames, and walks along them with this many threads for each."""


@triton.jit
def _frames(total: Int, count: Int) -> tuple[Block, Block, Block]:
    """This program's frames among those of all rows, their rows, and their numbers within those."""
    flat_frame = tl.minimum(tl.program_id(0) * _FRAMES + tl.arange(0, _FRAMES)[:, None], total - 1)
    return flat_frame.to(tl.int64), (flat_frame // count).to(tl.int64), flat_frame % count


@triton.jit
def _exists(total: Int) -> Block:
    return tl.program_id(0) * _FRAMES + tl.arange(0, _FRAMES)[:, None] < total


@triton.jit
def _samples(
    x: Block, start: Block, j: Block, length: Int, size: Int, limit: Float, MODE: tl.constexpr
) -> Block:
    value = tl.load(x + extended(start + j, size, MODE), j < length, 0.0).to(tl.float32)
    return tl.clamp(value, -limit, limit, propagate_nan=tl.PropagateNan.ALL)


@kernel
def frame_kernel(
    out: Ptr, x: Ptr, window: Ptr, window_sum: Float, total: Int,
    limit: Float, size: Int, length: Int, hop: Int, lead: Int, count: Int, MODE: tl.constexpr,
) -> None:  # fmt: skip
    """Each frame less its mean, times the window."""
    flat_frame, row, frame = _frames(total, count)
    x = x + row * size
    first = frame * hop - lead
    sums = tl.zeros((_FRAMES, _LANES), tl.float32)
    for start in range(0, length, _LANES):
        j = start + tl.arange(0, _LANES)[None, :]
        sums += _samples(x, first, j, length, size, limit, MODE) * tl.load(window + j, j < length, 0.0)
    mean = tl.sum(sums, 1)[:, None] / window_sum
    for start in range(0, length, _LANES):
        j = start + tl.arange(0, _LANES)[None, :]
        value = (_samples(x, first, j, length, size, limit, MODE) - mean) * tl.load(
            window + j, j < length, 0.0
        )
        tl.store(out + flat_frame * length + j, value, _exists(total) & (j < length))


@kernel
def cut_frames_kernel(
    out: Ptr, spectra: Ptr, slow: Ptr, relative_variances: Ptr, variance_row: Int,
    lams: Ptr, lam_row: Int, lam_band: Int, shapes: Ptr, a_row: Int, a_band: Int, bands: Ptr, waves: Ptr,
    total: Int, limit: Float, size: Int, length: Int, hop: Int, lead: Int, count: Int, MODE: tl.constexpr,
) -> None:  # fmt: skip
    """What the rule cuts off each modulus; and in the two lowest frequencies, the spectrum of `slow`."""
    flat_frame, row, frame = _frames(total, count)
    out = out + flat_frame * (length + 2)
    spectra = spectra + flat_frame * (length + 2)
    slow = slow + row * size
    level = tl.zeros((_FRAMES, _LANES), tl.float32)
    cosine, sine = level, level
    for start in range(0, length, _LANES):
        j = start + tl.arange(0, _LANES)[None, :]
        samples = _samples(slow, frame * hop - lead, j, length, size, 3e38, MODE)
        level += samples * tl.load(waves + j, j < length, 0.0)
        cosine += samples * tl.load(waves + length + j, j < length, 0.0)
        sine += samples * tl.load(waves + 2 * length + j, j < length, 0.0)
    tl.store(out, tl.sum(level, 1)[:, None], _exists(total))
    tl.store(out + 1, 0.0, _exists(total))
    tl.store(out + 2, tl.sum(cosine, 1)[:, None], _exists(total))
    tl.store(out + 3, tl.sum(sine, 1)[:, None], _exists(total))

    for start in range(_SLOW, length // 2 + 1, _LANES):
        frequency = tl.minimum(start + tl.arange(0, _LANES)[None, :], length // 2)
        real = tl.load(spectra + 2 * frequency)
        imaginary = tl.load(spectra + 2 * frequency + 1)
        larger = tl.maximum(tl.maximum(tl.abs(real), tl.abs(imaginary)), 1e-30)  # squares would overflow
        one, two = real * (1 / larger), imaginary * (1 / larger)
        modulus = larger * tl.sqrt(one * one + two * two)
        band = tl.load(bands + frequency)
        lam = by_band(lams, lam_row, lam_band, row, band)
        a = by_band(shapes, a_row, a_band, row, band)
        if relative_variances is not None:  # by frequency, and then by frame
            place = row * variance_row + (frequency - _SLOW) * count + frame
            lam = lam * tl.sqrt(tl.load(relative_variances + place))
        lam, rate, _ = formulas.prepared(lam, a)
        share = formulas.cut(modulus, lam, rate) / tl.maximum(modulus, 1e-30)
        part = 2 * start + tl.arange(0, 2 * _LANES)[None, :]
        tl.store(
            out + part, tl.interleave(real * share, imaginary * share), _exists(total) & (part < length + 2)
        )


@kernel
def overlap_kernel(
    out: Ptr, frames: Ptr, window: Ptr, size: Int, hop: Int, count: Int, across: Int, BLOCK: tl.constexpr
) -> None:
    """Each sample is the sum over the four frames that cover it."""
    row = (tl.program_id(0) // across).to(tl.int64)
    i = tl.program_id(0) % across * BLOCK + tl.arange(0, BLOCK)
    first = i // hop
    total = tl.zeros((BLOCK,), tl.float32)
    frames += (row * count + first) * (4 * hop)
    for quarter in tl.static_range(4):
        j = i - first * hop + quarter * hop
        total += tl.load(frames + (3 - quarter) * 4 * hop + j, i < size, 0.0) * tl.load(window + j)
    tl.store(out + row * size + i, total, i < size)


class _Tables(NamedTuple):
    windows: Windows
    window_sum: float
    bands: Tensor
    """Each frequency's."""
    waves: Tensor
    """The weights that give the first frequency, and both parts of the second."""
    numbers: tuple[float, ...]


@cached_in_eager
def _tables(framing: Framing, device: torch.device) -> _Tables:
    length = framing.length
    edges = framing.edges(False)
    windows, on_host = (
        windows_of(length, False, torch.float32, each) for each in (device, torch.device("cpu"))
    )
    bands = [sum(frequency >= edge for edge in edges[1:]) for frequency in range(length // 2 + 1)]
    angles = torch.arange(length, dtype=torch.float32, device=device) * (2 * math.pi / length)
    return _Tables(
        windows,
        on_host.analysis.sum().item(),
        torch.tensor(bands, dtype=torch.int32, device=device),
        torch.stack([torch.ones_like(angles), angles.cos(), -angles.sin()]) * windows.analysis,
        (framing.limit(torch.float32), framing.size, length, framing.hop, framing.lead, framing.frames),
    )


def spectra(framing: Framing, x: Tensor) -> Tensor:
    tables = _tables(framing, x.device)
    total = x.shape[0] * framing.frames
    frames = empty(x, x.shape[0], framing.frames, framing.length)
    launch(
        frame_kernel, ceil_div(total, _FRAMES.value), frames, x.contiguous(), tables.windows.analysis,
        tables.window_sum, total, *tables.numbers, MODE=framing.mode, num_warps=2,
    )  # fmt: skip
    return torch.fft.rfft(frames).contiguous().mT


def remove_frames(framing: Framing, spectra: Tensor, _: Bands, shrinkage: Shrinkage, slow: Tensor) -> Tensor:
    """Cut the spectra, transform them back, and add up the overlapping frames."""
    lam, a, relative_variance = shrinkage.lam, shrinkage.a, packed(shrinkage.relative_variance)
    spectra = torch.view_as_real(spectra.mT)
    rows = slow.shape[0]
    tables = _tables(framing, slow.device)
    cut = empty(slow, *spectra.shape)
    out = empty(slow, rows, framing.size)
    total = rows * framing.frames
    launch(
        cut_frames_kernel, ceil_div(total, _FRAMES.value), cut, *dense(spectra, slow, relative_variance),
        0 if relative_variance is None else relative_variance.shape[1], *strided(lam), *strided(a),
        tables.bands, tables.waves, total, *tables.numbers, MODE=framing.mode, num_warps=2,
    )  # fmt: skip
    frames = torch.fft.irfft(torch.view_as_complex(cut), framing.length).contiguous()
    across = ceil_div(framing.size, _BLOCK)
    launch(
        overlap_kernel, rows * across, out, frames, tables.windows.synthesis, framing.size, framing.hop,
        framing.frames, across, BLOCK=_BLOCK,
    )  # fmt: skip
    return out
