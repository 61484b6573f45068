"""What a blur cannot have let through. Deblurring would amplify it, so it is taken for noise."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._core.backend import Backend
from ..._core.formulas import above_zero, column, divisor, parts, power, root
from .models import Blurred, Data, frequencies

_LOOSER, _LOOSEST = 10.0, 0.003
"""Outliers are sought with this many times the first round's α, which shows their places better.
Beyond the second number, a true point source would be left unexplained too."""
_FAR, _RMS_OVER_MEAN = 6.0, 1.25
"""An outlier stands so many standard deviations out. The second turns Gaussian noise's mean size into one."""
_STOPPED = 0.04
"""Outliers show only if the blur stops at least this share of all frequencies."""
_PASSES = 4
"""In each, only the worst sample within a kernel's width is mended, since the others may be its echoes."""
_HELPS, _NEAR = 0.25, 4
"""A sample stays mended only if at most this share of the misfit's power is left within so many samples."""

_FIRST_GROUP, _GROWTH = 24, 1.3
"""Frequencies are grouped from low to high, in rings that grow by this factor."""
_WEAK = 0.25
"""A group can raise σ if the blur passes less than this share of its power."""
_RISE = 3.0
"""A signal's own power may rise by this factor from one group to a higher one."""
_CHANCE = 2.5
"""Standard errors by which a group must show more than that."""
_ALSO_ELSEWHERE = 12.0
"""Coloured noise is seen only where it has begun to fall, and beyond chance. Its excess is scaled by this."""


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
    on_host = backend.read(marks.any())
    return on_host is None or bool(on_host)


def without_outliers(
    model: Blurred, data: Data, x: Tensor, sigma: Tensor, alpha: Tensor, backend: Backend
) -> Tensor:
    """y, with its lone wild samples mended: those that even a close fit from the start `x` cannot explain."""
    alpha = (_LOOSER * alpha).clamp_max(_LOOSEST)
    stopped = column((alpha / (model.passed + alpha)).flatten(1).mean(1), x)
    y = data.y
    for _ in range(_PASSES if _any(stopped > _STOPPED, backend) else 0):
        misfit = model.unexplained(Data(y, data.known), x, alpha)
        size = misfit.detach().abs()
        typical = torch.maximum(sigma * stopped.sqrt(), _RMS_OVER_MEAN * column(size.flatten(1).mean(1), x))
        is_wild = (size > _FAR * typical) & (stopped > _STOPPED)
        if not _any(is_wild, backend):
            break
        is_wild = is_wild & (size == _largest_near(size, model.kernel_shape))
        # Of a lone outlier, the fit leaves the share that the blur stops.
        mended = y - is_wild * misfit / stopped
        left = model.unexplained(Data(mended, data.known), x, alpha).detach().abs()
        is_wild = is_wild & (_power_near(left) < _HELPS * _power_near(size))
        if not _any(is_wild, backend):
            break
        y = torch.where(is_wild, mended, y)
    return y


def _spectra(y: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(rows, frequencies): the power in each part, where white noise shows σ²."""
    tapers = [torch.hann_window(n + 2, False, dtype=y.real.dtype, device=y.device)[1:-1] for n in y.shape[1:]]
    taper = functools.reduce(lambda outer, inner: outer[..., None] * inner, tapers)
    tapered = (y - column(y.flatten(1).mean(1), y)) * (taper / taper.norm())
    each_part = torch.stack((tapered.real, tapered.imag) if y.is_complex() else (tapered,))
    return power(torch.fft.rfftn(each_part, shape)).sum(0).flatten(1) / parts(y)


def _group_sizes(count: int) -> list[int]:
    sizes: list[int] = []
    while count >= 2 * (size := round(_FIRST_GROUP * _GROWTH ** len(sizes))):
        sizes.append(size)
        count -= size
    return [*sizes, count]


def raised_sigma(model: Blurred, y: Tensor, sigma: Tensor) -> Tensor:
    """σ, or more if weakened frequencies hold power that only a rising spectrum would explain."""
    dims = len(model.shape)
    order = frequencies(model.shape, y.device)[..., : model.passed.shape[-1]].flatten().argsort(stable=True)
    gains = model.passed.flatten()[order]
    powers = _spectra(y, model.shape)[:, order]
    sizes = _group_sizes(len(order))
    excess = torch.zeros_like(sigma)
    of_signal = None
    for size, gain, shown in zip(sizes, gains.split(sizes), powers.split(sizes, 1), strict=True):
        gain = gain.mean()
        # A geometric mean is hardly raised by a tone. That of noise lies below its mean by Euler's constant.
        chance = _CHANCE * (2**dims / size) ** 0.5
        broad = (above_zero(shown).log().mean(1) + (np.euler_gamma - chance)).exp()
        deblurred = shown.mean(1) / divisor(gain)
        if of_signal is not None:
            excess = torch.maximum(
                excess, (gain < _WEAK) * (broad - _RISE * gain * of_signal - sigma.square())
            )
        of_signal = deblurred if of_signal is None else torch.minimum(of_signal, deblurred)
    return torch.where(excess > 0, root(sigma.square() + _ALSO_ELSEWHERE * excess), sigma)
