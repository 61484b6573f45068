"""The arguments of the functions on signals, checked once and turned into a pipeline."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from . import _blend, _channels, _checks, rules, selection
from . import noise as noise_models
from ._layout import Layout
from ._pipeline import Pipeline
from ._shrink import Given, Report, Shrinker
from ._transform import MODES, Filters, Transform, default_level, max_level, orthonormal_taps
from .noise import NoiseModel
from .rules import Rule
from .selection import Selector

_MOST_WAVELETS = 8


@dataclass(frozen=True)
class Options:
    filters: tuple[Filters, ...]
    ensemble: bool
    level: int | None
    axes: tuple[int, ...]
    mode: str
    rule: Rule
    selector: Selector
    lam: Any
    a: Any
    stationary: bool
    noise: NoiseModel
    channel_axis: int | None
    nan_policy: str

    def layout(self, shape: tuple[int, ...]) -> Layout:
        axes = tuple(_checks.axes("axes", self.axes, len(shape)))
        if self.channel_axis is None:
            return Layout(shape, axes)
        channel_axis = _checks.axis("channel_axis", self.channel_axis, len(shape))
        if channel_axis in axes:
            raise ValueError(
                f"channel_axis must be a batch axis, got {self.channel_axis}, which is also in "
                f"axes={self.axes}; for a (height, width, colour) image use axes=(0, 1) and channel_axis=2"
            )
        return Layout(shape, axes, channel_axis)

    def transforms(self, layout: Layout) -> list[Transform]:
        shape = tuple(int(n) for n in layout.shape)
        lengths = [len(filters[0]) for filters in self.filters]
        most = max_level(min(shape), max(lengths), self.stationary)
        if self.level is not None and self.level > most:
            raise ValueError(
                f"level must be at most {most} for signals of shape {shape} and a wavelet with "
                f"{max(lengths)} taps, got {self.level}"
            )
        levels = [default_level(shape, length, self.stationary) if most else 0 for length in lengths]
        return [
            Transform(filters, shape, level if self.level is None else self.level, self.mode, self.stationary)
            for filters, level in zip(self.filters, levels, strict=True)
        ]

    def run(
        self, x: Tensor, sigma: Any, *, report: bool, ratio: Tensor | None = None, loss: bool = False
    ) -> tuple[Tensor, Report]:
        """Denoise a floating tensor. `ratio` is λ/σ, for the layers."""
        layout = self.layout(tuple(x.shape))
        transforms = self.transforms(layout)
        self._check_input(x, sigma)
        given = self._given(x, sigma, ratio, layout, transforms[0])
        if transforms[0].level == 0 and self.level is None:
            n = min(layout.shape)
            warnings.warn(
                f"axis {layout.axes[layout.shape.index(n)]} has length {n}, too short for one level of the "
                "wavelet, so nothing is denoised; if it holds colours or channels, leave it out of axes",
                stacklevel=3,
            )
        if transforms[0].level == 0 or layout.rows == 0:
            return x.clone(), self._blank_report(x, given, layout, transforms[0]) if report else {}
        a = float(self.a) if _checks.is_number(self.a) else None
        members = [Shrinker(each, self.rule, self.selector, self.noise, a, loss) for each in transforms]
        method = _blend.Ensemble(members) if self.ensemble else members[0]
        return Pipeline(layout, method, self.noise, self.nan_policy == "omit")(x, given, report)

    def _check_input(self, x: Tensor, sigma: Any) -> None:
        noise = self.noise
        if sigma is not None and (type(noise) is not noise_models.White or noise.factor != 1):
            raise ValueError(
                f"sigma was given, but noise={_describe(noise)} sets the level itself; drop sigma, or use "
                "noise='white' with no factor"
            )
        if noise._signal_dependent and x.is_complex():
            raise TypeError(
                f"noise={_describe(noise)} needs real x, got complex values; use a Gaussian model"
            )
        if self.nan_policy == "raise" and not x.is_meta and not x.isfinite().all():
            raise ValueError(
                "x holds NaN or infinity, and nan_policy='raise'; 'omit' treats those as missing"
            )

    def _given(
        self, x: Tensor, sigma: Any, ratio: Tensor | None, layout: Layout, transform: Transform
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

        clean, sample = beside("clean", self.selector._clean()), beside("sample", self.noise._sample())
        if clean is not None and tuple(clean.shape[1:]) != layout.shape:
            raise ValueError(f"clean must have signals of shape {layout.shape}, got {tuple(clean.shape[1:])}")
        # A sample that all channels share stands for like noise in each, which rotation leaves as it is.
        if sample is not None and layout.channels > 1 and self._sample_has_channels(layout):
            sample = _channels.rotate(sample, layout.channels)
        a = self.rule.usual_a if self.a is None and self.lam is not None else self.a
        return Given(
            sigma=None if sigma is None else layout.per_signal("sigma", _checks.parameter("sigma", sigma, x)),
            lam=per_band("lam", self.lam),
            ratio=per_band("lam", ratio),
            a=per_band("a", a, self.rule.min_a, above=True),
            clean=clean,
            sample=sample,
        )

    def _sample_has_channels(self, layout: Layout) -> bool:
        shape = _checks.array("sample", self.noise._sample()).shape
        assert layout.channel_axis is not None
        index = layout.channel_axis - (len(layout.full) - len(shape))
        return len(shape) > len(layout.axes) and index >= 0 and shape[index] > 1

    def _blank_report(self, x: Tensor, given: Given, layout: Layout, transform: Transform) -> Report:
        """The figures where there is no signal, or no band: σ is then known only if it was given."""

        def unknown(*tail: int) -> Tensor:
            return torch.full(
                (*layout.batch, *tail), math.nan, dtype=_checks.real_dtype(x.dtype), device=x.device
            )

        sigma = unknown() if given.sigma is None else layout.unflatten_batch(given.sigma)
        figures = {"sigma": sigma, "risk": sigma.square() * (2 if x.is_complex() else 1)}
        figures["level_sigma"] = unknown(transform.level)
        if self.ensemble:
            return figures | {"weights": unknown(len(self.filters)).fill_(1 / len(self.filters))}
        return figures | {name: unknown(len(transform.shares)) for name in ("band_sigma", "lam", "a")}


def _describe(noise: NoiseModel) -> str:
    name = type(noise).__name__
    return f"{name.lower()!r}" if noise is noise_models._NAMES.get(name.lower()) else f"{noise!r}"


def single(
    *,
    wavelet: Any = "sym4",
    level: Any = None,
    axes: Any = -1,
    mode: Any = "symmetric",
    rule: Any = "smooth_scad",
    select: Any = "sure",
    lam: Any = None,
    a: Any = None,
    shift_invariant: Any = False,
    noise: Any = "white",
    channel_axis: Any = None,
    nan_policy: Any = "propagate",
) -> Options:
    """The options of `denoise`, checked as far as they can be without the input."""
    rule = rules._resolve(rule)
    selector = _checks.named("select", select, Selector, selection._NAMES)
    noise = _checks.named("noise", noise, NoiseModel, noise_models._NAMES)
    listed = tuple(_checks.integer("axes", each) for each in _checks.one_or_more(axes))
    if not 1 <= len(listed) <= 3:
        raise ValueError(f"axes must name one, two or three axes, got {axes!r}")
    if _checks.is_number(a):
        _checks.number("a", a, rule.min_a, above=True)
    if _checks.is_number(lam):
        _checks.number("lam", lam)
    if lam is None:
        selector._check(rule, a if a is None or _checks.is_number(a) else _checks.array("a", a))
    elif selector is not selection._NAMES["sure"]:
        raise ValueError(
            f"lam was given, so select={select!r} would have nothing to choose; drop one of the two"
        )
    if noise._signal_dependent and selector._clean() is not None:
        raise ValueError(f"select=Oracle(...) needs Gaussian noise, got noise={_describe(noise)}")
    return Options(
        filters=(orthonormal_taps(wavelet),),
        ensemble=False,
        level=None if level is None else _checks.integer("level", level, 0),
        axes=listed,
        mode=_checks.choice("mode", mode, MODES),
        rule=rule,
        selector=selector,
        lam=lam,
        a=a,
        stationary=_checks.flag("shift_invariant", shift_invariant),
        noise=noise,
        channel_axis=None if channel_axis is None else _checks.integer("channel_axis", channel_axis),
        nan_policy=_checks.choice("nan_policy", nan_policy, ("propagate", "omit", "raise")),
    )


def ensemble(*, wavelets: Any = ("haar", "db2", "sym8"), **shared: Any) -> Options:
    """The options of `denoise_ensemble`."""
    for name in shared:
        if name not in ("level", "axes", "mode", "noise", "channel_axis", "nan_policy"):
            raise TypeError(
                f"the ensemble has no option {name!r}: see denoise_ensemble for those that it has"
            )
    if len(_checks.sequence("wavelets", wavelets)) > _MOST_WAVELETS:
        raise ValueError(f"wavelets must have at most {_MOST_WAVELETS} entries, got {len(wavelets)}")
    options = single(select=_blend.SELECTOR, a=2.0, shift_invariant=True, **shared)
    return replace(options, filters=tuple(orthonormal_taps(each) for each in wavelets), ensemble=True)


def either(use_ensemble: Any, options: dict[str, Any]) -> Options:
    return ensemble(**options) if _checks.flag("ensemble", use_ensemble) else single(**options)
