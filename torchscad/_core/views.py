"""What the `statistics` operation looks at. All back ends share these tables.

Signal only ever adds to the noise, so the noise shows where the signal is quiet. What is quiet depends on how
one looks: a square wave is quiet between its edges, and a tone at other frequencies. A *view* is one way to
look. It has an *energy* at each of its places, which is the mean square of a few coefficients there.

The coefficients have three *sources*: a bank of filters on small *patches*, a wavelet transform, and the
Fourier transforms of long *frames*. A change here needs new weights: see `benchmarks/calibration`.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from .filters import orthonormal_taps
from .modes import constant_result
from .transform import Transform, max_level

Shape = tuple[int, ...]

BINS = 64
"""Of a view's histogram. Each is a factor of 2 in energy."""
UNIT_BIN = 28
"""Where an energy of 1 falls. The bins then reach from 84 dB below it to 105 dB above."""
LEAST, MOST = 2.0**-UNIT_BIN, 2.0 ** (BINS - 1 - UNIT_BIN)
SHARES = (0.05, 0.15, 0.3, 0.5, 0.75, 0.95)
"""The quantiles of each view. Most are low ones, which signal reaches last."""
MEDIAN = SHARES.index(0.5)
SOFTNESS = 0.02
"""A quantile is a mean over this share of the places, so that it does not jump across empty bins."""
TINY = 1e-6
"""Keeps a quotient finite in a view that has no place left."""
PER_VIEW = len(SHARES) + 1
"""The quantiles, and the mean."""

TRACKED = 6
"""The first views have one place in each patch, and are followed from patch to patch."""
TRACKS = TRACKED + 2
"""With the patch's height, and the root of that."""
REACH = 6.0
"""In bins. A track is held this near its median, so that a few edges do not decide its moments."""
HEIGHT = 6.0
"""The heights are spread from 0 to this, which makes them as large as the other tracks."""
LAGS = (1, 3, 8)
"""In patches. Varying noise is still alike at the last, and a burst of signal is not."""
ACROSS = TRACKS * (1 + TRACKS + len(LAGS)) + 1
"""The tracks' means, their covariances with each other and at the lags, and the range of the heights."""

PATCHES, DETAILS, FRAMES = range(3)
"""The numbers of the sources."""


class Sources(NamedTuple):
    """The coefficients, each as (rows, count). One that is NaN counts for nothing."""

    patches: Tensor
    details: Tensor
    frames: Tensor


class Geometry(NamedTuple):
    """The sizes for signals with one number of axes."""

    patch: int
    """A patch's side."""
    frame: int
    """A frame's side is at least this, or the signal's, and under twice this."""
    levels: int
    polynomials: tuple[tuple[int, int], ...]
    """Windows within a patch: their side, and the terms of the polynomial that is taken off."""
    edges: tuple[float, ...]
    """In cycles per sample. They divide each axis of the spectrum into *cells*."""


_HALF_OCTAVES = tuple([0.25 * 2 ** (-k / 2) for k in range(10, 0, -1)])
_EVEN_STEPS = tuple([k / 32 for k in range(8, 17)])
"""The top octave of a line is divided finely, since that is where an anti-alias filter cuts."""
GEOMETRY = {
    1: Geometry(32, 512, 7, ((3, 1), (6, 2), (8, 5), (16, 3)), (0, *_HALF_OCTAVES, *_EVEN_STEPS)),
    2: Geometry(8, 64, 4, ((2, 1), (4, 2), (7, 3)), (0, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2)),
    3: Geometry(4, 32, 2, ((2, 1), (3, 1), (4, 2)), (0, 1 / 8, 1 / 4, 1 / 2)),
}
_WAVELET = "sym4"
"""That of the default call, whose kernels are then built already."""
_MARGIN = 3
"""So many of its coefficients at the start of each axis lie before the signal."""
_KAISER = 7.0
"""This window lets a tone leak under -50 dB."""
_FREQUENCIES = range(3, 16)
"""Those of a line's patch that an offset does not reach through that window."""
_TONE_GROUPS = ((11, 16), (6, 11), (3, 6))
"""High, middle and low ones among them."""


def transform(shape: Shape) -> Transform:
    taps = orthonormal_taps(_WAVELET)
    level = min(GEOMETRY[len(shape)].levels, max_level(min(shape), len(taps[0]), False))
    return Transform(taps, shape, level, "symmetric")


