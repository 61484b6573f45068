"""One call: plan it, choose its back end, and send the rows through the method a tile at a time."""

import math
import warnings
from typing import Any

from torch import Tensor

from .. import rules
from .._backends import choice, modes, precision
from .._method import formulas, stages
from .._method.types import Estimate, Given, Plan
from . import checks, footprint, given, tiles
from .layout import Layout
from .options import Options, Recipe
from .planning import plan_for


def run(
    options: Options, x: Tensor, sigma: Any, lengths: Any = None, purpose: str = "denoise"
) -> tuple[Estimate, Layout, Plan]:
    """Denoise a floating tensor. The estimate comes as rows, which the layout turns back."""
    layout, plan = plan_for(options.recipe, tuple(x.shape), purpose)
    given.check_input(options, x, sigma)
    known = given.gather(options, x, sigma, lengths, layout, plan)
    if options.recipe.nan_policy == "raise":
        given.refuse_missing(x, layout, known.lengths)
    _warn_about_axes(options.recipe, layout, plan)
    if plan.transform.level == 0 or x.numel() == 0:
        return _untouched(plan, layout.to_rows(x), known), layout, plan

    backend, _, is_concrete = backend_of(plan, x, known)
    has_maps = known.lengths is not None or (known.sigma is not None and known.sigma.ndim > 1)
    step = max(1, backend.tile(plan, x) // (footprint.FOR_MAPS if has_maps else 1))
    untracked = (
        is_concrete and rules._is_builtin(plan.rule) and not isinstance(plan.transform.filters, Tensor)
    )
    with precision.without_autocast(x), modes.without_bookkeeping(untracked):
        if (not is_concrete and modes.tracing()) or layout.rows <= step:
            return stages.denoise_rows(plan, layout.to_rows(x), known, backend), layout, plan
        return tiles.denoise(plan, x, layout, known, backend, step, untracked), layout, plan


def backend_of(plan: Plan, x: Tensor, known: Given) -> choice.Choice:
    needs = choice.Needs(
        plan.rule, isinstance(plan.transform.filters, Tensor), plan.through_selection, plan.most
    )
    return choice.choose(needs, x, *known)


def _warn_about_axes(recipe: Recipe, layout: Layout, plan: Plan) -> None:
    if plan.transform.level == 0 and recipe.level is None:
        n = min(layout.shape)
        warnings.warn(
            f"axis {layout.axes[layout.shape.index(n)]} has length {n}, too short for one level of the "
            "wavelet, so nothing is denoised; if it holds colours or channels, leave it out of axes",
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


def _untouched(plan: Plan, rows: Tensor, known: Given) -> Estimate:
    """The result where there is no signal, or no band: σ is then known only if it was given."""

    def unknown(*tail: int) -> Tensor:
        return rows.new_full((len(rows), *tail), math.nan, dtype=checks.real_dtype(rows.dtype))

    level = unknown() if known.sigma is None else known.sigma
    sigma = level if level.ndim == 1 else level.flatten(1).square().mean(1).sqrt()
    bands, members = len(plan.transform.shares), len(plan.transforms) + len(plan.windows)
    return Estimate(
        denoised=rows.clone(),
        lam=unknown(bands),
        a=unknown(bands),
        weights=unknown(members).fill_(1 / members),
        risk=sigma.square() * formulas.parts(rows),
        sigma=sigma,
        band_sigma=unknown(bands),
        level_sigma=unknown(plan.transform.level),
        sigma_map=level[(..., *[None] * (rows.ndim - level.ndim))].clone(),
    )
