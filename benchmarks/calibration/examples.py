"""Made-up recordings whose noise is known: a signal, noise, and what an instrument does to both."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import torch
from numpy import ndarray as Array

from torchscad._backends import choice
from torchscad._core import views
from torchscad._core.types import SampleMaps
from torchscad._method import gaps
from torchscad.noise import _excerpt, _features, _runs
from torchscad.noise._network import KINDS

from . import colours, lines, pictures
from .drawing import Dice, Frequencies, Power, Shape, filtered, frequencies_of, slow_field, standardised

_POINTS = {1: 1024, 2: 32, 3: 8}
"""On each axis, at which a spectrum is sampled for its mean in each cell."""
_EMPTY = 1e-4
"""A cell's noise is taken to be at least this share of the mean. How much less it is does not matter."""
_FLAT = 1.3
"""Noise is white if its cells' variances lie within this factor."""
_UNEVEN = {"shot": 0.15, "varying": 0.25}
"""With a smaller standard deviation of its log variance, noise counts as even."""
_FAINTEST = math.log(1e-4)
"""No σ is taken to be below this, in the finest band's unit. The histograms end there."""
_SIGNALS = {1: 32, 2: 10, 3: 8}
"""In a batch, by the number of axes. They have one shape."""
_COPIES = 3
"""Recordings of each signal. A signal takes longer to make than its noise."""


class Clean(NamedTuple):
    x: Array
    """With a variance of 1, and any hum on top of that."""
    steady: Array
    """By cell: the variance of the part of it that is as steady as noise."""
    is_exact: bool
    """False for a photograph, which has a little noise of its own."""


class Recording(NamedTuple):
    x: Array
    variances: Array
    """Of the noise in each cell, at the geometric mean over the samples."""
    steady_variances: Array
    kind: str


class Batch(NamedTuple):
    """What the network sees, and what it should answer. σ is ln(σ/unit) in each cell."""

    features: torch.Tensor
    sigma: torch.Tensor
    steady_sigma: torch.Tensor
    kind: torch.Tensor
    is_white: torch.Tensor


def _cells(dims: int) -> int:
    return (len(views.GEOMETRY[dims].edges) - 1) ** dims


def _shaped(dice: Dice, part: Array) -> Array:
    """A part may swell and fade, come and go, saturate, or be sharpened into peaks."""
    change = dice.by_odds({"none": 75, "swelling": 11, "gated": 5, "struck": 3, "saturated": 4, "peaked": 5})
    if change in ("swelling", "gated"):
        shortest = 40 if part.ndim == 1 else 16
        envelope = slow_field(dice, part.shape, dice.log_uniform(shortest, 2 * max(*part.shape, shortest)))
        return part * (envelope > 0 if change == "gated" else np.exp(dice.uniform(0.3, 2.5) * envelope))
    if change == "struck":  # it sets in at once and dies away, as an earthquake does
        since = np.arange(part.shape[-1]) / part.shape[-1] - dice.uniform(0, 0.7)
        return part * (since > 0) * np.exp(-abs(since) * dice.log_uniform(3, 40))
    if change == "saturated":
        return np.tanh(part * dice.log_uniform(1, 8))
    if change == "peaked":
        return (
            abs(part) ** dice.uniform(1, 3)
            if dice.chance(0.5)
            else np.exp(part.clip(-4, 4) * dice.uniform(0.3, 1.2))
        )
    return part


