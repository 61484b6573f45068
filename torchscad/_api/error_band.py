"""A pointwise band around the result, by denoising it again under fresh noise."""

from statistics import NormalDist
from typing import Any, overload

import torch
from torch import Tensor
from torch.nn import functional

from .. import noise
from .._core import checks, devices
from .._core.dtypes import widen
from .._core.formulas import column, divisor
from .._method import gaps, outcomes, probing, rotation
from .._method.types import Given, Report
from . import call, tiles
from .keywords import Array, ArrayLike, Values
from .layout import Layout
from .options import Options, resolve
from .planning import Planned
from .signals import like

_GROUP = 1 << 22
"""Samples that are drawn and denoised together."""
_REACH = 2
"""A sharp feature may lie this many samples from where the result has it."""
_WIDER = 1.15
"""The result is smoother than the truth, so its draws have less error."""
_POOLS = (functional.max_pool1d, functional.max_pool2d, functional.max_pool3d)


def _coloured(white: Tensor, fit: Report, planned: Planned) -> Tensor:
    """Rows of unit white noise, given the fit's spectrum."""
    plan = planned.plan
    if isinstance(plan.noise, (noise.White, noise.Shot, noise.Varying)):
        return white
    backend = tiles.backend_of(planned, white, Given()).backend
    profile = (fit.band_sigma / divisor(fit.sigma)[:, None]).repeat(len(white) // len(fit.sigma), 1)
    rotated = probing.coloured(white, profile, plan.transform, backend)
    return rotation.Rotation(plan.channels).inverse.of(rotated) if plan.channels > 1 else rotated


def _drawn(fit: Report, planned: Planned, count: int, generator: torch.Generator | None) -> Tensor:
    """(count, rows, *shape): the result under fresh noise of the fitted model."""
    result = widen(fit.denoised)
    source = result.device if generator is None else generator.device
    shape = (count, *result.shape)
    if isinstance(planned.plan.noise, noise.Poisson):
        rate = devices.with_all_operations(result.nan_to_num(0, 0, 0).clamp_min(0).to(source))
        if generator is not None and devices.on_host(rate) and source != rate.device:
            seed = torch.randint(1 << 62, (), generator=generator, device=source)
            generator = torch.Generator().manual_seed(int(seed))
        return devices.beside(torch.poisson(rate.expand(shape), generator), result) + 0 * result
    white = devices.beside(torch.randn(shape, generator=generator, dtype=result.dtype, device=source), result)
    return result + fit.sigma_map * _coloured(white.flatten(0, 1), fit, planned).view(shape)


def _behind_draws(options: Options, layout: Layout) -> Options:
    """The same options for an input that has one more axis in front."""
    rank = len(layout.full)
    recipe = options.recipe
    shifted = recipe._replace(
        axes=tuple(axis + 1 for axis in layout.axes),
        channel_axis=None if layout.channel_axis is None else layout.channel_axis + 1,
        share=tuple(axis % rank + 1 for axis in recipe.share),
    )
    return options._replace(recipe=shifted)


@overload
def error_band(x: Tensor, sigma: Values | None = None, **options: Any) -> tuple[Tensor, Tensor]: ...
@overload
def error_band(x: ArrayLike, sigma: Values | None = None, **options: Any) -> tuple[Array, Array]: ...
@torch.no_grad()
def error_band(
    x: Tensor | ArrayLike,
    sigma: Values | None = None,
    *,
    confidence: float = 0.95,
    draws: int = 200,
    ensemble: bool | None = None,
    generator: torch.Generator | None = None,
    lengths: Values | None = None,
    **options: Any,
) -> tuple[Any, Any]:
    """A band around the denoised `x` that holds the clean signal at this share of the samples, on average.

    Noise of the fitted model is added to the result `draws` times, and each draw is denoised. The band is
    as wide as their errors, and wider beside sharp features, where shrinkage is biased. No adaptive method
    can promise more than that average: it covers less at jumps, and it misses features that were too weak
    to survive.

    Args:
        x, sigma, lengths, options: As in `denoise`. With `ensemble=True`, `wavelets` or `windows`, as in
            `denoise_ensemble`.
        generator: The source of the noise. By default torch's own, whose state moves on.

    Returns:
        The lower and the upper edge, each like the result of `denoise`, and without gradients.

    >>> low, high = error_band(torch.randn(4, 256), draws=20)
    >>> bool((low < high).all())
    True
    """
    if not 0 < checks.number("confidence", confidence) < 1:
        raise ValueError(f"confidence must be above 0 and below 1, such as 0.95, got {confidence!r}")
    draws = checks.integer("draws", draws, 2)
    signals = checks.array("x", x)
    chosen = resolve(options, sigma, ensemble)
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator or None, got {generator!r:.60}")
    if signals.is_complex():
        raise TypeError(f"x must be real, got {signals.dtype}; a band has no meaning for complex values")
    fit, planned = call.run(outcomes.report, chosen, signals, sigma, lengths)
    layout, plan, _ = planned
    result = widen(fit.denoised)
    unit = divisor(column(fit.sigma, fit.denoised))
    variance = (fit.sigma_map / unit).square().expand(result.shape)

    if plan.transform.level and layout.rows:
        known = checks.scalar_or_array("sigma", sigma)
        known = known[None] if isinstance(known, Tensor) and known.ndim == signals.ndim else known
        counts = (
            None if lengths is None else layout.over_batch("lengths", checks.integers("lengths", lengths))
        )
        variance = torch.zeros_like(result)
        step = max(1, _GROUP // result.numel())
        for done in range(0, draws, step):
            fresh = _drawn(fit, planned, min(step, draws - done), generator)
            stacked = torch.stack([*map(layout.from_rows, fresh)])
            again = call.run(outcomes.denoised, _behind_draws(chosen, layout), stacked, known, counts)[0]
            variance += ((again.view(fresh.shape) - result) / unit).square().sum(0) / draws
        variance = variance.nan_to_num(0, 0, 0)
        if counts is not None:
            padding = gaps.padding(result, layout.flatten_batch(devices.beside(counts, result)))
            variance = variance.masked_fill(padding, 0)
        variance = _POOLS[len(layout.axes) - 1](variance[:, None], 2 * _REACH + 1, 1, _REACH)[:, 0]
        variance = variance if counts is None else variance.masked_fill(padding, 0)

    half = NormalDist().inv_cdf((1 + confidence) / 2) * _WIDER * unit * variance.sqrt()
    low, high = (like(x, layout.from_rows(edge.to(signals.dtype))) for edge in (result - half, result + half))
    return low, high
