"""The arguments that differ from signal to signal, as rows."""

from typing import Any

import torch
from torch import Tensor

from .. import noise as noise_models
from .._core import checks, devices, modes
from .._core.dtypes import real_dtype
from .._method import gaps
from .._method.types import Given, Plan
from .layout import Layout
from .options import Options, describe

_NOTHING = Given()
_LOOKED_AT = 1 << 27
"""Samples that are searched for NaN at a time."""


def check_input(options: Options, x: Tensor, sigma: Any) -> None:
    noise = options.recipe.noise
    if sigma is not None and (type(noise) is not noise_models.White or noise.factor != 1):
        raise ValueError(
            f"sigma was given, but noise={describe(noise)} sets the level itself; drop sigma, or use "
            "noise='white' with no factor"
        )
    if noise._signal_dependent and x.is_complex():
        raise TypeError(f"noise={describe(noise)} needs real x, got complex values; use a Gaussian model")


def refuse_missing(x: Tensor, layout: Layout, lengths: Tensor | None) -> None:
    if not devices.has_values(x):
        return
    for cut, rows in layout.tiles(x, max(1, _LOOKED_AT // max(1, layout.size))):
        missing = ~rows.isfinite()
        if lengths is not None:
            missing = missing & ~gaps.padding(rows, lengths[cut])
        if missing.any():
            raise ValueError(
                "x holds NaN or infinity, and nan_policy='raise'; 'omit' treats those as missing"
            )


def _lengths(lengths: Any, x: Tensor, layout: Layout) -> Tensor:
    if len(layout.axes) > 1:
        raise ValueError(
            f"lengths needs 1-D signals, got signals of shape {layout.shape}; fill the padding with NaN and "
            "use nan_policy='omit'"
        )
    values = checks.integers("lengths", lengths)
    most = layout.shape[0]
    if modes.free_to_read(values) and values.numel() and not 0 <= values.min() <= values.max() <= most:
        raise ValueError(f"lengths must be from 0 to {most}, got {int(values.min())} to {int(values.max())}")
    return layout.per_signal("lengths", devices.beside(values, x).clamp(0, most))


def gather(options: Options, x: Tensor, sigma: Any, lengths: Any, layout: Layout, plan: Plan) -> Given:
    """Check each, and bring it to the rows and the device of `x`."""
    if sigma is lengths is options.lam is options.a is plan.selector._clean() is plan.noise._sample() is None:
        return _NOTHING

    def per_band(name: str, value: Any, low: float = 0.0, above: bool = False) -> Tensor | None:
        if value is None:
            return None
        if options.ratio is None:
            value = checks.parameter(name, value, x, low, above=above)
        else:  # a layer's values are always in range
            value = devices.beside(value, x, real_dtype(x.dtype))
        return layout.per_band(name, value, len(plan.transform.shares))

    def beside(name: str, value: Any) -> Tensor | None:
        if value is None:
            return None
        signals = checks.array(name, value)
        if signals.is_complex() != x.is_complex():
            raise TypeError(f"{name} must be complex exactly if x is, got {signals.dtype} for {x.dtype}")
        dtype = torch.promote_types(x.dtype, torch.float32)
        return layout.flatten_batch(layout.beside(name, devices.beside(signals, x, dtype)))

    clean = beside("clean", plan.selector._clean())
    sample = beside("sample", plan.noise._sample())
    if clean is not None and tuple(clean.shape[1:]) != layout.shape:
        raise ValueError(f"clean must have signals of shape {layout.shape}, got {tuple(clean.shape[1:])}")
    if sigma is not None:
        sigma = checks.parameter("sigma", sigma, x)
        by_sample = layout.varies_by_sample(sigma.shape)
        sigma = layout.to_rows(sigma.expand(layout.full)) if by_sample else layout.per_signal("sigma", sigma)
    a = plan.rule.usual_a if options.a is None and options.lam is not None else options.a
    return Given(
        sigma=sigma,
        lam=per_band("lam", options.lam),
        ratio=per_band("lam", options.ratio),
        a=per_band("a", a, plan.rule.min_a, above=True),
        clean=clean,
        sample=sample,
        lengths=None if lengths is None else _lengths(lengths, x, layout),
    )
