"""How much noise each band holds, measured so that signal raises the figure as little as it can."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d, avg_pool3d

from ...._core import overlap, sampling
from ...._core.backend import Backend
from ...._core.constants import cached_tensors, cached_tensors_if_small, constant
from ...._core.formulas import above_zero, column, raised, root, unit_for, weighted_mean
from ...._core.framing import Framing
from ...._core.survey import FEWEST, SHORTEST
from ...._core.transform import Transform, max_level
from . import samples

_MOST = 1 << 11
"""Coefficients in one median."""
_ERRORS = (1.0, 2.5, 1.5)
"""On white noise, of each way to measure a band: its median, its quietest quarter and a spectrogram."""
_MARGINS = ((0.0, 4.25), (0.05, 2.5))
"""By how much the last two must undercut the first: a fixed part, and so many of its errors."""
_TRIMMED = math.sqrt(-2 * math.log(17 / 32))
"""The median modulus of unit noise without its top sixteenth, which lies above twice the median."""
_TILES = {1: (avg_pool1d, 32), 2: (avg_pool2d, 8), 3: (avg_pool3d, 4)}
_WINDOW, _FRAMES, _TONE = 256, 48, 15
"""The spectrogram's window, about its most frames, and twice the frequencies that a tone may cover."""
_TONE_RAISES = 1.5
"""A median that is this many times a spectrogram's floor is more than chance."""
_SLOWEST_HUM, _HUM_BINS, _HUM = 128, 32, 8.0
"""A hum has at most this period, and stands this many times above the median power of so many frequencies."""


class Measures(NamedTuple):
    ways: list[Tensor]
    """Each band's median; that in its quietest quarter; and for a line, by a spectrogram. Or 0."""
    live: Tensor
    """How many samples count in each row."""
    level_2: Tensor
    usable: Tensor


def depth(shape: tuple[int, ...]) -> int:
    """Three levels even of a short signal: they are too few to show colour, but can show a rough signal."""
    levels = range(1, 9 if len(shape) == 1 else 5)
    fitting = [j for j in levels if math.prod(shape) >= FEWEST << j * len(shape)]
    return min(max(3, len(fitting)), max_level(min(shape), SHORTEST, True))


def errors(transform: Transform, count: Tensor) -> Tensor:
    """(rows, bands): the relative error of each median, from this many samples in each row."""
    independent = count[:, None] * constant(transform.shares, count.dtype, count.device)
    worth = torch.threshold(independent, 0.98 * FEWEST, 0) * 1.4  # all shifts are worth 1.4 of one
    return sampling.ERROR * worth.clamp_max(_MOST).rsqrt()  # too few count as none: the error is infinite


