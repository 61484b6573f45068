"""Random numbers and random fields, for signals of any number of axes."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import scipy.fft
from numpy import ndarray as Array

Shape = tuple[int, ...]
Frequencies = Sequence[Array]
"""In cycles per sample: an array for each axis, which broadcast against each other."""
Power = Callable[[Frequencies], Array]
"""A power spectrum, up to a factor."""
T = TypeVar("T")


class Dice(np.random.Generator):
    """NumPy's generator, with the draws that the simulation makes most."""

    def __init__(self, *seed: int) -> None:
        super().__init__(np.random.PCG64(seed))

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def log_uniform(self, low: float, high: float) -> float:
        return float(low * (high / low) ** self.random())

    def one_of(self, *choices: T) -> T:
        return choices[int(self.random() * len(choices))]

    def by_odds(self, odds: dict[T, float]) -> T:
        left = self.random() * sum(odds.values())
        for choice, share in odds.items():
            left -= share
            if left < 0:
                return choice
        return choice


def standardised(x: Array) -> Array:
    """With a mean of 0, and a variance of 1 unless it is constant."""
    x = x - x.sum() / x.size
    spread = np.sqrt(np.vdot(x, x) / x.size)
    return x / spread if spread > 1e-12 else 0 * x


@functools.lru_cache(maxsize=8)
def frequencies_of(shape: Shape) -> Frequencies:
    """Those of `rfftn`."""
    along = [*map(scipy.fft.fftfreq, shape[:-1]), scipy.fft.rfftfreq(shape[-1])]
    return np.ix_(*along)


def filtered(x: Array, power: Array) -> Array:
    """`x` through the circular filter that has this power at `frequencies_of` its shape."""
    return scipy.fft.irfftn(scipy.fft.rfftn(x) * np.sqrt(power), x.shape)


def gaussian_field(dice: Dice, shape: Shape, power: Power) -> Array:
    """Cut from a larger one, so that its ends do not meet."""
    larger = tuple([scipy.fft.next_fast_len(n + n // (2 * len(shape)), True) for n in shape])
    gain = np.sqrt(power(frequencies_of(larger)))
    is_there = gain > 1e-9 * gain.max()  # most of a slow field's spectrum is empty, and draws take time
    spectrum = np.zeros(gain.shape, complex)
    spectrum[is_there] = dice.standard_normal(2 * is_there.sum()).view(complex) * gain[is_there]
    return standardised(scipy.fft.irfftn(spectrum, larger)[tuple(map(slice, shape))])


def radius(dice: Dice, frequencies: Frequencies) -> Array:
    """The distance from frequency 0, at times stretched along a random direction."""
    squares = sum(np.square(each) for each in frequencies)
    if len(frequencies) > 1 and dice.chance(0.4):
        direction = dice.standard_normal(len(frequencies))
        along = sum(each * part for each, part in zip(frequencies, direction, strict=True))
        squares = squares + np.square(along) * dice.log_uniform(0.5, 25) / (direction @ direction)
    return np.sqrt(squares)


def slow_field(dice: Dice, shape: Shape, period: float) -> Array:
    """Smooth, with little that is faster than this period."""
    period = min(period, 1.5 * max(shape))
    return gaussian_field(dice, shape, lambda f: np.exp(-2 * np.minimum((radius(dice, f) * period) ** 2, 30)))
