"""Causal shrinkage in plain torch. See `_core/causal.py`."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.causal import GROUP, LAMS, LEAST_SIGMA, MEMORY, SHAPE, TEMPERATURE, WORST, Chunk
from ..._core.constants import constant
from ..._core.formulas import divisor

_FORGOTTEN = 40
"""Times its memory. By then a value has faded below the rounding of float64."""


def _faded(before: Tensor, values: Tensor) -> Tensor:
    """The faded sum before each value of the last axis, and after all. Each step doubles its reach."""
    total = torch.cat([before[..., None], values], -1)
    lag = 1
    while lag < min(total.shape[-1], _FORGOTTEN * MEMORY):
        total = total.add(pad(total[..., :-lag], (lag, 0)), alpha=math.exp(-lag / MEMORY))
        lag *= 2
    return total


def _details(chunk: Chunk) -> Tensor:
    """(rows, levels, new): half the difference between the means of the last 2^j samples and those before."""
    new = chunk.estimate.shape[1]
    smooth, details = chunk.samples[:, -new - (1 << chunk.level) :], []
    for j in range(chunk.level):
        detail = (smooth[:, 1 << j :] - smooth[:, : -(1 << j)]) / 2
        smooth = smooth[:, 1 << j :] - detail
        details.append(detail[:, -new:])
    return torch.stack(details, 1)


def _at(values: Tensor, places: Tensor) -> Tensor:
    """From (rows, columns, samples), at (rows, count) places."""
    return values.gather(2, places[:, None].expand(-1, values.shape[1], -1))


def shrink_causally(chunk: Chunk) -> tuple[Tensor, Tensor]:
    level = chunk.level
    details = _details(chunk)
    sigma, spreads, covariances = _at(chunk.noise.mT, chunk.estimate).split([1, level, level], 1)
    sigma = sigma * chunk.share[:, None]
    scores_before, settled_before = chunk.faded.chunk(2, 1)
    has_noise = ~(sigma <= LEAST_SIGMA)
    unit = torch.where(has_noise, sigma, 1)

    # From here on (rows, levels, thresholds, samples), in units of σ.
    lam = divisor(spreads)[:, :, None] * constant(LAMS, unit.dtype, unit.device)[:, None]
    untouched = unit * spreads * (2 * SHAPE * LAMS[-1])  # the rule takes nothing off anything larger
    d = (torch.maximum(details.minimum(untouched), -untouched) / unit)[:, :, None]
    # The rule is written out, since `formulas` would take several times the launches on a GPU.
    angle = ((d.abs() / lam - 1) * (math.pi / (SHAPE - 1))).clamp(0.0, math.pi)
    is_small = d.abs() <= lam
    taken = torch.where(is_small, d, d.sign() * lam * (1 + angle.cos()) / 2).cumsum(1).flatten(1, 2)
    slopes = torch.where(is_small, 1, angle.sin() * (-math.pi / 2 / (SHAPE - 1))) * covariances[:, :, None]
    # SURE, less that of leaving the sample alone.
    scores = (taken.square() - 2 * slopes.cumsum(1).flatten(1, 2)).clamp_max(WORST)
    summed = _faded(scores_before, scores * has_noise)

    # Place 0 holds the sums as the last chunk left them settled, and place 1 + t those before sample t.
    history = torch.cat([settled_before[..., None], summed], 2)
    times = torch.arange(details.shape[2], device=unit.device)

    def settled_at(time: Tensor) -> Tensor:
        return _at(history, (1 + time - (chunk.seen + time) % GROUP).clamp_min(0))

    weights = pad(settled_at(times) / -TEMPERATURE, (0, 0, 1, 0)).softmax(1)[:, 1:]
    removed = ((weights * taken).sum(1, keepdim=True) * unit * has_noise)[:, 0]
    faded = torch.cat([_at(summed, chunk.known), settled_at(chunk.known)], 1)
    return removed, faded[..., 0]
