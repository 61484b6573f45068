"""`denoise_causal` as a layer, which can also take a stream in chunks."""

from typing import Any

import torch
from torch import Tensor

from .._api import causal
from .._api.keywords import Values
from .._api.layout import Layout
from .._core import checks
from .._method.causal.stream import Settings
from ._denoisers import _per_item


class CausalDenoiser(torch.nn.Module):
    """`denoise_causal` as a layer. It has no parameters, and keeps no state of its own.

    >>> layer, state = CausalDenoiser(), None
    >>> for chunk in torch.randn(8, 300).split(100, -1):
    ...     denoised, state = layer.step(chunk, state)
    """

    axis: int | None = None
    spikes: int = 0

    def __init__(
        self,
        level: int = 6,
        *,
        axis: int | None = None,
        spikes: int = 0,
        device: str | int | torch.device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.level, self.spikes = causal.checked(level, spikes)
        self.axis = None if axis is None else checks.integer("axis", axis)

    def reset_parameters(self) -> None:
        """There are none. Like `device` and `dtype`, this lets a model treat all its layers alike."""

    def _checked(self, name: str, x: Tensor, sigma: Any) -> tuple[int, Any]:
        """The axis of time, and σ in a shape that broadcasts to the batch."""
        if checks.floating(name, x).ndim == 0:
            raise ValueError(f"{name} must have an axis for time, got a scalar; pass {name}[..., None]")
        axis = checks.axis("axis", -1 if self.axis is None else self.axis, x.ndim)
        return axis, None if sigma is None else _per_item("sigma", sigma, Layout(tuple(x.shape), (axis,)))

    def forward(self, x: Tensor, sigma: Values | None = None) -> Tensor:
        """`sigma` is `None` to estimate it, a number, or one value for each item."""
        sigma = self._checked("x", x, sigma)[1]
        return causal.whole(x, sigma, Settings(self.level, self.spikes), self.axis)

    def step(
        self, chunk: Tensor, state: causal.State | None = None, sigma: Values | None = None
    ) -> tuple[Tensor, causal.State]:
        """Denoise a stream's next samples, as `forward` would if it had them all. Also gives the next state.

        The state starts as `None`, and is then a tuple of tensors of a fixed size. As in an RNN, gradients
        flow through it, so detach it where they should stop.
        """
        axis, sigma = self._checked("chunk", chunk, sigma)
        denoised, state = causal.step(
            chunk.movedim(axis, -1), state, sigma, Settings(self.level, self.spikes)
        )
        return denoised.movedim(-1, axis), state

    def extra_repr(self) -> str:
        shown = {"level": self.level, "axis": self.axis, "spikes": self.spikes or None}
        return ", ".join(f"{name}={value}" for name, value in shown.items() if value is not None)
