"""Clean 1-D signals. Whatever is drawn here counts as signal, and the estimate learns to keep it."""

import numpy as np
import scipy.signal
from numpy import ndarray as Array

from . import pictures
from .drawing import Dice, Frequencies, Shape, gaussian_field, slow_field, standardised


def _slow(dice: Dice, n: int, shortest: float, longest: float) -> Array:
    return slow_field(dice, (n,), dice.log_uniform(shortest, max(shortest, longest)))


def _moments(dice: Dice, n: int, gap: float) -> Array:
    """When events happen: at random, nearly in rhythm, or on the ticks of a clock."""
    count = int(n / gap) + 3
    timing = dice.one_of("random", "rhythm", "clock")
    if timing == "random":
        waits = dice.exponential(gap, count)
    elif timing == "rhythm":
        waits = gap * np.abs(1 + dice.log_uniform(1e-3, 0.4) * dice.standard_normal(count))
    else:
        waits = max(1, round(gap / 2)) * dice.geometric(0.5, count)
    moments = waits.cumsum() - dice.uniform(0, gap)
    moments = moments[(moments >= 0) & (moments < n - 1)]
    return moments if len(moments) else dice.uniform(0, n - 1, 1)


def _sizes(dice: Dice, count: int) -> Array:
    spread = dice.one_of("equal", "normal", "even", "wide", "levels")
    if spread == "equal":
        return np.ones(count)
    if spread == "levels":
        return dice.integers(0, dice.integers(2, 6), count).astype(float)
    if spread == "even":
        return dice.random(count) + dice.random()
    normal = dice.standard_normal(count)
    return normal if spread == "normal" else np.exp(dice.uniform(0.2, 2) * normal)


def pieces(dice: Dice, shape: Shape) -> Array:
    """Levels, ramps or corners between jumps, which may be softened."""
    (n,) = shape
    starts = np.append(0, _moments(dice, n, dice.log_uniform(2.5, max(n, 3))))
    time = np.arange(n)
    piece = np.searchsorted(starts, time, "right") - 1
    levels = _sizes(dice, len(starts))
    if dice.chance(0.25):
        levels = np.arange(len(starts)) % 2.0
    elif dice.chance(0.25):
        levels = levels.cumsum()
    x = levels[piece]
    style = dice.one_of("flat", "flat", "flat", "corners", "ramps", "lagging", "blurred")
    if style == "corners":
        return np.interp(time, starts, levels)
    if style == "ramps":
        return x + (time - starts[piece]) * _sizes(dice, len(starts))[piece] * len(starts) / n
    if style == "lagging":
        return scipy.signal.lfilter([1], [1, -dice.uniform(0.1, 0.97)], x - x[0])
    if style == "blurred":
        bell = np.exp(-0.5 * (np.arange(-12, 13) / dice.log_uniform(0.4, 4)) ** 2)
        return np.convolve(x[np.arange(-12, n + 12).clip(0, n - 1)], bell, "valid")
    return x


def digits(dice: Dice, shape: Shape) -> Array:
    """Bits or set points, which may change at each tick of a clock."""
    (n,) = shape
    ticks = (np.arange(n) / dice.one_of(1, 2, 3, 4, 5, dice.log_uniform(2, 40))).astype(int)
    return dice.integers(dice.one_of(2, 2, 3, 4, 8) if ticks[-1] < n - 1 else 2, size=n)[ticks].astype(float)


def _pulse(dice: Dice, n: int, width: float) -> Array:
    reach = int(min(n, 25 * width + 20))
    time = np.arange(-reach, reach + 1) + dice.random()
    u = time / width
    pace = dice.log_uniform(min(0.5 / width, 2), 2.9)
    style = dice.one_of("bell", "bell", "line", "decay", "ringing", "ringing", "packet", "beat", "impulse")
    if style == "bell":
        return np.exp(-u * u / 2)
    if style == "line":
        return (1 + u * u) ** -dice.uniform(1, 2)
    if style == "decay":
        return np.exp(-abs(u) / 3) * (u > 0) * (1 - np.exp(-abs(u) * dice.log_uniform(1, 100)))
    if style == "ringing":
        pace = pace if dice.chance(0.5) else dice.uniform(0.2, 2.9)
        return np.exp(-abs(u) / 6) * (u > 0) * np.sin(pace * time + dice.one_of(0, 1.5))
    if style == "packet":
        return np.exp(-u * u / 18) * np.cos(pace * time + dice.uniform(0, 6))
    if style == "impulse":
        return 1.0 * (np.floor(time) == 0)
    centres, widths = dice.uniform(-8, 8, (5, 1)), 6 ** dice.random((5, 1))
    return dice.standard_normal(5) @ np.exp(-(((u - centres) / widths) ** 2))


