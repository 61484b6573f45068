"""The back end of Numba kernels, for smooth SCAD on the CPU in float32 and float64."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..._core import sampling, scan, views
from ..._core import screening as screen_settings
from ..._core.causal import Chunk
from ..._core.formulas import Rule
from ..._core.scan import BINS, Search
from ..._core.transform import Transform
from ..._core.types import Analysis, Bands, CoefficientMaps, Shrinkage
from ..._core.views import Sources
from ..adjoints import PLAIN, Kernels, Pair, operations
from ..autograd import Recorded, Settings
from ..compiled import CompiledBackend, packed
from ..torch import measure
from . import causal, descent, quantiles, rule, runs, screening, statistics
from .lanes import WIDTH
from .running import array, bits, share_out
from .transform import LONGEST_FILTER, down, up

_OPERATIONS = operations(
    Kernels(
        down,
        up,
        Pair(rule.cut, rule.cut_backward),
        Pair(rule.slopes, rule.slopes_backward),
        Pair(rule.shrink, rule.shrink_backward),
    )
)
_TILE = 1 << 24
"""Bytes of coefficients that go through the method together."""


def _map(values: Bands | None, like: Array) -> Array:
    """A relative variance or a weight, or no columns."""
    return np.empty((len(like), 0), like.dtype) if values is None else array(values.packed)


def _spare(size: int, like: Array) -> tuple[Array, Array, Array]:
    spare = np.empty(size + 2, like.dtype)
    return spare, bits(spare), bits(np.empty(2, like.dtype))


@lru_cache
def _screen_tables(size: int, dims: int) -> tuple[Array, Array]:
    return np.array(screen_settings.starts(size)), np.array(screen_settings.limits(size, dims))


@lru_cache
def _search(search: Search, dtype: torch.dtype) -> tuple[Any, ...]:
    like = torch.empty(0, dtype=dtype, device="cpu")
    tables = [array(each) for each in (*scan.table(search, like), scan.centres(dtype, like.device))]
    return *tables, search.steps, search.in_steps()


class NumbaBackend(CompiledBackend):
    """See `_core.backend.Backend`."""

    name = "numba"

    def tile(self, transform: Transform, footprint: int, x: Tensor) -> int:
        return (_TILE + _TILE // 8) // x.element_size() // sum(transform.grid.sizes)

    def _run(self, name: str, settings: Settings, *tensors: Tensor | None) -> Sequence[Tensor]:
        operation = _OPERATIONS[name]
        if isinstance(settings[0], Transform) and settings[0].length > LONGEST_FILTER:
            return [operation.plain(*settings, *tensors)]
        if self._recorded(*tensors):
            return Recorded.apply(operation, settings, *tensors)
        return operation.forward(*settings, *tensors)

    def analyse(self, transform: Transform, x: Tensor) -> Analysis:
        return super().analyse(transform.lean, x)

    def measure(
        self, bands: Analysis, which: tuple[int, ...], band_maps: CoefficientMaps, tones: bool = False
    ) -> Tensor:
        is_recorded = self._recorded(bands.packed, packed(band_maps.relative_variance))
        if band_maps.weight is not None or (is_recorded and band_maps.relative_variance is not None):
            return super().measure(bands, which, band_maps, tones)
        d = array(bands.packed)
        x = array(bands.signals).reshape(len(d), -1)
        relative_variance = _map(band_maps.relative_variance, d)
        tables = runs.samples(bands.transform, which, tones)
        sigma = np.empty((len(d), len(which)), d.dtype)
        middles = np.empty((len(d), 2 * len(which) * is_recorded), np.int64)
        doubts = np.empty((len(d), 2), bool)

        def work(begin: int, end: int) -> None:
            results = sigma, middles, doubts
            statistics.measure(
                *results, d, relative_variance, x, *tables, begin, end, *_spare(sampling.MOST, d)
            )

        share_out(work, len(d), len(d) * min(x.shape[1], 2 * sampling.MOST) * 2)
        plain = torch.from_numpy(sigma)
        if is_recorded:
            halves = bands.packed.gather(1, torch.from_numpy(middles)).abs() / 2
            plain = halves.view(len(d), -1, 2).sum(2) / sampling.MEDIANS[1]
        if not np.count_nonzero(doubts):
            return plain
        return measure.refine_odd_rows(plain, torch.from_numpy(doubts[:, 0]), bands, which, band_maps, tones)

    def screen(self, x: Tensor, sigma: Tensor) -> Tensor:
        samples = array(x).reshape(x.shape[0], -1)
        levels = array(sigma)
        out = np.empty(len(samples), bool)
        starts, limits = _screen_tables(samples.shape[1], x.ndim - 1)

        def work(begin: int, end: int) -> None:
            blocks = np.empty((len(starts), 3 * WIDTH), samples.dtype)
            screening.screen(out[begin:end], samples[begin:end], levels[begin:end], starts, limits, blocks)

        share_out(work, len(out), len(out) * len(starts) * 3 * WIDTH)
        return torch.from_numpy(out)

    def count_repeats(self, x: Tensor) -> Tensor:
        samples = array(x)
        out = np.empty(len(samples), np.int64)
        statistics.count_repeats(out, samples.reshape(len(out), -1, samples.shape[-1]))
        return torch.from_numpy(out)

    def statistics(self, shape: tuple[int, ...], sources: Sources, unit: Tensor, floor: Tensor) -> Tensor:
        tables = views.tables(shape)
        inputs = [array(each) for each in (*sources, unit, floor)]
        out = np.empty((len(unit), tables.width), inputs[0].dtype)

        def work(begin: int, end: int) -> None:
            rows = (each[begin:end] for each in (out, *inputs))
            quantiles.statistics(*rows, tables.members, tables.entries, *quantiles.spare(tables, out.dtype))

        share_out(work, len(out), len(out) * len(tables.members))
        return torch.from_numpy(out)

    def median(self, values: Tensor, mask: Tensor | None = None, groups: Tensor | None = None) -> Tensor:
        if self._recorded(values):
            return super().median(values, mask, groups)
        n = values.shape[-1]
        flat = array(values).reshape(-1, n)
        marks = np.empty((len(flat), 0), bool) if mask is None else array(mask).reshape(-1, n)
        places = np.arange(n)[None] if groups is None else array(groups)
        out = np.empty((len(flat), len(places)), flat.dtype)
        size = places.shape[1]

        def work(begin: int, end: int) -> None:
            row_slices = out[begin:end], flat[begin:end], marks[begin:end]
            if size > statistics.FEW:
                statistics.median(*row_slices, places, *_spare(size, flat))
            else:
                lanes = np.zeros((size, statistics.LANES), flat.dtype)
                counts = np.empty(statistics.LANES, int)
                statistics.median_of_few(
                    *row_slices, places, statistics.network(size), lanes, bits(lanes), counts
                )

        share_out(work, len(flat), 4 * out.size * size)
        return torch.from_numpy(out.reshape(values.shape[:-1] + (() if groups is None else (len(places),))))

    def count(self, bands: Bands, sigma: Tensor, band_maps: CoefficientMaps) -> Tensor:
        d = array(bands.packed)
        chunks = runs.chunks(bands.grid)
        relative_variance, weight = (None if each is None else array(each.packed) for each in band_maps)
        sigmas = array(sigma)
        out = np.empty((len(d), chunks.number, BINS), d.dtype)

        def work(begin: int, end: int) -> None:
            inputs = d, relative_variance, weight, sigmas, chunks.runs, chunks.firsts
            statistics.count(out, *inputs, begin, end, *statistics.room_to_count(d.dtype))

        share_out(work, out.shape[0] * out.shape[1], 2 * d.size)
        counts = out if len(chunks.before) == out.shape[1] else np.add.reduceat(out, chunks.before, 1)
        if bands.grid.weights[0] != 1:
            counts *= np.array(bands.grid.weights, d.dtype)[:, None]
        return torch.from_numpy(counts)

    def descend(self, counts: Tensor, search: Search) -> tuple[Tensor, Tensor]:
        if not search.is_common or search.parts > 1:
            return super().descend(counts, search)
        flat = array(counts).reshape(-1, BINS)
        tables = _search(search, counts.dtype)
        lam = np.empty(len(flat), flat.dtype)
        a = np.empty(len(flat), flat.dtype)

        def work(begin: int, end: int) -> None:
            descent.descend(
                lam[begin:end], a[begin:end], flat[begin:end], *tables, *descent.spare(flat.dtype)
            )

        share_out(work, len(flat), 512 * len(flat))
        return torch.from_numpy(lam.reshape(counts.shape[:2])), torch.from_numpy(a.reshape(counts.shape[:2]))

    def average(self, counts: Tensor, lams: Tensor, gains: Tensor, start: Tensor) -> Tensor:
        flat = array(counts).reshape(-1, BINS)
        tables = (array(lams), array(gains.T), array(start))
        out = np.empty(len(flat), flat.dtype)
        descent.average(out, flat, *tables, np.empty(len(lams)))
        return torch.from_numpy(out.reshape(counts.shape[:2]))

    def slopes(
        self, bands: Bands, shrinkage: Shrinkage, weight: Bands | None, width: Tensor | None
    ) -> Tensor:
        if weight is None or width is None or not bands.grid.is_binned or self._recorded(*shrinkage[1:3]):
            general = super().slopes if bands.parts == 1 else PLAIN.slopes
            return general(bands, shrinkage, weight, width)
        centres = array(bands.packed[0, :BINS])
        counts = array(weight.packed).reshape(-1, BINS)
        lam, a, spread = (array(each).ravel() for each in (shrinkage.lam, shrinkage.a, width))
        out = np.empty_like(lam)
        scale = 0.5**0.5 / spread

        def work(begin: int, end: int) -> None:
            row_slices = (each[begin:end] for each in (out, counts, lam, a, scale))
            descent.slopes(*row_slices, bands.parts, centres)

        share_out(work, len(out), 256 * len(out))
        return torch.from_numpy(out.reshape(shrinkage.lam.shape))

    def shrink_causally(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        inputs = [
            array(each)
            for each in (chunk.samples, chunk.seen, chunk.known, chunk.noise, chunk.estimate, chunk.share)
        ]
        removed, faded = np.zeros(chunk.estimate.shape, inputs[0].dtype), array(chunk.faded).copy()

        def work(begin: int, end: int) -> None:
            rows = (each[begin:end] for each in (removed, faded, *inputs))
            causal.shrink_causally(*rows, *causal.spare(chunk.level, removed.dtype))

        share_out(work, len(removed), 16 * removed.size)
        return torch.from_numpy(removed), torch.from_numpy(faded)

    def shrink(self, rule: Rule, d: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        """The kernels go through memory in its order, so that channels that lie last stay there."""
        if d.is_contiguous() or d.ndim < max(lam.ndim, a.ndim):
            return super().shrink(rule, d, lam, a)
        order = sorted(range(d.ndim), key=d.stride, reverse=True)
        moved = [each[(None,) * (d.ndim - each.ndim)].permute(order) for each in (d, lam, a)]
        return super().shrink(rule, *moved).permute([order.index(axis) for axis in range(d.ndim)])


class _Direct(NumbaBackend):
    """For a call that nothing records, which saves asking that of each operation."""

    _recorded = staticmethod(lambda *_: False)


BACKEND, DIRECT = NumbaBackend(), _Direct()
