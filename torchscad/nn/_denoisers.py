"""The layers that denoise whole signals."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .. import rules
from .._api import call, options
from .._api.keywords import Mode, NanPolicy, Noise, RuleLike, Values, Wavelet
from .._api.layout import Layout
from .._api.planning import layout_of
from .._api.results import Fit
from .._core import checks
from .._core.constants import constant
from .._core.dtypes import real_dtype
from .._core.filters import orthonormal_taps
from .._method import lattice, outcomes
from ._thresholds import _Thresholds


def _per_item(name: str, value: Any, layout: Layout) -> Any:
    """In a module a value of shape (B,) goes with the first axis, though broadcasting would pick the last."""
    if value is not None:
        value = checks.integers(name, value) if name == "lengths" else checks.scalar_or_array(name, value)
    if not isinstance(value, Tensor) or value.ndim != 1 or layout.varies_by_sample(value.shape):
        return value
    items = layout.batch[0] if layout.batch else 1
    if not checks.fits(value.shape, (items,)):
        raise ValueError(
            f"{name} must have one value for each of the {items} items, got shape {tuple(value.shape)}"
        )
    return value[(..., *[None] * (len(layout.batch) - 1))] if layout.batch else value[0]


class WaveletDenoiser(_Thresholds):
    """Wavelet shrinkage with a learned λ and a for each channel and band.

    `.lam` is in units of σ, where `Fit.lam` is in the signal's. It and `.a` have the shape
    (num_channels, bands), from coarse to fine. With more than one channel, channels are on axis 1. `lam`
    and `a` are the starting values: a number, or one for each channel, each band or both. The other
    arguments are those of `denoise`.

    With `learn_wavelet=True` the filters train too. They start at `wavelet` and stay orthonormal, with
    one vanishing moment. A filter of 2k taps has k - 1 free angles, so Haar has none.

    >>> layer = WaveletDenoiser(5)
    >>> layer.sure_loss(torch.randn(8, 1, 1000), 1.0).mean().backward()
    """

    def __init__(
        self,
        level: int,
        *,
        wavelet: Wavelet = "sym4",
        axes: int | Sequence[int] = -1,
        mode: Mode = "symmetric",
        num_channels: int = 1,
        learn_wavelet: bool = False,
        shift_invariant: bool = False,
        rule: RuleLike = "smooth_scad",
        noise: Noise = "white",
        nan_policy: NanPolicy = "propagate",
        lam: Values = 2.0,
        a: Values | None = None,
        device: str | int | torch.device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        level = checks.integer("level", level, 1)
        settings: dict[str, Any] = {
            "level": level,
            "wavelet": wavelet,
            "axes": axes,
            "mode": mode,
            "shift_invariant": shift_invariant,
        }
        settings |= {} if noise == "white" else {"noise": noise}
        settings |= {} if nan_policy == "propagate" else {"nan_policy": nan_policy}
        bands = level * (2 ** len(options.resolve(settings).recipe.axes or [-1]) - 1)
        super().__init__(
            (checks.integer("num_channels", num_channels, 1), bands), lam, a, rule, device, dtype
        )
        self.settings = settings
        self.initial_angles: tuple[float, ...] = ()
        self.turns: Tensor | None
        self.register_parameter("turns", None)
        if checks.flag("learn_wavelet", learn_wavelet):
            self.initial_angles = lattice.angles_of(orthonormal_taps(wavelet))
            # Measured from the named wavelet, so that weight decay pulls back to it. In units of π, so
            # that a learning rate that suits λ steps over the ripples of the loss.
            self.turns = torch.nn.Parameter(torch.empty(len(self.initial_angles), device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if self.turns is not None:
            torch.nn.init.zeros_(self.turns)

    def init_from(self, fit: Fit[Any]) -> Self:
        """Set λ/σ and a from a `Fit` that was made with this layer's options: the median over its batch.

        With several channels, each gets the median of its own signals if the fit has them on axis 1.
        """
        if not isinstance(fit, Fit):
            raise TypeError(f"fit must be a Fit, as torchscad.fit returns, got {type(fit).__name__}")
        lam, a, sigma = (
            checks.array("fit", each).detach().cpu() for each in (fit.lam, fit.a, fit.band_sigma)
        )
        channels, bands = self.raw_lam.shape
        if lam.shape[-1] != bands:
            raise ValueError(
                f"fit must have this layer's {bands} bands, got {lam.shape[-1]}; make it with "
                f"level={self.settings['level']} and axes={self.settings['axes']}"
            )
        both = torch.stack([lam / sigma, a], -1).nan_to_num(math.nan, math.nan)
        by_channel = channels > 1 and lam.ndim > 2 and lam.shape[1] == channels
        both = both.movedim(1, 0).flatten(1, -3) if by_channel else both.reshape(1, -1, bands, 2)
        if not both.isfinite().any(1).all():
            raise ValueError("fit must have a signal with a noise level above 0, to give λ/σ; it has none")
        self._assign(*torch.from_numpy(np.nanmedian(both.numpy(), 1)).unbind(-1))
        return self

    def _transform_state(self) -> list[float]:
        """The number of axes, and the wavelet's low-pass filter."""
        return [
            len(checks.one_or_more(self.settings["axes"])),
            *orthonormal_taps(self.settings["wavelet"])[0],
        ]

    @property
    def filters(self) -> Tensor:
        """The low-pass and high-pass decomposition filters as two rows, in PyWavelets' convention."""
        return self._filters(real_dtype(self.raw_lam.dtype))

    def _filters(self, dtype: torch.dtype) -> Tensor:
        if self.turns is None:
            return constant(orthonormal_taps(self.settings["wavelet"]), dtype, self.raw_lam.device).clone()
        return lattice.filters_from(
            math.pi * self.turns.to(dtype) + constant(self.initial_angles, dtype, self.turns.device)
        )

    def _run(self, outcome: Any, x: Tensor, sigma: Any, lengths: Any) -> tuple[Tensor, Layout]:
        x = checks.floating("x", x)
        axes = checks.axes("axes", self.settings["axes"], x.ndim)
        layout = Layout(tuple(x.shape), tuple(axes))
        if self.num_channels > 1 and 1 in axes:
            raise ValueError(
                f"x must have its channels on axis 1, outside axes={self.settings['axes']}, "
                f"got shape {layout.full}"
            )
        trailing = sum([axis > 1 for axis in layout.batch_axes])
        lam, a = self._parameters_for(x, trailing)
        filters = None if self.turns is None else self._filters(real_dtype(x.dtype))
        chosen = options.resolve(
            {**self.settings, "rule": self.rule}, learned=options.Learned(filters, lam, a)
        )
        sigma = _per_item("sigma", sigma, layout)
        lengths = _per_item("lengths", lengths, layout)
        return call.run(outcome, chosen, x, sigma, lengths)[0], layout

    def forward(self, x: Tensor, sigma: Values | None = None, lengths: Values | None = None) -> Tensor:
        """Denoise `x`. `sigma` is `None` to estimate it, a number, or one value for each item or sample.

        `lengths` gives each item's samples, if `x` is padded at the end.
        """
        rows, layout = self._run(outcomes.denoised, x, sigma, lengths)
        return layout.from_rows(rows)

    def sure_loss(self, x: Tensor, sigma: Values | None = None, lengths: Values | None = None) -> Tensor:
        """An estimate of each signal's mean squared error per sample, from the noisy `x` alone.

        It trains this layer and nothing before it: weights upstream would lower it by shrinking `x`.
        For the same reason σ is detached.
        """
        rules._require_sure(rules._resolve(self.rule))
        sigma = sigma.detach() if isinstance(sigma, Tensor) else sigma
        risk, layout = self._run(outcomes.loss, x, sigma, lengths)
        return layout.unflatten_batch(risk)

    def extra_repr(self) -> str:
        shown = {
            "num_channels": self.num_channels,
            "learn_wavelet": self.turns is not None,
            "rule": self.rule,
        }
        listed = ", ".join(f"{name}={value!r}" for name, value in (self.settings | shown).items())
        return f"{listed}, lam in units of sigma"