def cell_shares(dims: int, finest: bool) -> Array:
    """(cells, 1): each cell's share of the spectrum, or of its `finest` band."""
    edges = np.array(GEOMETRY[dims].edges)
    widths = np.diff(edges) * (edges[:-1] >= 0.25 if finest else 1)
    return functools.reduce(np.kron, [widths / widths.sum()] * dims)[:, None]


def in_cells(points: int, dims: int) -> tuple[Array, Array]:
    """So many evenly spaced frequencies along one axis, and the cell that each lies in."""
    frequencies = (np.arange(points) + 0.5) / (2 * points)
    return frequencies, np.digitize(frequencies, GEOMETRY[dims].edges) - 1


def frame_shape(shape: Shape) -> Shape:
    return tuple([n // max(1, n // GEOMETRY[len(shape)].frame) for n in shape])


def frame_window(shape: Shape) -> Array:
    """Hann's, with which an offset reaches only the two lowest frequencies. Unit noise gets unit parts."""
    window = functools.reduce(np.multiply.outer, [np.hanning(n + 1)[:-1] for n in frame_shape(shape)])
    return window * math.sqrt(2) / np.linalg.norm(window)


def _without_polynomial(side: int, terms: int, dims: int) -> Array:
    """(filters, *window): an orthonormal basis of what a polynomial leaves."""
    if terms == 1:  # one constant for the whole window
        basis = np.linalg.qr(np.ones((side**dims, 1)), mode="complete")[0]
        return basis[:, 1:].T.reshape(-1, *[side] * dims)
    powers = np.vander(np.linspace(-1, 1, side), terms)
    along = np.linalg.qr(powers, mode="complete")[0][:, terms:].T
    choices = itertools.product(along, repeat=dims)
    return np.stack([functools.reduce(np.multiply.outer, choice) for choice in choices])


def _tones(side: int) -> Array:
    """(frequencies, 2, side): a windowed cosine and sine, which ignore an offset."""
    window = np.kaiser(side + 2, _KAISER)[1:-1]
    angles = 2 * np.pi * np.outer(_FREQUENCIES, np.arange(side)) / side
    filters = np.stack([np.cos(angles), np.sin(angles)], 1) * window
    filters -= filters.sum(2, keepdims=True) * window / window.sum()
    return filters / np.linalg.norm(filters, axis=2, keepdims=True)


@functools.cache
def _families(dims: int) -> list[Array]:
    """The filters of a patch, as one (places, filters, samples) array for each view."""
    patch = GEOMETRY[dims].patch
    families = []
    for side, terms in GEOMETRY[dims].polynomials:
        filters = _without_polynomial(side, terms, dims)
        corners = itertools.product(range(0, patch - side + 1, side), repeat=dims)
        paddings = [[(0, 0), *[(start, patch - side - start) for start in corner]] for corner in corners]
        placed = [np.pad(filters, padding).reshape(len(filters), -1) for padding in paddings]
        families.append(np.stack(placed))
    return [*families, _tones(patch)] if dims == 1 else families


def bank(dims: int) -> Array:
    """(samples of a patch, filters). The last filter gives the patch's mean, which is its *height*."""
    size = GEOMETRY[dims].patch ** dims
    filters = [family.reshape(-1, size) for family in _families(dims)]
    return np.concatenate([*filters, np.full((1, size), 1 / size)]).T


class View(NamedTuple):
    source: int
    members: Array
    """(places, coefficients): where in a row of the source each energy's coefficients lie."""


def _grouped(places: Array, side: int, counts: Shape | None = None) -> Array:
    """An array of places, cut into cubes of this side. `counts` is how many each axis gets."""
    counts = counts or tuple([max(1, n // side) for n in places.shape])
    sides = [min(side, n) for n in places.shape]
    cropped = places[tuple([slice(count * n) for count, n in zip(counts, sides, strict=True)])]
    split = cropped.reshape([size for pair in zip(counts, sides, strict=True) for size in pair])
    order = [*range(0, split.ndim, 2), *range(1, split.ndim, 2)]
    return split.transpose(order).reshape(math.prod(counts), -1)


def _patch_views(dims: int, patches: int) -> tuple[list[View], list[View]]:
    """Those with one place in each patch, and the others."""
    starts = np.arange(patches)[:, None, None] * bank(dims).shape[1]
    by_family, first = [], 0
    for family in _families(dims):
        count = math.prod(family.shape[:2])
        by_family.append(starts + first + np.arange(count).reshape(family.shape[:2]))
        first += count
    whole = [by_family[0]]
    if dims == 1:
        tones = by_family[-1]
        whole += [tones[:, low - _FREQUENCIES[0] : high - _FREQUENCIES[0]] for low, high in _TONE_GROUPS]
    else:
        whole += by_family[1:2]
    return (
        [View(PATCHES, each.reshape(patches, -1)) for each in whole],
        [View(PATCHES, each.reshape(-1, each.shape[2])) for each in by_family],
    )


def _detail_views(shape: Shape, patches: Shape) -> tuple[list[View], list[View]]:
    """The same. A level that does not fit repeats the one before."""
    dims = len(shape)
    geometry = GEOMETRY[dims]
    wavelet = transform(shape)
    grid = wavelet.grid
    levels = []
    for number in range(geometry.levels):
        depth = min(number + 1, wavelet.level)
        first = (wavelet.level - depth) * grid.per_level
        inside = tuple([slice(_MARGIN, _MARGIN + (n >> depth)) for n in shape])
        bands = []
        for band in range(first, first + grid.per_level):
            places = sum(grid.sizes[:band]) + np.arange(grid.sizes[band]).reshape(grid.shapes[band])
            bands.append(places[inside])
        levels.append(bands)

    tracked = []
    for depth, bands in enumerate(levels[:2], 1):
        by_patch = [_grouped(band, geometry.patch >> depth, patches) for band in bands]
        tracked += [by_patch[-1], np.concatenate(by_patch[:-1], 1)] if dims > 1 else by_patch
    # The finest bands have coefficients to spare, and a few together show a quiet place more surely.
    others = [
        _grouped(band, 2 if number == 0 else 1) for number, bands in enumerate(levels) for band in bands
    ]
    if dims == 1:
        others += [_grouped(bands[0], side) for bands in levels[2:5] for side in (2, 8)]
    else:
        others.append(_grouped(levels[0][-1], 1))
    return [View(DETAILS, each) for each in tracked], [View(DETAILS, each) for each in others]


def _frame_views(shape: Shape) -> list[View]:
    """One for each cell. A cell that is too narrow to hold a frequency takes the nearest."""
    frame = frame_shape(shape)
    frames = math.prod([n // side for n, side in zip(shape, frame, strict=True)])
    along = [np.abs(np.fft.fftfreq(n)) for n in frame[:-1]] + [np.fft.rfftfreq(frame[-1])]
    frequencies = np.stack(np.meshgrid(*along, indexing="ij"), -1).reshape(-1, len(shape))
    has_no_offset = (frequencies * frame > 1.5).any(1)
    starts = np.arange(frames)[:, None] * len(frequencies)
    views = []
    spans = itertools.pairwise(GEOMETRY[len(shape)].edges)
    for cell in itertools.product(spans, repeat=len(shape)):
        low, high = np.transpose(cell)
        outside = np.maximum(low - frequencies, frequencies - high).clip(0).sum(1)
        outside = np.where(has_no_offset, outside, np.inf)
        places = (starts + np.flatnonzero(outside == outside.min())).reshape(-1, 1)
        views.append(View(FRAMES, 2 * places + [0, 1]))  # the real and the imaginary part
    return views


class Tables(NamedTuple):
    """All views of signals of one shape, laid end to end."""

    members: Array
    entries: Array
    """For each view: its source, where its members start, its places, the members of each, and where its
    energies start."""
    energies: int
    patches: int

    @property
    def width(self) -> int:
        """How many statistics a row gets."""
        return len(self.entries) * PER_VIEW + ACROSS


@functools.lru_cache(maxsize=32)
def tables(shape: Shape) -> Tables:
    patches = tuple([n // GEOMETRY[len(shape)].patch for n in shape])
    tracked_patches, other_patches = _patch_views(len(shape), math.prod(patches))
    tracked_details, other_details = _detail_views(shape, patches)
    views = [*tracked_patches, *tracked_details, *other_patches, *other_details, *_frame_views(shape)]
    entries, members, energies = [], 0, 0
    for view in views:
        entries.append((view.source, members, *view.members.shape, energies))
        members += view.members.size
        energies += len(view.members)
    flat = np.concatenate([view.members.ravel() for view in views])
    return Tables(flat.astype(np.int32), np.array(entries, np.int32), energies, math.prod(patches))


@constant_result
def sizes(shape: Shape) -> tuple[int, int, int]:
    """How many views, energies and patches a row has. No tracer follows `tables` through this."""
    found = tables(shape)
    return len(found.entries), found.energies, found.patches
