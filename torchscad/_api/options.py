"""The options of every call on signals: their defaults and checks, and the one function that resolves them.

To add an option, give it a field in `Recipe`, and a type for callers in `keywords.py`.
"""

import difflib
import functools
import inspect
import math
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, get_type_hints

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
ENDS = (*MODES, "smooth")
WIDEST_SPIKE = 64
"""The time of the running medians grows with the width."""
_MOST_WAVELETS = 8
"""The blend tries every subset of the members."""
_PLAIN_TYPES = frozenset([str, int, float, bool, type(None)])

Check = Callable[[str, Any], Any]
"""From an option's name and what the caller gave, to the value in a `Recipe`."""


def _one_of(*choices: str) -> Check:
    return lambda name, value: checks.choice(name, value, choices)


def _integers(name: str, value: Any) -> tuple[int, ...]:
    return tuple([checks.integer(name, each) for each in checks.one_or_more(value)])


def _level(name: str, value: Any) -> int:
    return checks.integer(name, value, 0)


def _axes(name: str, value: Any) -> tuple[int, ...]:
    axes = _integers(name, value)
    if not 1 <= len(axes) <= 3:
        raise ValueError(f"{name} must name one, two or three axes, got {value!r}")
    return axes


def _noise(name: str, value: Any) -> NoiseModel:
    return checks.named(name, value, NoiseModel, noise_models._NAMES)


def spike_width(name: str, value: Any) -> int:
    return int(checks.number(name, checks.integer(name, value, 0), 0, WIDEST_SPIKE))


def _frequency(name: str, value: Any) -> float:
    frequency = checks.number(name, value, -math.inf)
    if not 0 < frequency < 0.5:
        raise ValueError(
            f"{name} must lie between 0 and 0.5, got {value!r}; it is in cycles per sample, so divide the "
            "frequency by the sampling rate, as in 50 / 1000"
        )
    return frequency


class Recipe(NamedTuple):
    """The checked options that hold for every signal alike.

    The first fields say which method it is. Each later one is an option of all calls, with its check and
    its default.
    """

    filters: tuple[Filters, ...]
    ensemble: bool
    windows: tuple[int, ...] | None
    """`None` stands for the usual ones, where they fit."""
    rule: Rule
    selector: Selector
    a: float | None
    stationary: bool

    level: Annotated[int | None, _level] = None
    axes: Annotated[tuple[int, ...] | None, _axes] = None
    mode: Annotated[str, _one_of(*ENDS)] = "symmetric"
    noise: Annotated[NoiseModel, _noise] = noise_models._NAMES["auto"]
    channel_axis: Annotated[int | None, checks.integer] = None
    rotation: Annotated[str, _one_of("dct", "learned")] = "learned"
    """It becomes "none" where the default cannot be used: see `_for_channels`."""
    spikes: Annotated[int, spike_width] = 0
    hum: Annotated[float | None, _frequency] = None
    nan_policy: Annotated[str, _one_of("propagate", "omit", "raise")] = "propagate"
    share: Annotated[tuple[int, ...], _integers] = ()
    through_selection: Annotated[bool, checks.flag] = False


_CHECKS: dict[str, Check] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Recipe, include_extras=True).items()
    if hasattr(hint, "__metadata__")
}
_MAY_BE_NONE = ("level", "axes", "noise", "channel_axis", "rotation", "hum", "share")
"""For these, `None` asks for the default."""


class Learned(NamedTuple):
    """What a layer has trained."""

    filters: Tensor | None
    ratio: Tensor
    """λ/σ."""
    a: Tensor


class Options(NamedTuple):
    """A recipe, and the thresholds that may differ from signal to signal."""

    recipe: Recipe
    lam: Any = None
    a: Any = None
    ratio: Tensor | None = None
    """λ/σ, for the layers."""


def describe(noise: NoiseModel) -> str:
    """A model as the caller would have written it."""
    name = type(noise).__name__.lower()
    return f"{name!r}" if noise == noise_models._NAMES.get(name) else f"{noise!r}"


def _common(settings: dict[str, Any], function: str, is_noise_known: bool) -> dict[str, Any]:
    """The fields of a `Recipe` that these settings of `function` change."""
    fields = {"noise": noise_models._NAMES["white"]} if is_noise_known else {}
    for name, value in settings.items():
        if name not in _CHECKS:
            nearest = difflib.get_close_matches(name, defaults(function == "denoise_ensemble"), 1)
            hint = f"did you mean {nearest[0]!r}?" if nearest else f"help({function}) lists those that it has"
            raise TypeError(f"{function} has no option {name!r}; {hint}")
        if value is not None or name not in _MAY_BE_NONE:
            fields[name] = _CHECKS[name](name, value)
    if settings.get("mode") == "smooth" and len(checks.one_or_more(fields.get("axes", -1))) > 1:
        raise ValueError(
            f"mode='smooth' needs 1-D signals, got axes={settings['axes']!r}; use mode='symmetric'"
        )
    return fields


