"""Kernels of blurs: a Gaussian, and a measured response without its background."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from .sampling import MEDIANS

REACH = 4
"""A Gaussian is cut off after so many standard deviations."""
_FEWEST_FOR_A_FLOOR = 24
"""A kernel with fewer samples is all response."""
_LEVEL = 0.1
"""It has a floor if a third of its samples lie within this share of its range from the lowest."""
_FARTHEST = 0.2
"""The floor is measured on this share of the samples, those furthest from the peak."""
_TAILS = 0.02
"""A floor that holds less than this share of the sum is taken for the response's own tails."""
_SMOOTH = 5
"""Samples in a running mean of the response."""
_CLEAR = 5.0
"""The response reaches as far as that mean stands so many standard errors above the floor."""
_FAINT = 1e-4
"""Of the peak. Without any noise, it reaches as far as this."""
_TOP = 0.95
"""The peak is the centre of the samples above this share of the highest, which steadies a flat top."""


def gaussian(widths: Sequence[float]) -> Array:
    reaches = [math.ceil(REACH * width) for width in widths]
    along = [
        np.exp(-0.5 * (np.arange(-reach, reach + 1) / (width or 1)) ** 2)
        for reach, width in zip(reaches, widths, strict=True)
    ]
    kernel = functools.reduce(np.multiply.outer, along)
    return kernel / kernel.sum()


class Cleaned(NamedTuple):
    kernel: Array
    center: tuple[int, ...]
    background: float
    total: float
    """What it was divided by."""


def _peak(kernel: Array) -> tuple[int, ...]:
    places = np.argwhere(kernel >= _TOP * kernel.max())
    return tuple([math.floor(each + 0.5) for each in places.mean(0)])


def _floor(kernel: Array) -> tuple[float, float]:
    """The background and its noise, or zeros if the response fills the whole kernel."""
    lowest, third = np.quantile(kernel, [0.05, 0.38])
    if kernel.size < _FEWEST_FOR_A_FLOOR or not third - lowest < _LEVEL * (kernel.max() - lowest):
        return 0.0, 0.0
    offsets = np.indices(kernel.shape).reshape(kernel.ndim, -1).T - _peak(kernel - lowest)
    distances = np.linalg.norm(offsets / kernel.shape, axis=1)
    far = kernel.ravel()[distances >= np.quantile(distances, 1 - _FARTHEST)]
    middle = np.median(far)
    # Among sparse counts most deviations are 0, and the mean one says more than the median.
    noise = max(np.median(abs(far - middle)) / MEDIANS[1], abs(far - middle).mean())
    return float(far[abs(far - middle) <= _CLEAR * noise].mean()), float(noise)


def _span(kernel: Array, axis: int, noise: float) -> slice:
    """Where the response lies along one axis."""
    others = tuple([each for each in range(kernel.ndim) if each != axis])
    profile = kernel.sum(others)
    error = noise * math.sqrt(kernel.size / len(profile) / _SMOOTH)
    smooth = abs(np.convolve(profile, np.ones(_SMOOTH) / _SMOOTH)[_SMOOTH // 2 :][: len(profile)])
    is_there = abs(kernel).max(others) > _FAINT * kernel.max()
    clear = np.flatnonzero(is_there & (smooth >= _CLEAR * error))
    if not len(clear):
        return slice(None)
    # Its flanks go on below what is clear.
    ends = np.flatnonzero(~is_there | (smooth < error))
    return slice(ends[ends < clear[0]].max(initial=-1) + 1, ends[ends > clear[-1]].min(initial=len(profile)))


def cleaned(response: Array) -> Cleaned:
    background, noise = _floor(response)
    if abs(background) * response.size < _TAILS * response.sum():
        background = 0.0
    kernel = response - background
    kernel = kernel[tuple([_span(kernel, axis, noise) for axis in range(kernel.ndim)])]
    # Where only noise has taken it below 0, it is 0.
    kernel = np.where((kernel < 0) & (kernel >= -_CLEAR * noise), 0, kernel)
    total = float(kernel.sum())
    if not total > 0:
        raise ValueError(
            f"kernel must be a peak above its background, but then sums to {total:.4g}; use Blur(kernel)"
        )
    return Cleaned(kernel / total, _peak(kernel), background, total)
