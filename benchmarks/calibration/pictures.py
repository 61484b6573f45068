"""Clean pictures and volumes. Whatever is drawn here counts as signal, and the estimate learns to keep it."""

import functools

import numpy as np
import scipy.ndimage
import skimage
from numpy import ndarray as Array

from .drawing import Dice, Frequencies, Shape, gaussian_field, radius, slow_field

PHOTOGRAPHS = (
    "gravel", "page", "hubble_deep_field", "immunohistochemistry", "retina", "stereo_motorcycle", "cell",
)  # fmt: skip
"""They ship with scikit-image, and no benchmark scores them."""


@functools.cache
def photographs() -> list[Array]:
    """In grey, whole and at a half and a third of the size, which takes off most of their own noise."""
    found = []
    for name in PHOTOGRAPHS:
        loaded = getattr(skimage.data, name)()
        image = np.atleast_3d(loaded[0] if isinstance(loaded, tuple) else loaded).mean(2)
        for factor in 1, 2, 3:
            whole = image[: len(image) // factor * factor, : image.shape[1] // factor * factor]
            found.append(skimage.transform.downscale_local_mean(whole, factor))
    return found


def photograph(dice: Dice, shape: Shape) -> Array:
    """In a volume, it drifts from slice to slice."""
    image = np.rot90(dice.one_of(*photographs()), dice.integers(4))
    drift = dice.uniform(-2, 2, 2)
    places = []
    for axis, n in enumerate(image.shape):
        along = dice.integers(max(1, n - shape[axis - 2])) + np.indices(shape, sparse=True)[axis - 2]
        if len(shape) == 3:
            along = along + (drift[axis] * np.arange(shape[0])).astype(int)[:, None, None]
        places.append(np.minimum(along % (2 * n), (-1 - along) % (2 * n)))
    return image[tuple(places)]


def _slow(dice: Dice, shape: Shape, shortest: float) -> Array:
    return slow_field(dice, shape, dice.log_uniform(shortest, max(shortest, 2 * max(shape))))


def texture(dice: Dice, shape: Shape) -> Array:
    """A power law, as clouds have. It may have a preferred size of grain."""

    def power(frequencies: Frequencies) -> Array:
        f = radius(dice, frequencies) + 0.5 / max(shape)
        grain = dice.one_of(0, 0, 3, 30) * np.exp(
            -np.minimum((3 * (f / dice.log_uniform(0.03, 0.35) - 1)) ** 2, 40)
        )
        return f ** -(len(shape) + dice.uniform(-0.4, 2.4)) * (1 + grain) ** 2

    return gaussian_field(dice, shape, power)


def leaves(dice: Dice, shape: Shape) -> Array:
    """Discs or squares of all sizes, that hide each other."""
    x = np.zeros(shape)
    count, is_square = int(dice.log_uniform(3, 100)), dice.chance(0.4)
    smallest = max(1.5, max(shape) / count ** (1 / len(shape)) * dice.log_uniform(0.05, 0.5))
    for size in np.sort(smallest / np.sqrt(1 - dice.random(count)))[::-1].clip(0, max(shape)):
        centre = dice.random(len(shape)) * shape
        box = tuple(
            [
                slice(max(0, int(at - size)), min(n, int(at + size) + 1))
                for at, n in zip(centre, shape, strict=True)
            ]
        )
        if is_square:
            x[box] = dice.random()
        else:
            offsets = np.ix_(
                *[np.arange(span.start, span.stop) - at for span, at in zip(box, centre, strict=True)]
            )
            x[box][sum(each * each for each in offsets) < size * size] = dice.random()
    return x


def terraces(dice: Dice, shape: Shape) -> Array:
    """Regions between the contours of a smooth field."""
    return np.floor(_slow(dice, shape, 5) * dice.log_uniform(0.01, 1.5) + dice.one_of(0, dice.random()))


def spots(dice: Dice, shape: Shape) -> Array:
    x = np.zeros(shape)
    count = int(dice.log_uniform(1, max(2, x.size * 0.15)))
    x.flat[dice.integers(x.size, size=count)] = np.exp(dice.uniform(0, 1.5) * dice.standard_normal(count))
    return x if dice.chance(0.2) else scipy.ndimage.gaussian_filter(x, dice.log_uniform(0.6, 4))


def threads(dice: Dice, shape: Shape) -> Array:
    """Filaments or membranes."""
    period = dice.log_uniform(10, max(10, 1.5 * max(shape)))
    distance = slow_field(dice, shape, period) * period / dice.log_uniform(3, 15)
    return np.exp(-np.minimum(distance**2, 40) + 0.5 * slow_field(dice, shape, max(shape)))


def tiles(dice: Dice, shape: Shape) -> Array:
    """Blocks or bars of a few levels."""
    side = int(dice.log_uniform(2, 16))
    sides = [side if dice.chance(0.7) else dice.one_of(n, int(dice.log_uniform(2, 16))) for n in shape]
    numbers = [
        (np.arange(n) + dice.one_of(0, dice.integers(side))) // each
        for n, each in zip(shape, sides, strict=True)
    ]
    levels = dice.integers(0, dice.one_of(2, 2, 3, 1000), [each[-1] + 1 for each in numbers])
    return levels[np.ix_(*numbers)].astype(float)


def fringes(dice: Dice, shape: Shape) -> Array:
    """A few waves, which may be bent, and may have corners or jumps."""
    x = np.zeros(shape)
    pace = dice.log_uniform(0.1, 2.8)
    bend = dice.log_uniform(0.01, max(0.02, max(shape) * pace / 6)) * slow_field(
        dice, shape, 1.5 * max(shape)
    )
    bend *= dice.chance(0.6)
    profile = dice.one_of("sine", "sine", "sine", "square", "saw", "corner")
    for _ in range(dice.one_of(1, 1, 2, 4)):
        direction = dice.standard_normal(len(shape))
        direction *= pace * dice.uniform(0.4, 1) / np.linalg.norm(direction)
        angle = (
            sum(part * each for part, each in zip(direction, np.indices(shape, sparse=True), strict=True))
            + bend
        )
        if profile == "sine":
            x += np.sin(angle + dice.uniform(0, 6))
        else:
            cycles = angle / (4 * np.pi) % 1
            x += {"square": cycles < 0.5, "saw": cycles, "corner": abs(cycles - 0.5)}[profile]
    return x


def shading(dice: Dice, shape: Shape) -> Array:
    """Smooth and slow."""
    return _slow(dice, shape, 16)


def mottle(dice: Dice, shape: Shape) -> Array:
    """Smooth and quick. As the weaker part of a picture this is noise, so it is only ever the strongest."""
    return slow_field(dice, shape, dice.log_uniform(4, 16))


LESSER = {
    texture: 2, leaves: 2, terraces: 1.5, spots: 2.2, threads: 1.2, tiles: 1, fringes: 1.6, shading: 1.2,
    photograph: 3.5,
}  # fmt: skip
STRONGEST = LESSER | {mottle: 0.7}
"""The odds of each, as a lesser part of a picture and as its strongest."""
PLAIN = {leaves: 1.5, terraces: 1, spots: 2, threads: 1.5, fringes: 0.5, shading: 3}
"""The odds in a picture of which no part looks like noise."""
STEADY = (texture, shading, mottle)
"""A user who names a model for coloured noise may mean these by it."""
