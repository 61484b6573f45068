"""Noise of the fitted kind, and how much of it gets through the method.

Among many gaps the bridges tie the coefficients together, so that has no formula. It is measured
instead, by a finite difference along made-up noise.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.formulas import column, divisor, weighted_mean
from .._core.transform import Transform
from .._core.types import Bridges, replaced
from . import gaps
from .types import Signals

_STEP = 0.05
"""Of the finite difference, in units of σ. A wider one adds noise of its own to the estimate."""
_PROBES = 4
"""Each costs a call of the method."""
_MANY = 0.004
"""From this many ends of gaps per sample on, the formula errs by more than the measurement does."""


def coloured(white: Tensor, sigma: Tensor, transform: Transform, backend: Backend) -> Tensor:
    """Rows of unit white noise, given this σ by band. The approximation is as noisy as the coarsest band."""
    top = column(sigma[:, 0], white)
    if sigma.shape[1] == 1:
        return top * white
    bands = backend.analyse(transform, white)
    profile = sigma / divisor(sigma[:, :1])
    excess = [band * column(1 - profile[:, k], band) for k, band in enumerate(bands.details)]
    return top * (white - backend.synthesise(bands.holding(*excess)))


def has_many_gaps(missing: Tensor) -> Tensor:
    """For each row: whether its gaps are too many for SURE's formula."""
    return (missing[..., 1:] != missing[..., :-1]).flatten(1).float().mean(1) > _MANY


def noise_in_result(
    method: Callable[[Signals], Tensor], signals: Signals, removed: Tensor, sigma: Tensor, bridges: Bridges,
    transform: Transform, backend: Backend,
) -> Tensor:  # fmt: skip
    """The covariance of the result with the noise at the known samples. `removed` is `method(signals)`."""
    x, maps = signals.x, signals.maps
    covariances = []
    weight = maps.risk_weight
    for probe in range(_PROBES):
        signs = bridges.whole.roll(probe * x.shape[1] // _PROBES, 1).sign()
        noise = coloured(signs, sigma.detach(), transform, backend)
        noise = noise if maps.relative_variance is None else noise * maps.relative_variance.detach().sqrt()
        noise = gaps.fill(noise, bridges.missing)[0]
        kept = noise - (method(replaced(signals, x=x + _STEP * noise, first=None)) - removed).real / _STEP
        covariances.append(weighted_mean(noise * kept, weight))
    return torch.stack(covariances).mean(0)
