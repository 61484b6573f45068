"""Smooth SCAD in place, with its gradients written out. That takes an eighth of the time of `formulas`."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._core import formulas
from ..._core.dtypes import widen
from ..._core.formulas import Rule
from ..._core.modes import concrete, recorded, reverse_only
from ...rules import SmoothSCAD
from ..autograd import Operation, Recorded, Tensors
from ..pieces import PIECE, boxes, part

_RULE = SmoothSCAD()


def shrink(rule: Rule, d: Tensor, lam: Tensor, a: Tensor, keep: bool) -> Tensor:
    """ρ(d) if `keep`, else what the rule removes: d - ρ(d). Parameters are checked, and in full precision."""
    if type(rule) is not SmoothSCAD or d.is_complex() or not reverse_only(d, lam, a):
        return formulas.shrink(rule, d, lam, a, keep)
    if not recorded(d, lam, a):
        return _forward(keep, False, d, lam, a)[0]
    return Recorded.apply(_OPERATION, (keep, recorded(lam, a)), d, lam, a)[0]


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


def _forward(keep: bool, _: bool, d: Tensor, lam: Tensor, a: Tensor) -> list[Tensor]:
    wide = torch.broadcast_tensors(widen(d), lam, a)[0]
    half = lam / 2
    h = _angle(wide.abs(), lam, a).cos_().mul_(half).add_(half)
    cut = torch.clamp(wide, -h, h, out=h)
    return [(torch.sub(wide, cut, out=cut) if keep else cut).to(d.dtype)]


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


def _backward(keep: bool, parameters: bool, grad: Tensor, d: Tensor, lam: Tensor, a: Tensor) -> Tensors:
    """A piece at a time, so that its many passes stay in the cache."""
    if d.shape != grad.shape:  # its gradient will be summed, so must not be rounded first
        d = widen(d).expand_as(grad)
    grads = torch.empty_like(d, dtype=lam.dtype), torch.zeros_like(lam), torch.zeros_like(a)
    for box in boxes(d.shape, PIECE if d.is_cpu else d.numel()):
        tile = grad[box], d[box], part(lam, box), part(a, box)
        shares = _backward_tile(*tile, keep, grads[0][box], parameters)
        for total, share in zip(grads[1:], shares, strict=False):
            part(total, box).add_(share)
    return grads


_OPERATION = Operation(
    _forward, lambda keep, _, d, lam, a: formulas.shrink(_RULE, d, lam, a, keep), _backward, saved_inputs=3
)