def clean_signal(dice: Dice, shape: Shape, is_plain: bool) -> Clean:
    """One to three parts, of which the first is the strongest."""
    family = lines if len(shape) == 1 else pictures
    x, steady, is_exact = np.zeros(shape), np.zeros(shape), True
    for number in range(dice.one_of(1, 1, 1, 2, 2, 3)):
        make = dice.by_odds(family.PLAIN if is_plain else family.LESSER if number else family.STRONGEST)
        plain = standardised(make(dice, shape))
        shaped = _shaped(dice, plain)
        part = standardised(shaped) * (dice.log_uniform(0.03, 1) if number else 1) * dice.one_of(1, 1, -1)
        x += part
        steady += part * (make in family.STEADY and shaped is plain)
        is_exact &= make not in (lines.scan, pictures.photograph)
    if len(shape) > 1 and dice.chance(0.4):  # a lens
        width = dice.log_uniform(0.4, 3)
        x, steady = (
            scipy.ndimage.gaussian_filter(each, width) if each.any() else each for each in (x, steady)
        )
    if len(shape) > 1 and dice.chance(0.03):  # each pixel of a 2 x 2 tile has a gain of its own
        gains = dice.uniform(0.3, 1, [2] * len(shape))
        x = (x - x.min() + dice.random()) * gains[np.ix_(*[np.arange(n) % 2 for n in shape])]
    spread = x.std() or 1
    x, steady = (x - x.mean()) / spread, steady / spread
    hum = np.zeros(shape)
    if len(shape) == 1 and dice.chance(0.35 if steady.any() else 0.04):
        hum = lines.hum(dice, shape) * dice.log_uniform(0.03, 50 if steady.any() else 3)
    return Clean(x + hum, _variances_of(steady + hum), is_exact)


@functools.cache
def _sampled_frequencies(dims: int) -> Frequencies:
    return np.ix_(*[(np.arange(_POINTS[dims]) + 0.5) / (2 * _POINTS[dims])] * dims)


@functools.lru_cache(maxsize=8)
def _averaging(dims: int, shape: Shape | None) -> list[Array]:
    """For each axis, a (cells, frequencies) matrix. A cell that holds no frequency takes the nearest."""
    edges = np.array(views.GEOMETRY[dims].edges)[:, None]
    matrices = []
    for f in _sampled_frequencies(dims) if shape is None else frequencies_of(shape):
        outside = np.maximum(edges[:-1] - abs(f.ravel()), abs(f.ravel()) - edges[1:]).clip(0)
        members = outside == outside.min(1, keepdims=True)
        matrices.append(members / members.sum(1, keepdims=True))
    return matrices


def _cell_means(power: Array, shape: Shape | None = None) -> Array:
    """Of a spectrum at the frequencies of this shape, or else at the sampled ones."""
    for matrix in _averaging(power.ndim, shape):
        power = np.tensordot(power, matrix, (0, 1))
    return power.ravel()


def _variances_of(x: Array) -> Array:
    """What this very signal holds in each cell."""
    if not x.any():
        return np.zeros(1)
    window = functools.reduce(np.multiply.outer, [np.hanning(n + 2)[1:-1] for n in x.shape])
    power = abs(scipy.fft.rfftn((x - x.mean()) * window)) ** 2 / np.vdot(window, window)
    return _cell_means(power, x.shape)


def _relative_variance(dice: Dice, clean: Array) -> tuple[Array, str]:
    """The noise's variance at each sample, and its kind."""
    is_line = clean.ndim == 1
    kind = dice.by_odds({"even": 79, "shot": 10, "varying": 11} if is_line else {"even": 68, "shot": 32})
    if kind == "even" or not np.ptp(clean):
        return np.ones(clean.shape), "even"
    if kind == "shot":
        variance = (clean - clean.min()) / np.ptp(clean) + dice.log_uniform(0.001, 0.5)
    else:
        course = slow_field(dice, clean.shape, dice.log_uniform(400, 3 * clean.size + 400))
        style = dice.one_of("smooth", "smooth", "steps", "swelling")
        course = {
            "smooth": course,
            "steps": np.sign(course - dice.uniform(-1, 1)),
            "swelling": course.clip(0),
        }[style]
        variance = np.exp(2 * dice.uniform(0.25, 1) * course)
    return variance / variance.mean(), kind if np.log(variance).std() > _UNEVEN[kind] else "even"


def _coloured(dice: Dice, white: Array, power: Power) -> tuple[Array, Array]:
    """Filtered noise of the same variance, and its variance in each cell."""
    sampled = power(_sampled_frequencies(white.ndim))
    noise = filtered(white, power(frequencies_of(white.shape)) / sampled.mean())
    return noise, _cell_means(sampled / sampled.mean())


