"""What a noise model has to go by: the coefficients, and what gaps have done to them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.formulas import divisor, root, weighted_mean
from .._core.framing import Framing
from .._core.sampling import FLAT, MEDIANS, MOST
from .._core.transform import Transform
from .._core.types import Analysis, Bands, Bridges, CoefficientMaps, SampleMaps, without_bridges

_FEWEST_PROBES = 64
"""Coefficients from which a band measures what bridges do to it."""
_ON_A_BRIDGE = 1e-4
"""A coefficient of unit noise that is smaller lies wholly on a straight line."""
_TRIMMED = math.sqrt(-2 * math.log(17 / 32))
"""The median modulus of unit noise without its top sixteenth, which lies above twice the median."""


def blurred(transform: Transform, values: Tensor | None, backend: Backend) -> Bands | None:
    """For each coefficient, the mean of these values by sample over the samples that it is made of."""
    return None if values is None else backend.analyse(transform.blurring, values)


def coefficient_maps_of(transform: Transform, maps: SampleMaps, backend: Backend) -> CoefficientMaps:
    """The samples' relative variances and weights, carried over to the coefficients."""
    return CoefficientMaps(
        blurred(transform, maps.relative_variance, backend), blurred(transform, maps.weight, backend)
    )


def _by_frames(x: Tensor, length: int, weight: Tensor | None, backend: Backend) -> Tensor:
    """(rows, 2): σ in the upper half of a spectrogram, from all moduli and without the largest.

    Frames with silence or a long gap are left out.
    """
    n = int(x.shape[1])
    hop = max(length // 4, n * length // (4 * MOST - length) + 1)
    stop = length - length // 4 + 1 if x.is_complex() else length // 2
    moduli = backend.spectra(Framing.within(length, n, hop), x)[:, length // 4 : stop].abs()
    moves = x[:, 1:] != x[:, :-1]
    moves = moves if weight is None else moves & (weight[:, 1:] > 0.99)
    whole = moves.unfold(1, length - 1, hop).sum(2) > (1 - FLAT) * length
    usable = whole[..., None].expand_as(moduli.mT).flatten(1)
    moduli = moduli.mT.flatten(1)
    plain = backend.median(moduli, usable)
    trimmed = backend.median(moduli, usable & (moduli < 2 * plain[:, None]))
    return torch.stack([plain / MEDIANS[2], trimmed / _TRIMMED], 1)


class _Probes(NamedTuple):
    """The coefficients of the made-up noise in `bridges`."""

    bridges: Bridges
    whole: Analysis
    bridged: Analysis
    weight: Bands


class BandStatistics(NamedTuple):
    """The coefficients of some signals, with the ways to measure their noise."""

    bands: Analysis
    band_maps: CoefficientMaps
    maps: SampleMaps
    backend: Backend
    probes: _Probes | None

    @staticmethod
    def of(transform: Transform, x: Tensor, maps: SampleMaps, backend: Backend) -> "BandStatistics":
        """Transform `x`. If it has gaps, made-up noise with the same gaps is transformed too."""
        bands = backend.analyse(transform, x)
        band_maps = coefficient_maps_of(transform, maps, backend)
        probes = None
        if maps.recorded is not None:
            bands = Analysis(bands.grid, bands.stored, bands.transform, maps.recorded, bands.local)
        if maps.bridges is not None and band_maps.weight is not None:
            whole, bridged = (
                backend.analyse(transform, each) for each in (maps.bridges.whole, maps.bridges.bridged)
            )
            probes = _Probes(maps.bridges, whole, bridged, band_maps.weight)
        return BandStatistics(bands, band_maps, maps, backend, probes)

    @property
    def transform(self) -> Transform:
        return self.bands.transform

    def sigma(self, which: tuple[int, ...], tones: bool = False) -> Tensor:
        """The σ that each of these bands would show on its own, had it no gaps."""
        bands = self.bands
        probes = self.probes
        measure = self.backend.measure
        if probes is None:
            return measure(bands, which, self.band_maps, tones)
        bridged = probes.bridged.packed
        counts = (bridged.abs() > _ON_A_BRIDGE) | ((bridged - probes.whole.packed).abs() < _ON_A_BRIDGE)
        weight = Bands(bands.grid, (probes.weight.packed * counts,))
        marked = torch.where(probes.bridges.missing, torch.nan, bands.signals.detach())
        with_gaps = Analysis(bands.grid, bands.stored, self.transform, marked, bands.local)
        return without_bridges(
            measure(with_gaps, which, CoefficientMaps(self.band_maps.relative_variance, weight), tones),
            measure(probes.whole, which, CoefficientMaps(None, weight)),
            measure(probes.bridged, which, CoefficientMaps(None, weight)),
        )

    def finest(self) -> Tensor:
        """The σ of the finest band, which holds the least signal. A tone in it is allowed for."""
        return self.sigma((len(self.bands.grid.shapes) - 1,), tones=True)

    def white(self, window: int, finest: Tensor | None = None) -> Tensor:
        """The finest band's σ; or a spectrogram's, where that is lower beyond chance, as under a chirp."""
        sigma = self.finest() if finest is None else finest
        x = self.bands.signals
        relative_variance = self.maps.relative_variance
        if not window:
            return sigma
        figures = _by_frames(x, window, self.maps.weight, self.backend)
        if (bridges := self.maps.bridges) is not None:
            probes = [
                _by_frames(each, window, self.maps.weight, self.backend)
                for each in (bridges.whole, bridges.bridged)
            ]
            figures = without_bridges(figures, *probes)
        steadier, nearer = figures[:, :1], figures[:, 1:]  # under signal, the second is nearer the truth
        is_lower = (nearer > 0) & (steadier * (1 + 3 / math.sqrt(min(int(x.shape[1]), MOST))) < sigma)
        if relative_variance is not None:  # the spectrogram takes σ to be the same everywhere
            is_lower = is_lower & (
                relative_variance.amin(1, keepdim=True) == relative_variance.amax(1, keepdim=True)
            )
        return torch.where(is_lower, nearer, sigma)

    def by_level(self, levels: int) -> Tensor:
        """The σ of each of the finest levels, from coarse to fine. In 2-D and 3-D, the diagonal band's."""
        width = self.transform.per_level
        every = tuple(range(width - 1, self.transform.level * width, width))
        return self.sigma(every[-levels:])

    def bridged(self, sigma: Tensor) -> Tensor:
        """σ once gaps are bridged, which moves noise from the fine bands to the coarse ones."""
        if self.probes is None:
            return sigma
        factors = []
        probes = self.probes
        shares = self.transform.shares
        each = probes.whole.observed, probes.bridged.observed, probes.weight.observed
        for share, whole, bridged, weight in zip(shares, *each, strict=True):
            before = weighted_mean(whole.square(), weight)
            after = weighted_mean(bridged.square(), weight)
            enough = weight.flatten(1).mean(1) * (share * self.transform.size) >= _FEWEST_PROBES
            is_measured = enough | (share == shares[-1])
            factors.append(torch.where(is_measured, after / divisor(before), probes.bridges.coarse))
        return sigma * root(torch.stack(factors, 1))
