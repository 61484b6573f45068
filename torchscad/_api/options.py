"""The arguments of the functions on signals, checked once."""

import functools
from typing import Any, NamedTuple

from torch import Tensor

from .. import noise as noise_models
from .. import rules, selection
from .._core import checks, modes
from .._core.filters import Filters, orthonormal_taps
from .._core.transform import MODES
from .._core.types import replaced
from .._method import members
from ..noise import NoiseModel
from ..rules import Rule
from ..selection import Selector

WAVELETS = ("haar", "db2", "sym8")
_MOST_WAVELETS = 8
_PLAIN = frozenset([str, int, float, bool, type(None)])
_SHARED = (
    "level", "axes", "mode", "noise", "channel_axis", "rotation", "spikes", "nan_policy", "share",
    "through_selection",
)  # fmt: skip
ENDS = (*MODES, "smooth")
WIDEST_SPIKE = 64
"""The time of the running medians grows with the width."""


class Recipe(NamedTuple):
    """The options that hold for every signal alike."""

    filters: tuple[Filters, ...]
    ensemble: bool
    windows: tuple[int, ...] | None
    """`None` stands for the usual ones, where they fit."""
    rule: Rule
    selector: Selector
    a: float | None
    stationary: bool
    level: int | None
    axes: tuple[int, ...] | None
    mode: str
    noise: NoiseModel
    channel_axis: int | None
    rotation: str
    spikes: int
    nan_policy: str
    share: tuple[int, ...]
    through_selection: bool


class Options(NamedTuple):
    recipe: Recipe
    lam: Any = None
    a: Any = None
    ratio: Tensor | None = None
    """λ/σ, for the layers."""


def describe(noise: NoiseModel) -> str:
    name = type(noise).__name__.lower()
    return f"{name!r}" if noise == noise_models._NAMES.get(name) else f"{noise!r}"


def _integers(name: str, value: Any) -> tuple[int, ...]:
    return tuple([checks.integer(name, each) for each in checks.one_or_more(value)])


def _shared(
    level: Any = None,
    axes: Any = None,
    mode: Any = "symmetric",
    noise: Any = None,
    channel_axis: Any = None,
    rotation: Any = None,
    spikes: Any = 0,
    nan_policy: Any = "propagate",
    share: Any = None,
    through_selection: Any = False,
) -> tuple[Any, ...]:
    """The last fields of a `Recipe`."""
    listed = None if axes is None else _integers("axes", axes)
    if listed is not None and not 1 <= len(listed) <= 3:
        raise ValueError(f"axes must name one, two or three axes, got {axes!r}")
    if rotation is not None:
        checks.choice("rotation", rotation, ("dct", "learned"))
    if mode == "smooth" and listed is not None and len(listed) > 1:
        raise ValueError(f"mode='smooth' needs 1-D signals, got axes={axes!r}; use mode='symmetric'")
    return (
        None if level is None else checks.integer("level", level, 0),
        listed,
        checks.choice("mode", mode, ENDS),
        checks.named("noise", "auto" if noise is None else noise, NoiseModel, noise_models._NAMES),
        None if channel_axis is None else checks.integer("channel_axis", channel_axis),
        rotation or "learned",
        int(checks.number("spikes", checks.integer("spikes", spikes, 0), 0, WIDEST_SPIKE)),
        checks.choice("nan_policy", nan_policy, ("propagate", "omit", "raise")),
        () if share is None else _integers("share", share),
        checks.flag("through_selection", through_selection),
    )


def _usual_noise(shared: dict[str, Any], is_known: bool) -> dict[str, Any]:
    """Where σ or the thresholds are known, there is no kind of noise to find."""
    return shared | {"noise": "white"} if is_known and shared.get("noise") is None else shared