def _noise(dice: Dice, variance: Array, kind: str) -> tuple[Array, Array]:
    """Noise with this variance at each sample, and its variance in each cell where that is 1."""
    dims = variance.ndim
    white = dice.standard_normal(variance.shape) * np.sqrt(variance)
    if kind == "shot" and dice.chance(0.2):  # so few photons that the noise is skewed
        photons = dice.log_uniform(0.3, 20)
        white = (dice.poisson(photons * variance) - photons * variance) / math.sqrt(photons)
    elif dice.chance(0.08):  # heavy tails
        white *= np.exp(dice.uniform(0.1, 0.3) * dice.standard_normal(white.shape))
    elif dice.chance(0.02):  # light ones
        white = dice.uniform(-1, 1, variance.shape) * np.sqrt(3 * variance)
    if dice.chance(0.43):
        return white, np.ones(_cells(dims))
    return _coloured(dice, white, colours.of_a_line(dice) if dims == 1 else colours.of_a_picture(dice, dims))


def _decibels(dice: Dice, clean: Clean) -> float:
    """How far the signal stands above the noise."""
    lowest = -3 if clean.x.ndim == 1 else -15
    spans = {(lowest, 30): 68, (20, 55): 27, (55, 100): 3}
    return dice.uniform(*(dice.by_odds(spans) if clean.is_exact else (lowest, 28)))


def _damaged(dice: Dice, x: Array) -> Array:
    """With clipped ends of the range, glitches, or a dropout that someone filled with a line."""
    odds = 0.03 if x.ndim == 1 else 0.08
    if dice.chance(odds):
        x = np.minimum(x, np.quantile(x, dice.uniform(0.6, 0.99)))
    if dice.chance(odds):
        x = np.maximum(x, np.quantile(x, dice.uniform(0.01, 0.4)))
    if dice.chance(0.04):
        count = 1 + int(x.size * dice.log_uniform(1e-4, 0.01))
        x.flat[dice.integers(x.size, size=count)] += dice.log_uniform(5, 300) * dice.standard_normal(count)
    if dice.chance(0.02):
        start, length = dice.integers(len(x)), int(len(x) * dice.uniform(0.02, 0.25))
        stop = min(start + length, len(x) - 1)
        if x.ndim == 1:
            x[start:stop] = np.linspace(x[start], x[stop], stop - start)
        else:
            x[start:stop] = np.linspace(x.min(), x.max(), x.shape[-1])
    return x


def _counted(dice: Dice, clean: Clean) -> Recording:
    """Whole numbers of photons."""
    shares = (clean.x - clean.x.min()) / np.ptp(clean.x) + dice.log_uniform(0.001, 0.5)
    rate = shares * dice.log_uniform(1, 30_000)
    logs = np.log(rate)
    variances = np.full(_cells(rate.ndim), np.exp(logs.mean()))
    return Recording(
        dice.poisson(rate).astype(float),
        variances,
        variances,
        "shot" if logs.std() > _UNEVEN["shot"] else "even",
    )


def _noiseless(dice: Dice, clean: Clean) -> Recording:
    x = np.round(clean.x * dice.log_uniform(1, 30)) if dice.chance(0.25) else clean.x
    return Recording(x, np.zeros(_cells(x.ndim)), np.zeros(_cells(x.ndim)), "none")


def record(dice: Dice, clean: Clean) -> Recording:
    if np.ptp(clean.x) and dice.chance(0.04):
        return _counted(dice, clean)
    has_few_values = len(np.unique(clean.x.ravel()[:200])) < 9
    if clean.is_exact and np.ptp(clean.x) and dice.chance(0.12 if has_few_values else 0.02):
        return _noiseless(dice, clean)
    gain = 0 if dice.chance(0.025) else 10 ** (_decibels(dice, clean) / 20)
    x, of_steady = gain * clean.x, gain**2 * clean.steady
    variance, kind = _relative_variance(dice, x)
    noise, variances = _noise(dice, variance, kind)
    x = x + noise
    variances = variances * np.exp(np.log(variance).mean())
    if dice.chance(0.25 if x.ndim == 1 else 0.4):
        step = dice.log_uniform(0.03, 2.2)
        if x.std() > 20 and dice.chance(0.3):  # so coarse that the noise only flickers
            step = dice.uniform(2.2, 12)
        x = np.round(x / step + dice.random()) * step
        variances = variances + step * step / 12
    return Recording(_damaged(dice, x), variances, variances + of_steady, kind)


