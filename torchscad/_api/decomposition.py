"""Denoising the coefficients that ptwt's `wavedec`, `wavedec2` and `wavedec3` return."""

import itertools
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._backends.choice import Needs, choose
from .._core import checks, precision, sampling
from .._core.backend import Backend
from .._core.dtypes import widen
from .._core.formulas import narrowed
from .._core.transform import Transform
from .._core.types import Bands, CoefficientMaps, Sharing, Shrinkage
from ..selection._base import Problem
from . import options
from .keywords import RuleLike, Select, Values
from .layout import Layout

S = TypeVar("S", bound=Sequence[Any])
_KEYS = ["aad", "ada", "add", "daa", "dad", "dda", "ddd"]
_TAKES = (
    "coefficients must be what ptwt's wavedec, wavedec2 or wavedec3 returns, with the signal's axes last: a "
    "list or tuple of the approximation and then, from coarse to fine, for each level a tensor, three "
    "tensors, or a dict of the seven from 'aad' to 'ddd'. The signal must be no shorter than the filter"
)


def _bands_of(level: Any) -> list[Any]:
    if isinstance(level, dict):
        return [level[key] for key in _KEYS] if set(level) == set(_KEYS) else [level]
    return list(level) if isinstance(level, (tuple, list)) and len(level) == 3 else [level]


def _like(level: Any, bands: list[Tensor]) -> Any:
    if isinstance(level, dict):
        return {key: bands[_KEYS.index(key)] for key in level}
    if isinstance(level, Tensor):
        return bands[0]
    return type(level)(*bands) if hasattr(level, "_fields") else type(level)(bands)


def _levels(coefficients: Any) -> list[list[Tensor]]:
    if not isinstance(coefficients, (list, tuple)) or not coefficients:
        raise TypeError(f"{_TAKES}. Got {type(coefficients).__name__} {coefficients!r:.40}")
    levels = [_bands_of(level) for level in coefficients[1:]]
    for each in itertools.chain(coefficients[:1], *levels):
        if not isinstance(each, Tensor):
            detail = f" of {list(each)}" if isinstance(each, dict) else ""
            raise TypeError(f"{_TAKES}. Got a {type(each).__name__}{detail} in it")
    return [[checks.floating("coefficients", band) for band in level] for level in levels]


def _transform(approximation: Tensor, levels: list[list[Tensor]]) -> Transform:
    """One that gives these shapes. They tell the filters' length, which is all that is needed of those."""
    dims = len(levels[-1]).bit_length()
    finest = levels[-1][-1]
    shapes = [tuple(band.shape) for level in levels for band in level]
    if min(map(len, shapes)) >= dims and min(finest.shape[-dims:]) > 0:
        length = 2 * (levels[-2][0].shape[-1] - (finest.shape[-1] - 1) // 2) if len(levels) > 1 else 2
        shape = tuple([2 * n - length + 2 for n in finest.shape[-dims:]])
        transform = Transform(((0.0,) * length,) * 2, shape, len(levels), "zero")
        expected = [(*finest.shape[:-dims], *band_shape) for band_shape in transform.grid.shapes]
        # Bands that do not shrink from level to level are a stationary transform's, and not independent.
        if 2 <= length <= min(shape) and shapes == expected and approximation.shape == expected[0]:
            return transform
    raise ValueError(f"{_TAKES}. Got the shapes {tuple(approximation.shape)} and {shapes!r:.200}")


def _sigma(bands: Bands, transform: Transform, backend: Backend) -> Tensor:
    """(rows, 1): by the median of the finest band, clear of its boundary."""
    finest = bands.details[-1]
    for dim, (start, count) in enumerate(transform.interior(-1), 1):
        finest = finest.narrow(dim, start, count)
    median = backend.median(sampling.thin(finest).abs()) / sampling.MEDIANS[bands.parts]
    return torch.where(bands.packed.isfinite().all(1), median, torch.nan)[:, None]


def denoise_coefficients(
    coefficients: S,
    sigma: Values | None = None,
    *,
    rule: RuleLike = "smooth_scad",
    select: Select = "sure",
    lam: Values | None = None,
    a: Values | None = None,
) -> S:
    """`denoise` for those who call ptwt themselves: it shrinks the details, and keeps the approximation.

    Args:
        coefficients: What `ptwt.wavedec`, `wavedec2` or `wavedec3` returns for an orthogonal wavelet, with
            the signal's axes last. They are never changed.
        sigma: The noise level: a number, a tensor that broadcasts to the batch shape, or `None` for the
            median rule in the finest band. That does not know of padding or silence, which lower it.
        rule, select, lam, a: As in `denoise`, as are the gradients.

    Returns:
        The same structure, ready for `waverec`.

    >>> import ptwt
    >>> coefficients = denoise_coefficients(ptwt.wavedec(torch.randn(8, 1000), "sym4", level=4))
    >>> ptwt.waverec(coefficients, "sym4").shape
    torch.Size([8, 1000])
    """
    recipe = options.resolve({"rule": rule, "select": select, "lam": lam, "a": a}).recipe
    levels = _levels(coefficients)
    if recipe.selector._clean() is not None:
        raise ValueError("select=Oracle(...) needs the signals, not their coefficients; use denoise")
    if not levels:
        return type(coefficients)(coefficients)  # type: ignore[call-arg]
    transform = _transform(coefficients[0], levels)
    flat = [band for level in levels for band in level]
    dims = len(transform.shape)
    definition = recipe.rule
    layout = Layout(tuple(flat[-1].shape), tuple(range(flat[-1].ndim - dims, flat[-1].ndim)))
    d = widen(torch.cat([layout.flatten_batch(band).flatten(1) for band in flat], 1))

    def per_band(name: str, value: Any, low: float = 0.0) -> Tensor:
        return layout.per_band(name, checks.parameter(name, value, d, low, above=low > 0), len(flat))

    unit = None if sigma is None else layout.per_signal("sigma", checks.parameter("sigma", sigma, d))[:, None]
    thresholds = None if lam is None else per_band("lam", lam)
    shapes = per_band("a", definition.usual_a if a is None else a, definition.min_a)
    backend = choose(Needs(definition, coefficients=d.shape[1]), d, unit, thresholds, shapes).backend
    bands = Bands(transform.grid, (d,))
    if layout.rows:
        with precision.without_autocast(d):
            if thresholds is None:
                unit = _sigma(bands, transform, backend) if unit is None else unit
                fixed = shapes.detach() if a is not None and recipe.a is None else recipe.a
                known = bands.detach(), unit.detach().expand_as(shapes), CoefficientMaps(), transform.size
                ratio, chosen = recipe.selector._select(
                    Problem(*known, definition, backend, Sharing(), a=fixed)
                )
                thresholds = ratio * unit
                shapes = chosen if a is None else shapes
            d = d - backend.cut(bands, Shrinkage(definition, thresholds, shapes))
    pieces = zip(d.split(transform.grid.sizes, 1), flat, strict=True)
    shrunk = iter([narrowed(piece.reshape(band.shape), band.dtype) for piece, band in pieces])
    details = [_like(level, [next(shrunk) for _ in levels[0]]) for level in coefficients[1:]]
    return type(coefficients)([coefficients[0], *details])  # type: ignore[call-arg]
