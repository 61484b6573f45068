"""A wavelet transform's settings, and the shapes that follow from them. The back ends compute it."""

import math
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .constants import cached_numbers, cached_tensors_if_small
from .filters import Filters, squared

T = TypeVar("T")
Box = tuple[tuple[int, int], ...]
"""A start and a length for each axis."""
MODES = ("symmetric", "reflect", "periodic", "periodization", "constant", "zero")
_FEWEST = {1: 64, 2: 8, 3: 8}
"""By dimension: a decimated interior this long on each axis has enough coefficients for a median."""
_HARMLESS = {False: 0.1, True: 0.04}
"""So small a share of boundary coefficients moves a median by under 4%. A flat extension harms more."""


def _log2(n: int) -> int:
    """⌊log2 n⌋, or 0 below 2, in a form that can be traced."""
    exponent = 0
    while n >= 2 << exponent:
        exponent += 1
    return exponent


def max_level(n: int, length: int, stationary: bool) -> int:
    """The most levels that fit n samples: PyWavelets' `dwt_max_level` for the decimated transform."""
    if stationary:
        return _log2(4 * n // max(length, 4)) if n >= length else 0
    return _log2(n // (length - 1))


def default_level(shape: tuple[int, ...], length: int, stationary: bool) -> int:
    most = max_level(min(shape), length, stationary)
    if not stationary:
        return most
    depth = _log2(min(shape))
    # Every stationary level costs as much as the first, and leaves 2^-dim of the noise to the next.
    return min(most, max(1, depth - 3 if len(shape) == 1 else min(depth - 2, 6 - len(shape))))


def reorder(bands: list[T]) -> list[T]:
    """Between the order of splitting and ptwt's, which in 2-D is horizontal, vertical, diagonal."""
    return [bands[1], bands[0], bands[2]] if len(bands) == 3 else bands


def halved(n: int, length: int, mode: str) -> int:
    """How many coefficients one decimated level makes of n samples."""
    return (n + 1) // 2 if mode == "periodization" else (n + length - 1) // 2


@cached_tensors_if_small(lambda n, start, stop, mode, device: stop - start)
def sources(n: int, start: int, stop: int, mode: str, device: torch.device) -> Tensor:
    """Which samples stand at the places from `start` to `stop`, outside the signal."""
    index = torch.arange(start, stop, device=device)
    if mode == "symmetric":
        return torch.minimum(index % (2 * n), (-1 - index) % (2 * n))
    if mode == "reflect":
        return torch.minimum(index % (2 * n - 2), -index % (2 * n - 2))
    if mode == "periodic":
        return index % n
    if mode == "periodization":  # an odd length first repeats its last sample
        index = index % (n + n % 2)
    return index.clamp(0, n - 1)


@cached_numbers
def _sizes(shapes: tuple[tuple[int, ...], ...]) -> tuple[int, ...]:
    return tuple([math.prod(shape) for shape in shapes])


class Grid(NamedTuple):
    """The shapes of a signal's bands, from coarse to fine."""

    shapes: tuple[tuple[int, ...], ...]
    weights: tuple[float, ...]
    """What a coefficient counts for in the signal's error: below 1 in a redundant transform."""
    margins: tuple[int, ...] = (0,)
    """The coefficients at both ends of each axis that belong to the extension, and not to the signal.

    Finer bands may be stored with fewer.
    """
    per_level: int = 1
    parts: int = 1
    """2 if the values are the moduli of complex coefficients."""
    is_binned: bool = False
    """Whether every band of every row holds the centres of the scan's bins."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return _sizes(self.shapes)

    def observed(self, band: int) -> tuple[int, ...]:
        """A band's shape without its margins."""
        if not any(self.margins):
            return self.shapes[band]
        return tuple([n - 2 * margin for n, margin in zip(self.shapes[0], self.margins, strict=True)])


class Transform(NamedTuple):
    filters: Filters
    shape: tuple[int, ...]
    level: int
    mode: str
    stationary: bool = False
    centred: bool = True
    """Whether an offset is taken off each signal first, since it would leak into the details."""
    trimmed: bool = False
    """Whether a band keeps only as much of its margins as reaches the signal."""

    @property
    def length(self) -> int:
        return len(self.filters[0])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def per_level(self) -> int:
        return 2 ** len(self.shape) - 1

    @property
    def shares(self) -> tuple[float, ...]:
        """The part of a signal's degrees of freedom that each band stands for."""
        return _shares(self.level, len(self.shape))

    @property
    def grid(self) -> Grid:
        return _grid(self.length, self.shape, self.level, self.mode, self.stationary, self.trimmed)

    @property
    def lean(self) -> "Transform":
        """Trimmed, where that saves memory to speak of: a quarter for a long stationary line."""
        is_long = self.stationary and len(self.shape) == 1 and self.size > 1 << 15
        if not is_long:
            return self
        return Transform(self.filters, self.shape, self.level, self.mode, True, self.centred, trimmed=True)

    @property
    def needs_mean(self) -> bool:
        """Whether the details depend on the offset. It is then the mean; otherwise any near value will do."""
        if not self.centred or self.mode == "zero":
            return self.centred
        return not isinstance(self.filters, Tensor) and abs(sum(self.filters[1])) > 1e-9

    @property
    def blurring(self) -> "Transform":
        """The transform that gives each coefficient a map's mean over its support."""
        mode = "symmetric" if self.mode == "zero" else self.mode
        return Transform(squared(self.filters), self.shape, self.level, mode, self.stationary, False)

    def interior(self, band: int) -> Box:
        """The observed coefficients of a band that no boundary reaches. Those that one does are not N(0, σ²).

        A circle has no boundary, and a band with next to none is taken whole. Where too few would be left,
        up to half of an axis is taken: there only the filters' faint tails lie beyond the boundary.
        """
        return _interiors(self.length, self.shape, self.level, self.mode, self.stationary)[band]

    def limit(self, dtype: torch.dtype) -> float:
        """Samples are clipped to this for the analysis, so that no coefficient or threshold overflows."""
        return torch.finfo(dtype).max / (16 * math.sqrt(self.size * 2 ** len(self.shape)))


@cached_numbers
def _shares(level: int, dims: int) -> tuple[float, ...]:
    return tuple([2.0 ** (-j * dims) for j in range(level, 0, -1) for _ in range(2**dims - 1)])


@cached_numbers
def _grid(
    length: int, shape: tuple[int, ...], level: int, mode: str, stationary: bool, trimmed: bool
) -> Grid:
    per_level = 2 ** len(shape) - 1
    # The margins keep the stationary transform's wrap-around away from the ends.
    wraps = not stationary or mode in ("periodic", "periodization")
    margins = tuple([0 if wraps else min(n // 2, 2 << level) for n in shape])
    current = tuple([n + 2 * margin for n, margin in zip(shape, margins, strict=True)])
    shapes: list[tuple[int, ...]] = []
    for j in range(level):
        current = current if stationary else tuple([halved(n, length, mode) for n in current])
        stored = (min(current[0], shape[0] + 2 * (max(length, 4) << j)),) if trimmed else current
        shapes = [stored] * per_level + shapes
    weights = _shares(level, len(shape)) if stationary else (1.0,) * len(shapes)
    return Grid(tuple(shapes), weights, margins, per_level)


def _inner_spans(
    n: int, length: int, level: int, mode: str, stationary: bool, fewest: int
) -> list[tuple[int, int, int]]:
    """For each level from the finest, along one axis: its interior's start and length, and its own length."""
    spans = []
    first = 0
    last = n - 1
    before = length // 2 - 1 if stationary or mode == "periodization" else length - 2
    after = length - 1 - before  # a coefficient's taps reach this far to either side of its place
    is_circle = mode in ("periodic", "periodization")
    for j in range(level):
        if stationary:
            first = first + (before << j)
            last = last - (after << j)
        else:
            is_circle = is_circle and (n % 2 == 0 if mode == "periodization" else j == 0)
            first = (first + before + 1) // 2
            last = (last - after) // 2
            n = halved(n, length, mode)
        count = n if is_circle else min(n, max(last - first + 1, min((n + 1) // 2, fewest), 4))
        spans.append((min(max((first + last + 1 - count) // 2, 0), n - count), count, n))
    return spans


@cached_numbers
def _interiors(
    length: int, shape: tuple[int, ...], level: int, mode: str, stationary: bool
) -> tuple[Box, ...]:
    fewest = max(shape) if stationary else _FEWEST[len(shape)]
    along = [_inner_spans(n, length, level, mode, stationary, fewest) for n in shape]
    harmless = _HARMLESS[mode in ("constant", "zero")]
    boxes = []
    for j in range(level - 1, -1, -1):
        spans = [each[j] for each in along]
        is_whole = math.prod([count / n for _, count, n in spans]) >= 1 - harmless
        box = tuple([(0, n) if is_whole else (start, count) for start, count, n in spans])
        boxes += [box] * (2 ** len(shape) - 1)
    return tuple(boxes)
