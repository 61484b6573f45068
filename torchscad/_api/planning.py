"""Checked options meet a shape, and become a plan."""

from torch import Tensor

from .. import rules
from .._backends import modes
from .._backends.constants import cached
from .._method.transform import Transform, default_level, max_level
from .._method.types import Plan, Sharing
from . import checks, footprint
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
        transforms.append(Transform(filters, shape, level, recipe.mode, recipe.stationary))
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


def _sharing(recipe: Recipe, layout: Layout) -> Sharing:
    if not recipe.share:
        return Sharing()
    axes, order = checks.axes("share", recipe.share, len(layout.full)), layout.row_axes
    if any(axis in layout.axes for axis in axes):
        raise ValueError(
            f"share must name batch axes, here of {tuple(layout.batch_axes)}, got {recipe.share}, and the "
            f"signals lie along {layout.axes}"
        )
    return Sharing(tuple([layout.full[axis] for axis in order]), tuple([order.index(axis) for axis in axes]))


def _build(recipe: Recipe, full: tuple[int, ...], purpose: str) -> tuple[Layout, Plan]:
    layout = layout_of(recipe, full)
    if any(modes.must_stay_dynamic(n) for n in layout.shape):
        raise ValueError(
            f"torch.export needs fixed sizes along axes={layout.axes}, since the levels and their lengths "
            "follow from them. Batch axes may be dynamic; for signals of any length, pad them to one size "
            "and pass lengths"
        )
    shape = tuple([int(n) for n in layout.shape])
    recipe.noise._check(shape)
    transforms, windows = _transforms(recipe, shape), _windows(recipe, shape)
    lengths = [each.length for each in transforms]
    return layout, Plan(
        transforms=transforms,
        lead=lengths.index(max(lengths)),
        windows=windows,
        ensemble=recipe.ensemble,
        rule=recipe.rule,
        selector=recipe.selector,
        noise=recipe.noise,
        a=recipe.a,
        omit=recipe.nan_policy == "omit",
        channels=layout.channels,
        sharing=_sharing(recipe, layout),
        through_selection=recipe.through_selection,
        most=max([sum(each.grid.sizes) + 2 * each.size for each in transforms]),
        footprint=footprint.of(transforms, windows, recipe, purpose),
        purpose=purpose,
    )


_cached_build = cached(_build)


def plan_for(recipe: Recipe, full: tuple[int, ...], purpose: str = "denoise") -> tuple[Layout, Plan]:
    """A cache must not keep the user's arrays alive, so a recipe that may hold some is planned each time."""
    holds_arrays = (
        isinstance(recipe.filters[0], Tensor)
        or not rules._is_builtin(recipe.rule)
        or recipe.selector._clean() is not None
        or recipe.noise._sample() is not None
    )
    return (_build if holds_arrays else _cached_build)(recipe, full, purpose)
