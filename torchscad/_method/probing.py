"""Noise of the fitted kind, and how much of it gets through the method.

Among many gaps the bridges tie the coefficients together, so Stein's term has no formula. It is measured
instead, by a finite difference along made-up noise.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._backends.interface import Backend
from ..rules import SmoothSCAD
from . import gaps
from .formulas import column, divisor, weighted_mean
from .transform import Transform
from .types import Bands, Estimate, Maps, Shrinkage

_STEP = 0.05
"""Of the finite difference, in units of σ. A wider one adds noise of its own to the estimate."""
_PROBES = 4
_MANY = 0.004
"""From this many ends of gaps per sample on, the formula errs by more than the measurement does."""


def coloured(white: Tensor, sigma: Tensor, transform: Transform, backend: Backend) -> Tensor:
    """Rows of unit white noise, given these levels by band."""
    # The approximation is as noisy as the coarsest band. A huge λ removes the difference from each other one.
    top = column(sigma[:, 0], white)
    if sigma.shape[1] == 1:
        return top * white
    bands, profile = backend.analyse(transform, white), sigma / divisor(sigma[:, :1])
    excess = [band * column(1 - profile[:, k], band) for k, band in enumerate(bands.details)]
    everything = Shrinkage(SmoothSCAD(), torch.full_like(profile, 1e9), torch.full_like(profile, 3))
    return top * (white - backend.remove(Bands(bands.grid, tuple(excess), transform), everything))


def has_many_gaps(missing: Tensor) -> Tensor:
    return (missing[..., 1:] != missing[..., :-1]).flatten(1).float().mean(1) > _MANY


def passed_on(
    method: Callable[[Tensor], Estimate], x: Tensor, estimate: Estimate, transform: Transform, maps: Maps,
    backend: Backend,
) -> Tensor:  # fmt: skip
    """The covariance of the result with the noise at the known samples. `estimate` is `method(x)`."""
    assert maps.bridges is not None and estimate.noise is not None and estimate.removed is not None
    weight, known = maps.weight if maps.scored is None else maps.scored, maps.bridges.known
    covariances = []
    for probe in range(_PROBES):
        signs = maps.bridges.whole.roll(probe * x.shape[1] // _PROBES, 1).sign()
        noise = coloured(signs, estimate.noise.whole.detach(), transform, backend)
        noise = noise if maps.gain is None else noise * maps.gain.detach().sqrt()
        noise = gaps.fill(noise, maps.bridges.missing)[0]
        removed = method(x + _STEP * noise).removed
        assert removed is not None
        kept = noise - (removed - estimate.removed).real / _STEP
        covariances.append(weighted_mean(noise * kept, known if weight is None else known * weight))
    return torch.stack(covariances).mean(0)
