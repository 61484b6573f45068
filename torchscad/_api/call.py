"""One call: plan it, choose its back end, and send the rows through the method a tile at a time."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from .._backends import choice
from .._core import modes, precision
from .._core.backend import Backend
from .._core.formulas import is_builtin
from .._method import outcomes
from .._method.types import Given, Plan
from ..noise import White
from . import given, tiles, untouched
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
    layout, plan, footprint = planned
    given.check_input(options, x, sigma)
    known = given.gather(options, x, sigma, lengths, layout, plan)
    if options.recipe.nan_policy == "raise":
        given.refuse_missing(x, layout, known.lengths)
    _warn_about_axes(options.recipe, layout, plan)
    if plan.transform.level == 0 or x.numel() == 0:
        return untouched.instead_of(outcome, plan, layout.to_rows(x), known), planned

    backend, _, is_concrete = backend_of(planned, x, known)
    is_simple = outcome is outcomes.denoised and _needs_no_maps(plan, known)
    step = max(1, backend.tile(plan.transform, footprint.simple if is_simple else footprint.full, x))
    untracked = is_concrete and is_builtin(plan.rule) and not isinstance(plan.transform.filters, Tensor)
    with precision.without_autocast(x), modes.without_bookkeeping(untracked):
        if (not is_concrete and modes.tracing()) or layout.rows <= step or not choice.takes_memory(x):
            return outcome(plan, layout.to_rows(x), known, backend), planned
        return tiles.run(outcome, plan, x, layout, known, backend, step, untracked), planned


def _needs_no_maps(plan: Plan, known: Given) -> bool:
    is_even = type(plan.noise) is White and (known.sigma is None or known.sigma.ndim == 1)
    has_stages = plan.omit or plan.spikes > 0 or plan.smooth_ends or plan.related > 1
    return is_even and known.lengths is None and not has_stages


def backend_of(planned: Planned, x: Tensor, known: Given) -> choice.Choice:
    plan = planned.plan
    is_learned = isinstance(plan.transform.filters, Tensor)
    needs = choice.Needs(plan.rule, is_learned, plan.through_selection, planned.footprint.largest)
    return choice.choose(needs, x, *known)


def _warn_about_axes(recipe: Recipe, layout: Layout, plan: Plan) -> None:
    if plan.transform.level == 0 and recipe.level is None:
        n = min(layout.shape)
        warnings.warn(
            f"axis {layout.axes[layout.shape.index(n)]} has length {n}, too short for one level of the "
            "wavelet, so nothing is denoised; if it holds colours, channels or the frames of a stack, "
            "leave it out of axes and pass it as channel_axis",
            stacklevel=4,
        )
    elif recipe.axes is None and plan.transform.size <= 64 and not recipe.share and not modes.tracing():
        n, longest = layout.shape[0], max(layout.full)
        if longest >= max(256, n * n):
            warnings.warn(
                f"x has shape {layout.full}, and is denoised along its last axis, of only {n} samples; if "
                f"time runs along the long one, pass axes={layout.full.index(longest)}, or else axes=-1",
                stacklevel=4,
            )
