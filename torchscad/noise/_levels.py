"""How much noise each band holds, measured so that signal raises the figure as little as it can."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d, avg_pool3d

from .._core import overlap, sampling
from .._core.backend import Backend
from .._core.constants import cached, constant
from .._core.transform import Transform, max_level
from . import _survey
from ._gain import running_median

_FEWEST = 16
"""Independent coefficients in the coarsest level that is looked at."""
_MOST = 1 << 11
"""Coefficients in one median."""
_TILES = {1: (avg_pool1d, 32), 2: (avg_pool2d, 8), 3: (avg_pool3d, 4)}
_WINDOW, _FRAMES, _TONE = 256, 48, 15
"""The spectrogram's window, about its most frames, and twice the frequencies that a tone may cover."""


def depth(shape: tuple[int, ...]) -> int:
    levels = range(1, 7 if len(shape) == 1 else 5)
    fitting = [j for j in levels if math.prod(shape) >= _FEWEST << j * len(shape)]
    return min(len(fitting), max_level(min(shape), 16, True))


def errors(own: Transform) -> list[float]:
    """The relative error of each band's median. All shifts together are worth 1.4 of one."""
    return [sampling.ERROR / math.sqrt(min(1.4 * own.size * share, _MOST)) for share in own.shares]


@cached
def _sampled(shape: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """The places that the medians look at, and the tile that each lies in."""
    size, side = math.prod(shape), _TILES[len(shape)][1]
    count = min(size // 2, _MOST)
    slots = torch.arange(count, device=device)
    places = slots * size // count + slots * 7919 % (size // count)
    tiles = torch.zeros_like(places)
    for axis, n in enumerate(shape):
        along = places // math.prod(shape[axis + 1 :]) % n
        tiles = tiles * (n // side) + (along // side).clamp_max(n // side - 1)
    return places, tiles


@cached
def _judges(levels: int, width: int, device: torch.device) -> Tensor:
    """For each band, the next two coarser ones that point the same way, as far as there are any."""
    bands = torch.arange(levels * width, device=device)
    near = torch.where(bands < width, bands + width, bands - width)
    return torch.stack([near, torch.where(bands < 2 * width, near, bands - 2 * width)])


def _medians(own: Transform, magnitude: Tensor, usable: Tensor, backend: Backend) -> tuple[Tensor, Tensor]:
    """Each band's median, and that in its quietest quarter. Other levels judge that, so it has no bias."""
    places, tiles = _sampled(own.shape, magnitude.device)
    sample = magnitude.flatten(2).index_select(2, places)
    marked = usable.flatten(1).index_select(1, places)[:, None].expand_as(sample)
    plain = backend.median(sample, marked)
    pool, side = _TILES[len(own.shape)]
    loudness = pool(magnitude, side).flatten(2) / plain[..., None].clamp_min(1e-30)
    judged = loudness[:, _judges(own.level, own.per_level, plain.device)].sum(1)
    quiet = pool(usable[:, None].to(plain.dtype), side).flatten(2).gt(0.9).expand_as(judged)
    for _ in range(2):
        quiet = quiet & (judged <= backend.median(judged, quiet)[..., None])
    return plain, backend.median(sample, quiet.index_select(2, tiles) & marked)


@cached
def _window(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Its side lobes fall fast. It is scaled so that noise gives the median that it gives in a band."""
    window = torch.sin(math.pi * (torch.arange(length, dtype=dtype, device=device) + 0.5) / length) ** 4
    return window * (sampling.MEDIANS[1] / sampling.MEDIANS[2]) / (window.square().sum() / 2).sqrt()


def _spectral(own: Transform, x: Tensor, gain: Tensor | None, usable: Tensor, backend: Backend) -> Tensor:
    """Each band's median by the floor of a spectrogram, which neither a tone nor a chirp raises."""
    length = min(_WINDOW, own.size // 16 * 4)
    hop, window = max(length // 4, (own.size - length) // _FRAMES), _window(length, x.dtype, x.device)
    frames = x.unfold(1, length, hop)
    magnitude = torch.fft.rfft((frames - frames[..., length // 2, None]) * window).abs()
    if gain is not None:
        middle = gain[:, length // 4 : -(length // 4)].unfold(1, length - length // 4 * 2, hop)
        magnitude = magnitude * middle.mean(2, keepdim=True).rsqrt()
    whole = usable.unfold(1, length, hop).sum(2) > 0.9 * length
    by_frequency = backend.median(magnitude.mT, whole[:, None].expand(-1, length // 2 + 1, -1))
    floor = running_median(by_frequency, _TONE, backend)
    return overlap.mixed(floor, overlap.from_frequencies(own, length, x.dtype, x.device))


def _is_steady(magnitude: Tensor, median: Tensor, usable: Tensor, backend: Backend) -> Tensor:
    """Whether a band has no stretches that are quieter than chance allows, as it has under speech."""
    tile = min(128, magnitude.shape[1] // 2)
    tiles = magnitude.unfold(1, tile, tile)
    loudness = torch.where(usable.unfold(1, tile, tile).sum(2) > 0.9 * tile, tiles.mean(2), median[:, None])
    ordered, count = loudness.gather(1, backend.order(loudness.detach())), loudness.shape[1]
    return ordered[:, count * 3 // 5] < ordered[:, count * 3 // 20] * (1.3 + 1.6 / count)


def measure(
    own: Transform, x: Tensor, gain: Tensor | None, weight: Tensor | None, backend: Backend
) -> tuple[Tensor, Tensor | None]:
    """σ by band, three ways; and in 1-D, whether level 2 is steady.

    A lower figure is taken only where it is lower beyond chance.
    """

    def lower(figure: Tensor, other: Tensor, margins: list[float]) -> Tensor:
        factors = constant(tuple([math.exp(margin) for margin in margins]), x.dtype, x.device)
        return torch.where((other * factors < figure) & (other > 0), other, figure)

    magnitude = _survey.by_level(own, x, backend).abs()
    usable = _survey.sounding(magnitude[:, -1], x)
    usable = usable if weight is None else usable & (weight > 0.99)
    if gain is not None:
        magnitude = magnitude * _survey.by_level(own.blurring, gain, backend).rsqrt()
    plain, quiet = _medians(own, magnitude, usable, backend)
    figure = lower(plain, quiet, [4.25 * error for error in errors(own)])
    if x.ndim > 2:
        return figure / sampling.MEDIANS[1], None
    if own.size >= _WINDOW:
        floor = _spectral(own, x, gain, usable, backend)
        figure = lower(figure, floor, [0.05 + 2.5 * error for error in errors(own)])
    return figure / sampling.MEDIANS[1], _is_steady(magnitude[:, -2], plain[:, -2], usable, backend)
