"""The spectra of noise. Whatever is drawn here counts as noise, and the estimate learns to remove it."""

import math
from collections.abc import Callable

import numpy as np
from numpy import ndarray as Array

from .drawing import Dice, Frequencies, Power

AlongAxis = Callable[[Array], Array]
"""A power spectrum along one axis."""


def butterworth(dice: Dice) -> AlongAxis:
    """Analogue or digital."""
    cut, order = dice.log_uniform(0.035, 0.48), dice.one_of(1, 2, 2, 3, 4, 4, 6, 8)
    warp = np.tan if dice.chance(0.5) else np.asarray
    return lambda f: 1 / (1 + (warp(np.pi * np.minimum(abs(f), 0.4999)) / warp(np.pi * cut)) ** (2 * order))


def anti_alias(dice: Dice) -> AlongAxis:
    """Flat, and then steep."""
    cut, order = dice.uniform(0.2, 0.49), dice.one_of(8, 12, 20, 40, 80)
    return lambda f: 1 / (1 + (f / cut) ** (2 * order))


def bell(dice: Dice) -> AlongAxis:
    """Near to a Bessel filter's, or that of a Gaussian blur."""
    cut = dice.log_uniform(0.04, 0.5)
    return lambda f: 0.5 ** ((f / cut) ** 2)


def _averaged(length: int, passes: int) -> AlongAxis:
    return lambda f: (np.sinc(f * length) / np.sinc(f)) ** (2 * passes)


def _lagging(pole: float) -> AlongAxis:
    return lambda f: (1 - pole) ** 2 / (1 + pole * pole - 2 * pole * np.cos(2 * np.pi * f))


def moving_average(dice: Dice) -> AlongAxis:
    return _averaged(int(dice.log_uniform(2, 11)), dice.one_of(1, 1, 2))


def autoregressive(dice: Dice) -> AlongAxis:
    return _lagging(dice.uniform(0.1, 0.9))


def short_kernel(dice: Dice) -> AlongAxis:
    taps = dice.random(dice.integers(2, 7)) + dice.random()
    return lambda f: abs(np.polyval(taps / taps.sum(), np.exp(2j * np.pi * f))) ** 2


def rising(dice: Dice) -> AlongAxis:
    """An amplifier's, which grows with the frequency until its filter cuts."""
    cut, slope = dice.log_uniform(0.1, 0.5), dice.random()
    return lambda f: (1 + (abs(f) / 0.03) ** slope) / (1 + (f / cut) ** 8)


def flat(dice: Dice) -> AlongAxis:
    return np.ones_like


_FILTERS = {
    butterworth: 24, anti_alias: 7, bell: 6, moving_average: 8, autoregressive: 14, short_kernel: 2,
    rising: 3, flat: 1.5,
}  # fmt: skip


def of_a_line(dice: Dice) -> Power:
    """A low-pass filter's, at times with a high-pass filter, a white floor or a little flicker noise."""
    family = dice.by_odds(_FILTERS)
    low_pass = family(dice)
    high_pass = dice.log_uniform(0.001, 0.025) if family is flat or dice.chance(0.14) else 0
    order = dice.one_of(2, 2, 4)
    floor = dice.log_uniform(1e-6, 0.3) if dice.chance(0.55) else 1e-12
    flicker = dice.log_uniform(1e-4, 0.02) if dice.chance(0.15) else 0

    def power(frequencies: Frequencies) -> Array:
        f = frequencies[0] + 1e-4
        return low_pass(f) / (1 + (high_pass / f) ** order) + floor * (family is not flat) + flicker / f

    return power


def _fine_grain(dice: Dice) -> AlongAxis:
    style = dice.by_odds({"blurred": 11, "lagging": 5, "averaged": 4})
    if style == "lagging":
        return _lagging(dice.uniform(0.05, 0.7))
    if style == "averaged":
        return _averaged(dice.one_of(2, 3), dice.one_of(1, 2))
    width = dice.uniform(0.25, 0.9)
    return lambda f: np.exp(-((2 * np.pi * width * f) ** 2))


