"""Thresholding of coefficients."""

from torch import Tensor

from . import _checks, _formulas, _fused, rules
from ._checks import Value
from .rules import Rule


def checked(
    rule: Rule, d: Tensor, lam: Value, a: Value | None, name: str = "d"
) -> tuple[Tensor, Tensor, Tensor]:
    """The arguments that every function on coefficients takes, as tensors that broadcast."""
    d = _checks.floating(name, d)
    lam = _checks.parameter("lam", lam, d)
    a = _checks.parameter("a", rule.usual_a if a is None else a, d, rule.min_a, above=True)
    _checks.broadcast(**{name: d}, lam=lam, a=a)
    return d, lam, a


def apply(rule: Rule, d: Tensor, lam: Tensor, a: Tensor, *, keep: bool) -> Tensor:
    """ρ(d) if `keep`, else what the rule removes: d - ρ(d)."""
    if type(rule) is rules.SmoothSCAD:
        return _fused.shrink(d, lam, a, keep)
    return _formulas.shrink(rule, d, lam, a, keep)


def smooth_scad(d: Tensor, lam: Value, a: Value = 3.0) -> Tensor:
    """Shrink `d` by the smooth SCAD rule.

    With s = clamp((|d| - λ) / ((a - 1)λ), 0, 1), the result is 0 for |d| ≤ λ, and
    sign(d) (|d| - λ cos²(πs/2)) beyond, which is d itself from aλ on. A complex `d` keeps its phase.

    Args:
        d: Coefficients, of any shape.
        lam: The threshold λ ≥ 0: a number, or a tensor that broadcasts against `d`.
        a: The shape a > 1, likewise. Near 1 the rule is almost hard, and for large a almost soft.

    Returns:
        A tensor with the dtype of `d`, differentiable in all three arguments. It is NaN where an
        entry of `lam` or `a` is out of range.

    >>> smooth_scad(torch.tensor([0.5, 2.0, -4.0]), 1.0)
    tensor([ 0.0000,  1.5000, -4.0000])

    Reference: Kulkarni, Pinheiro, Vidakovic and Atto, "Smooth SCAD: A Raised Cosine SCAD Type
    Thresholding Rule for Wavelet Denoising".
    """
    return threshold(d, lam, a)


def threshold(d: Tensor, lam: Value, a: Value | None = None, *, rule: str | Rule = "smooth_scad") -> Tensor:
    """Shrink `d` by any rule: "smooth_scad", "scad", "firm", "soft", "hard" or a `rules.Rule`.

    The arguments are those of `smooth_scad`. `a=None` is the rule's usual shape: 3.7 for SCAD, else 3.

    >>> threshold(torch.tensor([0.5, 2.0, -4.0]), 1.0, rule="soft")
    tensor([ 0.,  1., -3.])
    """
    rule = rules._resolve(rule)
    return apply(rule, *checked(rule, d, lam, a), keep=True)