def events(dice: Dice, shape: Shape) -> Array:
    """One pulse that comes again and again: spectral lines, heartbeats, knocks."""
    (n,) = shape
    width = dice.log_uniform(0.5, max(4, n / 60))
    moments = _moments(dice, n, dice.log_uniform(min(2 * width + 3, n), n + 1))
    impulses = np.bincount(moments.astype(int), _sizes(dice, len(moments)), n)
    pulse = _pulse(dice, n, width)
    convolve = np.convolve if n * len(pulse) < 300_000 else scipy.signal.fftconvolve
    return convolve(impulses, pulse)[len(pulse) // 2 :][:n]


def phase(dice: Dice, n: int, pace: float) -> Array:
    """In radians, at about this many a sample: steady, wandering, sweeping or hopping."""
    style = dice.one_of("steady", "steady", "wandering", "wandering", "sweeping", "hopping")
    if style == "steady":
        rate = np.ones(n)
    elif style == "wandering":
        rate = np.exp(dice.log_uniform(0.003, 0.3) * _slow(dice, n, 30, 2 * n))
    elif style == "sweeping":
        rate = abs(np.arange(n) / n - dice.one_of(-0.05, 1.05, dice.random())) + 0.01
        rate = rate ** dice.one_of(1, dice.uniform(-0.7, 2))
    else:
        rate = 1 + 0.4 * np.sign(_slow(dice, n, 30, n + 30))
    return np.minimum(pace * rate, 3.1).cumsum() + dice.uniform(0, 2 * np.pi)


def tones(dice: Dice, shape: Shape) -> Array:
    (n,) = shape
    x = np.zeros(n)
    weakest = dice.one_of(0.03, 0.3)
    for _ in range(dice.one_of(1, 1, 2, 3, 4, 6)):
        pace = dice.log_uniform(6 / n, 3) if dice.chance(0.4) else dice.uniform(0.05, 3.1)
        x += dice.log_uniform(weakest, 1) * np.sin(phase(dice, n, pace))
    return x


def _harmonics(dice: Dice, cycles: Array, sizes: Array) -> Array:
    """A wave with harmonics of these sizes, at each place within its cycle."""
    wave = np.fft.irfft(np.append(0, sizes * np.exp(2j * np.pi * dice.random(len(sizes)))), 4096)
    return np.interp(cycles, np.linspace(0, 1, 4097), np.append(wave, wave[0]))


def waves(dice: Dice, shape: Shape) -> Array:
    """Periodic, with corners, jumps, peaks or a few harmonics."""
    (n,) = shape
    period = dice.log_uniform(4.5, max(n / 2, 8))
    cycles = phase(dice, n, 2 * np.pi / period) / (2 * np.pi) % 1
    style = dice.one_of("saw", "corner", "switched", "switched", "peaked", "harmonics", "harmonics")
    if style == "saw":
        return cycles
    if style == "corner":
        return abs(cycles - dice.one_of(0.5, dice.random()))
    if style == "switched":
        duty = dice.uniform(0.2, 0.8) + dice.one_of(0, 0.2) * np.tanh(_slow(dice, n, period, 30 * period))
        return 1.0 * (cycles < duty)
    if style == "peaked":
        return np.exp(dice.log_uniform(0.5, 30) * (np.cos(2 * np.pi * cycles) - 1))
    numbers = np.arange(1, int(np.clip(period * dice.uniform(0.1, 0.5), 2, 30)) + 1)
    return _harmonics(dice, cycles, numbers ** -dice.uniform(0, 2.5) * dice.random(len(numbers)))


def _bumps(dice: Dice, f: Array, count: int, highest: float) -> Array:
    """A power spectrum of 1, with some resonances on it."""
    power = np.ones_like(f)
    for _ in range(count):
        centre, width = dice.log_uniform(0.005, 0.4), dice.log_uniform(0.02, 0.5)
        power += dice.log_uniform(1, highest) / (1 + ((f / centre - 1) / width) ** 2) ** 2
    return power


def voice(dice: Dice, shape: Shape) -> Array:
    """Syllables of a gliding pitch under formants, with breath and hiss between them."""
    (n,) = shape
    period = dice.log_uniform(25, 450)
    glide = np.exp(dice.log_uniform(0.005, 0.15) * _slow(dice, n, 10 * period, 60 * period))
    pitches = np.arange(1, int(period / 2.5)) / period
    formants = np.sqrt(_bumps(dice, pitches, 3, 300)) * pitches ** -dice.uniform(0.7, 2.2)
    voiced = standardised(_harmonics(dice, (glide / period).cumsum() % 1, formants))
    hiss = gaussian_field(
        dice, shape, lambda f: _bumps(dice, f[0], 3, 300) / (f[0] + 0.02) ** dice.uniform(0, 3)
    )
    loudness, hissing = (np.exp(dice.uniform(0.3, 2) * _slow(dice, n, 5 * period, 60 * period)) for _ in "ab")
    return voiced * loudness + dice.log_uniform(0.005, 0.5) * hiss * dice.one_of(loudness, hissing)


def dense(dice: Dice, shape: Shape) -> Array:
    """Gaussian and never quiet, as an EEG is. Its spectrum keeps rising, or has a resonance."""

    def power(frequencies: Frequencies) -> Array:
        f = frequencies[0] + 0.3 / shape[0]
        slope, knee = dice.uniform(0.7, 3.2), dice.log_uniform(1e-4, 0.004) * dice.chance(0.3)
        found = _bumps(dice, f, dice.one_of(0, 1, 1, 2, 4), 100)
        if dice.chance(0.4):  # flat below a knee, but with a rhythm
            knee, centre, width = (
                dice.log_uniform(1e-3, 0.04),
                dice.log_uniform(0.015, 0.12),
                dice.uniform(0.08, 0.3),
            )
            found += dice.log_uniform(4, 40) / (1 + ((f / centre - 1) / width) ** 2) ** 2
        found *= (f * f + knee * knee) ** (-slope / 2)
        if dice.chance(0.25):  # a broad shelf, as muscles add to an EEG
            found += np.interp(dice.log_uniform(0.03, 0.2), f, found) / (
                1 + (f / dice.uniform(0.1, 0.4)) ** 4
            )
        found /= 1 + (f / dice.log_uniform(0.04, 0.5)) ** dice.one_of(0, 0, 2, 4, 8, 16)
        return found / (1 + (dice.log_uniform(1e-3, 0.03) * dice.chance(0.3) / f) ** 4)

    return gaussian_field(dice, shape, power)


def busy(dice: Dice, shape: Shape) -> Array:
    """Gaussian and nearly flat up to an anti-alias filter, as an EEG from tense muscles is.

    As the weaker part of a signal this is noise, so it is only ever the strongest.
    """

    def power(frequencies: Frequencies) -> Array:
        f = frequencies[0] + dice.log_uniform(1e-3, 0.03)
        found = f ** -dice.uniform(0, 1.1) * _bumps(dice, f, dice.one_of(0, 1, 2, 3), 6)
        return found / (1 + (frequencies[0] / dice.uniform(0.15, 0.48)) ** dice.one_of(4, 8, 16, 30, 60))

    return gaussian_field(dice, shape, power)


def _resonated(dice: Dice, drive: Array) -> Array:
    for _ in range(dice.one_of(1, 1, 2, 3)):
        angle = dice.log_uniform(0.05, 2.8) if dice.chance(0.5) else dice.uniform(0.2, 2.9)
        pole = 1 - dice.log_uniform(0.003, min(0.2, angle / 4))  # more damped, it is a low-pass filter
        drive = scipy.signal.lfilter([1], [1, -2 * pole * np.cos(angle), pole * pole], drive)
    return drive


_SETTLING = 300
"""Samples that a resonator runs before the signal starts."""


def shaken(dice: Dice, shape: Shape) -> Array:
    """Resonances that noise keeps going."""
    return _resonated(dice, dice.standard_normal(shape[0] + _SETTLING))[_SETTLING:]


def struck(dice: Dice, shape: Shape) -> Array:
    """Resonances that blows keep going."""
    n = shape[0] + _SETTLING
    moments = _moments(dice, n, dice.log_uniform(5, 250))
    return _resonated(dice, np.bincount(moments.astype(int), _sizes(dice, len(moments)), n))[_SETTLING:]


def walk(dice: Dice, shape: Shape) -> Array:
    """A sum of random steps, whose size may change from step to step or slowly."""
    (n,) = shape
    swell = dice.standard_normal(n) if dice.chance(0.5) else _slow(dice, n, 5, 200)
    return (dice.standard_normal(n) * np.exp(dice.one_of(0, 0.3, 0.6, 1) * swell)).cumsum()


def rough(dice: Dice, shape: Shape) -> Array:
    """A pure power law, up to the highest frequency."""
    return gaussian_field(dice, shape, lambda f: (f[0] + 0.5 / shape[0]) ** -dice.uniform(1.2, 3.3))


def scan(dice: Dice, shape: Shape) -> Array:
    """Rows of a photograph, back and forth."""
    photograph = dice.one_of(*pictures.photographs())
    photograph = photograph.T if dice.chance(0.5) else photograph
    first = dice.integers(len(photograph))
    rows = photograph[(first + 7 * np.arange(2 + shape[0] // photograph.shape[1])) % len(photograph)]
    rows[1::2] = rows[1::2, ::-1]
    return rows.ravel()[dice.integers(photograph.shape[1]) :][: shape[0]].astype(float)


def swell(dice: Dice, shape: Shape) -> Array:
    """Smooth and slow."""
    return _slow(dice, shape[0], 80, 2 * shape[0] + 80)


def ripple(dice: Dice, shape: Shape) -> Array:
    """Smooth and quick. As the weaker part of a signal this is noise, so it is only ever the strongest."""
    return _slow(dice, shape[0], 5, 80)


def trend(dice: Dice, shape: Shape) -> Array:
    return np.polyval(dice.standard_normal(dice.integers(2, 5)), np.linspace(-1, 1, shape[0]))


def hum(dice: Dice, shape: Shape) -> Array:
    """Mains interference, with harmonics that may fold back, and a size and phase that wander."""
    (n,) = shape
    angle = dice.log_uniform(0.03, 2.5) * np.arange(n) + dice.uniform(0, 2 * np.pi)
    angle += dice.log_uniform(0.01, 1) * _slow(dice, n, 200, 4000)
    x = np.sin(angle)
    for number in (2, 3, 4, 5)[: dice.integers(5)]:
        x += dice.log_uniform(0.003, 0.5) * np.sin(number * angle + dice.uniform(0, 2 * np.pi))
    return x * np.exp(dice.log_uniform(0.005, 0.5) * _slow(dice, n, 30, 2000))


LESSER = {
    pieces: 3.5, events: 4.5, tones: 2.2, waves: 2, voice: 1, dense: 1.4, digits: 0.4, shaken: 0.3,
    struck: 0.6, walk: 0.45, rough: 0.15, scan: 0.3, swell: 2, trend: 1,
}  # fmt: skip
STRONGEST = LESSER | {dense: 3.2, walk: 1.3, rough: 0.6, struck: 0.9, ripple: 0.7, busy: 1.3}
"""The odds of each, as a lesser part of a signal and as its strongest."""
PLAIN = {pieces: 3.5, events: 4, tones: 3.5, waves: 1.5, voice: 0.8, swell: 2, trend: 1.5}
"""The odds in a signal of which no part looks like noise."""
STEADY = (dense, shaken, walk, rough, swell, ripple, busy)
"""A user who names a model for coloured noise may mean these by it."""
