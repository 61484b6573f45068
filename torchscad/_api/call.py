"""One call: plan it, choose its back end, and send the rows through the method a tile at a time."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from .. import rules
from .._backends import choice, devices, modes, pieces, precision
from .._method import formulas, stages
from .._method.types import Estimate, Given, Plan
from . import checks, given
from .layout import Layout
from .options import Options, Recipe
from .planning import plan_for


def run(
    options: Options, x: Tensor, sigma: Any, lengths: Any = None, purpose: str = "denoise"
) -> tuple[Estimate, Layout, Plan]:
    """Denoise a floating tensor. The estimate comes as rows, which the layout turns back."""
    layout, plan = plan_for(options.recipe, tuple(x.shape), purpose)
    given.check_input(options, x, sigma)
    known, rows = given.gather(options, x, sigma, lengths, layout, plan), layout.to_rows(x)
    if options.recipe.nan_policy == "raise":
        given.refuse_missing(rows, known.lengths)
    _warn_about_axes(options.recipe, layout, plan)
    if plan.transform.level == 0 or rows.shape[0] == 0:
        return _untouched(plan, rows, known), layout, plan

    backend = backend_of(plan, x, known).backend
    step = max(1, backend.tile(plan.transform, x) // plan.channels) * plan.channels
    is_fixed = rules._is_builtin(plan.rule) and not isinstance(plan.transform.filters, Tensor)
    untracked = is_fixed and modes.concrete(rows, *known)
    with precision.without_autocast(x), modes.without_bookkeeping(untracked):
        if plan.sharing.axes or modes.tracing() or rows.shape[0] <= step:
            return stages.denoise_rows(plan, rows, known, backend), layout, plan
        out, tiles = _room_for(rows) if untracked else None, []
        for index, tile in enumerate(rows.split(step)):
            cut = slice(index * step, (index + 1) * step)
            own = Given(*(None if each is None else each[cut] for each in known))
            tiles.append(stages.denoise_rows(plan, tile, own, backend))
            if out is not None and (denoised := tiles[-1].denoised) is not None:
                out[cut] = denoised  # no graph needs the tiles, so they need not all be held
                tiles[-1], denoised = tiles[-1]._replace(denoised=None), None
        joined = Estimate(*map(_joined, zip(*tiles, strict=True)))
        return joined if out is None else joined._replace(denoised=out), layout, plan


def backend_of(plan: Plan, x: Tensor, known: Given) -> choice.Choice:
    needs = choice.Needs(
        plan.rule, isinstance(plan.transform.filters, Tensor), plan.through_selection, plan.most
    )
    return choice.choose(needs, x, *known)


def _room_for(rows: Tensor) -> Tensor:
    return pieces.large_empty(rows.shape, rows.dtype) if devices.on_host(rows) else torch.empty_like(rows)


def _joined(parts: tuple[Any, ...]) -> Any:
    if parts[0] is None:
        return None
    shape = max((piece.shape[1:] for piece in parts), key=math.prod)  # a map may be constant in one tile
    return torch.cat([piece.expand(len(piece), *shape) for piece in parts])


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
        sigma_map=level[(..., *[None] * (rows.ndim - level.ndim))],
    )
