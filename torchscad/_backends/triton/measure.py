"""The noise level of bands: a plain median, which `robust.py` replaces where it would mislead.

`torch/measure.py` is the definition.
"""

import math
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core import sampling
from ..._core.constants import cached_in_eager
from ..._core.transform import Transform
from ..._core.types import Analysis, CoefficientMaps
from ..adjoints import bands_of
from ..autograd import Operation
from ..torch.measure import pair_starts, robust_sigma
from . import robust
from .launching import Float, Int, Ptr, ceil_div, dense, empty, kernel, launch, registers
from .median import tile_for
from .sampled import FIELDS, FIRST_REFERENCES, RARE, mark, median_at, samples_of, shows_less_noise


class _Tables(NamedTuple):
    samples: Tensor
    """The places in a row of the coefficients to look at, one band after the other."""
    bands: Tensor
    """Where a band's places start, their number, its interior's corner and size, its start in `ranked`."""
    factors: Tensor
    """What its coefficients count for, and its floor over the peak height: 0 where heights line up."""


class _Layout(NamedTuple):
    tables: _Tables
    pairs: Tensor
    paired: int
    box: Tensor | None
    """Of each band, and then of the finest."""
    references: int
    parts: int
    """How many programs share a band for the robust σ."""
    group: int
    """How many short bands one program takes there. Most need nothing, and a start is not free."""
    ranked: int
    stages: list[tuple[int, int]]
    """The range of each launch."""
    numbers: tuple[int, ...]
    plain_tile: dict[str, int]
    robust_tile: dict[str, int]


def _box(transform: Transform, band: int) -> list[int]:
    """For `chunks.place`: the last two lengths of a band's interior, and of the band."""
    return [*[count for _, count in transform.interior(band)[-2:]], *transform.grid.shapes[band][-2:]]