def by_axis(dice: Dice, dims: int) -> Power:
    """The same grain along all axes, along some, or one for each."""
    usual = _fine_grain(dice)
    style = dice.by_odds({"alike": 12, "some": 5, "own": 3})
    others = [
        {"alike": usual, "some": np.ones_like, "own": _fine_grain(dice)}[style] for _ in range(dims - 1)
    ]
    spectra = [usual, usual, others[0]] if dims == 3 and dice.chance(0.5) else [usual, *others]
    order = dice.permutation(dims)
    return lambda f: math.prod([spectra[axis](each) for axis, each in zip(order, f, strict=True)])


def small_kernel(dice: Dice, dims: int) -> Power:
    """Of a random symmetric kernel, five samples wide, as a camera's processing leaves it."""
    distance = np.sqrt(np.square(np.indices([3] * dims)).sum(0))
    taps = np.exp(-(distance ** dice.uniform(1, 3)) * dice.log_uniform(0.3, 2.5))
    taps *= np.exp(dice.uniform(0, 0.5) * dice.standard_normal(taps.shape))
    taps[distance >= 2] *= dice.one_of(0, 1, 1, -0.5)
    taps = (taps + taps.T) / 2 if dice.chance(0.8) else taps

    def power(frequencies: Frequencies) -> Array:
        gain = taps
        for f in frequencies:
            cosines = np.cos(2 * np.pi * np.outer([0, 1, 2], f)) * [[1], [2], [2]]
            gain = np.tensordot(gain, cosines, (0, 0))
        return gain**2

    return power


def demosaiced(dice: Dice, dims: int) -> Power:
    """Of a colour camera's grey picture: each colour is measured at some pixels, and interpolated between."""
    green, others = dice.random(2) ** 2 + 1e-3
    sharpening = dice.uniform(-0.2, 1.5) * dice.chance(0.7)
    ring = dice.uniform(0, 0.45) * dice.chance(0.6)  # longer kernels cross zero before the corners
    passes = dice.one_of(1, 1, 2)

    def power(frequencies: Frequencies) -> Array:
        down, across = (np.cos(2 * np.pi * f) for f in frequencies[-2:])
        of_green, of_others = (2 + down + across) / 4, (1 + down) * (1 + across) / 4
        mixed = green * ((of_green - ring) / (1 - ring)) ** 2 * of_green ** (
            2 * passes - 2
        ) + others * of_others ** (2 * passes)
        return mixed * (1 + sharpening * (2 - down - across)) ** 2

    return power


def resampled(dice: Dice, dims: int) -> Power:
    """Flat up to some frequency in all directions, as after a sharp interpolation or a scanner's filter."""
    cut, order, norm = dice.uniform(0.17, 0.45), dice.uniform(3, 16), dice.one_of(2, 2, dice.uniform(1.2, 4))
    return lambda f: 1 / (1 + (sum(abs(each) ** norm for each in f) ** (1 / norm) / cut) ** order)


def of_a_picture(dice: Dice, dims: int) -> Power:
    """A fine grain, at times with a white floor, and with the halo that smoothed colours leave."""
    grain = dice.by_odds({by_axis: 4, small_kernel: 2.5, demosaiced: 2.5, resampled: 1.5})(dice, dims)
    floor = dice.log_uniform(1e-4, 0.3) if dice.chance(0.75) else 1e-9
    halo, width = dice.log_uniform(0.1, 6) * dice.chance(0.45), dice.log_uniform(0.7, 4)

    def power(frequencies: Frequencies) -> Array:
        squares = sum(np.square(f) for f in frequencies)
        found = grain(frequencies)
        return (
            found / found.max() + floor + halo * np.exp(-np.minimum((2 * np.pi * width) ** 2 * squares, 40))
        )

    return power
