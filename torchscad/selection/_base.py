"""What a selector is given, and what it gives back."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._bands import Bands
from .._checks import Value
from ..rules import Rule
from . import _bins


@dataclass
class Problem:
    bands: Bands
    sigma: Tensor
    """The noise level, detached: (rows, bands)."""
    size: int
    """The number of samples in a signal."""
    rule: Rule
    a: Value | None = None
    """The shape, if it is given."""
    clean: Bands | None = None
    binned: Tensor | None = None

    @property
    def universal(self) -> float:
        return math.sqrt(2 * math.log(self.size))

    @property
    def fixed_a(self) -> Tensor:
        return self.spread(self.rule.usual_a if self.a is None else self.a)

    @property
    def is_complex(self) -> bool:
        return self.bands.details[0].is_complex()

    def spread(self, value: Value) -> Tensor:
        """`value` for every row and band."""
        return (
            value.expand_as(self.sigma) if isinstance(value, Tensor) else torch.full_like(self.sigma, value)
        )

    def counts(self) -> Tensor:
        if self.binned is None:
            self.binned = _bins.histogram(self.bands, self.sigma)
        return self.binned


class Selector:
    """The base of all selectors. It is not meant to be subclassed: pass your own `lam` and `a` instead."""

    def _check(self, rule: Rule, a: Value | None) -> None:
        """Refuse a rule, or a given shape, that this selector cannot work with."""

    def _clean(self) -> Any:
        """The clean signals, for a selector that knows them."""
        return None

    def _select(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """λ/σ and a, each (rows, bands)."""
        raise NotImplementedError

    def _check_shapes(self, rule: Rule, a: Value | None, least: float) -> None:
        """For a selector that chooses a itself, from `least` up."""
        name = type(self).__name__
        if a is not None:
            raise ValueError(f"a was given, but select={name}(...) is set to choose it; drop one of the two")
        if least <= rule.min_a:
            raise ValueError(
                f"select={name}(...) allows a = {least:g}, but {rule} needs a above {rule.min_a:g}"
            )