@cached_in_eager
def _layout(
    transform: Transform, which: tuple[int, ...], tones: bool, differentiate: bool, device: torch.device
) -> _Layout:
    """All that the launches need beyond their tensors."""
    grid = transform.grid
    finest = len(transform.shares) - 1
    references = sampling.reference_bands(transform) if tones else []
    samples, bands, factors, start, ranked = [], [], [], 0, 0
    for number, band in enumerate([*which, *references]):
        size = sampling.size_of(transform, band)
        depth = (finest - band) // grid.per_level
        is_reference = number >= len(which)
        index = sampling.positions(
            size, sampling.REFERENCE_SAMPLES if is_reference else sampling.MOST, device
        )
        samples.append(sampling.places(transform, band, index).int())
        bands.append((start, len(samples[-1]), sampling.places(transform, band, 0), size, ranked))
        factors.append((grid.weights[band], depth and math.sqrt(grid.per_level + 1) ** (depth + 1)))
        start = start + len(samples[-1])
        ranked = ranked + size * (not is_reference)
    tables = _Tables(
        torch.cat(samples),
        torch.tensor(bands, dtype=torch.int32, device=device),
        torch.tensor(factors, dtype=torch.float32, device=device),
    )
    tile = tile_for(max(map(len, samples)))
    longest = max(entry[3] for entry in bands)
    block = tile["BLOCK"]
    tile |= {"SAMPLE": min(block, sampling.REFERENCE_SAMPLES), "STEP": max(64, block // 4)}
    warps = max(1, min(16, block // 512))
    boxes = [_box(transform, band) for band in (*which, finest)]
    pairs = pair_starts(transform.shape, device).int()
    local_at = sampling.places(transform, finest, 0) - sum(grid.sizes[:finest])
    parts = min(ceil_div(longest, sampling.MOST), robust.MOST_PARTS)
    count = robust.SLOPES.value + differentiate
    return _Layout(
        tables=tables,
        pairs=pairs,
        paired=len(pairs),
        box=torch.tensor(boxes, dtype=torch.int32, device=device) if len(transform.shape) > 1 else None,
        references=len(references),
        parts=parts,
        stages=[(0, count)] if parts == 1 else [(stage, stage + 1) for stage in range(count)],
        group=max(1, 1024 // transform.size),
        ranked=ranked,
        numbers=(ranked, local_at, sampling.size_of(transform, finest), transform.shape[-1]),
        plain_tile=tile | ({"num_warps": warps} | registers(warps) if differentiate else {}),
        robust_tile=tile
        | {"STEP": min(tile["STEP"], robust.MOST_PARTS), "num_warps": warps}
        | registers(warps),
    )


@triton.jit
def _repeats(x: Ptr, pairs: Ptr, count: Int, STEP: tl.constexpr) -> Float:
    """The share of the sampled pairs of neighbours that are equal."""
    same = tl.zeros((STEP,), tl.int32)
    for start in range(0, count, STEP):
        index = start + tl.arange(0, STEP)
        at = x + tl.load(pairs + index, index < count, 0)
        is_same = tl.load(at).to(tl.float32) == tl.load(at + 1).to(tl.float32)
        same += (is_same & (index < count)).to(tl.int32)
    return tl.sum(same) / count


@kernel
def sigma_kernel(
    out: Ptr, notes: Ptr, slopes: Ptr, d: Ptr, relative_variances: Ptr, x: Ptr, samples: Ptr, bands: Ptr,
    factors: Ptr, number: Int, references: Int, parts: Int, width: Int, size: Int, pairs: Ptr, paired: Int,
    WEIGHTED: tl.constexpr, BLOCK: tl.constexpr, STEP: tl.constexpr, SAMPLE: tl.constexpr,
) -> None:  # fmt: skip
    """A band is odd if it has weights, if many samples repeat, or if a coarser one may show a tone."""
    row = (tl.program_id(0) // number).to(tl.int64)
    band = tl.program_id(0) % number
    base = row * width
    repeats = _repeats(x + row * size, pairs, paired, STEP)
    if not WEIGHTED:
        at, present = samples_of(samples, bands + band * FIELDS, BLOCK)
        sigma, low_at, high_at = median_at(d, relative_variances, base, at, present, slopes is not None)
        tl.store(out + tl.program_id(0), sigma)
        is_odd = repeats > RARE
        for reference in range(number, number + tl.minimum(references, FIRST_REFERENCES)):
            spots, clear = samples_of(samples, bands + reference * FIELDS, SAMPLE)
            is_odd |= shows_less_noise(
                sigma, d, relative_variances, base, spots, clear, tl.load(factors + 2 * reference)
            )[0]
        repeats = tl.where(is_odd, repeats, robust.PLAIN)
        if slopes is not None:  # noqa: SIM102
            if repeats == robust.PLAIN:
                mark(slopes, d, relative_variances, base, low_at, high_at)
    part = tl.program_id(0).to(tl.int64) * parts + tl.arange(0, STEP)
    tl.store(notes + part * robust.NOTES + robust.REPEATS, repeats, tl.arange(0, STEP) < parts)


def measure(
    transform: Transform, dtype: str, which: tuple[int, ...], tones: bool, differentiate: bool,
    d: Tensor, work: Tensor, x: Tensor, relative_variance: Tensor | None, weight: Tensor | None,
) -> list[Tensor]:  # fmt: skip
    """σ, and if asked its derivative in each coefficient. `work` starts with the finest approximation."""
    layout = _layout(transform, which, tones, differentiate, d.device)
    rows, width = d.shape
    d, work, x, relative_variance, weight = dense(d, work, x, relative_variance, weight)
    problems = rows * len(which)
    units = problems * layout.parts
    out = empty(d, rows, len(which))
    notes = empty(d, units * robust.NOTE_COUNT + rows * layout.ranked)
    slopes = d.new_zeros(d.shape) if differentiate else None
    shared: tuple[Any, ...] = (
        out, notes, slopes, d, relative_variance, x, *layout.tables, len(which), layout.references,
        layout.parts, width, transform.size,
    )  # fmt: skip
    launch(
        sigma_kernel, problems, *shared, layout.pairs, layout.paired, WEIGHTED=weight is not None,
        **layout.plain_tile,
    )  # fmt: skip

    for first, stop in layout.stages:
        launch(
            robust.robust_kernel, ceil_div(units, layout.group), *shared, weight, layout.box, work,
            work.shape[1], *layout.numbers, units, layout.group, first, STAGES=stop - first,
            **layout.robust_tile,
        )  # fmt: skip
    return [out] if slopes is None else [out, slopes]


def _plain(
    transform: Transform, dtype: str, which: tuple[int, ...], tones: bool, _: bool, d: Tensor,
    work: Tensor | None, x: Tensor, *maps: Tensor | None,
) -> Tensor:  # fmt: skip
    band_maps = CoefficientMaps(*(bands_of(transform.grid, each) for each in maps))
    return robust_sigma(Analysis(transform.grid, (d,), transform, x), which, band_maps, tones)


def _backward(
    transform: Transform, dtype: str, which: tuple[int, ...], tones: bool, _: bool, grad: Tensor, d: Tensor,
    slopes: Tensor,
) -> list[Tensor]:  # fmt: skip
    if len(which) > 1:
        sizes = transform.grid.sizes
        columns = [which.index(band) if band in which else 0 for band in range(len(sizes))]
        grad = torch.cat([grad[:, k, None].expand(-1, n) for k, n in zip(columns, sizes, strict=True)], 1)
    return [grad * slopes]


OPERATION = Operation(measure, _plain, _backward, saved_inputs=1, saved_results=1)
