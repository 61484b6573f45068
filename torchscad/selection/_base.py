"""What a selector is given, and what it gives back."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.checks import Value
from .._core.constants import constant
from .._core.types import Bands, CoefficientMaps, Sharing, replaced
from ..rules import Rule


class Problem(NamedTuple):
    bands: Bands
    sigma: Tensor
    """(rows, bands)."""
    band_maps: CoefficientMaps
    size: int
    """The number of samples in a signal."""
    rule: Rule
    backend: Backend
    sharing: Sharing
    clean: Bands | None = None
    a: Value | None = None
    """The shape, if it is given."""
    is_differentiable: bool = False
    """Whether gradients follow the choice."""

    def with_shape(self, a: Value) -> "Problem":
        return replaced(self, a=a)

    @property
    def universal(self) -> float:
        return math.sqrt(2 * math.log(self.size))

    @property
    def fixed_a(self) -> Tensor:
        return self.spread(self.rule.usual_a if self.a is None else self.a)

    def spread(self, value: Value) -> Tensor:
        """`value` for every row and band."""
        if not isinstance(value, Tensor):
            value = constant((float(value),), self.sigma.dtype, self.sigma.device)
        return value.expand_as(self.sigma)

    def histograms(self) -> Tensor:
        return self.backend.count(self.bands, self.sigma, self.band_maps)

    def counts(self) -> Tensor:
        return self.pooled(self.histograms())

    def pooled(self, counts: Tensor) -> Tensor:
        """For each row, the counts of all that share its thresholds."""
        pooled = self.sharing.pool(counts)
        if not (self.sharing.axes and self.is_differentiable):
            return pooled
        # A spoiled row's gradient is NaN, and must not go back to the others.
        marks = (
            self.sigma
            + self.bands.stored[0].flatten(1)[:, :1].real
            + self.spread(self.a if self.a is not None else 0)
        )
        return torch.where(marks.isfinite()[..., None], pooled, pooled.detach())


class Selector:
    """The base of all selectors. It is not meant to be subclassed: pass your own `lam` and `a` instead."""

    def _optimism(self) -> float:
        """By how many σ² a band's SURE is too low, at the λ and a that this selector has fitted to it.

        The figures are measured. They hardly depend on the signal, its length or the wavelet.
        """
        return 0.0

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
