"""The penalty whose proximal map is smooth SCAD."""

import math

import torch
from torch import Tensor

from .._core import formulas
from .._core.checks import Value
from .._core.dtypes import widen
from ..rules import SmoothSCAD
from .coefficients import checked


def in_units_of_lam(x: Tensor, lam: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
    """Where |x| is below `limit`·λ, and |x|/λ there. Elsewhere that is 0, which is safe to differentiate."""
    r = widen(x).abs()
    inside = ~(r >= limit * lam)  # so that NaN passes through
    return inside, torch.where(inside, r, 0) / torch.where(inside, lam, 1)


def area(s: Tensor, a: Tensor) -> Tensor:
    """The integral of h across the transition up to s, for λ = 1."""
    return (a - 1) / 2 * (s + torch.sin(math.pi * s) / math.pi)


def narrow(result: Tensor, like: Tensor) -> Tensor:
    return result if like.is_complex() else result.to(like.dtype)


def penalty(theta: Tensor, lam: Value, a: Value = 3.0) -> Tensor:
    """The penalty P for which `smooth_scad(d, lam, a)` minimises (θ - d)²/2 + P(θ), elementwise.

    P(ρ(u)) = Φ(u) - h(u)²/2 - λ²/2, which rises from 0 with slope λ and is level at aλ²/2 from aλ on.
    It is not the paper's Φ, which is `bayes.paper_penalty`. The identity holds at step size 1 only: in
    proximal gradient descent, scale the operator to a norm of at most 1.

    >>> penalty(torch.tensor([0.0, 1.5, 9.0]), 1.0)
    tensor([0.0000, 1.1933, 1.5000])
    """
    theta, lam, a = checked(SmoothSCAD(), theta, lam, a, "theta")
    inside, t = in_units_of_lam(theta, lam, a)

    def newton(s: Tensor, t: Tensor, a: Tensor) -> Tensor:
        """A step towards ρ(1 + (a - 1)s) = t."""
        error = (a - 1) * s + torch.sin(math.pi / 2 * s).square() - t
        return s - error / (a - 1 + math.pi / 2 * torch.sin(math.pi * s).abs())

    # From the point of inflection, Newton's steps never overshoot.
    s = torch.full_like(t, 0.5)
    for _ in range(16):
        s = newton(s, t.detach(), a.detach()).clamp(0, 1)
    s = newton(s, t, a)
    # P is stationary in s, so one differentiable step makes three derivatives right.
    excess = (a - 1) * s - t
    shape = torch.where(inside, area(s, a) - excess - excess.square() / 2, a / 2)
    return narrow(lam.square() * shape + formulas.poison(lam, a), theta)
