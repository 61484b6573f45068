"""The functions on coefficients: the rule, its SURE, and selection for any transform."""

from typing import Any

import torch
from torch import Tensor

from .. import rules
from .._backends.choice import Needs, choose, compiles_rule_whole
from .._backends.torch.rule import borrow_gradient
from .._core import checks, precision
from .._core.checks import Value
from .._core.dtypes import widen
from .._core.formulas import BANDWIDTH, divisor
from .._core.types import Bands, CoefficientMaps, Sharing
from ..rules import Rule
from ..selection import SUREDescent
from ..selection._base import Problem
from . import opaque
from .keywords import RuleLike
from .layout import Layout


def checked(
    rule: Rule, d: Tensor, lam: Value, a: Value | None, name: str = "d"
) -> tuple[Tensor, Tensor, Tensor]:
    """The arguments that every function on coefficients takes, as tensors that broadcast."""
    d = checks.floating(name, d)
    lam = checks.parameter("lam", lam, d)
    a = checks.parameter("a", rule.usual_a if a is None else a, d, rule.min_a, above=True)
    checks.broadcast(**{name: d}, lam=lam, a=a)
    return d, lam, a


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


def threshold(d: Tensor, lam: Value, a: Value | None = None, *, rule: RuleLike = "smooth_scad") -> Tensor:
    """Shrink `d` by any rule: "smooth_scad", "scad", "firm", "soft", "hard" or a `rules.Rule`.

    The arguments are those of `smooth_scad`. `a=None` is the rule's usual shape: 3.7 for SCAD, else 3.

    >>> threshold(torch.tensor([0.5, 2.0, -4.0]), 1.0, rule="soft")
    tensor([ 0.,  1., -3.])
    """
    rule = rules._resolve(rule)
    tensors = checked(rule, d, lam, a)
    if compiles_rule_whole(rule, *tensors):
        return opaque.shrink(*tensors)
    return choose(Needs(rule, elementwise=True), *tensors).backend.shrink(rule, *tensors)


def _arguments(
    d: Tensor, lam: Value, a: Value | None, sigma: Value, dim: Any, rule: RuleLike
) -> tuple[Rule, tuple[Tensor, Tensor, Tensor, Tensor], list[int]]:
    rule = rules._resolve(rule)
    rules._require_sure(rule)
    d, lam, a = checked(rule, d, lam, a)
    sigma = checks.parameter("sigma", sigma, d)
    ndim = max(1, len(checks.broadcast(d=d, lam=lam, a=a, sigma=sigma)))
    return rule, (d, lam, a, sigma), checks.axes("dim", dim, ndim)


def sure(
    d: Tensor,
    lam: Value,
    a: Value | None = None,
    sigma: Value = 1.0,
    *,
    dim: int | tuple[int, ...] = -1,
    rule: RuleLike = "smooth_scad",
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
    backend = choose(Needs(rule, elementwise=True), *tensors).backend
    return borrow_gradient(lambda smooth: backend.sure(rule, *tensors, dims, BANDWIDTH * smooth), *tensors)


def sure_loss(
    d: Tensor,
    lam: Value,
    a: Value | None = None,
    sigma: Value = 1.0,
    *,
    dim: int | tuple[int, ...] = -1,
    rule: RuleLike = "smooth_scad",
    bandwidth: float = BANDWIDTH,
) -> Tensor:
    """`sure` with each jump in the rule's slope smoothed over `bandwidth`·σ: the one to optimise.

    The step 1{|d| > λ} becomes G((|d| - λ)/(bσ)) + G((-|d| - λ)/(bσ)), with G the normal distribution
    function. Train only λ, a and an orthonormal transform on it. Free weights upstream lower it by
    shrinking `d` to nothing, and so does a σ that is not detached.
    """
    bandwidth = checks.number("bandwidth", bandwidth, above=True)
    rule, tensors, dims = _arguments(d, lam, a, sigma, dim, rule)
    return choose(Needs(rule, elementwise=True), *tensors).backend.sure(rule, *tensors, dims, bandwidth)


def select_thresholds(
    d: Tensor,
    sigma: Value,
    *,
    dim: int | tuple[int, ...] = -1,
    lam_max: Value | None = None,
    a: Value | None = None,
    rule: RuleLike = "smooth_scad",
    through_selection: bool = False,
    **options: Any,
) -> tuple[Tensor, Tensor]:
    """Choose λ and a for each band of coefficients along `dim`, by descent on the smoothed SURE.

    Args:
        d: Coefficients of an orthonormal transform. Every axis outside `dim` counts bands.
        sigma: The noise level of each band.
        lam_max: The largest λ, in the units of `d`. `None` is σ√(2 ln n) for a band of n coefficients.
        a: A fixed shape. Only λ is then chosen.
        through_selection: Let gradients follow the choice. Otherwise λ/σ and a count as constants.
        options: `a_min`, `a_max`, `prior`, `bandwidth` and `steps`, as in `selection.SUREDescent`.

    Returns:
        λ and a, with ones at `dim`, so that `smooth_scad(d, lam, a)` works.

    >>> lam, a = select_thresholds(torch.randn(8, 512), 1.0)
    >>> lam.shape
    torch.Size([8, 1])
    """
    rule = rules._resolve(rule)
    for name in options:
        checks.choice(
            "an option of select_thresholds", name, ("a_min", "a_max", "prior", "bandwidth", "steps")
        )
    selector = SUREDescent(**options)
    selector._check(rule, a)
    d = widen(checks.floating("d", d))
    layout = Layout(tuple(d.shape), tuple(checks.axes("dim", dim, d.ndim)))

    def column(name: str, value: Value, low: float = 0.0, above: bool = False) -> Tensor:
        return layout.per_signal(name, checks.parameter(name, value, d, low, above=above))[:, None]

    def detached_selection(value: Tensor) -> Tensor:
        return value if exact else value.detach()

    exact = checks.flag("through_selection", through_selection)
    unit = column("sigma", sigma)
    given = None if a is None else column("a", a, rule.min_a, above=True)
    shape = None if given is None else float(a) if checks.is_number(a) else detached_selection(given)  # type: ignore[arg-type]
    bands = Bands.of(detached_selection(layout.to_rows(d)).flatten(1), [layout.size])
    backend = choose(Needs(rule, False, exact, layout.size), d, unit, given).backend
    problem = Problem(
        bands,
        detached_selection(unit),
        CoefficientMaps(),
        max(1, layout.size),
        rule,
        backend,
        Sharing(),
        None,
        shape,
    )
    top: Value = problem.universal
    if lam_max is not None:
        bound = detached_selection(column("lam_max", lam_max))
        top = (bound / divisor(detached_selection(unit))).clamp_max(1e4)
        if checks.is_number(lam_max) and checks.is_number(sigma):
            top = min(float(lam_max) / (float(sigma) or 1), 1e4)
    if layout.rows == 0:
        lam, chosen = unit, unit
    else:
        with precision.without_autocast(d):
            ratio, chosen = selector._select_below(problem, top)
        lam = ratio * unit if lam_max is None else torch.minimum(ratio * unit, bound)
    return lam.reshape(layout.reduced), (chosen if given is None else given).reshape(layout.reduced)
