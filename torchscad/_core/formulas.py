"""Any rule in plain torch: the reference for the fused code, and what `torch.compile` traces."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from . import modes
from .dtypes import widen

BANDWIDTH = 0.1
"""In units of σ. It is wide enough that a gradient sees the jumps, and adds next to no bias."""
_FAR = 1e18
"""A magnitude beyond every rule's transition, whose square float32 still holds."""


class Rule(Protocol):
    """What the formulas ask of a `rules.Rule`."""

    min_a: float
    continuous: bool

    def __hash__(self) -> int: ...

    def generator(self, r: Tensor, lam: Tensor, a: Tensor) -> Tensor: ...

    def slope(self, r: Tensor, lam: Tensor, a: Tensor) -> Tensor: ...

    def jumps(self, a: Tensor) -> list[tuple[Tensor | float, Tensor | float]]: ...


def is_builtin(rule: Rule) -> bool:
    """A user's rule may change between calls, so nothing about it can be cached."""
    return type(rule).__module__ == "torchscad.rules"


def poison(*parameters: Tensor) -> Tensor:
    """0, or NaN where a parameter is NaN. `torch.where` would lose that."""
    total = sum(parameters[1:], parameters[0]).detach()
    return torch.where(total.isnan(), total, 0)


def has_missing(rows: Tensor) -> Tensor:
    """For each row: whether it holds NaN or infinity."""
    return (0 * rows.detach()).flatten(1).sum(1).isnan()


def nan_kept_in_row(values: Tensor, is_spoiled: Callable[[], Tensor]) -> Tensor:
    """Values by row, with no gradient in the rows that hold NaN.

    All rows may share a parameter, and one row's NaN would otherwise spoil its whole gradient.
    """
    return values.masked_fill(column(is_spoiled(), values), math.nan) if modes.recorded(values) else values


def either(condition: Tensor, if_true: Tensor, if_false: Tensor) -> Tensor:
    """`torch.where`, which ONNX Runtime lacks for marks."""
    if if_true.dtype == torch.bool:
        return (condition & if_true) | (~condition & if_false)
    return torch.where(condition, if_true, if_false)


def divisor(x: Tensor) -> Tensor:
    """x, or 1 where it is not positive, so that dividing by it is safe to differentiate."""
    return torch.where(x > 0, x, 1)


def raised(x: Tensor, instead: float) -> Tensor:
    """x, or `instead` where it is 0 or less. Unlike `divisor` it keeps NaN, and is one launch on a GPU."""
    return torch.threshold(x, 0, instead)


def unit_for(largest: Tensor) -> Tensor:
    """What to divide magnitudes by, so that their squares cannot overflow. It has no gradient."""
    return raised(largest.detach(), 1)


def above_zero(x: Tensor) -> Tensor:
    """Zeros are raised so that a logarithm or a ratio is finite, to less than any real measurement."""
    return x.clamp_min(1e-250 if x.dtype == torch.float64 else 1e-30)


def parts(x: Tensor) -> int:
    """How many real numbers, each with noise σ, make up one value."""
    return 2 if x.is_complex() else 1


def as_real(x: Tensor) -> Tensor:
    """Both parts of a complex signal have the same noise, and so has this blend of them."""
    x = widen(x)
    return x.real * 0.5**0.5 + x.imag * 0.5**0.5 if x.is_complex() else x


def weighted_mean(rows: Tensor, weight: Tensor | None) -> Tensor:
    """One number for each row."""
    if weight is None:
        return rows.flatten(1).mean(1)
    return (rows * weight).flatten(1).sum(1) / divisor(weight.flatten(1).sum(1))


def column(values: Tensor, like: Tensor) -> Tensor:
    """One value for each row, in a shape that broadcasts against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def clipped(x: Tensor, limit: float) -> Tensor:
    """Finite values held within ±limit, in each part. Others become NaN."""
    if x.is_complex():
        return torch.complex(clipped(x.real, limit), clipped(x.imag, limit))
    return x.clamp(-limit, limit) + 0 * x.detach()


def narrowed(x: Tensor, dtype: torch.dtype) -> Tensor:
    """`x` in the input's type, where rounding must not take it to infinity."""
    limit = torch.finfo(dtype).max
    if x.is_complex():
        return torch.complex(x.real.clamp(-limit, limit), x.imag.clamp(-limit, limit)).to(dtype)
    return x.clamp(-limit, limit).to(dtype)


