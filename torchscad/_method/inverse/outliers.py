"""Lone wild samples, which a blur cannot have let through. Deblurring would amplify them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._core.backend import Backend
from ..._core.formulas import column

_LOOSER = 10.0
"""Outliers are sought with this many times the first round's α, which shows their places better."""
_LOOSEST = 0.003
"""With a larger α, a true point source would be left unexplained too."""
_TIGHTEST = 4e-5
"""With a smaller α, the fit's own errors at the edges would pass for outliers."""
_FAR = 6.0
"""An outlier stands so many standard deviations out."""
_RMS_OVER_MEAN = 1.25
"""Turns Gaussian noise's mean size into its standard deviation."""
_STOPPED = 0.04
"""Outliers show only if the blur stops at least this share of all frequencies."""
_PASSES = 4
"""In each, only the worst sample within a kernel's width is mended, since the others may be its echoes."""
_HELPS = 0.25
"""A sample stays mended only if at most this share of the misfit's power is left near it."""
_NEAR = 4
"""In samples."""


class Blurring(NamedTuple):
    """What is needed of a blur."""

    passed: Tensor
    """The share of each frequency's power that it lets through."""
    kernel_shape: tuple[int, ...]
    unexplained: Callable[[Tensor, Tensor], Tensor]
    """From y and an α: what a fit leaves of y."""


def _largest_near(values: Tensor, reaches: Sequence[int]) -> Tensor:
    for axis, reach in enumerate(reaches, 1):
        lines = values.movedim(axis, -1)
        pooled = functional.max_pool1d(lines.reshape(-1, 1, lines.shape[-1]), 2 * reach + 1, 1, reach)
        values = pooled.view(lines.shape).movedim(-1, axis)
    return values


def _power_near(sizes: Tensor) -> Tensor:
    powers = sizes.square()
    for axis in range(1, sizes.ndim):
        powers = functional.pad(powers.movedim(axis, -1), (_NEAR, _NEAR)).unfold(-1, 2 * _NEAR + 1, 1).sum(-1)
        powers = powers.movedim(-1, axis)
    return powers


def _any(marks: Tensor, backend: Backend) -> bool:
    """A pass costs far more than waiting for a device does."""
    (on_host,) = backend.read(marks.any())
    return on_host is None or bool(on_host)


def without_outliers(blur: Blurring, y: Tensor, sigma: Tensor, alpha: Tensor, backend: Backend) -> Tensor:
    """y, with its lone wild samples mended: those that even a close fit cannot explain."""
    alpha = (_LOOSER * alpha).clamp(_TIGHTEST, _LOOSEST)
    stopped = column((alpha / (blur.passed + alpha)).flatten(1).mean(1), y)
    for _ in range(_PASSES if _any(stopped > _STOPPED, backend) else 0):
        misfit = blur.unexplained(y, alpha)
        size = misfit.detach().abs()
        typical = torch.maximum(sigma * stopped.sqrt(), _RMS_OVER_MEAN * column(size.flatten(1).mean(1), y))
        is_wild = (size > _FAR * typical) & (stopped > _STOPPED)
        if not _any(is_wild, backend):
            break
        is_wild = is_wild & (size == _largest_near(size, blur.kernel_shape))
        # Of a lone outlier, the fit leaves the share that the blur stops.
        mended = y - is_wild * misfit / stopped
        left = blur.unexplained(mended, alpha).detach().abs()
        is_wild = is_wild & (_power_near(left) < _HELPS * _power_near(size))
        if not _any(is_wild, backend):
            break
        y = torch.where(is_wild, mended, y)
    return y
