"""The noise level of bands: a plain median, and then a second look that mends it in the odd rows.

`torch/measure.py` is the definition.
"""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._method import sampling
from ..._method.transform import Grid
from ..constants import cached
from ..torch.measure import pair_starts
from .chunks import chunks, corner, place
from .launching import Block, Float, Int, Ptr, dense, empty, kernel, launch
from .median import as_bits, mean_of, middle, tile_for
from .ops import Settings, operation

UNIT = tl.constexpr(sampling.MEDIANS[1])
MOST, RUN, RUNS = (
    tl.constexpr(sampling.MOST),
    tl.constexpr(sampling.RUN),
    tl.constexpr(sampling.MOST // sampling.RUN),
)
RARE, FLAT, LONG_RUN = (
    tl.constexpr(sampling.RARE),
    tl.constexpr(sampling.FLAT),
    tl.constexpr(sampling.LONG_RUN),
)
CLEAR, FEW, STRETCH = tl.constexpr(sampling.CLEAR), tl.constexpr(sampling.FEW), tl.constexpr(sampling.BLOCK)
TONE, DOUBT = tl.constexpr(sampling.TONE), tl.constexpr(sampling.DOUBT)
FEWEST_WITNESSES = tl.constexpr(sampling.FEWEST_WITNESSES)
FIRST_WITNESSES = tl.constexpr(sampling.FIRST_WITNESSES)
ROUNDING = tl.constexpr(sampling.rounding(torch.float32))
_FIELDS = tl.constexpr(5)


class _Tables(NamedTuple):
    samples: Tensor
    """The places in a row of the coefficients to look at, one band after the other."""
    bands: Tensor
    """Where a band's places start, their number, its corner, its observed size and its start in scratch."""
    factors: Tensor
    """What its coefficients count for, and its floor over the peak height: 0 where heights line up."""
    witnesses: int
    most: int
    scratch: int


@cached
def _tables(grid: Grid, which: tuple[int, ...], tones: bool, device: torch.device) -> _Tables:
    witnesses = sampling.witnesses(grid) if tones else []
    samples, bands, factors, start, scratch = [], [], [], 0, 0
    for number, band in enumerate([*which, *witnesses]):
        shape, depth = grid.observed(band), (len(grid.shapes) - 1 - band) // grid.per_level
        index = sampling.positions(
            math.prod(shape), sampling.MOST if number < len(which) else sampling.WITNESSES, device
        )
        places = torch.full_like(index, corner(grid, band))
        for axis in range(len(shape)):
            places += (
                index // math.prod(shape[axis + 1 :]) % shape[axis] * math.prod(grid.shapes[band][axis + 1 :])
            )
        samples.append(places)
        bands.append((start, len(index), corner(grid, band), math.prod(shape), scratch))
        factors.append((grid.weights[band], depth and math.sqrt(grid.per_level + 1) ** (depth + 1)))
        start, scratch = start + len(index), scratch + math.prod(shape) * (number < len(which))
    return _Tables(
        torch.cat(samples).int(),
        torch.tensor(bands, dtype=torch.int32, device=device),
        torch.tensor(factors, dtype=torch.float32, device=device),
        len(witnesses),
        max(entry[1] for entry in bands),
        scratch,
    )


@triton.jit
def _magnitude(d: Ptr, gains: Ptr, base: Int, at: Block, inside: Block) -> Block:
    """In units of the mean noise level."""
    value = tl.abs(tl.load(d + base + at, inside, 0.0))
    if gains is not None:
        value *= tl.rsqrt(tl.load(gains + base + at, inside, 1.0))
    return value


@kernel
def sigma_kernel(
    out: Ptr, d: Ptr, gains: Ptr, width: Int, samples: Ptr, bands: Ptr, number: Int, BLOCK: tl.constexpr
) -> None:
    row, entry = (tl.program_id(0) // number).to(tl.int64), bands + tl.program_id(0) % number * _FIELDS
    count, slots = tl.load(entry + 1), tl.arange(0, BLOCK)
    at = tl.load(samples + tl.load(entry) + slots, slots < count, 0)
    low, high = middle(as_bits(_magnitude(d, gains, row * width, at, slots < count), slots < count), count)
    tl.store(out + tl.program_id(0), mean_of(low, high) * (1 / UNIT))


@triton.jit
def _repeats(x: Ptr, pairs: Ptr, count: Int, STEP: tl.constexpr) -> Float:
    same = tl.zeros((STEP,), tl.int32)
    for start in range(0, count, STEP):
        index = start + tl.arange(0, STEP)
        at = x + tl.load(pairs + index, index < count, 0)
        same += ((tl.load(at).to(tl.float32) == tl.load(at + 1).to(tl.float32)) & (index < count)).to(
            tl.int32
        )
    return tl.sum(same) / count


@triton.jit
def _changes(x: Ptr, index: Block, size: Int, line: Int) -> tuple[Block, Block]:
    here = tl.load(x + index, index < size, 0.0).to(tl.float32)
    paired = (index < size) & (index % line != line - 1)
    return here, tl.where(paired, tl.abs(tl.load(x + index + 1, paired, 0.0).to(tl.float32) - here), 0.0)


@triton.jit
def _quantum(x: Ptr, size: Int, line: Int, STEP: tl.constexpr) -> Float:
    step, low, high, moves, single = float("inf"), float("inf"), float("-inf"), 0, 0
    for start in range(0, size, STEP):
        index = start + tl.arange(0, STEP)
        here, change = _changes(x, index, size, line)
        known = (index < size) & (here == here)
        step = tl.minimum(step, tl.min(tl.where(change > 0, change, float("inf"))))
        low, high = (
            tl.minimum(low, tl.min(tl.where(known, here, low))),
            tl.maximum(high, tl.max(tl.where(known, here, high))),
        )
    for start in range(0, size, STEP):
        _, change = _changes(x, start + tl.arange(0, STEP), size, line)
        moves += tl.sum((change > 0).to(tl.int32))
        single += tl.sum(((change > 0) & (change < 1.1 * step)).to(tl.int32))
    return tl.where((single >= moves - single) & (single >= 16) & (high - low > 1.9 * step), step, 0.0)


@triton.jit
def _peak(
    local: Ptr, size: Int, lines: Int, columns: Int, all_lines: Int, all_columns: Int,
    CROP: tl.constexpr, STEP: tl.constexpr,
) -> Float:  # fmt: skip
    peak = tl.zeros((STEP,), tl.float32)
    for start in range(0, size, STEP):
        index = start + tl.arange(0, STEP)
        at = place(index, lines, columns, all_lines, all_columns, CROP)
        peak = tl.maximum(peak, tl.abs(tl.load(local + at, index < size, 0.0)))
    return tl.max(peak)


@triton.jit
def _sort_out(
    d: Ptr, weights: Ptr, base: Int, local: Ptr, floor: Float, at: Block, inside: Block, least_weight: Float
) -> tuple[Block, Block]:
    """Which coefficients are usable, and which of those are zeros. A negative `floor` means the local one."""
    usable = inside
    if weights is not None:
        usable = inside & (tl.load(weights + base + at, inside, 0.0) > least_weight)
    own = tl.where(floor < 0, tl.abs(tl.load(local + at, inside, 0.0)) * ROUNDING, floor)
    return usable, usable & (tl.abs(tl.load(d + base + at, inside, 0.0)) <= own)


@triton.jit
def _ranks(total: Int, BLOCK: tl.constexpr) -> Block:
    """`sampling.ranks`."""
    slots = tl.arange(0, BLOCK)
    run, hop = slots // RUN, total // RUNS
    jitter = (run * run * 389 + run * 633) // 7 % 1024
    spread = run * hop + run * (total % RUNS) // RUNS + jitter * (hop - RUN + 1) // 1024 + slots % RUN
    return tl.where(total > MOST, spread, slots)


@triton.jit
def _median_at(d: Ptr, gains: Ptr, base: Int, at: Block, present: Block) -> tuple[Float, Int, Int]:
    """σ, and the places of the two middle coefficients."""
    bits, count = as_bits(_magnitude(d, gains, base, at, present), present), tl.sum(present.to(tl.int32))
    low, high = middle(bits, count)
    sigma = tl.where(count > 0, mean_of(low, high) * (1 / UNIT), 0.0)
    low_at, high_at = (
        tl.max(tl.where(present & (bits == low), at, -1)),
        tl.max(tl.where(present & (bits == high), at, -1)),
    )
    return sigma, low_at, high_at


@triton.jit
def _mark(slopes: Ptr, d: Ptr, gains: Ptr, base: Int, at: Int, share: Float) -> None:
    value = tl.load(d + base + at)
    slope = tl.where(value > 0, share, tl.where(value < 0, -share, 0.0)) * (1 / UNIT)
    if gains is not None:
        slope *= tl.rsqrt(tl.load(gains + base + at))
    tl.store(slopes + base + at, slope)


@kernel
def careful_kernel(
    out: Ptr, slopes: Ptr, scratch: Ptr, scratch_row: Int, d: Ptr, gains: Ptr, weights: Ptr, width: Int,
    local: Ptr, local_row: Int, local_at: Int, finest: Int, x: Ptr, size: Int, line: Int, pairs: Ptr,
    paired: Int, samples: Ptr, bands: Ptr, factors: Ptr, number: Int, witnesses: Int,
    lines: Int, columns: Int, all_lines: Int, all_columns: Int,
    CROP: tl.constexpr, BLOCK: tl.constexpr, STEP: tl.constexpr, SAMPLE: tl.constexpr,
) -> None:  # fmt: skip
    """Given `slopes`, which are zeros, it also writes the derivative of σ in each coefficient."""
    row, band = (tl.program_id(0) // number).to(tl.int64), tl.program_id(0) % number
    entry, base = bands + band * _FIELDS, row * width
    first, n = tl.load(entry + 2), tl.load(entry + 3)
    x, local = x + row * size, local + row * local_row + local_at
    scratch += row * scratch_row + tl.load(entry + 4)
    sigma, repeats = tl.load(out + tl.program_id(0)), _repeats(x, pairs, paired, STEP)
    low_at, high_at, floor, least_weight, kept, unit = -1, -1, -1.0, CLEAR + 0.0, 0, 1.0
    tl.debug_barrier()

    if (repeats > RARE) | (weights is not None or slopes is not None):
        if tl.load(factors + 2 * band + 1) > 0:
            floor = _peak(local, finest, lines, columns, all_lines, all_columns, CROP, STEP)
            floor *= tl.load(factors + 2 * band + 1) * ROUNDING
        usables, zeros = 0, 0
        for _ in range(2):  # again with all coefficients, if too few are clear of gaps
            if usables < FEW:
                usables, zeros = 0, 0
                for start in range(0, n, STEP):
                    index = start + tl.arange(0, STEP)
                    at = place(index, lines, columns, all_lines, all_columns, CROP)
                    usable, zero = _sort_out(
                        d, weights, base + first, local, floor, at, index < n, least_weight
                    )
                    usables, zeros = usables + tl.sum(usable.to(tl.int32)), zeros + tl.sum(zero.to(tl.int32))
                least_weight = tl.where(usables < FEW, -1.0, least_weight)
        has_silence = tl.where((repeats > RARE) & (zeros > usables * RARE), 1, 0)

        total, edges = 0, 0
        for start in range(0, n, STEP):
            index = start + tl.arange(0, STEP)
            at = place(index, lines, columns, all_lines, all_columns, CROP)
            usable, zero = _sort_out(d, weights, base + first, local, floor, at, index < n, least_weight)
            after = place(index + 1, lines, columns, all_lines, all_columns, CROP)
            also, next_zero = _sort_out(
                d, weights, base + first, local, floor, after, index + 1 < n, least_weight
            )
            live = usable & (zero.to(tl.int32) * has_silence == 0)
            tl.store(scratch + total + tl.cumsum(live.to(tl.int32), 0) - 1, first + at, live)
            total += tl.sum(live.to(tl.int32))
            edges += tl.sum((usable & also & (zero != next_zero)).to(tl.int32)) * has_silence
        tl.debug_barrier()
        present = tl.arange(0, BLOCK) < total
        sigma, low_at, high_at = _median_at(
            d, gains, base, tl.load(scratch + _ranks(total, BLOCK), present, 0), present
        )

        if total < tl.cast(edges, tl.int64) * (LONG_RUN // 2):  # zeros scattered between steps: take the RMS
            unit, squares = tl.where(sigma > 0, sigma, 1.0), 0.0
            for start in range(0, n, STEP):
                scaled = _kept(
                    d, gains, weights, base + first, local, floor, least_weight, start, n, unit,
                    lines, columns, all_lines, all_columns, CROP, STEP,
                )[0]  # fmt: skip
                kept += tl.sum((scaled >= 0).to(tl.int32))
                squares += tl.sum(tl.where(scaled >= 0, scaled * scaled, 0.0))
            sigma, low_at = unit * tl.sqrt(squares / tl.maximum(kept, 1)), -1

    finest_sigma = sigma
    for witness in range(number, number + witnesses):
        slots = tl.arange(0, SAMPLE)
        clear = slots < tl.load(bands + witness * _FIELDS + 1)
        spots = tl.load(samples + tl.load(bands + witness * _FIELDS) + slots, clear, 0)
        if weights is not None:
            clear = clear & (tl.load(weights + base + spots, clear, 0.0) > CLEAR)
        count = tl.sum(clear.to(tl.int32))
        worth = count * tl.load(factors + 2 * witness)
        bound = sigma / tl.maximum(tl.exp(tl.rsqrt(tl.maximum(worth, 1.0)) * DOUBT), TONE)
        bound = tl.where(
            witness < number + FIRST_WITNESSES, bound, tl.where(sigma < finest_sigma, bound, 0.0)
        )
        below = tl.sum((clear & (_magnitude(d, gains, base, spots, clear) < bound * UNIT)).to(tl.int32))
        if (worth >= FEWEST_WITNESSES) & (2 * below >= count):
            leak = _peak(local, finest, lines, columns, all_lines, all_columns, CROP, STEP)
            leak *= tl.load(factors + 2 * witness + 1) * ROUNDING
            silent = tl.sum((clear & (tl.abs(tl.load(d + base + spots, clear, 0.0)) <= leak)).to(tl.int32))
            own, own_low, own_high = _median_at(d, gains, base, spots, clear)
            if (silent <= count * RARE) & (own < bound):
                sigma, low_at, high_at, kept = own, own_low, own_high, 0

    if repeats > FLAT:
        least = _quantum(x, size, line, STEP) / 2
        if least > sigma:
            sigma, low_at, kept = least, -1, 0
    tl.store(out + tl.program_id(0), sigma)

    if slopes is not None:
        if low_at >= 0:
            _mark(slopes, d, gains, base, low_at, tl.where(low_at == high_at, 1.0, 0.5))
            _mark(slopes, d, gains, base, high_at, tl.where(low_at == high_at, 1.0, 0.5))
        if (kept > 0) & (sigma > 0):
            for start in range(0, n, STEP):
                scaled, at = _kept(
                    d, gains, weights, base + first, local, floor, least_weight, start, n, unit,
                    lines, columns, all_lines, all_columns, CROP, STEP,
                )  # fmt: skip
                value = tl.load(d + base + first + at, scaled > 0, 1.0)
                slope = scaled * (unit / sigma) * (scaled * unit / value) / kept
                tl.store(slopes + base + first + at, slope, scaled > 0)


@triton.jit
def _kept(
    d: Ptr, gains: Ptr, weights: Ptr, base: Int, local: Ptr, floor: Float, least_weight: Float, start: Int,
    n: Int, unit: Float, lines: Int, columns: Int, all_lines: Int, all_columns: Int,
    CROP: tl.constexpr, STEP: tl.constexpr,
) -> tuple[Block, Block]:  # fmt: skip
    """The magnitudes in `unit`s that count in the RMS, with -1 for the others; and their places."""
    index = start + tl.arange(0, STEP // STRETCH)[:, None] * STRETCH + tl.arange(0, STRETCH)[None, :]
    at = place(index, lines, columns, all_lines, all_columns, CROP)
    usable, zero = _sort_out(d, weights, base, local, floor, at, index < n, least_weight)
    active = tl.max((usable & ~zero).to(tl.int32), 1)[:, None] > 0
    scaled = _magnitude(d, gains, base, at, usable) / unit
    return tl.where(active & usable & (scaled < 4), scaled, -1.0), at


@operation
def measure(
    settings: Settings, d: Tensor, work: Tensor, x: Tensor, gain: Tensor | None, weight: Tensor | None
) -> list[Tensor]:
    """σ, and for backward its derivative in each coefficient. `work` starts with the approximation."""
    grid, (which, tones, differentiate) = Grid(*settings[0]), settings[1:]
    rows, tables, pieces = d.shape[0], _tables(grid, which, tones, d.device), chunks(grid, True, d.device)
    (d, x, gain, weight), work = dense(d, x, gain, weight), work if work.stride(1) == 1 else work.contiguous()
    out, slopes, tile = (
        empty(d, rows, len(which)),
        d.new_zeros(d.shape) if differentiate else None,
        tile_for(tables.most),
    )
    if weight is None and slopes is None:  # otherwise every row gets the second look
        launch(sigma_kernel, out.numel(), out, d, gain, pieces.width, *tables[:2], len(which), **tile)
    shape, finest = tuple(int(n) for n in x.shape[1:]), len(grid.shapes) - 1
    pairs, block = pair_starts(shape, d.device), tile["BLOCK"]
    local = work, work.stride(0), corner(grid, finest) - sum(grid.sizes[:finest])
    # Left to itself, the assembler for sm_80 takes too few registers for 16 warps, and spills.
    registers: dict = {"maxnreg": 128} if block >= 8192 and torch.version.hip is None else {}
    launch(
        careful_kernel, out.numel(), out, slopes, empty(d, rows, tables.scratch, dtype=torch.int32),
        tables.scratch, d, gain, weight, pieces.width, *local, math.prod(grid.observed(finest)),
        x, math.prod(shape), shape[-1], pairs, len(pairs), *tables[:3], len(which), tables.witnesses,
        *pieces.box, CROP=pieces.crop, BLOCK=block, STEP=max(64, block // 4),
        SAMPLE=min(block, sampling.WITNESSES), num_warps=max(1, min(16, block // 512)), **registers,
    )  # fmt: skip
    return [out] if slopes is None else [out, slopes]
