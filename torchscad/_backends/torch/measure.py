"""The noise level of a band, from its median, with care for silence, coarse quantisation and tones."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core import formulas, sampling
from ..._core.constants import cached_tensors
from ..._core.dtypes import widen
from ..._core.modes import concrete, free_to_read
from ..._core.records import rows_of
from ..._core.sampling import BLOCK, FLAT, MEDIANS, MOST, RARE, REFERENCE_SAMPLES, thin
from ..._core.types import Analysis, Bands, CoefficientMaps, replaced
from .pyramid import finest_approximation


def order(values: Tensor) -> Tensor:
    if free_to_read(values):  # NumPy sorts many times faster than torch
        return torch.from_numpy(np.argsort(values.numpy(force=True)))
    return values.argsort(-1)


def _in_order(values: Tensor) -> Tensor:
    if not free_to_read(values):
        return values.sort(-1).values
    if concrete(values):
        return torch.from_numpy(np.sort(values.numpy(force=True)))
    return values.gather(-1, order(values))


def median(values: Tensor, mask: Tensor | None = None) -> Tensor:
    n = values.shape[-1]
    if mask is not None:
        values = torch.where(mask, values, math.inf)
    ordered = _in_order(values)  # CUDA's median is not deterministic
    if mask is None:
        return ordered[..., (n - 1) // 2] / 2 + ordered[..., n // 2] / 2
    count = mask.sum(-1, keepdim=True)
    middle = ordered.gather(-1, torch.cat([(count - 1).clamp_min(0) // 2, count // 2], -1))
    return torch.where(count > 0, middle / 2, 0).sum(-1)


def _median_of_live(magnitude: Tensor, live: Tensor) -> Tensor:
    """The sample is spread over the live coefficients, so that no amount of padding thins it."""
    n = magnitude.shape[1]
    if n <= MOST:
        return median(magnitude, live)
    running = live.cumsum(1)
    index = torch.arange(n, device=live.device)
    by_rank = pad(running, (0, 1)).scatter(1, torch.where(live, running, 0), index.expand_as(running))
    total = running[:, -1:]
    slots = index[:MOST]
    ranks = torch.where(total > MOST, sampling.ranks(slots, total, MOST), slots)
    return median(magnitude.gather(1, by_rank.gather(1, ranks + 1).clamp_max(n - 1)), slots < total)


def _with_zeros(magnitude: Tensor, silent: Tensor, usable: Tensor, parts: int) -> Tensor:
    """Leave out silence. Zeros scattered between isolated steps spoil any median: there, take the RMS."""
    live = usable & ~silent
    sigma = _median_of_live(magnitude, live) / MEDIANS[parts]

    edges = (live[:, 1:] & silent[:, :-1]).sum(1) + (live[:, :-1] & silent[:, 1:]).sum(1)
    scattered = 2 * live.sum(1) < sampling.LONG_RUN * edges
    blocks = pad(live, (0, -live.shape[1] % BLOCK)).unflatten(1, (-1, BLOCK))
    active = blocks.any(2, keepdim=True).expand_as(blocks).flatten(1)[:, : live.shape[1]]
    unit = formulas.divisor(sigma).detach()
    kept = active & usable & (magnitude < 4 * unit[:, None])
    total = torch.where(kept, magnitude / unit[:, None], 0).square().sum(1)
    return torch.where(scattered, unit * formulas.root(total / (parts * kept.sum(1).clamp_min(1))), sigma)


@cached_tensors
def pair_starts(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Where the sampled pairs of neighbours along the last axis start, in a flattened signal."""
    pairs = sampling.positions(math.prod(shape[:-1]) * (shape[-1] - 1), MOST, device)
    return pairs + pairs // (shape[-1] - 1)


def _share_repeated(x: Tensor) -> Tensor:
    """Each signal's share of samples that equal the one before."""
    if x.shape[1:].numel() <= MOST:
        return _share((x[..., 1:] == x[..., :-1]).flatten(1))
    starts = pair_starts(tuple([int(n) for n in x.shape[1:]]), x.device)
    flat = x.detach().flatten(1)
    return _share(flat.index_select(1, starts) == flat.index_select(1, starts + 1))


def _share(marks: Tensor) -> Tensor:
    return marks.sum(1, dtype=torch.int32) / marks.shape[1]  # as 64-bit integers it takes a CPU far longer


