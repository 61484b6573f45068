"""Thresholding rules, each defined once by its generator h: how much it takes off a coefficient.

    ρ(d) = 0 for |d| ≤ λ,        ρ(d) = sign(d) (|d| - h(|d|)) otherwise

Subclass `Rule` to add your own. `threshold`, `sure`, selection and the layers then work with it.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ._core import checks, modes
from ._core.formulas import is_builtin

__all__ = ["SCAD", "Firm", "Hard", "Rule", "SmoothSCAD", "Soft"]


class Rule:
    """A thresholding rule. A subclass needs only `generator`, and `knots` if that has corners.

    >>> class Garrote(Rule):
    ...     def generator(self, r, lam, a):
    ...         return lam**2 / r
    """

    usual_a: float = 3.0
    """The shape that `a=None` stands for."""
    min_a: float = 1.0
    """Shapes must lie above this."""
    continuous: bool = True
    """Whether h(λ) = λ and h has no jumps. SURE needs that."""

    def __init_subclass__(cls, **options: Any) -> None:
        """A slope or jumps that were written out for another generator are not inherited."""
        super().__init_subclass__(**options)

        def depth(name: str) -> int:
            return next(index for index, base in enumerate(cls.__mro__) if name in vars(base))

        for name in ("slope", "jumps"):
            if depth(name) > depth("generator"):
                setattr(cls, name, getattr(Rule, name))

    def generator(self, r: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        """h at the magnitudes r ≥ λ > 0, elementwise. Scaling r and λ together must scale h alike."""
        raise NotImplementedError(f"{type(self).__name__} must define generator(self, r, lam, a)")

    def slope(self, r: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        """∂h/∂r, taken from the left at a knot. By autograd, unless a subclass writes it out."""
        with modes.outside_inference():
            r = r.clone()
            lam = lam.clone()
            a = a.clone()
            r = torch.broadcast_tensors(r, lam, a)[0].contiguous()
            # Adding 0·r keeps a generator that ignores r differentiable.
            return torch.func.grad(lambda u: (self.generator(u, lam, a) + 0 * u).sum())(r)

    def knots(self, a: Tensor) -> Sequence[Tensor | float]:
        """The multiples of λ above 1 where the slope of h jumps. SURE's gradient is wrong without them."""
        return ()

    def jumps(self, a: Tensor) -> list[tuple[Tensor | float, Tensor | float]]:
        """Every jump in the slope of ρ, as (its place in multiples of λ, its size)."""
        one = torch.ones_like(a)
        nudge = 8 * torch.finfo(a.dtype).eps

        def beside(place: Tensor | float, side: int) -> Tensor:
            return self.slope(one * place * (1 + side * nudge), one, a)

        return [(1.0, 1 - beside(1.0, 1)), *((k, beside(k, -1) - beside(k, 1)) for k in self.knots(a))]

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def _ramp(r: Tensor, start: Tensor, end: Tensor) -> Tensor:
    """Rise from 0 at `start` to 1 at `end`, with finite gradients where the two meet."""
    inside = (r > start) & (r <= end)
    return torch.where(inside, r - start, r > end) / torch.where(inside, end - start, 1)


class SmoothSCAD(Rule):
    """h = λ cos²(πs/2), where s rises from 0 at λ to 1 at aλ (Kulkarni, Pinheiro, Vidakovic and Atto)."""

    def generator(self, r: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        # In the double angle, h is exactly 0 from aλ on.
        return lam / 2 * (1 + torch.cos(math.pi * _ramp(r, lam, a * lam)))

    def slope(self, r: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        s = _ramp(r, lam, a * lam)
        return torch.sin(math.pi * s) * (s < 1) * (math.pi / 2 / (1 - a))

    def jumps(self, a: Tensor) -> list[tuple[Tensor | float, Tensor | float]]:
        return [(1.0, 1.0)]


class SCAD(Rule):
    """Soft up to 2λ, then h falls linearly to 0 at aλ (Fan and Li, 2001)."""

    usual_a = 3.7
    min_a = 2.0

    def generator(self, r: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        return lam * (1 - _ramp(r, 2 * lam, a * lam))

    def slope(self, r: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        return ((r > 2 * lam) & (r <= a * lam)) / (2 - a)

    def knots(self, a: Tensor) -> Sequence[Tensor | float]:
        return 2.0, a

    def jumps(self, a: Tensor) -> list[tuple[Tensor | float, Tensor | float]]:
        return [(1.0, 1.0), (2.0, 1 / (a - 2)), (a, 1 / (2 - a))]


class Firm(Rule):
    """h falls linearly from λ to 0 at aλ: firm thresholding, which is the proximal map of MCP."""

    def generator(self, r: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        return lam * (1 - _ramp(r, lam, a * lam))

    def slope(self, r: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        return (r <= a * lam) / (1 - a)

    def knots(self, a: Tensor) -> Sequence[Tensor | float]:
        return (a,)

    def jumps(self, a: Tensor) -> list[tuple[Tensor | float, Tensor | float]]:
        return [(1.0, a / (a - 1)), (a, 1 / (1 - a))]


class Soft(Rule):
    """h = λ. The shape has no effect."""

    def generator(self, r: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        return lam

    def slope(self, r: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(r)

    def jumps(self, a: Tensor) -> list[tuple[Tensor | float, Tensor | float]]:
        return [(1.0, 1.0)]


class Hard(Rule):
    """h = 0. The shape has no effect, and the rule has no SURE. As in PyWavelets, |d| = λ is kept."""

    continuous = False

    def generator(self, r: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        return torch.zeros_like(lam)


_NAMES: dict[str, Rule] = {
    "smooth_scad": SmoothSCAD(),
    "scad": SCAD(),
    "firm": Firm(),
    "soft": Soft(),
    "hard": Hard(),
}


def _resolve(rule: Any) -> Rule:
    return checks.named("rule", rule, Rule, _NAMES)


def _has_a_jump(rule: Rule) -> bool:
    """Whether h misses λ at λ, or still changes within an interval that is too narrow for any slope."""
    with modes.apart():
        lam, a = torch.tensor([1.0, rule.usual_a], dtype=torch.float64, device="cpu")
        edges = torch.linspace(1, 4 * rule.usual_a, 64, dtype=torch.float64, device="cpu")
        fractions = torch.linspace(0, 1, 65, dtype=torch.float64, device="cpu")
        start = edges[:-1, None]
        width = edges[1] - edges[0]
        if (rule.generator(lam, lam, a) - lam).abs() > 1e-4:
            return True
        for _ in range(4):  # each interval closes in on its largest change
            r = start + width * fractions
            change, where = (rule.generator(r, lam, a) + 0 * r).diff().abs().max(1, keepdim=True)
            start = r.gather(1, where)
            width = width / 64
        return bool(change.max() > 1e-3)


def _has_sure(rule: Rule) -> bool:
    if not rule.continuous or is_builtin(rule) or not modes.can_keep_tensors():
        return rule.continuous
    try:
        return not _has_a_jump(rule)
    except NotImplementedError:
        raise
    except RuntimeError:  # it holds tensors on another device, so its own word must do
        return True


def _require_sure(rule: Rule, advice: str = "use a continuous rule, such as 'smooth_scad'") -> None:
    if not _has_sure(rule):
        raise ValueError(
            f"rule={type(rule).__name__.lower()!r} is discontinuous, so Stein's identity fails and it has "
            f"no SURE (its generator must equal λ at r = λ, and have no jumps); {advice}"
        )
