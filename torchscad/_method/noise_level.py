"""σ by band and by place."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.constants import constant
from .._core.formulas import column, divisor, rms, root, weighted_mean
from .._core.transform import Transform
from ..noise._evidence import Evidence
from .types import Given, Noise, Plan


def measure(
    plan: Plan, evidence: Evidence, given: Given, lowered: Callable[[Tensor], Tensor] | None = None
) -> Noise:
    """`lowered` gives a second opinion on a σ that is the same in all bands."""
    if given.sigma is not None:
        sigma, found = given.sigma[:, None], None
    else:
        sigma, found = plan.noise._by_band(evidence, given.sample)
        sigma = lowered(sigma) if lowered is not None and plan.noise._is_white else sigma
        sigma = sigma if plan.noise.factor == 1 else sigma * plan.noise.factor
    return Noise(evidence.bridged(sigma), sigma, found)


def overall(transform: Transform, sigma: Tensor) -> Tensor:
    """The σ of the samples. The approximation is taken to be as noisy as the coarsest band."""
    if sigma.shape[1] == 1:
        return sigma[:, 0]
    weights = constant((2 * transform.shares[0], *transform.shares[1:]), sigma.dtype, sigma.device)
    return rms(sigma, lambda variances: (variances * weights).sum(1, keepdim=True))[:, 0]


def split(by_sample: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor]:
    """A σ for each sample, as one for each row and a gain whose mean is 1."""
    by_sample = by_sample if weight is None else torch.where(weight > 0, by_sample, 0)
    unit = divisor(by_sample.detach().flatten(1).amax(1))
    variance = (by_sample / column(unit, by_sample)).square()
    mean = weighted_mean(variance, weight)
    gain = (variance / column(divisor(mean), by_sample)).clamp_min(1e-12)
    return unit * root(mean), gain if weight is None else torch.where(weight > 0, gain, 1)
