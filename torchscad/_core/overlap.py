"""Noise levels carried from one wavelet's bands to another's, through the frequencies that they share."""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from . import views
from .constants import cached_tensors, constant, from_numpy
from .filters import Filters, Taps, as_tensor, orthonormal_taps
from .formulas import rms
from .precision import exact
from .transform import Transform, reorder

_POINTS = 2048
"""The frequencies at which a filter's response is summed."""
_LONGEST_DAUBECHIES = 38
"""That PyWavelets has."""
_FREQUENCY_WIDTH = 0.8
"""A frame's frequency takes in those around it, under a bell that falls to 1/e this many steps away."""


def _responses(filters: Filters, level: int, frequencies: Tensor) -> Tensor:
    """The squared gains of each level's low-pass and high-pass cascade, from coarse to fine."""
    taps = as_tensor(filters, frequencies)
    places = torch.arange(taps.shape[1], dtype=taps.dtype, device=taps.device)[:, None]
    levels = []
    before = torch.ones_like(frequencies)
    for j in range(level):
        angles = places * (frequencies * 2**j % (2 * math.pi))
        levels.append(before * ((taps @ angles.cos()).square() + (taps @ angles.sin()).square()) / 2)
        before = levels[-1][0]
    return torch.stack(levels[::-1])


@cached_tensors
def _mixing(source: Transform, target: Transform, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(source bands, target bands): the share of each target band's variance that each source band has."""
    depth = max(source.level, target.level) + 5
    frequencies = exact(math.pi * 2 ** torch.linspace(-depth, 0, _POINTS, dtype=dtype, device=device))
    ours, theirs = (_responses(each.filters, each.level, frequencies) for each in (source, target))
    shared = torch.einsum("iuf,jvf->uvij", ours * frequencies, theirs)  # the spacing grows with the frequency
    smooth, *details = itertools.product((0, 1), repeat=len(source.shape))
    kinds = reorder(details)

    def overlap(source_kind: tuple[int, ...]) -> Tensor:
        along = [
            torch.stack([shared[u, v] for u, v in zip(source_kind, kind, strict=True)]).prod(0)
            for kind in kinds
        ]
        return torch.stack(along, 2).flatten(1)

    matrix = torch.stack([overlap(kind) for kind in kinds], 1).flatten(0, 1)
    # The approximation is taken to be as noisy as the coarsest band.
    matrix = torch.cat([matrix[:1] + overlap(smooth)[:1], matrix[1:]])
    return (matrix / matrix.sum(0)).to(dtype)


def _cell_to_bands(taps: Taps, level: int, dims: int) -> np.ndarray:
    frequencies, cells = views.in_cells(_POINTS, dims)
    before, levels = np.ones(_POINTS), []
    for j in range(level):
        turns = np.exp(2j * np.pi * 2**j * frequencies)
        low, high = (before * abs(np.polyval(each, turns)) ** 2 + 1e-30 for each in taps)
        levels.append([np.bincount(cells, gain) / gain.sum() for gain in (low, high)])
        before = low
    kinds = reorder(list(itertools.product((0, 1), repeat=dims))[1:])
    bands = [functools.reduce(np.kron, [each[k] for k in kind]) for each in levels[::-1] for kind in kinds]
    return np.transpose(bands)


def from_cells(target: Transform, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(cells, bands): the share of each band that lies in each cell of the spectrum."""
    filters = target.filters
    if isinstance(filters, Tensor):  # learned filters stay near to any others of their length
        filters = orthonormal_taps(f"db{min(target.length // 2, _LONGEST_DAUBECHIES)}")
    return from_numpy(_cell_to_bands, (filters, target.level, len(target.shape)), dtype, device)


def _cells_to_frequencies(length: int, first: int, stop: int) -> np.ndarray:
    frequencies, cells = views.in_cells(_POINTS, 1)
    centres = abs(np.fft.fftfreq(length)[first:stop])
    gains = np.exp(-(((frequencies - centres[:, None]) * length / _FREQUENCY_WIDTH) ** 2)) + 1e-30
    return np.transpose([np.bincount(cells, gain) / gain.sum() for gain in gains])


def cells_to_frequencies(
    length: int, first: int, stop: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """(cells, frequencies): the same for these frequencies of a window of this length."""
    return from_numpy(_cells_to_frequencies, (length, first, stop), dtype, device)


def mixed(sigma: Tensor, mixing: Tensor) -> Tensor:
    """The levels whose variances are these weighted means of the variances of `sigma`."""
    return rms(sigma, lambda variances: (variances[..., None] * mixing).sum(1))


def carry_sigma(sigma: Tensor, source: Transform, target: Transform) -> Tensor:
    """(rows, bands) levels in `source` as levels in `target`. A (rows, 1) level stays as it is."""
    return sigma if sigma.shape[1] == 1 else mixed(sigma, _mixing(source, target, sigma.dtype, sigma.device))


@cached_tensors
def to_frames(
    source: Transform, length: int, edges: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """For `mixed`: from a 1-D transform's bands to those of Fourier frames, whose frequencies lie between
    `edges`. Also the share of each of its bands that lies below the first edge.
    """
    depth = max(source.level, length.bit_length()) + 5
    frequencies = exact(math.pi * 2 ** torch.linspace(-depth, 0, _POINTS, dtype=dtype, device=device))
    responses = _responses(source.filters, source.level, frequencies) * frequencies
    bins = frequencies * (length / (2 * math.pi))

    def below(edge: int) -> Tensor:
        """A frame's frequency takes in those up to about one away."""
        return torch.sigmoid((edge - 0.5 - bins) / 0.3)

    # A band of negative frequencies is as noisy as its positive twin.
    spans = [(edges[k], edges[k + 1]) for k in range(len(edges) - 1)]
    spans = [
        (start, stop) if 2 * start <= length else (length + 1 - stop, length + 1 - start)
        for start, stop in spans
    ]
    inside = torch.stack([below(stop) - below(start) for start, stop in spans], 1)
    details = responses[:, 1]
    # The approximation is taken to be as noisy as the coarsest band.
    shared = torch.cat([details[:1] + responses[:1, 0], details[1:]]) @ inside
    # The approximation is all slow. The bands share the rest, exactly: SURE magnifies any error here.
    slow = details @ below(edges[0]) / details.sum(1)
    shares = constant(source.shares, bins.dtype, device)
    slow = slow * (((2 * edges[0] - 1) / length - source.shares[0]) / (slow * shares).sum())
    return (shared / shared.sum(0)).to(dtype), slow.to(dtype)
