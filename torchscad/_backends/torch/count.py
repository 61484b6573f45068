"""Binning coefficients by their size in units of σ."""

import torch
from torch import Tensor

from ..._core.constants import constant
from ..._core.formulas import divisor
from ..._core.modes import concrete, eager_cpu
from ..._core.scan import BINS, KNEE
from ..._core.types import Bands, CoefficientMaps
from ..pieces import PIECE
from .groups import Group, grouped

_LANE = 1 << 14
"""Coefficients that one thread bins. Far longer sums would also lose digits in float32."""


def _pieces(values: Tensor) -> list[Tensor]:
    """(rows, lanes, n) views that cover `values`."""
    rows = values.shape[0]
    n = values.shape[1:].numel()
    values = values.reshape(rows, 1, n)
    if not eager_cpu(values) or n < 4 * _LANE:
        return [values]
    whole = values[:, 0, : n - n % _LANE].unflatten(1, (-1, _LANE))
    rest = [values[..., -(n % _LANE) :]] if n % _LANE else []
    return [*whole.split(max(2, PIECE // _LANE // rows), 1), *rest]


def _bin(
    values: Tensor, knee: Tensor, relative_variance: Tensor | None, weight: Tensor | None, group: Group
) -> Tensor:
    """For each bin, how many coefficients lie from it to the next, and the share that the next gets."""
    if relative_variance is not None:
        knee = knee * relative_variance.sqrt()
        weight = relative_variance if weight is None else weight * relative_variance
    if concrete(values, knee):  # the same in place
        place = values.abs().add_(knee).reciprocal_().mul_(knee * (BINS - 1)).nan_to_num_(0, 0, 0)
        index = place.long()
        spill = place.frac_()
    else:
        place = (knee / divisor(values.abs() + knee) * (BINS - 1)).nan_to_num(0, 0, 0).clamp_max(BINS - 1)
        index = place.long()
        spill = place - index
    if group.numbers is not None:
        index.add_(group.numbers, alpha=BINS)
    empty = spill.new_zeros(*spill.shape[:2], (group.stop - group.first) * BINS)
    if weight is None:
        shares = spill.new_ones(()).expand_as(index), spill
    else:
        weight = weight.nan_to_num(0.0)  # a spoiled row must not reach those that it shares with
        shares = weight, weight * spill
    totals = torch.stack([empty.scatter_add(2, index, share) for share in shares])
    return totals.sum(2) if spill.shape[1] > 1 else totals.squeeze(2)


def count(bands: Bands, sigma: Tensor, band_maps: CoefficientMaps) -> Tensor:
    """Two bins share each coefficient, by linear weights."""
    observed = bands.observed
    knee = KNEE * sigma
    totals = []
    maps = [None if each is None else each.observed for each in band_maps]
    for group in grouped(observed):
        values = group.take(observed)
        band_knee = group.pick(knee, values).flatten(1)[:, None]
        cut = _pieces if group.numbers is None else lambda each: [each[:, None]]
        pieces = cut(values)
        relative_variances, weights = (
            [None] * len(pieces) if each is None else cut(group.take(each)) for each in maps
        )
        binned = [
            _bin(d, band_knee, g, w, group)
            for d, g, w in zip(pieces, relative_variances, weights, strict=True)
        ]
        totals.append(sum(binned[1:], binned[0]))
    whole, spill = torch.cat(totals, 2).unflatten(2, (-1, BINS)).unbind()
    counts = whole - spill + torch.nn.functional.pad(spill[..., :-1], (1, 0))
    shares = bands.grid.weights
    return counts if shares[0] == 1 else counts * constant(shares, sigma.dtype, sigma.device)[:, None]