@cached_tensors
def _sampled(shape: tuple[int, ...], levels: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The places that the medians look at, their tiles, and by band those that are clear of the ends."""
    size = math.prod(shape)
    side = _TILES[len(shape)][1]
    count = min(size // 2, _MOST)
    slots = torch.arange(count, device=device)
    places = slots * size // count + slots * 7919 % (size // count)
    tiles = torch.zeros_like(places)
    distance = torch.full_like(places, size)
    for axis, n in enumerate(shape):
        along = places // math.prod(shape[axis + 1 :]) % n
        tiles = tiles * (n // side) + (along // side).clamp_max(n // side - 1)
        distance = torch.minimum(distance, torch.minimum(along, n - 1 - along))
    # Most of a coefficient's energy lies within 2^level samples of its place.
    reach = 2 ** (
        levels - torch.arange(levels * (2 ** len(shape) - 1), device=device) // (2 ** len(shape) - 1)
    )
    return places, tiles, distance >= reach[:, None].clamp_max(min(shape) // 4)


@cached_tensors
def _judges(levels: int, width: int, device: torch.device) -> Tensor:
    """For each band, the next two coarser ones that point the same way, as far as there are any."""
    bands = torch.arange(levels * width, device=device)
    near = torch.where(bands < width, bands + width, bands - width)
    return torch.stack([near, torch.where(bands < 2 * width, near, bands - 2 * width)])


def _taken(values: Tensor, places: Tensor) -> Tensor:
    """Along the last axis, where `index_select` is slow on a CPU."""
    return values.gather(-1, places.expand(*values.shape[:-1], -1))


def _medians(
    transform: Transform, magnitude: Tensor, usable: Tensor, backend: Backend
) -> tuple[Tensor, Tensor]:
    """Each band's median, and that in its quietest quarter. Other levels judge that, so it has no bias."""
    places, tiles, inner = _sampled(transform.shape, transform.level, magnitude.device)
    sample = _taken(magnitude.flatten(2), places)
    marked = _taken(usable.flatten(1), places)[:, None] & inner
    plain = backend.median(sample, marked)
    if transform.level < 2 or min(transform.shape) < _TILES[len(transform.shape)][1]:
        return plain, plain
    pool, side = _TILES[len(transform.shape)]
    loudness = pool(magnitude, side).flatten(2) / above_zero(plain[..., None])
    judged = loudness[:, _judges(transform.level, transform.per_level, plain.device)].sum(1)
    quiet = pool(usable[:, None].to(plain.dtype), side).flatten(2).gt(0.9).expand_as(judged)
    for _ in range(2):
        quiet = quiet & (judged <= backend.median(judged, quiet)[..., None])
    return plain, backend.median(sample, _taken(quiet, tiles) & marked)


@cached_tensors_if_small(lambda length, *_: length)
def _window(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Its side lobes fall fast. It is scaled so that noise gives the median that it gives in a band."""
    window = torch.sin(math.pi * (torch.arange(length, dtype=dtype, device=device) + 0.5) / length) ** 4
    return window * (sampling.MEDIANS[1] / sampling.MEDIANS[2]) / (window.square().sum() / 2).sqrt()


def _spectral(
    transform: Transform, x: Tensor, relative_variance: Tensor | None, usable: Tensor, backend: Backend
) -> Tensor:
    """Each band's median by the floor of a spectrogram, which neither a tone nor a chirp raises."""
    length = min(_WINDOW, transform.size // 16 * 4)
    hop = max(length // 4, (transform.size - length) // _FRAMES)
    window = _window(length, x.dtype, x.device)
    frames = samples.windows(x, 1, length, hop)
    magnitude = torch.fft.rfft((frames - frames[..., length // 2, None]) * window).abs()
    if relative_variance is not None:
        middle = relative_variance[:, length // 4 : -(length // 4)].unfold(1, length - length // 4 * 2, hop)
        magnitude = magnitude * middle.mean(2, keepdim=True).rsqrt()
    whole = usable.unfold(1, length, hop).sum(2, dtype=x.dtype) > 0.9 * length
    by_frequency = backend.median(magnitude.mT, whole[:, None].expand(-1, length // 2 + 1, -1))
    floor = samples.running_median(by_frequency, _TONE, backend)
    return overlap.mixed(floor, overlap.from_frequencies(transform, length, x.dtype, x.device))


def is_steady(transform: Transform, found: Measures, backend: Backend) -> Tensor:
    """Whether level 2 has no stretches that are quieter than chance allows, as it has under speech."""
    ways, count, magnitude, usable = found
    if len(transform.shape) > 1 or transform.level < 2:
        return torch.ones_like(count, dtype=torch.bool)
    tile = min(128, magnitude.shape[1] // 2)
    tiles = magnitude.unfold(1, tile, tile)
    loudness = torch.where(
        usable.unfold(1, tile, tile).sum(2, dtype=count.dtype) > 0.9 * tile, tiles.mean(2), ways[0][:, -2:-1]
    )
    ordered = loudness.gather(1, backend.order(loudness.detach()))
    number = loudness.shape[1]
    return ordered[:, number * 3 // 5] < ordered[:, number * 3 // 20] * (
        1.3 + 1.6 * tile / count.clamp_min(tile)
    )


def spread_of(x: Tensor, weight: Tensor | None) -> Tensor:
    """The standard deviation of each row, or 1 for a constant one."""
    unit = unit_for(x.detach().flatten(1).abs().amax(1))
    scaled = x / column(unit, x)
    centred = scaled - column(weighted_mean(scaled, weight), x)
    return raised(unit * root(weighted_mean(centred.square(), weight)), 1)


def without_hum(spread: Tensor, x: Tensor, backend: Backend) -> Tensor:
    """The standard deviation of each line, less its steady tones where those are most of it."""
    n = int(x.shape[1])
    if n < _WINDOW:
        return spread
    scaled = x.detach() / spread[:, None]
    power = torch.fft.rfft((scaled - scaled.mean(1, keepdim=True)) * _window(n, x.dtype, x.device)).abs() ** 2
    slow = power[:, : n // _SLOWEST_HUM]
    fast = power[:, n // _SLOWEST_HUM :]
    fast = fast[:, : fast.shape[1] // _HUM_BINS * _HUM_BINS].unflatten(1, (-1, _HUM_BINS))
    calm = fast.minimum(_HUM * backend.median(fast)[..., None]).sum((1, 2)) + slow.sum(1)
    share = calm / above_zero(power.sum(1))
    return torch.where(share < 0.5, spread * share.sqrt(), spread)


def _ceiling(shown: Tensor, error: Tensor) -> Tensor:
    """Four standard errors up, and more for a median of few values, which strays further down than up."""
    scaled_error = constant(_ERRORS[: shown.shape[0]], error.dtype, error.device)[:, None, None] * error
    return (shown * (4 * torch.addcmul(scaled_error, scaled_error, scaled_error)).exp()).amin(0)


def measure(
    transform: Transform, x: Tensor, relative_variance: Tensor | None, weight: Tensor | None, backend: Backend
) -> Measures:
    magnitude = samples.by_level(transform, x, backend).abs()
    usable = samples.off_lines(samples.sounding(magnitude[:, -1], x), x, backend)
    live = usable if weight is None else usable & (weight > 0.99)
    usable = usable if x.ndim == 2 else live  # in a line's excerpt, what has no weight repeats the rest
    count = samples.count_of(live).to(x.dtype)
    if relative_variance is not None:
        magnitude = magnitude * samples.by_level(transform.blurring, relative_variance, backend).rsqrt()
    ways = list(_medians(transform, magnitude, usable, backend))
    if x.ndim == 2 and transform.size >= _WINDOW:
        ways.append(
            _spectral(transform, x, relative_variance, usable, backend) * (count[:, None] >= 0.98 * _WINDOW)
        )
    return Measures(ways, count, magnitude[:, -min(2, len(transform.shares))], usable)


def figures(ways: list[Tensor], error: Tensor) -> tuple[Tensor, Tensor]:
    """Each band's figure, and its ceiling. Another way's is taken only where it is lower beyond chance."""
    shown = raised(torch.stack(ways).detach(), math.inf)  # a way that shows 0 is never the lowest
    margins = constant(_MARGINS[: len(ways) - 1], error.dtype, error.device)
    fixed, how_many = margins.T[..., None, None].unbind()
    with_margin = shown[1:] * torch.addcmul(fixed, how_many, error).exp()
    figure = ways[0]
    for k in range(1, len(ways)):
        figure = torch.where(with_margin[k - 1] < figure, ways[k], figure)
    return figure / sampling.MEDIANS[1], _ceiling(shown, error) / raised(figure.detach(), 1)


def without_quiet_places(ways: list[Tensor], figure: Tensor) -> Tensor:
    """Each band's median, unless a spectrogram shows that a tone has raised it."""
    plain = (
        ways[0]
        if len(ways) < 3
        else torch.where(_TONE_RAISES * raised(ways[2], math.inf) < ways[0], ways[2], ways[0])
    )
    return figure.maximum(plain / sampling.MEDIANS[1])


def by_frames(x: Tensor, length: int, weight: Tensor | None, backend: Backend) -> Tensor:
    """`Survey.by_frames`, of the frames that have no silence and no long gap."""
    n = int(x.shape[1])
    hop = max(length // 4, n * length // (4 * sampling.MOST - length) + 1)
    stop = length - length // 4 + 1 if x.is_complex() else length // 2
    moduli = backend.spectra(Framing.within(length, n, hop), x)[:, length // 4 : stop].abs()
    moves = x[:, 1:] != x[:, :-1]
    moves = moves if weight is None else moves & (weight[:, 1:] > 0.99)
    whole = moves.unfold(1, length - 1, hop).sum(2) > (1 - sampling.FLAT) * length
    usable = whole[..., None].expand_as(moduli.mT).flatten(1)
    moduli = moduli.mT.flatten(1)
    plain = backend.median(moduli, usable)
    trimmed = backend.median(moduli, usable & (moduli < 2 * plain[:, None]))
    return torch.stack([plain / sampling.MEDIANS[2], trimmed / _TRIMMED], 1)
