"""Stein's unbiased risk estimate (SURE) on coefficients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import _checks, _formulas, _op, rules
from ._checks import Value
from ._runtime import concrete
from .rules import Rule

BANDWIDTH = 0.1


def width(sigma: Tensor, bandwidth: float) -> Tensor:
    """What jumps are smoothed over. With σ = 0 they have no weight, and any width will do."""
    return bandwidth * _formulas.divisor(sigma)


def borrow_gradient(compute: Callable[[bool], Tensor], *inputs: Tensor) -> Tensor:
    """The value of `compute(smooth=False)`, with the gradient of `compute(smooth=True)`."""
    with torch.no_grad():
        exact = compute(False).detach()
    if concrete(*inputs):
        return exact
    smooth = compute(True)
    return exact + (smooth - smooth.detach())


def _arguments(
    d: Tensor, lam: Value, a: Value | None, sigma: Value, dim: Any, rule: str | Rule
) -> tuple[Rule, tuple[Tensor, Tensor, Tensor, Tensor], list[int]]:
    rule = rules._resolve(rule)
    rules._require_sure(rule)
    d, lam, a = _op.checked(rule, d, lam, a)
    sigma = _checks.parameter("sigma", sigma, d)
    ndim = max(1, len(_checks.broadcast(d=d, lam=lam, a=a, sigma=sigma)))
    return rule, (_checks.widen(d), lam, a, sigma), _checks.axes("dim", dim, ndim)


def sure(
    d: Tensor,
    lam: Value,
    a: Value | None = None,
    sigma: Value = 1.0,
    *,
    dim: int | tuple[int, ...] = -1,
    rule: str | Rule = "smooth_scad",
) -> Tensor:
    """An unbiased estimate of Σ(ρ(d) - θ)² over `dim`, where d is θ plus independent N(0, σ²) noise.

    Each coefficient adds (ρ - d)² - σ² + 2σ² ∂ρ/∂d. A complex `d` has noise σ in each of its parts.
    Half types give float32, since the sum would overflow.

    The value is exact, and so jumps each time λ passes a |d|. Its gradient is that of `sure_loss`,
    which follows the true risk where the derivative between the jumps does not. So `gradcheck` does not
    apply here, and an optimiser with a line search needs `sure_loss`.

    >>> sure(torch.tensor([0.5, 2.0, -4.0]), 1.0, rule="soft")
    tensor(3.2500)
    """
    rule, tensors, dims = _arguments(d, lam, a, sigma, dim, rule)

    def total(smooth: bool) -> Tensor:
        return _formulas.sure_terms(rule, *tensors, width(tensors[-1], BANDWIDTH) if smooth else None).sum(
            dims
        )

    return borrow_gradient(total, *tensors)


def sure_loss(
    d: Tensor,
    lam: Value,
    a: Value | None = None,
    sigma: Value = 1.0,
    *,
    dim: int | tuple[int, ...] = -1,
    rule: str | Rule = "smooth_scad",
    bandwidth: float = BANDWIDTH,
) -> Tensor:
    """`sure` with each jump in the rule's slope smoothed over `bandwidth`·σ: the one to optimise.

    The step 1{|d| > λ} becomes G((|d| - λ)/(bσ)) + G((-|d| - λ)/(bσ)), with G the normal distribution
    function. Train only λ, a and an orthonormal transform on it. Free weights upstream lower it by
    shrinking `d` to nothing, and so does a σ that is not detached.
    """
    bandwidth = _checks.number("bandwidth", bandwidth, above=True)
    rule, tensors, dims = _arguments(d, lam, a, sigma, dim, rule)
    return _formulas.sure_terms(rule, *tensors, width(tensors[-1], bandwidth)).sum(dims)