def _quantum(x: Tensor) -> Tensor:
    """The step of quantised signals, most of whose changes are one step. Otherwise 0.

    A clean square wave or a few clean jumps do not count. NaN stands for a missing sample.
    """
    x = widen(x.detach())
    change = (x[..., 1:] - x[..., :-1]).abs().flatten(1)
    values = (x.real if x.is_complex() else x).flatten(1)
    moves = change > 0
    step = torch.where(moves, change, math.inf).amin(1)
    single = (moves & (change < 1.1 * step[:, None])).sum(1)
    three_levels = values.nan_to_num(-math.inf).amax(1) - values.nan_to_num(math.inf).amin(1) > 1.9 * step
    return torch.where((2 * single >= moves.sum(1)) & (single >= 16) & three_levels, step, 0)


def _is_clean(x: Tensor) -> Tensor:
    """Whether a signal is a flat line with lone events. Rounding is noise only where a signal flickers."""
    flat = widen(x.detach()).flatten(1)
    half = flat.shape[1] // 2
    moves = (flat[:, 1:] - flat[:, :-1]).abs() > 0
    is_flat = (flat[:, :half] == flat[:, half : 2 * half]).sum(1) > sampling.BASELINE * half
    first, second = ((moves[:, :-lag] & moves[:, lag:]).sum(1) for lag in sampling.FLICKER_LAGS)
    return is_flat & (
        torch.minimum(first, second) <= sampling.FLICKER * moves.sum(1) + sampling.CHANCE_ECHOES
    )


def _inside(values: Tensor, bands: Analysis, band: int) -> Tensor:
    """The interior of values that are laid out as this band is."""
    values = bands.crop(values)
    for dim, (start, count) in enumerate(bands.transform.interior(band), 1):
        values = values.narrow(dim, start, count)
    return values.flatten(1)


def _measured(values: Bands, bands: Analysis, band: int) -> Tensor:
    return _inside(values.stored[band] if len(values.stored) > 1 else values.details[band], bands, band)


def _floor(bands: Analysis, approximation: Tensor, band: int) -> Tensor:
    """Up to this, a coefficient is only what rounding leaks from a flat stretch."""
    grid = bands.grid
    finest = len(bands.grid.shapes) - 1
    local = approximation.flatten(1)[:, : grid.sizes[-1]].unflatten(1, grid.shapes[-1])
    height = _inside(local, bands, finest).abs()
    floor = height * sampling.rounding(height.dtype)
    depth = (finest - band) // grid.per_level
    if depth == 0:
        return floor
    # No local height lines up with a coarser band.
    return floor.amax(1, keepdim=True) * math.sqrt(grid.per_level + 1) ** (depth + 1)


def _in_mean_units(
    magnitude: Tensor, bands: Analysis, band_maps: CoefficientMaps, band: int, most: int | None = None
) -> Tensor:
    if band_maps.relative_variance is None:
        return magnitude
    relative_variance = _measured(band_maps.relative_variance, bands, band)
    return magnitude * (relative_variance if most is None else thin(relative_variance, most)).rsqrt()


def _clear(magnitude: Tensor, bands: Analysis, band_maps: CoefficientMaps, band: int) -> Tensor:
    """The coefficients that gaps barely touch."""
    if band_maps.weight is None:
        return torch.ones_like(magnitude, dtype=torch.bool)
    return _measured(band_maps.weight, bands, band) > sampling.CLEAR


def _without_tones(
    sigma: Tensor, bands: Analysis, approximation: Tensor, band_maps: CoefficientMaps
) -> Tensor:
    """White noise shows alike in all bands, so one that shows far less than the finest has the truth."""
    least = sigma
    for number, band in enumerate(sampling.reference_bands(bands.transform)):
        magnitude = _measured(bands, bands, band).abs()
        live = thin(_clear(magnitude, bands, band_maps, band), REFERENCE_SAMPLES)
        magnitude = thin(magnitude, REFERENCE_SAMPLES)
        # Beside silence, a coarse band is full of the faint tails of its filters.
        zeros = (live & (magnitude <= _floor(bands, approximation, band))).sum(1)
        magnitude = _in_mean_units(magnitude, bands, band_maps, band, REFERENCE_SAMPLES)
        reference_sigma = median(magnitude, live) / MEDIANS[bands.parts]
        count = live.sum(1) * bands.grid.weights[band]
        limit = (sampling.DOUBT * count.clamp_min(1).rsqrt()).exp().clamp_min(sampling.TONE)
        is_reliable = (zeros <= RARE * live.sum(1)) & (count >= sampling.FEWEST_REFERENCE_SAMPLES)
        is_reliable = is_reliable if number < sampling.FIRST_REFERENCES else is_reliable & (least < sigma)
        least = torch.where(is_reliable & (reference_sigma * limit < least), reference_sigma, least)
    return least


