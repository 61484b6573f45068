"""The paper's Bayesian view of smooth SCAD. All functions are elementwise and differentiable.

The paper says that the posterior mode under its penalty Φ is the rule ρ. It is not: the mode solves
θ + h(θ) = d, and ρ has θ + h(d) = d. `posterior_mode` is the true mode, and `torchscad.penalty` is the
penalty that does give ρ.
"""

import math

import torch
from torch import Tensor

from ._api.coefficients import checked
from ._api.penalty import in_units_of_lam, narrow
from ._core import checks, formulas
from ._core.checks import Value
from ._core.dtypes import widen
from .rules import SmoothSCAD

__all__ = ["generator", "log_posterior", "log_prior", "paper_penalty", "posterior_mode"]

_RULE = SmoothSCAD()


def generator(d: Tensor, lam: Value, a: Value = 3.0) -> Tensor:
    """The odd function h: ±λ up to λ, then a raised cosine that reaches 0 at aλ."""
    d, lam, a = checked(_RULE, d, lam, a)
    wide = widen(d)
    r = wide.abs()
    return (formulas.phase(wide, r) * _RULE.generator(r, lam, a) + formulas.poison(lam, a, r)).to(d.dtype)


def _area(s: Tensor, a: Tensor) -> Tensor:
    """The integral of h across the transition up to s, for λ = 1."""
    return (a - 1) / 2 * (s + torch.sin(math.pi * s) / math.pi)


def _phi(t: Tensor, a: Tensor) -> Tensor:
    """Φ for λ = 1."""
    return torch.where(t <= 1, t, 1 + _area(((t - 1) / (a - 1)).clamp(0, 1), a))


def paper_penalty(theta: Tensor, lam: Value, a: Value = 3.0) -> Tensor:
    """Φ(|θ|), the integral of h from 0. It is level at (a + 1)λ²/2 from aλ on."""
    theta, lam, a = checked(_RULE, theta, lam, a, "theta")
    inside, t = in_units_of_lam(theta, lam, a)
    return narrow(lam.square() * torch.where(inside, _phi(t, a), (a + 1) / 2), theta)


def log_prior(theta: Tensor, lam: Value, a: Value = 3.0, sigma: Value = 1.0) -> Tensor:
    """-Φ(|θ|)/σ². The tails are flat, so the prior cannot be normalised."""
    penalty = paper_penalty(theta, lam, a)
    sigma = checks.parameter("sigma", sigma, penalty, above=True)
    checks.broadcast(theta=penalty, sigma=sigma)
    return (-penalty / sigma.square()).to(penalty.dtype)


def log_posterior(theta: Tensor, d: Tensor, lam: Value, a: Value = 3.0, sigma: Value = 1.0) -> Tensor:
    """-|d - θ|²/(2σ²) - Φ(|θ|)/σ², without its normalising constant."""
    prior = log_prior(theta, lam, a, sigma)
    d = checks.floating("d", d)
    checks.broadcast(theta=prior, d=d)
    misfit = formulas.power(d - theta)
    return prior - (misfit / (2 * checks.parameter("sigma", sigma, d, above=True).square())).to(misfit.dtype)


def _mode(t: Tensor, a: Tensor) -> Tensor:
    """The mode for λ = 1 and d = t ≥ 0."""
    one = torch.ones_like(t)
    # θ + h(θ) rises up to one turning point, and again from another. They merge for a ≥ 1 + π/2.
    turn = (a - 1) * torch.asin((2 / math.pi * (a - 1)).clamp_max(1)) / math.pi
    low = torch.stack([0 * one, (a - turn) * one])
    high = torch.stack([(1 + turn) * one, torch.maximum(t, a)])
    reached = t <= high[0] + _RULE.generator(high[0], one, a), t >= low[1] + _RULE.generator(low[1], one, a)
    for _ in range(52 if t.dtype == torch.float64 else 24):
        middle = (low + high) / 2
        under = middle + _RULE.generator(middle, one, a) < t
        low = torch.where(under, middle, low)
        high = torch.where(under, high, middle)
    cost = (low - t).square() / 2 + _phi(low, a)
    return torch.where(reached[0] & (~reached[1] | (cost[0] <= cost[1])), low[0], low[1])


def posterior_mode(d: Tensor, lam: Value, a: Value = 3.0) -> Tensor:
    """The θ that maximises `log_posterior`, whatever σ is. For a < 1 + π/2 it jumps as d grows."""
    d, lam, a = checked(_RULE, d, lam, a)
    wide = widen(d)
    inside, t = in_units_of_lam(wide, lam, a + 2)
    mode = _mode(t.detach(), a.detach())
    one = torch.ones_like(t)
    for _ in range(2):  # Newton steps at the root carry its first three derivatives
        slope = (1 + _RULE.slope(mode, one, a)).clamp_min(1e-4)
        mode = mode - (mode + _RULE.generator(mode, one, a) - t) / slope
    shrunk = formulas.phase(wide, wide.abs()) * lam * torch.where(t <= 1, 0, mode)
    return (torch.where(inside, shrunk, wide) + formulas.poison(lam, a)).to(d.dtype)
