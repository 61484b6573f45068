"""One call: plan it, check what it was given, and send the rows through the method."""

import itertools
import sys
import traceback
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from .._core import modes
from .._core.backend import Backend
from .._method.types import Given, Plan
from . import given, opaque, tiles, untouched
from .layout import Layout
from .options import Options, Recipe
from .planning import Planned, plan_for

T = TypeVar("T")


def run(
    outcome: Callable[[Plan, Tensor, Given, Backend], T],
    options: Options,
    x: Tensor,
    sigma: Any,
    lengths: Any,
) -> tuple[T, Planned]:
    """One of the `outcomes` of a floating tensor. It comes as rows, which the layout turns back."""
    planned = plan_for(options.recipe, tuple(x.shape))
    layout, plan, _ = planned
    given.check_input(options, x, sigma)
    known = given.gather(options, x, sigma, lengths, layout, plan)
    if options.recipe.nan_policy == "raise":
        given.refuse_missing(x, layout, known.lengths)
    _warn_about_axes(options.recipe, layout, plan)
    if plan.transform.level == 0 or x.numel() == 0:
        return untouched.instead_of(outcome, plan, layout.to_rows(x), known), planned

    if modes.plainly_compiling() and opaque.can_run(outcome, options.recipe):
        return opaque.run(outcome, options.recipe, plan, x, known), planned  # type: ignore[return-value]
    return tiles.through_method(outcome, planned, x, known), planned


def _depth_of_caller() -> int:
    """The `stacklevel` at which a warning points to the user's line, whichever call it came through."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return 1 + len(list(itertools.takewhile(lambda name: name.startswith("torchscad."), modules)))


def _warn_about_axes(recipe: Recipe, layout: Layout, plan: Plan) -> None:
    if plan.transform.level == 0 and recipe.level is None:
        n = min(layout.shape)
        warnings.warn(
            f"axis {layout.axes[layout.shape.index(n)]} has length {n}, too short for one level of the "
            "wavelet, so nothing is denoised; if it holds colours, channels or the frames of a stack, "
            "leave it out of axes and pass it as channel_axis",
            stacklevel=_depth_of_caller(),
        )
    elif recipe.axes is None and not recipe.share:
        warn_if_time_is_elsewhere(layout.full, "axes")


def warn_if_time_is_elsewhere(shape: tuple[int, ...], keyword: str) -> None:
    """For a call that takes the last axis, since the caller has named none."""
    if modes.tracing() or not shape or shape[-1] > 64 or max(shape) < max(256, shape[-1] ** 2):
        return
    warnings.warn(
        f"x has shape {shape}, and is denoised along its last axis, of only {shape[-1]} samples; if time "
        f"runs along the long one, pass {keyword}={shape.index(max(shape))}, or else {keyword}=-1",
        stacklevel=_depth_of_caller(),
    )