def _single(
    has_sigma: bool,
    /,
    *,
    wavelet: Any = "sym4",
    rule: Any = "smooth_scad",
    select: Any = "sure",
    lam: Any = None,
    a: Any = None,
    shift_invariant: Any = False,
    learned: tuple[Tensor | None, Tensor, Tensor] | None = None,
    **shared: Any,
) -> Options:
    """The options of `denoise`, as far as they can be checked without the input.

    `learned` holds a layer's filters, λ/σ and a.
    """
    for name in shared:
        if name not in _SHARED:
            raise TypeError(f"there is no option {name!r}: see denoise for those that there are")
    rule = rules._resolve(rule)
    selector = checks.named("select", select, Selector, selection._NAMES)
    shape = checks.number("a", a, rule.min_a, above=True) if checks.is_number(a) else None
    if checks.is_number(lam):
        checks.number("lam", lam)
    if lam is None and learned is None:
        selector._check(rule, checks.scalar_or_array("a", a))
    elif selector is not selection._NAMES["sure"] and selector != selection._NAMES["sure"]:
        raise ValueError(
            f"lam was given, so select={select!r} would have nothing to choose; drop one of the two"
        )
    shared = _usual_noise(shared, has_sigma or lam is not None or learned is not None)
    filters = orthonormal_taps(wavelet) if learned is None or learned[0] is None else learned[0]
    stationary = checks.flag("shift_invariant", shift_invariant)
    recipe = Recipe((filters,), False, (), rule, selector, shape, stationary, *_shared(**shared))
    if recipe.noise._signal_dependent and selector._clean() is not None:
        raise ValueError(f"select=Oracle(...) needs Gaussian noise, got noise={describe(recipe.noise)}")
    is_fixed = lam is not None or (a is not None and shape is None) or selector._clean() is not None
    if shared.get("rotation") is None and (is_fixed or not rules._has_sure(rule)):
        recipe = replaced(recipe, rotation="none")  # components cannot be learned, and the DCT may harm
    if recipe.rotation == "learned" and recipe.channel_axis is not None:
        rules._require_sure(rule, "rotation='learned' needs that, so use rotation='dct'")
        if is_fixed:
            raise ValueError(
                "rotation='learned' finds its own components, so it takes no lam, no tensor for a and no "
                "Oracle; drop that, or use rotation='dct'"
            )
    if recipe.share and lam is not None:
        raise ValueError(f"lam was given, so share={recipe.share} has nothing to choose; drop one of the two")
    return Options(recipe, lam, a) if learned is None else Options(recipe, None, learned[2], learned[1])


_remembered_single = functools.lru_cache(maxsize=64, typed=True)(_single)


def single(has_sigma: bool = False, /, **settings: Any) -> Options:
    """`_single`, which is remembered where all options are plain values, or tuples of integers."""
    if modes.compiling():
        return _single(has_sigma, **settings)
    others = [value for value in settings.values() if type(value) not in _PLAIN]
    is_plain = all(type(value) is tuple and {int}.issuperset(map(type, value)) for value in others)
    return (_remembered_single if is_plain else _single)(has_sigma, **settings)


def ensemble(
    has_sigma: bool = False, /, *, wavelets: Any = None, windows: Any = None, **shared: Any
) -> Options:
    """The options of `denoise_ensemble`."""
    for name in shared:
        if name not in _SHARED:
            raise TypeError(
                f"the ensemble has no option {name!r}: see denoise_ensemble for those that it has"
            )
    shared = _usual_noise(shared, has_sigma)
    if windows is not None:
        windows = checks.windows(windows)
    elif wavelets is not None:
        windows = ()
    wavelets = WAVELETS if wavelets is None else wavelets
    if len(checks.sequence("wavelets", wavelets)) > _MOST_WAVELETS:
        raise ValueError(f"wavelets must have at most {_MOST_WAVELETS} entries, got {len(wavelets)}")
    filters, rule = tuple([orthonormal_taps(each) for each in wavelets]), rules._NAMES["smooth_scad"]
    return Options(
        Recipe(filters, True, windows, rule, members.SELECTOR, members.SHAPE, True, *_shared(**shared))
    )


def either(use_ensemble: Any, sigma: Any, options: dict[str, Any]) -> Options:
    return (ensemble if checks.flag("ensemble", use_ensemble) else single)(sigma is not None, **options)
