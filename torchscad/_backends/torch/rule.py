"""Smooth SCAD as an autograd Function, with its derivatives written out."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._core import formulas
from ..._core.dtypes import widen
from ..._core.formulas import Rule
from ..._core.modes import concrete, nested_forward_mode, tracing
from ...rules import SmoothSCAD
from ..pieces import PIECE, boxes, part

_RULE = SmoothSCAD()


def shrink(rule: Rule, d: Tensor, lam: Tensor, a: Tensor, keep: bool) -> Tensor:
    """ρ(d) if `keep`, else what the rule removes: d - ρ(d). Parameters are checked, and in full precision."""
    if type(rule) is not SmoothSCAD:
        return formulas.shrink(rule, d, lam, a, keep)
    if concrete(d, lam, a):
        return _forward(d, lam, a, keep)
    if tracing() or nested_forward_mode():  # Dynamo rejects a custom jvp, and nesting one gives zeros
        return formulas.shrink(_RULE, d, lam, a, keep)
    return _Shrink.apply(d, lam, a, keep)


def borrow_gradient(compute: Callable[[bool], Tensor], *inputs: Tensor) -> Tensor:
    """The value of `compute(smooth=False)`, with the gradient of `compute(smooth=True)`."""
    with torch.no_grad():
        exact = compute(False).detach()
    if concrete(*inputs):
        return exact
    smooth = compute(True)
    return exact + (smooth - smooth.detach())


def _angle(r: Tensor, lam: Tensor, a: Tensor) -> Tensor:
    """πs, in place from |d|. Where λ = 0 any finite angle will do, since h is then 0."""
    rate = (math.pi / ((a - 1) * lam)).clamp_max(torch.finfo(r.dtype).max)
    return r.sub_(lam).mul_(rate).clamp_(0, math.pi)


def _forward(d: Tensor, lam: Tensor, a: Tensor, keep: bool) -> Tensor:
    if d.is_complex() or not concrete(d, lam, a):
        return formulas.shrink(_RULE, d, lam, a, keep)
    wide = torch.broadcast_tensors(widen(d), lam, a)[0]
    half = lam / 2
    h = _angle(wide.abs(), lam, a).cos_().mul_(half).add_(half)
    cut = torch.clamp(wide, -h, h, out=h)
    return (torch.sub(wide, cut, out=cut) if keep else cut).to(d.dtype)


def _backward_tile(
    grad: Tensor, d: Tensor, lam: Tensor, a: Tensor, keep: bool, out: Tensor, parameters: bool
) -> tuple[Tensor, ...]:
    """The gradient in d goes to `out`; those in λ and a are returned. Comparisons are slow, hence `sign`."""
    grad, d = widen(grad), widen(d)
    r = d.abs()
    alive = (r - torch.where(lam == 0, -1, lam)).sign_().clamp_min_(0)
    angle = _angle(r, lam, a)
    # sin(π - πs) is exactly 0 from aλ on, and `alive` makes it so up to λ.
    k = torch.rsub(angle, math.pi).sin_().mul_((lam != 0) / (a - 1) * (math.pi / 2)).add_(1).mul_(alive)
    torch.mul(k if keep else 1 - k, grad, out=out)
    if not parameters:
        return ()
    k.sub_(alive)
    signed = alive.mul_(d.sign()).mul_(grad)
    k.mul_(signed)
    # |d|/λ = 1 + (a - 1)s wherever k is not 0.
    bend = k * angle
    in_lam = k.addcmul_(angle.cos_().add_(1), signed, value=0.5).addcmul_(bend, (a - 1) / math.pi)
    in_a = bend.mul_(lam / math.pi)
    sign = -1 if keep else 1
    return sign * in_lam.sum_to_size(lam.shape), sign * in_a.sum_to_size(a.shape)


def _backward(
    grad: Tensor, d: Tensor, lam: Tensor, a: Tensor, keep: bool, parameters: bool
) -> tuple[Tensor, Tensor, Tensor]:
    if d.shape != grad.shape:  # its gradient will be summed, so must not be rounded first
        d = widen(d).expand_as(grad)
    grads = torch.empty_like(d, dtype=lam.dtype), torch.zeros_like(lam), torch.zeros_like(a)
    for box in boxes(d.shape, PIECE if d.is_cpu else d.numel()):
        tile = grad[box], d[box], part(lam, box), part(a, box)
        for total, share in zip(
            grads[1:], _backward_tile(*tile, keep, grads[0][box], parameters), strict=False
        ):
            part(total, box).add_(share)
    return grads


def _partials(d: Tensor, lam: Tensor, a: Tensor, v: Tensor, keep: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The Jacobian in d (it is symmetric) times `v`, and the derivatives in λ and a. Differentiable."""
    d = widen(d)
    r = d.abs()
    unit = formulas.phase(d, r)
    alive, inside, safe = formulas.survivors(_RULE, r, lam)
    bent = alive & (lam != 0)
    k = bent * -_RULE.slope(inside, safe, a) + formulas.poison(lam, a)
    h = bent * _RULE.generator(inside, safe, a)
    if d.is_complex():
        across = h / inside
        product = alive * (1 - across) * v + (k + across) * unit * (unit.conj() * v).real
    else:
        product = (alive + k) * v
    in_lam = unit * (h + k * inside) / safe
    in_a = unit * k * (inside - safe) / (a - 1)
    return (product, -in_lam, -in_a) if keep else (v - product, in_lam, in_a)


class _Shrink(torch.autograd.Function):
    @staticmethod
    def forward(d: Tensor, lam: Tensor, a: Tensor, keep: bool) -> Tensor:
        return _forward(d.detach(), lam.detach(), a.detach(), keep)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Tensor, bool], output: Tensor) -> None:
        *tensors, ctx.keep = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        # Autograd sums each gradient to its input's shape, and casts it.
        d, lam, a = ctx.saved_tensors
        if concrete(grad, d, lam, a) and not d.is_complex():
            return *_backward(grad, d, lam, a, ctx.keep, any(ctx.needs_input_grad[1:])), None
        product, in_lam, in_a = _partials(d, lam, a, grad, ctx.keep)
        return product, (in_lam.conj() * grad).real, (in_a.conj() * grad).real, None

    @staticmethod
    def jvp(ctx: Any, d_dot: Tensor, lam_dot: Tensor, a_dot: Tensor, _: None) -> Tensor:
        d, lam, a = ctx.saved_tensors
        product, in_lam, in_a = _partials(d, lam, a, d_dot, ctx.keep)
        return (product + in_lam * lam_dot + in_a * a_dot).to(d.dtype)

    @staticmethod
    def vmap(
        info: Any, dims: tuple[int | None, ...], d: Tensor, lam: Tensor, a: Tensor, keep: bool
    ) -> tuple[Tensor, int]:
        pairs = zip((d, lam, a), dims, strict=False)
        stacks = [t[None] if dim is None else t.movedim(dim, 0) for t, dim in pairs]
        rank = max(t.ndim for t in stacks)
        d, lam, a = (t.reshape(len(t), *[1] * (rank - t.ndim), *t.shape[1:]) for t in stacks)
        return shrink(_RULE, d, lam, a, keep), 0