def draw_shape(dice: Dice, dims: int) -> Shape:
    if dims == 1:
        n = dice.log_uniform(*dice.by_odds({(6, 64): 6, (64, 700): 34, (512, 4200): 52, (4096, 12000): 8}))
        return (2 ** round(math.log2(n)) if dice.chance(0.4) else scipy.fft.next_fast_len(int(n), True),)
    spans = {(14, 40): 25, (32, 100): 50, (100, 210): 25} if dims == 2 else {(12, 24): 50, (24, 37): 50}
    side = dice.log_uniform(*dice.by_odds(spans))
    sides = [side * (dice.log_uniform(0.3, 1.5) if dice.chance(0.2) else 1) for _ in range(dims)]
    return tuple([scipy.fft.next_fast_len(max(4, int(n)), True) for n in sides])


def _with_holes(dice: Dice, x: torch.Tensor) -> tuple[torch.Tensor, SampleMaps]:
    """Gaps, or padding, as the package prepares them."""
    holes = dice.by_odds({"none": 88, "scattered": 6, "large": 6})
    if holes == "none":
        return x, SampleMaps()
    rows = (len(x), *[1] * (x.ndim - 1))
    if holes == "scattered":
        is_missing = dice.random(x.shape) < dice.uniform(0.01, 0.6, rows)
        if dice.chance(0.15):
            is_missing = np.broadcast_to(np.arange(x.shape[-1]) % dice.one_of(2, 2, 3, 4) == 1, x.shape)
    elif x.ndim == 2 and dice.chance(0.6):
        is_missing = np.arange(x.shape[1]) >= (x.shape[1] * 0.03 ** dice.random(rows)).clip(6)
    else:
        shape = tuple(x.shape[1:])
        fields = [slow_field(dice, shape, dice.log_uniform(min(20, max(shape)), 2 * max(shape))) for _ in x]
        is_missing = np.stack(fields) > dice.uniform(-0.5, 1.5, rows)
    bridged, weight, bridges = gaps.bridge(x, torch.tensor(is_missing), None, 1)
    return bridged, SampleMaps(weight=gaps.unless_empty(weight), bridges=bridges)


def batch(seed: int, dims: int, number: int, is_plain: bool) -> Batch:
    """Recordings of one shape, as the package would show them to the network.

    A *plain* batch has no signal that looks like noise. The share of such batches says how readily the
    estimate takes what looks like noise for noise.
    """
    dice = Dice(seed, dims, number)
    shape = draw_shape(dice, dims)
    cleans = [clean_signal(dice, shape, is_plain) for _ in range(_SIGNALS[dims])]
    recordings = [record(dice, clean) for clean in cleans for _ in range(_COPIES)]
    x = torch.tensor(np.stack([each.x for each in recordings]), dtype=torch.float32)
    x, maps = _with_holes(dice, x)

    backend = choice.load("numba", True)
    excerpt = _excerpt.of(x, maps, _runs.still(x, backend), may_repeat=True)
    features, unit = _features.of(excerpt, backend)

    def log_sigma(variances: Array) -> torch.Tensor:
        return (torch.tensor(variances).log().float() / 2 - unit.log()).clamp_min(_FAINTEST)

    variances = np.stack([each.variances for each in recordings])
    least = _EMPTY * variances.max(1, keepdims=True)
    made = Batch(
        features,
        log_sigma(variances + least),
        log_sigma(np.stack([each.steady_variances for each in recordings]) + least),
        torch.tensor([KINDS.index(each.kind) for each in recordings]),
        torch.tensor(variances.max(1) <= _FLAT * variances.min(1)),
    )
    is_usable = (unit[:, 0] > 0) & features.isfinite().all(1) & (made.sigma.amax(1) < 12)
    return Batch(*[each[is_usable] for each in made])


def many(seed: int, dims: int, mixed: int, plain: int) -> Batch:
    """So many batches of each sort."""
    made = [batch(seed, dims, number, number >= mixed) for number in range(mixed + plain)]
    return Batch(*map(torch.cat, zip(*made, strict=True)))
