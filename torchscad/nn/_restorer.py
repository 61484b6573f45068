"""`restore` as a layer."""

import math
from typing import Any

import torch
from torch import Tensor

from .._api import measurements, restoring
from .._api.keywords import Values
from .._api.layout import Layout
from .._core import checks
from .._core.dtypes import widen
from .._method.inverse import rounds, solving
from ..operators import Operator
from ._denoisers import _per_item
from ._thresholds import _Thresholds


class Restorer(_Thresholds):
    """The rounds of `restore`, with a learned λ and a for each level, and a learned strength.

    `.lam` is each level's threshold over the round's. It and `.a` have the shape (1, levels), from coarse to
    fine. They start as in `restore`, so that an untrained layer gives `restore(y, operator, strength=...)`.
    `noise` is as there. On counts, the same parameters scale the thresholds of their rounds.

    The operator is not part of the layer's state. Each call may bring another, with as many axes.

    >>> from torchscad.operators import Blur
    >>> layer = Restorer(Blur([0.25, 0.5, 0.25]))
    >>> layer.sure_loss(torch.randn(8, 1, 100), 1.0).mean().backward()
    """

    noise: restoring.RestoreNoise = "white"
    """That of a layer that was pickled before there were rounds for counts."""

    def __init__(
        self,
        operator: Operator,
        *,
        strength: float | None = None,
        noise: restoring.RestoreNoise = None,
        device: str | int | torch.device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        usual = rounds.usual(measurements.checked(operator)._dims)
        super().__init__((1, len(usual.lams)), [usual.lams], usual.a, "smooth_scad", device, dtype)
        restoring.checked_noise(noise)
        self.operator, self.noise = operator, noise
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

    def _measured(self, y: Tensor, operator: Operator | None) -> measurements.Measured:
        operator = self.operator if operator is None else measurements.checked(operator)
        if operator._dims != self.operator._dims:
            raise ValueError(
                f"operator must be for signals with {self.operator._dims} axes, as the layer's is, "
                f"got {operator!r}"
            )
        return measurements.of(operator, widen(y))

    def _asked(self, sigma: Any, batch: tuple[int, ...]) -> restoring.Asked:
        sigma = _per_item("sigma", sigma, Layout((*batch, 1), (len(batch),)))
        return restoring.Asked(sigma, self.strength, self.noise, (self.lam[0], self.a[0]))

    def forward(self, y: Tensor, sigma: Values | None = None, operator: Operator | None = None) -> Tensor:
        """Restore `y`. `sigma` is `None` to estimate it, a number, or one value for each item."""
        measured = self._measured(checks.floating("y", y), operator)
        found = restoring.run(solving.restored, measured, self._asked(sigma, measured.batch))
        return restoring.in_dtype_of(measured.as_signals(found.x), y)

    def sure_loss(self, y: Tensor, sigma: Values | None = None, operator: Operator | None = None) -> Tensor:
        """For each signal, an estimate of the mean squared error of its measurements, from `y` alone.

        It cannot see what the operator hides altogether. It trains this layer and nothing before it.
        """
        sigma = sigma.detach() if isinstance(sigma, Tensor) else sigma
        measured = self._measured(checks.floating("y", y).detach(), operator)
        return restoring.run(solving.risk, measured, self._asked(sigma, measured.batch)).reshape(
            measured.batch
        )

    def extra_repr(self) -> str:
        return repr(self.operator)
