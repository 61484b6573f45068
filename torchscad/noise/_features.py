"""From an *excerpt*, a bounded part of each row, to what the network sees.

That is the statistics of the views, and the excerpt's notes on its size, gaps and rounding. `_core/views.py`
explains views, patches and frames. A sample is *live* if it holds data.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import sampling, views
from .._core.backend import Backend
from .._core.constants import from_numpy
from .._core.formulas import raised
from .._core.precision import matmul
from ._excerpt import Excerpt

_OF_A_STEP = 1 / math.sqrt(48)
"""Times the step of rounding: half the σ of its errors. No energy is taken to be below the square of this."""


class Features(NamedTuple):
    values: Tensor
    unit: Tensor
    """(rows, 1): the finest band's median σ, by which they were divided. It is 0 in a row without noise."""


def _cubes(x: Tensor, sides: tuple[int, ...]) -> Tensor:
    """Cut each row into as many blocks with these sides as fit: (rows, blocks, *sides)."""
    counts = [int(n) // side for n, side in zip(x.shape[1:], sides, strict=True)]
    spans = list(zip(counts, sides, strict=True))
    cropped = x[(slice(None), *[slice(count * side) for count, side in spans])]
    split = cropped.reshape(-1, *[size for span in spans for size in span])
    order = [0, *range(1, split.ndim, 2), *range(2, split.ndim, 2)]
    return split.permute(order).reshape(-1, math.prod(counts), *sides)


def _patches(x: Tensor, is_live: Tensor | None) -> Tensor:
    """Each small block of samples times a bank of filters; NaN where it touches a gap."""
    dims = x.ndim - 1
    marked = x if is_live is None else torch.where(is_live, x, math.nan)
    samples = _cubes(marked, (views.GEOMETRY[dims].patch,) * dims).flatten(2)
    return matmul(samples, from_numpy(views.bank, (dims,), x.dtype, x.device)).flatten(1)


def _frames(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The spectra of windowed stretches, as real numbers."""
    window = from_numpy(views.frame_window, (shape,), x.dtype, x.device)
    spectra = torch.fft.rfftn(_cubes(x, views.frame_shape(shape)) * window, dim=list(range(2, x.ndim + 1)))
    return torch.view_as_real(spectra).flatten(1)


def of(excerpt: Excerpt, backend: Backend, with_gradient: bool = False) -> Features:
    """The network's input for each row. Only the unit has a gradient, unless `with_gradient`."""
    x, is_live, step, notes = excerpt
    shape = tuple([int(n) for n in x.shape[1:]])
    transform = views.transform(shape)
    details = backend.analyse(transform, x).packed
    finest_size = transform.grid.sizes[-1]
    finest = details[:, -finest_size:].abs()
    if is_live is None:
        median = backend.median(finest)
    else:
        # The blurred marks give the share of live samples under each coefficient.
        is_clear = backend.analyse(transform.blurring, is_live.to(x.dtype)).packed > sampling.CLEAR
        median = backend.median(finest, is_clear[:, -finest_size:])
        details = torch.where(is_clear, details, math.nan)

    unit = median[:, None] / sampling.MEDIANS[1]
    least = None if step is None else step * _OF_A_STEP
    unit = unit if least is None else torch.maximum(unit, least)
    divisor = raised(unit, 1)
    if not with_gradient:
        x, details, divisor = x.detach(), details.detach(), divisor.detach()
    least_energy = torch.zeros_like(divisor) if least is None else (least / divisor).square()
    sources = views.Sources(_patches(x, is_live), details, _frames(x, shape))
    statistics = backend.statistics(shape, sources, divisor, least_energy)
    return Features(torch.cat([statistics, notes, least_energy], 1), unit)
