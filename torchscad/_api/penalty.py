"""The penalty whose proximal map is a rule, and that map at any step size."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import rules
from .._core import checks, formulas, modes
from .._core.checks import Value
from .._core.dtypes import widen
from ..rules import SCAD, Firm, Rule, SmoothSCAD, Soft
from .coefficients import checked
from .keywords import RuleLike

_STEPS = {torch.float32: (2, 12), torch.float64: (4, 30)}
"""Of Newton's method: up to a step size of 1; and beyond, where the equation's slope may come near 0."""


def in_units_of_lam(x: Tensor, lam: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
    """Where |x| is below `limit`·λ, and |x|/λ there. Elsewhere that is 0, which is safe to differentiate."""
    r = widen(x).abs()
    inside = ~(r >= limit * lam)  # so that NaN passes through
    return inside, torch.where(inside, r, 0) / torch.where(inside, lam, 1)


def narrow(result: Tensor, like: Tensor) -> Tensor:
    return result if like.is_complex() else result.to(like.dtype)


def _solve(y: Tensor, slope: Tensor, bend: Tensor | float, derivatives: int) -> Tensor:
    """The angle φ = πs at which slope·φ + bend·sin²(φ/2) = y. So many of its derivatives are right."""
    rise = slope.detach()
    half = bend.detach() / 2 if isinstance(bend, Tensor) else bend / 2
    # The curve is symmetric about its middle, so the angle is found from the nearer end.
    rest = math.pi * rise + 2 * half - y.detach()
    near = torch.minimum(y.detach(), rest).relu_()
    # With 2s² for sin²(πs/2) it is a quadratic, from whose root Newton's steps never overshoot.
    angle = (near * (4 / math.pi**2 * half)).add_(rise.square() / 4).relu_().sqrt_().add_(rise / 2)
    angle = near / angle
    target = near.sub_(half)
    few, many = _STEPS[y.dtype]
    for _ in range(many if isinstance(half, Tensor) or half < 0 else few):
        shortfall = torch.addcmul(target, angle, -rise).add_(angle.cos().mul_(half))
        angle = angle.add_(shortfall.div_(angle.sin().mul_(half).add_(rise)))
    angle = torch.where(rest < y, math.pi - angle, angle)
    for _ in range(derivatives.bit_length()):  # each of these doubles their number
        shortfall = y - torch.addcmul((angle / 2).sin().square() * bend, slope, angle)
        angle = torch.addcdiv(angle, shortfall, (angle.sin() * (bend / 2)).add(slope))
    return angle


def _resolved(rule: RuleLike) -> Rule:
    resolved = rules._resolve(rule)
    if type(resolved) not in (SmoothSCAD, SCAD, Firm, Soft):
        raise ValueError(
            f"rule must be 'smooth_scad', 'scad', 'firm' or 'soft', whose penalties are known, got {rule!r}"
        )
    return resolved


def _knee(rule: Rule) -> float:
    """In λ: the θ up to which the slope of Fan and Li's penalty, or of the firm rule's, is λ. It then falls
    in a line to 0 at aλ."""
    return 1.0 if isinstance(rule, SCAD) else 0.0


def penalty(theta: Tensor, lam: Value, a: Value | None = None, *, rule: RuleLike = "smooth_scad") -> Tensor:
    """The penalty P for which `threshold(d, lam, a, rule=rule)` minimises (θ - d)²/2 + P(θ), elementwise.

    For smooth SCAD, P(ρ(u)) = Φ(u) - h(u)²/2 - λ²/2, which rises from 0 with slope λ and is level at aλ²/2
    from aλ on. It is not the paper's Φ, which is `bayes.paper_penalty`. "scad" gives Fan and Li's penalty,
    "firm" the minimax concave one, and "soft" the lasso's λ|θ|. `a=None` is the rule's usual shape.
    For any other weight on P, use `prox`.

    >>> penalty(torch.tensor([0.0, 1.5, 9.0]), 1.0)
    tensor([0.0000, 1.1933, 1.5000])
    """
    rule = _resolved(rule)
    theta, lam, a = checked(rule, theta, lam, a, "theta")
    if isinstance(rule, Soft):
        return narrow(lam * widen(theta).abs() + formulas.poison(a), theta)
    t = widen(theta).abs().clamp_max(a * lam) / formulas.divisor(lam)
    if isinstance(rule, SmoothSCAD):
        slope = (a - 1) / math.pi
        angle = _solve(t, slope, 1.0, 1)  # P is stationary in the angle, so it has three right derivatives
        drop = torch.addcmul(t, angle, -slope)  # 1 - h, at the solution
        shape = torch.addcmul(torch.addcmul(drop, drop, drop, value=-0.5), angle + angle.sin(), slope / 2)
    else:
        shape = t - (t - _knee(rule)).relu().square() / (2 * (a - _knee(rule)))
    return narrow(lam.square() * shape, theta)


def _largest_step(rule: Rule, a: Any) -> tuple[Any, str]:
    """From this step on the minimum is not unique. Also gives its formula."""
    if isinstance(rule, SmoothSCAD):
        return 1 + 2 / math.pi * (a - 1), "1 + 2(a - 1)/π"
    return (
        (a * math.inf, "∞") if isinstance(rule, Soft) else (a - _knee(rule), "a - 1" if _knee(rule) else "a")
    )


def _checked_step(rule: Rule, step: Value, a: Value, w: Tensor, shape: Tensor) -> Tensor:
    """`shape` is `a` as a tensor. On a device a step that is too large gives NaN, as reading would stall."""
    steps = checks.parameter("step", step, w)
    limits, formula = _largest_step(rule, shape.detach())
    checks.broadcast(a=shape, step=steps)
    wrong = []
    if checks.is_number(step) and checks.is_number(a):
        wrong = [(step, a)] if step >= _largest_step(rule, a)[0] else []
    elif modes.free_to_read(steps) and modes.free_to_read(shape):
        wrong = torch.stack(torch.broadcast_tensors(steps, shape), -1)[steps >= limits][:1].tolist()
    for size, bad_a in wrong:
        raise ValueError(
            f"step must be below {formula} = {_largest_step(rule, bad_a)[0]:.4g} at a = {bad_a:.4g}, got "
            f"{size:.4g}; beyond that the minimum is not unique, so lower step or raise a"
        )
    return torch.where(steps <= limits, steps, math.nan)


def prox(
    w: Tensor, lam: Value, a: Value | None = None, step: Value = 1.0, *, rule: RuleLike = "smooth_scad"
) -> Tensor:
    """The θ that minimises (θ - w)²/2 + step·`penalty`(θ, lam, a), elementwise: the proximal step.

    It is 0 for |w| ≤ step·λ, and but for "soft" it is w from aλ on. At step 1 it is `threshold(w, lam, a)`;
    at any other, `threshold(w, step * lam, a)` is not the same. The arguments broadcast, and have gradients.

    `step` must be below 1 + 2(a - 1)/π, or the minimum is not unique; for "scad" below a - 1, and for "firm"
    below a. A larger one raises a `ValueError`. In a tensor on a device or in a traced graph, which cannot
    be read, it gives NaN.

    >>> prox(torch.tensor([0.4, 1.0, -4.0]), 1.0, step=0.5)
    tensor([ 0.0000,  0.5579, -4.0000])
    """
    rule = _resolved(rule)
    a = rule.usual_a if a is None else a
    w, lam, shape = checked(rule, w, lam, a, "w")
    steps = _checked_step(rule, step, a, w, shape)
    checks.broadcast(w=w, lam=lam, a=shape, step=steps)
    if isinstance(rule, Soft):
        return formulas.shrink(rule, w, steps * lam, shape, keep=True)
    wide = widen(w)
    inside, t = in_units_of_lam(w, lam, shape)
    if isinstance(rule, SmoothSCAD):
        bend = 1 - (steps if not checks.is_number(step) else float(step))
        angle = _solve((t - steps).clamp_min(0), (shape - 1) / math.pi, bend, 2)
        slope = (angle / 2).cos().square()
    else:
        slope = ((shape - t) / (shape - _knee(rule) - steps)).clamp_max(1)
    cut = formulas.phase(wide, wide.abs()) * (steps * lam * slope)
    cut = torch.where((t <= steps) & (steps > 0), wide, cut)
    return (wide - torch.where(inside, cut, 0) + formulas.poison(lam, shape, steps)).to(w.dtype)