def _for_channels(recipe: Recipe, has_fixed_values: bool, is_named: bool) -> Recipe:
    """Components cannot be learned with values that belong to the channels, or without SURE."""
    if recipe.channel_axis is None or recipe.rotation != "learned":
        return recipe
    if not is_named:  # the DCT would be no safe stand-in, so each channel goes on its own
        return (
            replaced(recipe, rotation="none")
            if has_fixed_values or not rules._has_sure(recipe.rule)
            else recipe
        )
    rules._require_sure(recipe.rule, "rotation='learned' needs that, so use rotation='dct'")
    if has_fixed_values:
        raise ValueError(
            "rotation='learned' finds its own components, so it takes no lam, no tensor for a and no "
            "Oracle; drop that, or use rotation='dct'"
        )
    return recipe


def _single(
    has_sigma: bool,
    learned: Learned | None,
    /,
    *,
    wavelet: Any = "sym4",
    rule: Any = "smooth_scad",
    select: Any = "sure",
    lam: Any = None,
    a: Any = None,
    shift_invariant: Any = False,
    **settings: Any,
) -> Options:
    """The options of `denoise`."""
    has_thresholds = lam is not None or learned is not None
    common = _common(settings, "denoise", has_sigma or has_thresholds)
    rule = rules._resolve(rule)
    selector = checks.named("select", select, Selector, selection._NAMES)
    shape = checks.number("a", a, rule.min_a, above=True) if checks.is_number(a) else None
    if checks.is_number(lam):
        checks.number("lam", lam)
    if not has_thresholds:
        selector._check(rule, checks.scalar_or_array("a", a))
    elif selector is not selection._NAMES["sure"] and selector != selection._NAMES["sure"]:
        raise ValueError(
            f"lam was given, so select={select!r} would have nothing to choose; drop one of the two"
        )
    filters = orthonormal_taps(wavelet) if learned is None or learned.filters is None else learned.filters
    stationary = checks.flag("shift_invariant", shift_invariant)
    recipe = Recipe((filters,), False, (), rule, selector, shape, stationary, **common)

    is_oracle = selector._clean() is not None
    if is_oracle and recipe.noise._signal_dependent:
        raise ValueError(f"select=Oracle(...) needs Gaussian noise, got noise={describe(recipe.noise)}")
    if recipe.share and lam is not None:
        raise ValueError(f"lam was given, so share={recipe.share} has nothing to choose; drop one of the two")
    has_fixed_values = lam is not None or is_oracle or (a is not None and shape is None)
    recipe = _for_channels(recipe, has_fixed_values, "rotation" in common)
    return Options(recipe, lam, a) if learned is None else Options(recipe, None, learned.a, learned.ratio)


def _ensemble(
    has_sigma: bool, _: None, /, *, wavelets: Any = None, windows: Any = None, **settings: Any
) -> Options:
    """The options of `denoise_ensemble`."""
    common = _common(settings, "denoise_ensemble", has_sigma)
    if windows is not None:
        windows = checks.windows(windows)
    elif wavelets is not None:
        windows = ()
    wavelets = WAVELETS if wavelets is None else wavelets
    if len(checks.sequence("wavelets", wavelets)) > _MOST_WAVELETS:
        raise ValueError(f"wavelets must have at most {_MOST_WAVELETS} entries, got {len(wavelets)}")
    filters = tuple([orthonormal_taps(each) for each in wavelets])
    rule = rules._NAMES["smooth_scad"]
    return Options(Recipe(filters, True, windows, rule, members.SELECTOR, members.SHAPE, True, **common))


def defaults(ensemble: bool) -> dict[str, Any]:
    """Every keyword of the ensemble or of `denoise`, with the value that leaves it at its default."""
    own = inspect.signature(_ensemble if ensemble else _single).parameters.values()
    found = {each.name: each.default for each in own if each.kind is each.KEYWORD_ONLY}
    found |= {name: None if name in _MAY_BE_NONE else Recipe._field_defaults[name] for name in _CHECKS}
    return found | {"lengths": None}


@functools.lru_cache(maxsize=64, typed=True)
def _cached(build: Callable[..., Options], has_sigma: bool, /, **settings: Any) -> Options:
    return build(has_sigma, None, **settings)


def _is_plain(value: Any) -> bool:
    """Whether a cache can hold it: it is no array, and nothing of another meaning equals it."""
    return type(value) in _PLAIN_TYPES or (type(value) is tuple and {int}.issuperset(map(type, value)))


def wants_ensemble(ensemble: Any, settings: dict[str, Any]) -> bool:
    """Where a call does not say, `wavelets` or `windows` among its settings imply the ensemble."""
    if ensemble is None:
        return "wavelets" in settings or "windows" in settings
    return checks.flag("ensemble", ensemble)


def resolve(
    settings: dict[str, Any], sigma: Any = None, ensemble: Any = None, learned: Learned | None = None
) -> Options:
    """The keywords of any call, checked as far as they can be without the input."""
    build: Callable[..., Options] = _ensemble if wants_ensemble(ensemble, settings) else _single
    if modes.compiling() or learned is not None or not all(map(_is_plain, settings.values())):
        return build(sigma is not None, learned, **settings)
    return _cached(build, sigma is not None, **settings)