def less(x: Tensor, removed: Tensor) -> Tensor:
    return narrowed(x - removed, x.dtype)


def phase(d: Tensor, r: Tensor) -> Tensor:
    """d / |d|, and 0 at 0."""
    return d / divisor(r) if d.is_complex() else d.sign()


def survivors(rule: Rule, r: Tensor, lam: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Which coefficients pass λ, and an r and λ at which any generator is safe to differentiate."""
    alive = (r > lam if rule.continuous else r >= lam) | (lam == 0)
    safe = divisor(lam)
    return alive, torch.where((r > safe) & (r < math.inf), r, torch.where(r > safe, _FAR * safe, safe)), safe


def removed(rule: Rule, d: Tensor, lam: Tensor, a: Tensor) -> Tensor:
    """d - ρ(d)."""
    r = d.abs()
    alive, inside, safe = survivors(rule, r, lam)
    one = torch.ones_like(a)
    # Near λ = 0, h is λ times its value far out: 0, but with the right slope in λ.
    h = torch.where(lam > 0, rule.generator(inside, safe, a), lam * rule.generator(_FAR * one, one, a))
    return torch.where(alive, phase(d, r) * h, d) + poison(lam, a)


def shrink(rule: Rule, d: Tensor, lam: Tensor, a: Tensor, keep: bool) -> Tensor:
    """ρ(d) if `keep`, else d - ρ(d), in the dtype of d."""
    wide = widen(d)
    cut = removed(rule, wide, lam, a)
    return (wide - cut if keep else cut).to(d.dtype)


def divergence(
    rule: Rule, d: Tensor, lam: Tensor, a: Tensor, width: Tensor | float | None = None, parts: int = 1
) -> Tensor:
    """∂ρ/∂d, or its mean over both `parts` of a complex d. A `width` smooths every jump over it."""
    r = d.abs()
    alive, inside, safe = survivors(rule, r, lam)
    slope = alive * (1 - (lam > 0) * rule.slope(inside, safe, a))
    if width is not None:
        scale = math.sqrt(0.5) / width
        finite = r.clamp_max(_FAR)
        for place, size in rule.jumps(a):
            at = place * lam
            step = 1 + (torch.erf((finite - at) * scale) - torch.erf((finite + at) * scale)) / 2
            slope = slope + size * (step - ((r > at) | (lam == 0)).to(step.dtype))
    if parts == 2:  # across the radius, the slope is ρ(r)/r
        slope = (slope + alive * (1 - (lam > 0) * rule.generator(inside, safe, a) / inside)) / 2
    return slope + poison(lam, a)


def power(x: Tensor) -> Tensor:
    """|x|², differentiable to any order at 0."""
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def root(x: Tensor) -> Tensor:
    """√x, with a gradient of 0 at 0."""
    return torch.where(x == 0, 1, x).sqrt() * (x != 0)


def rms(values: Tensor, mean: Callable[[Tensor], Tensor]) -> Tensor:
    """√mean(values²), for any weighted mean along axis 1 that keeps that axis, and values of at least 0.

    It is never under 1e-15 of the largest value in float32, so that the root has a gradient.
    """
    largest = values.detach().amax(1, keepdim=True)
    return largest * above_zero(mean((values / unit_for(largest)).square())).sqrt()


def sure_terms(
    rule: Rule,
    d: Tensor,
    lam: Tensor,
    a: Tensor,
    sigma: Tensor | float,
    width: Tensor | float | None = None,
    parts: int = 1,
) -> Tensor:
    """Each coefficient's share of SURE: the paper's F."""
    slope = divergence(rule, d, lam, a, width, parts)
    return power(removed(rule, d, lam, a)) + parts * sigma**2 * (2 * slope - 1)


def smoothing(sigma: Tensor, like: Tensor) -> Tensor:
    """The width that a loss spreads the rule's jumps over. With σ = 0 they weigh nothing, so any will do."""
    return (BANDWIDTH * raised(sigma, 1)).expand_as(like)


def split_sigma(by_sample: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor]:
    """A σ for each sample, as one for each row and a relative variance whose weighted mean is 1."""
    largest = by_sample.detach().flatten(1).amax(1)
    variance = (by_sample / column(unit_for(largest), by_sample)).square()
    mean = weighted_mean(variance, weight)
    return largest * above_zero(mean).sqrt(), (variance / column(divisor(mean), by_sample)).clamp_min(1e-12)
