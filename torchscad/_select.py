"""Selection for coefficients from any transform."""

from typing import Any

import torch
from torch import Tensor

from . import _checks, rules
from ._bands import Bands
from ._checks import Value
from ._formulas import divisor
from ._layout import Layout
from ._runtime import full_precision
from .rules import Rule
from .selection import SUREDescent
from .selection._base import Problem


def select_thresholds(
    d: Tensor,
    sigma: Value,
    *,
    dim: int | tuple[int, ...] = -1,
    lam_max: Value | None = None,
    a: Value | None = None,
    rule: str | Rule = "smooth_scad",
    **options: Any,
) -> tuple[Tensor, Tensor]:
    """Choose λ and a for each band of coefficients along `dim`, by descent on the smoothed SURE.

    Args:
        d: Coefficients of an orthonormal transform. Every axis outside `dim` counts bands.
        sigma: The noise level of each band.
        lam_max: The largest λ, in the units of `d`. `None` is σ√(2 ln n) for a band of n coefficients.
        a: A fixed shape. Only λ is then chosen.
        options: `a_min`, `a_max`, `prior`, `bandwidth` and `steps`, as in `selection.SUREDescent`.

    Returns:
        λ and a, with ones at `dim`, so that `smooth_scad(d, lam, a)` works. λ/σ and a count as constants.

    >>> lam, a = select_thresholds(torch.randn(8, 512), 1.0)
    >>> lam.shape
    torch.Size([8, 1])
    """
    rule = rules._resolve(rule)
    for name in options:
        _checks.choice(
            "an option of select_thresholds", name, ("a_min", "a_max", "prior", "bandwidth", "steps")
        )
    selector = SUREDescent(**options)
    selector._check(rule, a)
    d = _checks.widen(_checks.floating("d", d))
    layout = Layout(tuple(d.shape), tuple(_checks.axes("dim", dim, d.ndim)))

    def column(name: str, value: Value, low: float = 0.0, above: bool = False) -> Tensor:
        return layout.per_signal(name, _checks.parameter(name, value, d, low, above=above))[:, None]

    unit = column("sigma", sigma)
    given = None if a is None else column("a", a, rule.min_a, above=True)
    problem = Problem(Bands([layout.to_rows(d)], (1.0,)), unit.detach(), max(1, layout.size), rule)
    if given is not None:
        problem.a = float(a) if _checks.is_number(a) else given.detach()  # type: ignore[arg-type]
    top: Value = problem.universal
    if lam_max is not None:
        bound = column("lam_max", lam_max)
        top = (bound / divisor(unit)).detach().clamp_max(1e4)
        if _checks.is_number(lam_max) and _checks.is_number(sigma):
            top = min(float(lam_max) / (float(sigma) or 1), 1e4)
    if layout.rows == 0:
        lam, shape = unit, unit
    else:
        with full_precision(d.device):
            ratio, shape = selector._select_below(problem, top)
        lam = ratio * unit if lam_max is None else torch.minimum(ratio * unit, bound.detach())
    return lam.reshape(layout.reduced), (shape if given is None else given).reshape(layout.reduced)
