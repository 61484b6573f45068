"""Binning and the rule over all bands at once. The bands lie side by side, cut into chunks."""

import itertools

import torch
import triton
import triton.language as tl
from torch import Tensor

from .._runtime import cached
from .common import launch, removed

_BIN_CHUNK, _RULE_CHUNK = 4096, 1024


@cached
def _chunks(sizes: tuple[int, ...], length: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each chunk's (band, start, stop), and the number of chunks before each band."""
    edges = itertools.pairwise([0, *itertools.accumulate(sizes)])
    chunks = [
        (k, at, min(at + length, stop))
        for k, (start, stop) in enumerate(edges)
        for at in range(start, stop, length)
    ]
    before = [0, *itertools.accumulate(triton.cdiv(size, length) for size in sizes)]
    return torch.tensor(chunks, device=device), torch.tensor(before, device=device)


@triton.jit
def _locate(chunks_ptr: tl.tensor, chunks: int) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    program = tl.program_id(0).to(tl.int64)
    entry = chunks_ptr + 3 * (program % chunks)
    return program // chunks, tl.load(entry), tl.load(entry + 1), tl.load(entry + 2)


@triton.jit
def bin_kernel(
    out_ptr: tl.tensor, d_ptr: tl.tensor, d_row: int, chunks_ptr: tl.tensor, chunks: int,
    sigma_ptr: tl.tensor, sigma_row: int, sigma_band: int, knee: float,
    BINS: tl.constexpr, STEP: tl.constexpr,
) -> None:  # fmt: skip
    row, band, start, stop = _locate(chunks_ptr, chunks)
    offset = knee * tl.load(sigma_ptr + row * sigma_row + band * sigma_band)
    bins = tl.arange(0, BINS)
    # Every coefficient meets every bin. That needs no atomic additions, so results repeat.
    total = tl.zeros((STEP, BINS), tl.float32)
    while start < stop:
        column = start + tl.arange(0, STEP)
        place = (
            offset * (BINS - 1) / (tl.abs(tl.load(d_ptr + row * d_row + column, column < stop, 1.0)) + offset)
        )
        place = tl.where(column < stop, tl.where(place == place, place, 0.0), -2.0)
        total += tl.maximum(1 - tl.abs(place[:, None] - bins[None, :]), 0.0)
        start += STEP
    tl.store(out_ptr + tl.program_id(0).to(tl.int64) * BINS + bins, tl.sum(total, 0))


@triton.jit
def total_kernel(
    out_ptr: tl.tensor, parts_ptr: tl.tensor, chunks: int, before_ptr: tl.tensor, weights_ptr: tl.tensor,
    bands: int, BINS: tl.constexpr, STEP: tl.constexpr,
) -> None:  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    row, band, bins = program // bands, program % bands, tl.arange(0, BINS)
    start, stop = tl.load(before_ptr + band), tl.load(before_ptr + band + 1)
    total = tl.zeros((STEP, BINS), tl.float32)
    while start < stop:
        chunk = start + tl.arange(0, STEP)[:, None]
        total += tl.load(parts_ptr + (row * chunks + chunk) * BINS + bins[None, :], chunk < stop, 0.0)
        start += STEP
    tl.store(out_ptr + program * BINS + bins, tl.sum(total, 0) * tl.load(weights_ptr + band))


@triton.jit
def remove_kernel(
    out_ptr: tl.tensor, d_ptr: tl.tensor, d_row: int, chunks_ptr: tl.tensor, chunks: int,
    lam_ptr: tl.tensor, lam_row: int, lam_band: int, a_ptr: tl.tensor, a_row: int, a_band: int,
    CHUNK: tl.constexpr,
) -> None:  # fmt: skip
    row, band, start, stop = _locate(chunks_ptr, chunks)
    column = start + tl.arange(0, CHUNK)
    d = tl.load(d_ptr + row * d_row + column, column < stop, 0.0)
    lam, a = tl.load(lam_ptr + row * lam_row + band * lam_band), tl.load(a_ptr + row * a_row + band * a_band)
    tl.store(out_ptr + row * d_row + column, removed(d, lam, a), column < stop)


def histogram(
    packed: Tensor, sizes: tuple[int, ...], sigma: Tensor, weights: Tensor, bins: int, knee: float
) -> Tensor:
    (rows, width), (chunks, before) = packed.shape, _chunks(sizes, _BIN_CHUNK, packed.device)
    parts, out = sigma.new_empty(rows, len(chunks), bins), sigma.new_empty(rows, len(sizes), bins)
    source = packed.contiguous(), width, chunks, len(chunks)
    launch(bin_kernel, rows * len(chunks), parts, *source, sigma, *sigma.stride(), knee, BINS=bins, STEP=64)
    launch(
        total_kernel,
        rows * len(sizes),
        out,
        parts,
        len(chunks),
        before,
        weights,
        len(sizes),
        BINS=bins,
        STEP=8,
    )
    return out


def remove(packed: Tensor, sizes: tuple[int, ...], lam: Tensor, a: Tensor) -> Tensor:
    (rows, width), (chunks, _) = packed.shape, _chunks(sizes, _RULE_CHUNK, packed.device)
    out, source = packed.new_empty(rows, width), (packed.contiguous(), width, chunks, len(chunks))
    launch(
        remove_kernel, rows * len(chunks), out, *source, lam, *lam.stride(), a, *a.stride(), CHUNK=_RULE_CHUNK
    )
    return out
