"""The arguments of the functions on signals, checked once."""

from dataclasses import dataclass, replace
from typing import Any

from . import _blend, _checks, rules, selection
from . import noise as noise_models
from ._layout import Layout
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


def describe(noise: NoiseModel) -> str:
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
        selector._check(rule, _checks.scalar_or_array("a", a))
    elif selector is not selection._NAMES["sure"]:
        raise ValueError(
            f"lam was given, so select={select!r} would have nothing to choose; drop one of the two"
        )
    if noise._signal_dependent and selector._clean() is not None:
        raise ValueError(f"select=Oracle(...) needs Gaussian noise, got noise={describe(noise)}")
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
