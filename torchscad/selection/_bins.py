"""Coefficients binned by z = |d|/σ, after which the cost of selection no longer depends on their number."""

import torch
from torch import Tensor

from .. import _formulas, _kernels
from .._bands import Bands
from .._runtime import PIECE, cached, concrete, constant, eager_cpu
from ..rules import Rule

BINS = 64
KNEE = 4.0
"""The bins are evenly spaced in KNEE / (z + KNEE): the first is at z = ∞ and the last at 0."""
_LANE = 1 << 14


@cached
def centres(is_complex: bool, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = torch.arange(BINS, dtype=dtype, device=device).clamp_min(1e-4)
    z = KNEE * (BINS - 1 - index) / index
    return torch.complex(z, torch.zeros_like(z)) if is_complex else z


def count_below(z: float) -> int:
    """How many of the last bins it takes to reach `z`."""
    return 1 + int((BINS - 1) * z / (z + KNEE))


def _pieces(values: Tensor) -> list[Tensor]:
    """(rows, lanes, n) views that cover `values`. A thread bins a whole lane, so long rows get several."""
    rows, n = values.shape[0], values.shape[1:].numel()
    values = values.reshape(rows, 1, n)
    if not eager_cpu(values) or n < 4 * _LANE:
        return [values]
    whole = values[:, 0, : n - n % _LANE].unflatten(1, (-1, _LANE))
    return [
        *whole.split(max(2, PIECE // _LANE // rows), 1),
        *([values[..., -(n % _LANE) :]] if n % _LANE else []),
    ]


def _bin(values: Tensor, knee: Tensor, band: Tensor | int, slots: int) -> Tensor:
    """For each bin, how many coefficients lie from it to the next, and the share that the next gets."""
    shifted = values.abs().add_(knee) if concrete(knee) else values.abs() + knee  # vmap may batch only σ
    place = shifted.reciprocal_().mul_(knee * (BINS - 1)).nan_to_num_(0, 0, 0)
    index = place.long()
    if isinstance(band, Tensor):
        index.add_(band, alpha=BINS)
    totals = place.new_zeros(2, *place.shape[:2], slots)
    totals[0].scatter_add_(2, index, place.new_ones(()).expand_as(index))
    totals[1].scatter_add_(2, index, place.frac_())
    return totals.sum(2) if place.shape[1] > 1 else totals.squeeze(2)


def histogram(bands: Bands, sigma: Tensor) -> Tensor:
    """(rows, bands, BINS) counts, times each band's weight. Two bins share each coefficient."""
    weights = constant(bands.weights, sigma.dtype, sigma.device)
    if kernels := _kernels.load(bands.details[0].detach(), sigma):
        return kernels.bands.histogram(bands.packed(), bands.sizes, sigma, weights, BINS, KNEE)
    knee, totals = KNEE * sigma, []
    for group in bands.groups():
        values, own, slots = (
            group.values.detach(),
            group.pick(knee).flatten(1)[:, None],
            len(group.members) * BINS,
        )
        pieces = _pieces(values) if len(group.members) == 1 else [values[:, None]]
        first, *rest = (_bin(piece, own, group.band, slots) for piece in pieces)
        totals.append(sum(rest, first))
    count, spill = torch.cat(totals, 2).unflatten(2, (-1, BINS)).unbind()
    count = count - spill
    count[..., 1:] += spill[..., :-1]
    return count if bands.weights[0] == 1 else count * weights[:, None]


def terms(rule: Rule, lam: Tensor, a: Tensor, bandwidth: float, is_complex: bool) -> Tensor:
    """The smoothed SURE of one coefficient in each bin, along a new last axis."""
    z = centres(is_complex, lam.dtype, lam.device)
    return _formulas.sure_terms(rule, z, lam[..., None], a[..., None], 1.0, bandwidth)
