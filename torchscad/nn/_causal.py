"""`denoise_causal` as a layer, which can also take a stream in chunks."""

from typing import Any

import torch
from torch import Tensor

from .._api import causal
from .._api.keywords import Values
from .._api.layout import Layout
from .._core import checks
from ._denoisers import _per_item


class CausalDenoiser(torch.nn.Module):
    """`denoise_causal` along the last axis. It has no parameters, and keeps no state of its own.

    >>> layer, state = CausalDenoiser(), None
    >>> for chunk in torch.randn(8, 300).split(100, -1):
    ...     denoised, state = layer.step(chunk, state)
    """

    def __init__(
        self,
        level: int = 6,
        *,
        device: str | int | torch.device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.level = causal.checked_level(level)

    def reset_parameters(self) -> None:
        """There are none. Like `device` and `dtype`, this lets a model treat all its layers alike."""

    def _run(
        self, name: str, x: Tensor, state: Any, sigma: Any, is_last: bool
    ) -> tuple[Tensor, causal.State]:
        x = checks.floating(name, x)
        if x.ndim == 0:
            raise ValueError(f"{name} must have time on its last axis, got a scalar; pass {name}[..., None]")
        sigma = _per_item("sigma", sigma, Layout(tuple(x.shape), (x.ndim - 1,)))
        return causal.step(x, state, sigma, self.level, is_last)

    def forward(self, x: Tensor, sigma: Values | None = None) -> Tensor:
        """`sigma` is `None` to estimate it, a number, or one value for each item."""
        return self._run("x", x, None, sigma, is_last=True)[0]

    def step(
        self, chunk: Tensor, state: causal.State | None = None, sigma: Values | None = None
    ) -> tuple[Tensor, causal.State]:
        """Denoise a stream's next samples, as `forward` would if it had them all. Also gives the next state.

        The state starts as `None`, and is then two tensors of a fixed size. As in an RNN, gradients flow
        through it, so detach it where they should stop.
        """
        return self._run("chunk", chunk, state, sigma, is_last=False)

    def extra_repr(self) -> str:
        return f"level={self.level}"
