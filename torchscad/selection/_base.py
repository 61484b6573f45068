"""What a selector is given, and what it gives back."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from .._api.checks import Value
from .._backends.constants import constant
from .._backends.interface import Backend
from .._method.types import Bands, Given, Places, Plan, Sharing
from ..rules import Rule


class Problem(NamedTuple):
    bands: Bands
    sigma: Tensor
    """(rows, bands)."""
    places: Places
    size: int
    """The number of samples in a signal."""
    rule: Rule
    backend: Backend
    sharing: Sharing
    clean: Bands | None = None
    a: Value | None = None
    """The shape, if it is given."""

    @staticmethod
    def of(
        plan: Plan, bands: Bands, sigma: Tensor, places: Places, given: Given, backend: Backend
    ) -> "Problem":
        if not plan.through_selection:
            bands, places = bands.detach(), Places(places.gain and places.gain.detach(), places.weight)
        sigma = plan.held(sigma).expand(-1, len(bands.grid.shapes))
        clean = None if given.clean is None else backend.analyse(plan.transform, given.clean.detach())
        a = plan.held(given.a) if plan.a is None and given.a is not None else plan.a
        return Problem(bands, sigma, places, plan.transform.size, plan.rule, backend, plan.sharing, clean, a)

    def with_shape(self, a: Value) -> "Problem":
        return Problem(*self[:-1], a)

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

    def own_counts(self) -> Tensor:
        return self.backend.count(self.bands, self.sigma, self.places)

    def counts(self) -> Tensor:
        return self.sharing.pool(self.own_counts())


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
