"""All bands in one launch: each program takes a chunk of one band."""

import itertools
import math
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.constants import cached_in_eager
from ..._core.transform import Grid
from .launching import Block, Int, Ptr, empty, kernel, launch

CHUNK = 4096
"""Coefficients for one program."""


class Chunks(NamedTuple):
    table: Tensor
    """For each chunk: its band, the place of that band's first coefficient, and its range within the band."""
    before: Tensor
    """How many chunks come before each band."""
    number: int
    bands: int
    width: int
    box: Tensor | None

    @property
    def arguments(self) -> tuple[Any, ...]:
        return self.table, self.number, self.width, self.box


def corner(grid: Grid, band: int) -> int:
    """The place in a row of a band's first observed coefficient."""
    shape = grid.shapes[band]
    return sum(grid.sizes[:band]) + sum(m * math.prod(shape[k + 1 :]) for k, m in enumerate(grid.margins))


def box_of(grid: Grid, device: torch.device) -> Tensor | None:
    """Where margins break up a band: the last two observed lengths, and the stored ones."""
    if len(grid.margins) == 1 or not any(grid.margins):
        return None
    return torch.tensor([*grid.observed(0)[-2:], *grid.shapes[0][-2:]], dtype=torch.int32, device=device)


@cached_in_eager
def cut_into(length: int, grid: Grid, observed: bool, device: torch.device) -> Chunks:
    grid = grid if observed else grid._replace(margins=(0,) * len(grid.margins))
    by_band = []
    for band in range(len(grid.shapes)):
        size = math.prod(grid.observed(band))
        first = corner(grid, band)
        by_band.append([(band, first, start, min(start + length, size)) for start in range(0, size, length)])
    entries = list(itertools.chain(*by_band))
    counts = [0, *itertools.accumulate(map(len, by_band))]
    table, before = (torch.tensor(each, dtype=torch.int32, device=device) for each in (entries, counts))
    return Chunks(table, before, len(entries), len(by_band), sum(grid.sizes), box_of(grid, device))


@triton.jit
def entry_of(table: Ptr, chunk: Int) -> tuple[Int, Int, Int, Int]:
    entry = table + 4 * chunk
    return tl.load(entry), tl.load(entry + 1), tl.load(entry + 2), tl.load(entry + 3)


@triton.jit
def locate(table: Ptr, number: Int) -> tuple[Int, Int, Int, Int, Int]:
    """This program's row, and its entry in the table."""
    band, first, begin, stop = entry_of(table, tl.program_id(0) % number)
    return (tl.program_id(0) // number).to(tl.int64), band, first, begin, stop


@triton.jit
def place(index: Block, box: Ptr) -> Block:
    """How far an observed coefficient lies from its band's first."""
    if box is not None:
        lines, columns = tl.load(box), tl.load(box + 1)
        line = index // columns
        index = (line // lines * tl.load(box + 2) + line % lines) * tl.load(box + 3) + index % columns
    return index


@kernel
def total_kernel(out: Ptr, parts: Ptr, number: Int, before: Ptr, bands: Int, WIDTH: tl.constexpr) -> None:
    """Each chunk's sums have a slot of their own: atomic additions would not repeat from run to run."""
    row = (tl.program_id(0) // bands).to(tl.int64)
    band = tl.program_id(0) % bands
    columns = tl.arange(0, WIDTH)
    stop = tl.load(before + band + 1)
    total = tl.zeros((16, WIDTH), tl.float32)
    for start in range(tl.load(before + band), stop, 16):
        chunk = start + tl.arange(0, 16)[:, None]
        total += tl.load(parts + (row * number + chunk) * WIDTH + columns[None, :], chunk < stop, 0.0)
    tl.store(out + tl.program_id(0).to(tl.int64) * WIDTH + columns, tl.sum(total, 0))


def totals(parts: Tensor, of: Chunks) -> Tensor:
    """(rows, chunks, width) sums as (rows, bands, width)."""
    if of.number == of.bands:
        return parts
    rows, _, width = parts.shape
    out = empty(parts, rows, of.bands, width)
    launch(total_kernel, rows * of.bands, out, parts, of.number, of.before, of.bands, WIDTH=width)
    return out
