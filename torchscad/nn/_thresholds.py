"""What the layers with a learned λ and a share, and the simplest of them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from .. import rules
from .._api.coefficients import threshold
from .._api.keywords import RuleLike, Values
from .._core import checks
from .._core.devices import has_values
from .._core.dtypes import widen
from .._core.filters import name_of

_MARGIN = 1e-4
"""Keeps a clear of its limit, which rounding would otherwise reach."""
_LEAST_LETTER = 32
"""In a layer's extra state, the bytes of its rule's name are above this, and all other numbers below."""


def _unsoftplus(values: Tensor) -> Tensor:
    values = values.clamp_min(1e-6)
    return values + torch.log(-torch.expm1(-values))


def _starting(name: str, value: Any, shape: tuple[int, ...], low: float) -> Any:
    """A number, or nested lists that broadcast to (channels,) or (channels, bands)."""
    if not isinstance(value, (Tensor, np.ndarray, list, tuple)):
        return checks.number(name, value, low, above=True)
    values = checks.array(name, value).detach()
    if values.ndim == 1 and len(shape) == 2 and len(values) == shape[0] > 1:
        if shape[0] == shape[1]:
            raise ValueError(
                f"{name} has {len(values)} values, for as many channels as bands; give it the shape "
                f"({shape[0]}, 1) for channels, or (1, {shape[1]}) for bands"
            )
        values = values[:, None]
    if not checks.fits(values.shape, shape):
        each = "channel or band" if len(shape) == 2 else "channel"
        raise ValueError(
            f"{name} must be a number, or have a value for each {each} of {shape}, "
            f"got shape {tuple(values.shape)}"
        )
    for number in values.flatten().tolist():
        checks.number(name, number, low, above=True)
    return values.tolist()


class _Thresholds(torch.nn.Module):
    """A learned λ and a, stored through softplus so that no optimiser step can take them out of range."""

    dim = 1
    """The axis of the channels."""

    def __init__(
        self, shape: tuple[int, ...], lam: Any, a: Any, rule: RuleLike, device: Any, dtype: Any
    ) -> None:
        super().__init__()
        self.rule = rule
        self.num_channels = shape[0]
        definition = rules._resolve(rule)
        self.initial_lam = _starting("lam", lam, shape, 0.0)
        a = definition.usual_a if a is None else a
        self.initial_a = _starting("a", a, shape, definition.min_a + _MARGIN)
        self.raw_lam = torch.nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.raw_a = torch.nn.Parameter(torch.empty(shape, device=device, dtype=dtype))

    @property
    def lam(self) -> Tensor:
        return softplus(widen(self.raw_lam))

    @property
    def a(self) -> Tensor:
        return softplus(widen(self.raw_a)) + (rules._resolve(self.rule).min_a + _MARGIN)

    def reset_parameters(self) -> None:
        starts = self.initial_lam, self.initial_a
        self._assign(*(torch.tensor(values, dtype=torch.float64, device="cpu") for values in starts))

    @torch.no_grad()
    def _assign(self, lam: Tensor, a: Tensor) -> None:
        excess = a.double() - rules._resolve(self.rule).min_a - _MARGIN
        for parameter, values in ((self.raw_lam, lam.double()), (self.raw_a, excess)):
            parameter.copy_(_unsoftplus(values).to(parameter.dtype))

    def _parameters_for(self, x: Tensor, trailing: int) -> tuple[Tensor, Tensor]:
        lam, a = self.lam, self.a
        if type(rules._resolve(self.rule)) is not rules.SmoothSCAD:
            lam = lam + 0 * a  # a rule may ignore a, and DistributedDataParallel wants every gradient
        return self._along_channels(lam, x, trailing), self._along_channels(a, x, trailing)

    def _along_channels(self, values: Tensor, x: Tensor, trailing: int) -> Tensor:
        """(channels, ...) values with `trailing` ones after the channels."""
        if self.num_channels == 1:
            return values.squeeze(0)
        if not -x.ndim <= self.dim < x.ndim or x.shape[self.dim] != self.num_channels:
            raise ValueError(
                f"x must have num_channels={self.num_channels} on axis {self.dim}, got shape {tuple(x.shape)}"
            )
        return values.reshape(self.num_channels, *[1] * trailing, *values.shape[1:])

    def _transform_state(self) -> list[float]:
        return []

    def get_extra_state(self) -> Tensor:
        """That without which the parameters mean nothing: the rule's name as bytes, and any transform."""
        name = type(rules._resolve(self.rule)).__name__.encode()
        return torch.tensor([*name, *self._transform_state()], dtype=torch.float32, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """It is only compared, before anything is loaded."""

    def _mismatch(self, stored: Tensor, current: Tensor) -> str:
        """What a checkpoint is for and what the layer has, if they differ. Format 2 names no rule."""
        names = [each[each > _LEAST_LETTER].round().byte().tolist() for each in (stored, current)]
        if names[0] and names[0] != names[1]:
            theirs, ours = (bytes(name).decode(errors="replace") for name in names)
            return f"the rule {theirs}, but the layer has {ours}; build the layer with the same rule"
        stored = stored[len(names[0]) :]
        current = current[len(names[1]) :]
        # Loose enough for a checkpoint that was cast to a half type.
        if stored.shape == current.shape and torch.allclose(stored, current, atol=5e-3, rtol=0):
            return ""
        theirs, ours = (
            f"{name_of(each[1:].tolist())} in {each[0]:.0f}-D" if len(each) else "none"
            for each in (stored, current)
        )
        return (
            f"the wavelet {theirs}, but the layer has {ours}; build the layer with the same wavelet and axes"
        )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        current = self.get_extra_state()
        stored = state.setdefault(prefix + "_extra_state", current)  # older formats may have none
        if mismatch := self._mismatch(
            stored.to("cpu", current.dtype) if has_values(stored) else current, current
        ):
            rest[-1].append(
                f"the checkpoint of {prefix.rstrip('.') or type(self).__name__} is for {mismatch}"
            )
        else:
            super()._load_from_state_dict(state, prefix, *rest)


class SmoothSCAD(_Thresholds):
    """`smooth_scad` as an activation, with a learned λ and a for each channel, as in PReLU.

    The channels lie along the axis `dim`. Pass -1 for input that has them last, as `Linear` gives it.

    `lam` and `a` are the starting values, for all channels or for each; `a=None` is the rule's usual one,
    3 for smooth SCAD. The attributes of the same names are the current values, of shape (num_channels,).

    >>> SmoothSCAD(4)(torch.randn(8, 4, 100)).shape
    torch.Size([8, 4, 100])
    """

    def __init__(
        self,
        num_channels: int = 1,
        lam: Values = 1.0,
        a: Values | None = None,
        *,
        dim: int = 1,
        rule: RuleLike = "smooth_scad",
        device: str | int | torch.device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__((checks.integer("num_channels", num_channels, 1),), lam, a, rule, device, dtype)
        self.dim = checks.integer("dim", dim)
        self.reset_parameters()

    def forward(self, x: Tensor) -> Tensor:
        x = checks.floating("x", x)
        trailing = x.ndim - 1 - self.dim if self.dim >= 0 else -1 - self.dim
        return threshold(x, *self._parameters_for(x, trailing), rule=self.rule)

    def extra_repr(self) -> str:
        return f"num_channels={self.num_channels}, rule={self.rule!r}" + f", dim={self.dim}" * (self.dim != 1)
