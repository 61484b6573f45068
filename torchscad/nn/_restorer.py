"""`restore` as a layer."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._api import restoring
from .._api.keywords import Values
from .._core import checks
from .._core.dtypes import widen
from .._method.inverse import rounds
from ..operators import Operator
from ._thresholds import _Thresholds


class Restorer(_Thresholds):
    """The rounds of `restore`, with a learned λ and a for each level, and a learned strength.

    `.lam` is each level's threshold over the round's. It and `.a` have the shape (1, levels), from coarse to
    fine. They start as in `restore`, so that an untrained layer gives `restore(y, operator, strength=...)`.

    The operator is not part of the layer's state. Each call may bring another, with as many axes.

    >>> from torchscad.operators import Blur
    >>> layer = Restorer(Blur([0.25, 0.5, 0.25]))
    >>> layer.sure_loss(torch.randn(8, 1, 100), 1.0).mean().backward()
    """

    def __init__(
        self,
        operator: Operator,
        *,
        strength: float | None = None,
        device: str | int | torch.device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        usual = rounds.usual(restoring.checked(operator)._dims)
        super().__init__((1, len(usual.lams)), [usual.lams], usual.a, "smooth_scad", device, dtype)
        self.operator = operator
        self.initial_strength = usual.strength
        if strength is not None:
            self.initial_strength = checks.number("strength", strength, above=True)
        self.log_strength = torch.nn.Parameter(torch.empty((), device=device, dtype=dtype))
        self.reset_parameters()

    @property
    def strength(self) -> Tensor:
        return widen(self.log_strength).exp()

    def reset_parameters(self) -> None:
        super().reset_parameters()
        torch.nn.init.constant_(self.log_strength, math.log(self.initial_strength))

    def _run(
        self, outcome: Callable[[restoring.Posed], Tensor], y: Tensor, sigma: Any, operator: Operator | None
    ) -> Tensor:
        operator = self.operator if operator is None else restoring.checked(operator)
        if operator._dims != self.operator._dims:
            raise ValueError(
                f"operator must be for signals with {self.operator._dims} axes, as the layer's is, "
                f"got {operator!r}"
            )
        thresholds = self.lam[0], self.a[0]
        return restoring.run(outcome, y, operator, sigma, self.strength, thresholds, is_by_item=True)

    def forward(self, y: Tensor, sigma: Values | None = None, operator: Operator | None = None) -> Tensor:
        """Restore `y`. `sigma` is `None` to estimate it, a number, or one value for each item."""
        y = checks.floating("y", y)
        return restoring.in_dtype_of(self._run(restoring.restored, y, sigma, operator), y)

    def sure_loss(self, y: Tensor, sigma: Values | None = None, operator: Operator | None = None) -> Tensor:
        """For each signal, an estimate of the mean squared error of its measurements, from `y` alone.

        It cannot see what the operator hides altogether. It trains this layer and nothing before it.
        """
        sigma = sigma.detach() if isinstance(sigma, Tensor) else sigma
        return self._run(restoring.risk, checks.floating("y", y).detach(), sigma, operator)

    def extra_repr(self) -> str:
        return repr(self.operator)
