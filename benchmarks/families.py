"""Families of clean signals, pictures and volumes, many of which are easily mistaken for noise.

Each is a function of a random generator and a shape, and draws its own frequencies, widths and places.
"""

import numpy as np
import pywt
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter


def _log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _phase(rng, shape, shortest, longest):
    """In cycles, along a random direction, with a period between these."""
    direction = rng.normal(size=len(shape))
    direction /= np.linalg.norm(direction)
    along = np.tensordot(direction, np.indices(shape), 1)
    return along / _log_uniform(rng, shortest, min(longest, max(shape))) + rng.random()


def _radius(rng, shape):
    offsets = [index - rng.uniform(0, n) for index, n in zip(np.indices(shape), shape, strict=True)]
    return np.sqrt(np.sum(np.square(offsets), 0))


def tone(rng, shape):
    return np.sin(2 * np.pi * _phase(rng, shape, 2.2, 40))


def tones(rng, shape):
    return sum(rng.uniform(0.3, 1) * tone(rng, shape) for _ in range(4))


def swelling_tone(rng, shape):
    return tone(rng, shape) * (1.2 + np.sin(2 * np.pi * _phase(rng, shape, max(shape) / 6, max(shape))))


def bursts(rng, shape):
    return tone(rng, shape) * (_phase(rng, shape, max(shape) / 8 + 8, max(shape)) % 1 < 0.6)


def chirp(rng, shape):
    radius = _radius(rng, shape)
    return np.sin(np.pi * rng.uniform(0.3, 0.95) * radius**2 / (2 * radius.max()))


def square_wave(rng, shape):
    return 1.0 * (_phase(rng, shape, 5, 60) % 1 < rng.uniform(0.3, 0.7))


def triangle_wave(rng, shape):
    return abs(_phase(rng, shape, 8, 60) % 1 - 0.5)


def sawtooth(rng, shape):
    return _phase(rng, shape, 7, 60) % 1


def _held(values, hold, shape):
    return np.kron(values, np.ones([hold] * len(shape)))[tuple(slice(n) for n in shape)]


def code(rng, shape):
    """Bits, or a QR code."""
    return _held(rng.integers(0, 2, shape), rng.integers(2, 7), shape)


def steps(rng, shape):
    return _held(rng.normal(size=shape), rng.integers(3, 9), shape)


def peaks(rng, shape):
    """A spectrum, beads or stars."""
    marks = rng.random(shape) < _log_uniform(rng, 0.01, 0.06) / len(shape) ** 2
    marks[tuple(rng.integers(n) for n in shape)] = True
    return gaussian_filter(marks * rng.uniform(0.5, 1.5, shape), rng.uniform(0.7, 2.5))


def impulses(rng, shape):
    marks = rng.random(shape) < _log_uniform(rng, 0.01, 0.15)
    marks[tuple(rng.integers(n) for n in shape)] = True
    return marks * rng.uniform(0.5, 1.5, shape)


def smooth_field(rng, shape):
    return gaussian_filter(rng.normal(size=shape), _log_uniform(rng, 1, 6))


def regions(rng, shape):
    field = gaussian_filter(rng.normal(size=shape), _log_uniform(rng, 1.5, 6))
    return 1.0 * (field > np.median(field))


def power_law(rng, shape):
    """A rough surface, such as clouds or terrain."""
    frequency = np.sqrt(sum(each**2 for each in np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")))
    exponent = rng.uniform(0.3, 1) + len(shape) / 2
    spectrum = np.fft.fftn(rng.normal(size=shape)) / np.maximum(frequency, 1 / max(shape)) ** exponent
    return np.fft.ifftn(spectrum).real


def walk(rng, shape):
    return rng.normal(size=shape).cumsum()


def price(rng, shape):
    return np.exp(0.01 * rng.standard_t(4, size=shape).cumsum())


def decays(rng, shape):
    return lfilter([1], [1, -rng.uniform(0.6, 0.95)], impulses(rng, shape))


def ringing(rng, shape):
    pole, angle = rng.uniform(0.85, 0.98), rng.uniform(0.3, 2.6)
    return lfilter([1], [1, -2 * pole * np.cos(angle), pole**2], impulses(rng, shape))


def heartbeats(rng, shape):
    ecg = np.tile(pywt.data.ecg().astype(float), 1 + shape[0] // 64)
    step = rng.integers(1, 4)  # the blur takes off the recording's own noise
    return gaussian_filter(ecg, step)[rng.integers(200) :: step][: shape[0]]


def classic(rng, shape):
    name = rng.choice(["Blocks", "Bumps", "HeaviSine", "Doppler", "Piece-Regular", "Ramp"])
    return pywt.data.demo_signal(name, 4 * shape[0])[::4][: shape[0]]


def mosaic(rng, shape):
    """A camera's raw picture: each colour of a 2 x 2 tile has its own gain."""
    scene = gaussian_filter(regions(rng, shape), 1) + 0.3
    return scene * np.tile(rng.uniform(0.3, 1, (2, 2)), shape)[: shape[0], : shape[1]]


ANY = (
    tone, tones, swelling_tone, bursts, chirp, square_wave, triangle_wave, sawtooth, code, steps, peaks,
    impulses, smooth_field, regions, power_law,
)  # fmt: skip
BY_DIMENSION = {1: (*ANY, walk, price, decays, ringing, heartbeats, classic), 2: (*ANY, mosaic), 3: ANY}