def robust_sigma(bands: Analysis, which: tuple[int, ...], band_maps: CoefficientMaps, tones: bool) -> Tensor:
    """The definition. It serves any row, with no look at the values."""
    approximation = _approximation(bands)
    repeats = _share_repeated(bands.signals)
    # Rounding errors come in bursts, where a signal flickers between two levels. That has σ = step/2.
    least = (repeats > FLAT) * _quantum(bands.signals) / 2
    levels = []
    for band in which:
        magnitude = _measured(bands, bands, band).abs()
        usable = _clear(magnitude, bands, band_maps, band)
        usable = usable | (usable.sum(1, keepdim=True) < sampling.FEW)
        zero = usable & (magnitude <= _floor(bands, approximation, band))
        silent = zero & ((repeats > RARE) & (zero.sum(1) > RARE * usable.sum(1)))[:, None]
        sigma = _with_zeros(_in_mean_units(magnitude, bands, band_maps, band), silent, usable, bands.parts)
        if tones:  # beside silence a coarse band may hold only the faint tails of its filters, and no zeros
            sigma = torch.where(silent.any(1), sigma, _without_tones(sigma, bands, approximation, band_maps))
        levels.append(torch.maximum(sigma, least))
    return torch.where(((repeats > FLAT) & _is_clean(bands.signals))[:, None], 0, torch.stack(levels, 1))


def _rows_of(bands: Bands | None, rows: Tensor) -> Bands | None:
    return None if bands is None else Bands(bands.grid, rows_of(bands.stored, rows))


def _approximation(bands: Analysis) -> Tensor:
    """The finest one. Only the odd rows need it, so it is made here if the analysis left it out."""
    if bands.local is not None:
        return bands.local
    # Missing samples are marked by NaN. What stands for them matters little to a floor.
    signals = widen(bands.signals.detach())
    first = formulas.column(signals.flatten(1)[:, 0].nan_to_num(), signals)
    filters = bands.transform.filters
    transform = replaced(
        bands.transform, filters=filters.detach() if isinstance(filters, Tensor) else filters
    )
    return finest_approximation(transform, torch.where(signals.isnan(), first, signals))


def refine_odd_rows(
    sigma: Tensor, odd: Tensor, bands: Analysis, which: tuple[int, ...], maps: CoefficientMaps, tones: bool
) -> Tensor:
    """Plain medians, with `robust_sigma` in the rows that are `odd`, quantised or partly silent."""
    repeats = _share_repeated(bands.signals)
    odd = odd | (repeats > FLAT)
    if (doubtful := (repeats > RARE) & ~odd).any():
        # A bound on the floor, that needs no heights.
        span = bands.signals.detach().flatten(1).abs().amax(1, keepdim=True) * sampling.rounding(sigma.dtype)
        for band in which:
            depth = (len(bands.grid.shapes) - 1 - band) // bands.grid.per_level
            bound = span * 8 * (bands.grid.per_level + 1) ** (depth / 2 + 2)
            odd |= doubtful & (_share(_measured(bands, bands, band).abs() <= bound) > RARE)
    if not odd.any():
        return sigma
    if odd.all():
        return robust_sigma(bands, which, maps, tones)
    rows = odd.nonzero()[:, 0]
    odd_bands = Analysis(bands.grid, rows_of(bands.stored, rows), bands.transform, bands.signals[rows])
    odd_maps = CoefficientMaps(*(_rows_of(each, rows) for each in maps))
    return sigma.index_put((rows,), robust_sigma(odd_bands, which, odd_maps, tones))


def measure(
    bands: Analysis, which: tuple[int, ...], band_maps: CoefficientMaps, tones: bool = False
) -> Tensor:
    if band_maps.weight is not None or not free_to_read(bands.stored[0]):
        return robust_sigma(bands, which, band_maps, tones)

    def sample(band: int, most: int) -> Tensor:
        return _in_mean_units(thin(_measured(bands, bands, band), most).abs(), bands, band_maps, band, most)

    # On the CPU it costs nothing to look, and to take care only with the rows that need it.
    middles = torch.stack([median(sample(band, MOST)) for band in which], 1)
    odd = torch.zeros_like(middles[:, 0], dtype=torch.bool)
    for band in sampling.reference_bands(bands.transform)[: sampling.FIRST_REFERENCES] if tones else ():
        below = sample(band, REFERENCE_SAMPLES) < middles / sampling.tone_limit(bands.transform, band)
        odd |= _share(below) >= 0.5
    return refine_odd_rows(middles / MEDIANS[bands.parts], odd, bands, which, band_maps, tones)
