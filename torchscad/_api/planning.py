"""Checked options meet a shape, and become a plan."""

import math
from typing import NamedTuple

from torch import Tensor

from .._core import checks, modes
from .._core.constants import cached_tensors
from .._core.formulas import is_builtin
from .._core.framing import Framing
from .._core.transform import Transform, default_level, max_level
from .._core.types import Sharing
from .._method.hum import FEWEST_PERIODS
from .._method.members import Wavelet
from .._method.types import Member, Plan
from .._method.windows import Window
from . import footprint
from .footprint import Footprint
from .layout import Layout
from .options import Recipe

_WINDOWS = (64, 512)


def layout_of(recipe: Recipe, shape: tuple[int, ...]) -> Layout:
    axes = tuple(checks.axes("axes", (-1,) if recipe.axes is None else recipe.axes, len(shape)))
    if recipe.channel_axis is None:
        return Layout(shape, axes)
    channel_axis = checks.axis("channel_axis", recipe.channel_axis, len(shape))
    if channel_axis in axes:
        raise ValueError(
            f"channel_axis must be a batch axis, got {recipe.channel_axis}, which is also in "
            f"axes={axes}; for a (height, width, colour) image use axes=(0, 1) and channel_axis=2"
        )
    return Layout(shape, axes, channel_axis)


def _extension(recipe: Recipe) -> str:
    """Smooth ends are mirrored, once a stage has taken off their trend."""
    return "symmetric" if recipe.mode == "smooth" else recipe.mode


def _transforms(recipe: Recipe, shape: tuple[int, ...]) -> tuple[Transform, ...]:
    lengths = [len(filters[0]) for filters in recipe.filters]
    most = max_level(min(shape), max(lengths), recipe.stationary)
    if recipe.level is not None and recipe.level > most:
        raise ValueError(
            f"level must be at most {most} for signals of shape {shape} and a wavelet with "
            f"{max(lengths)} taps, got {recipe.level}"
        )
    transforms = []
    for filters, length in zip(recipe.filters, lengths, strict=True):
        usual = default_level(shape, length, recipe.stationary) if most else 0
        level = usual if recipe.level is None else recipe.level
        transforms.append(Transform(filters, shape, level, _extension(recipe), recipe.stationary))
    return tuple(transforms)


def _windows(recipe: Recipe, shape: tuple[int, ...]) -> tuple[int, ...]:
    if recipe.windows is None:
        return tuple([length for length in _WINDOWS if len(shape) == 1 and length <= shape[0]])
    if recipe.windows and len(shape) > 1:
        raise ValueError(f"windows={recipe.windows} needs 1-D signals, got signals of shape {shape}; drop it")
    if recipe.windows and max(recipe.windows) > shape[0]:
        raise ValueError(
            f"windows must be no longer than the signal's {shape[0]} samples, got {recipe.windows}"
        )
    return recipe.windows


def _check_hum(frequency: float, shape: tuple[int, ...]) -> None:
    if len(shape) > 1:
        raise ValueError(f"hum needs 1-D signals, got signals of shape {shape}; drop it, or name one axis")
    if shape[0] * frequency < FEWEST_PERIODS:
        raise ValueError(
            f"hum={frequency:.4g} needs {FEWEST_PERIODS} periods, or {math.ceil(FEWEST_PERIODS / frequency)} "
            f"samples, got {shape[0]}; pass a longer signal, or drop it"
        )


def _sharing(recipe: Recipe, layout: Layout) -> Sharing:
    if not recipe.share:
        return Sharing()
    axes = checks.axes("share", recipe.share, len(layout.full))
    order = layout.row_axes
    if any(axis in layout.axes for axis in axes):
        raise ValueError(
            f"share must name batch axes, here of {tuple(layout.batch_axes)}, got {recipe.share}, and the "
            f"signals lie along {layout.axes}"
        )
    return Sharing(tuple([layout.full[axis] for axis in order]), tuple([order.index(axis) for axis in axes]))


def _rotates_sample(recipe: Recipe, layout: Layout) -> bool:
    sample = recipe.noise._sample()
    if sample is None or layout.channel_axis is None:
        return False
    shape = checks.array("sample", sample).shape
    axis = layout.channel_axis - (len(layout.full) - len(shape))
    return len(shape) > len(layout.axes) and axis >= 0 and shape[axis] > 1


class Planned(NamedTuple):
    layout: Layout
    plan: Plan
    footprint: Footprint


def _build(recipe: Recipe, full: tuple[int, ...]) -> Planned:
    layout = layout_of(recipe, full)
    if any(modes.must_stay_dynamic(n) for n in layout.shape):
        raise ValueError(
            f"torch.export needs fixed sizes along axes={layout.axes}, since the levels and their lengths "
            "follow from them. Batch axes may be dynamic; for signals of any length, pad them to one size "
            "and pass lengths"
        )
    shape = tuple([int(n) for n in layout.shape])
    recipe.noise._check(shape)
    if recipe.hum is not None:
        _check_hum(recipe.hum, shape)
    transforms = _transforms(recipe, shape)
    windows = _windows(recipe, shape)
    lengths = [each.length for each in transforms]
    lead = lengths.index(max(lengths))
    members: list[Member] = [Wavelet(each, number == lead) for number, each in enumerate(transforms)]
    members += [Window(Framing.covering(length, shape[0], _extension(recipe))) for length in windows]
    memory = footprint.of(transforms, len(windows), recipe.spikes, recipe.hum is not None)
    plan = Plan(
        transform=transforms[lead],
        members=tuple(members) if recipe.ensemble else (),
        longest_window=max([0, *windows]),
        rule=recipe.rule,
        selector=recipe.selector,
        noise=recipe.noise,
        a=recipe.a,
        omit=recipe.nan_policy == "omit",
        channels=layout.channels if recipe.rotation == "dct" else 1,
        related=layout.channels if recipe.rotation == "learned" else 1,
        spikes=recipe.spikes,
        hum=recipe.hum,
        smooth_ends=recipe.mode == "smooth",
        rotates_sample=_rotates_sample(recipe, layout),
        sharing=_sharing(recipe, layout),
        through_selection=recipe.through_selection,
        footprint=memory.full,
    )
    return Planned(layout, plan, memory)


_cached_build = cached_tensors(_build)


def plan_for(recipe: Recipe, full: tuple[int, ...]) -> Planned:
    """A cache must not keep the user's arrays alive, so a recipe that may hold some is planned each time."""
    holds_arrays = (
        isinstance(recipe.filters[0], Tensor)
        or not is_builtin(recipe.rule)
        or recipe.selector._clean() is not None
        or recipe.noise._sample() is not None
    )
    return (_build if holds_arrays else _cached_build)(recipe, full)