class AdaptiveDenoiser(torch.nn.Module):
    """`denoise` as a layer. It has no parameters.

    With `ensemble=True`, `wavelets` or `windows` it is `denoise_ensemble`.
    `settings` are the keywords of that function. A `sigma` among them is the default for `forward`.
    By default each line along the last axis is a signal. **For pictures pass `axes=(-2, -1)`,** or each of
    their rows is denoised on its own.

    >>> AdaptiveDenoiser(axes=(-2, -1))(torch.randn(2, 3, 64, 64)).shape
    torch.Size([2, 3, 64, 64])
    """

    def __init__(
        self,
        *,
        ensemble: bool | None = None,
        sigma: Values | None = None,
        device: str | int | torch.device | None = None,
        dtype: torch.dtype | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        ensemble = options.wants_ensemble(ensemble, settings)
        options.resolve(settings, ensemble=ensemble)
        if checks.is_number(sigma):
            checks.number("sigma", sigma)
        self.ensemble, self.sigma, self.options = ensemble, sigma, settings
        self._format = 2

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of format 1 was made under other defaults, and keeps them."""
        super().__setstate__(state)
        if "_format" not in state:
            self.options = dict(self.options)
            self._format = 2
            if self.sigma is None:
                self.options.setdefault("noise", "white")
            if self.options.get("channel_axis") is not None:
                self.options.setdefault("rotation", "dct")

    def reset_parameters(self) -> None:
        """There are none. Like `device` and `dtype`, this lets a model treat all its layers alike."""

    def forward(self, x: Tensor, sigma: Values | None = None, lengths: Values | None = None) -> Tensor:
        x = checks.floating("x", x)
        sigma = self.sigma if sigma is None else sigma
        chosen = options.resolve({"axes": -1, **self.options}, sigma, self.ensemble)
        layout = layout_of(chosen.recipe, tuple(x.shape))
        sigma = _per_item("sigma", sigma, layout)
        rows, _ = call.run(outcomes.denoised, chosen, x, sigma, _per_item("lengths", lengths, layout))
        return layout.from_rows(rows)

    def extra_repr(self) -> str:
        shown = {"ensemble": self.ensemble or None, "sigma": self.sigma}
        return ", ".join(
            f"{name}={value!r}" for name, value in (shown | self.options).items() if value is not None
        )
