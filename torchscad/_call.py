"""One call: checked options meet their input, and become a pipeline."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from . import _blend, _channels, _checks, _formulas
from . import noise as noise_models
from ._layout import Layout
from ._options import Options, describe
from ._pipeline import Pipeline
from ._shrink import Given, Report, Shrinker
from ._transform import Transform


def run(
    options: Options, x: Tensor, sigma: Any, *, report: bool, ratio: Tensor | None = None, loss: bool = False
) -> tuple[Tensor, Report]:
    """Denoise a floating tensor. `ratio` is λ/σ, for the layers."""
    layout = options.layout(tuple(x.shape))
    transforms = options.transforms(layout)
    _check_input(options, x, sigma)
    given = _given(options, x, sigma, ratio, layout, transforms[0])
    if transforms[0].level == 0 and options.level is None:
        n = min(layout.shape)
        warnings.warn(
            f"axis {layout.axes[layout.shape.index(n)]} has length {n}, too short for one level of the "
            "wavelet, so nothing is denoised; if it holds colours or channels, leave it out of axes",
            stacklevel=3,
        )
    if transforms[0].level == 0 or layout.rows == 0:
        return x.clone(), _blank_report(options, x, given, layout, transforms[0]) if report else {}
    a = float(options.a) if _checks.is_number(options.a) else None
    members = [Shrinker(each, options.rule, options.selector, options.noise, a, loss) for each in transforms]
    method = _blend.Ensemble(members) if options.ensemble else members[0]
    return Pipeline(layout, method, options.noise, options.nan_policy == "omit")(x, given, report)


def _check_input(options: Options, x: Tensor, sigma: Any) -> None:
    noise = options.noise
    if sigma is not None and (type(noise) is not noise_models.White or noise.factor != 1):
        raise ValueError(
            f"sigma was given, but noise={describe(noise)} sets the level itself; drop sigma, or use "
            "noise='white' with no factor"
        )
    if noise._signal_dependent and x.is_complex():
        raise TypeError(f"noise={describe(noise)} needs real x, got complex values; use a Gaussian model")
    if options.nan_policy == "raise" and not x.is_meta and not x.isfinite().all():
        raise ValueError("x holds NaN or infinity, and nan_policy='raise'; 'omit' treats those as missing")


def _given(
    options: Options, x: Tensor, sigma: Any, ratio: Tensor | None, layout: Layout, transform: Transform
) -> Given:
    bands = len(transform.shares)

    def per_band(name: str, value: Any, low: float = 0.0, above: bool = False) -> Tensor | None:
        if value is None:
            return None
        return layout.per_band(name, _checks.parameter(name, value, x, low, above=above), bands)

    def beside(name: str, value: Any) -> Tensor | None:
        if value is None:
            return None
        signals = _checks.array(name, value)
        if signals.is_complex() != x.is_complex():
            raise TypeError(f"{name} must be complex exactly if x is, got {signals.dtype} for {x.dtype}")
        dtype = torch.promote_types(x.dtype, torch.float32)
        return layout.flatten_batch(layout.beside(name, signals.to(x.device, dtype)))

    clean, sample = beside("clean", options.selector._clean()), beside("sample", options.noise._sample())
    if clean is not None and tuple(clean.shape[1:]) != layout.shape:
        raise ValueError(f"clean must have signals of shape {layout.shape}, got {tuple(clean.shape[1:])}")
    # A sample that all channels share stands for like noise in each, which rotation leaves as it is.
    if sample is not None and layout.channels > 1 and _sample_has_channels(options, layout):
        sample = _channels.rotate(sample, layout.channels)
    a = options.rule.usual_a if options.a is None and options.lam is not None else options.a
    return Given(
        sigma=None if sigma is None else layout.per_signal("sigma", _checks.parameter("sigma", sigma, x)),
        lam=per_band("lam", options.lam),
        ratio=per_band("lam", ratio),
        a=per_band("a", a, options.rule.min_a, above=True),
        clean=clean,
        sample=sample,
    )


def _sample_has_channels(options: Options, layout: Layout) -> bool:
    shape = _checks.array("sample", options.noise._sample()).shape
    assert layout.channel_axis is not None
    index = layout.channel_axis - (len(layout.full) - len(shape))
    return len(shape) > len(layout.axes) and index >= 0 and shape[index] > 1


def _blank_report(options: Options, x: Tensor, given: Given, layout: Layout, transform: Transform) -> Report:
    """The figures where there is no signal, or no band: σ is then known only if it was given."""

    def unknown(*tail: int) -> Tensor:
        return torch.full(
            (*layout.batch, *tail), math.nan, dtype=_checks.real_dtype(x.dtype), device=x.device
        )

    sigma = unknown() if given.sigma is None else layout.unflatten_batch(given.sigma)
    figures = {"sigma": sigma, "risk": sigma.square() * _formulas.parts(x)}
    figures["level_sigma"] = unknown(transform.level)
    if options.ensemble:
        return figures | {"weights": unknown(len(options.filters)).fill_(1 / len(options.filters))}
    return figures | {name: unknown(len(transform.shares)) for name in ("band_sigma", "lam", "a")}
