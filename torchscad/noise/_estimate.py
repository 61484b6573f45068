"""The estimate of the noise: one pass of statistics, a small network, and one decision.

The network gives quantiles of σ in each *cell* of the spectrum. Where the data is clear they agree, and where
it is not, the decision takes a low one: to erase signal is worse than to leave noise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import overlap, views
from .._core.backend import Backend
from .._core.constants import constant, from_numpy
from .._core.formulas import column, unit_for, weighted_mean
from .._core.precision import matmul
from .._core.transform import Transform
from .._core.types import replaced
from . import _features, _network
from ._excerpt import Excerpt
from ._network import KINDS, Belief

_ABOVE = 4.0, 1.35
"""σ is the median, but at most so many times the 1% and the 5% quantile. A σ that is 35% too high adds
little error, and the first limit keeps a rare mistake from being ruinous."""
_ABOVE_IF_CLEARER = 7.0, 3.0
"""The same for white noise, and in a large picture or volume. Few signals look like noise up to the highest
frequency, or all over a large picture."""
_LARGE = 96 * 96
"""Samples. In the sweep for harm, smaller pictures of textures pass for noise."""
_CERTAIN = 30.0
"""A score that leaves the other kinds no odds."""
_HUM = 10.0
"""A cell holds hum if all that is steady in it has so many times the noise's σ."""
_SLOWEST_HUM = 0.03
"""In cycles per sample. A slower tone is more likely the signal's own."""
_EVEN_UNLESS = 0.3
"""σ changes from sample to sample only if the probability that it does not is under this."""
_REFUTED = 0.02
"""Where the user has named such a model, it stands unless its own probability is under this."""
_LARGEST_LOG = 15.0
"""No simulated σ lies so far from its unit. Beyond it, a variance would overflow."""


class Estimate(NamedTuple):
    unit: Tensor
    """(rows, 1): the σ that `belief` is relative to. The gradient of σ goes through it."""
    belief: Belief
    step: Tensor
    """(rows, 1): that of rounding, or 0."""
    has_hum: Tensor
    """(rows, 1): whether a steady tone dwarfs the noise, or did before it was taken off."""


class Spectrum(NamedTuple):
    """The noise's variance in each cell, as (rows, cells) multiples of a (rows, 1) σ, squared."""

    unit: Tensor
    variances: Tensor

    def in_bands(self, transform: Transform) -> Tensor:
        """(rows, bands): σ."""
        shares = overlap.from_cells(transform, self.variances.dtype, self.variances.device)
        return self.unit * matmul(self.variances, shares).sqrt()

    def pooled(self, channels: int) -> "Spectrum":
        """The mean over each group of channels, which is what each has once they are rotated."""
        if channels == 1:
            return self
        units = self.unit.unflatten(0, (-1, channels))
        largest = units.detach().amax(1, keepdim=True)
        variances = self.variances.unflatten(0, (-1, channels)) * (units / unit_for(largest)).square()
        mean = variances.mean(1).clamp_min(math.exp(-2 * _LARGEST_LOG))
        return Spectrum(*[each.repeat_interleave(channels, 0) for each in (largest[:, 0], mean)])


def _unless_bits(belief: Belief, x: Tensor, step: Tensor) -> Belief:
    """Bits, masks and spike trains look exactly like noise that was rounded to two values. They are kept."""
    are_bits = x.amax(1, keepdim=True) - x.amin(1, keepdim=True) <= step
    certain = constant(tuple([_CERTAIN * (kind == "none") for kind in KINDS]), x.dtype, x.device)
    return replaced(belief, kind_scores=torch.where(are_bits, certain, belief.kind_scores))


def of(excerpt: Excerpt, backend: Backend, through_network: bool = False) -> Estimate:
    """The belief is a constant, unless gradients are to go `through_network`."""
    features, unit = _features.of(excerpt, backend, through_network)
    step = torch.zeros_like(unit) if excerpt.step is None else excerpt.step
    belief = _network.infer(features, excerpt.x.ndim - 1)
    if excerpt.step is not None:
        belief = _unless_bits(belief, excerpt.x.flatten(1), step)
    if excerpt.x.ndim > 2:
        has_hum = torch.zeros_like(unit, dtype=torch.bool)
    else:
        first = sum([edge < _SLOWEST_HUM for edge in views.GEOMETRY[1].edges])
        has_hum = (belief.steady - belief.high)[:, first:].amax(1, keepdim=True) > math.log(_HUM)
    return Estimate(unit, belief, step, has_hum)


def variances_of(logs: Tensor) -> Tensor:
    """From one of a belief's quantiles."""
    return logs.clamp(-_LARGEST_LOG, _LARGEST_LOG).exp().square()


def cautious(belief: Belief, shape: tuple[int, ...]) -> Tensor:
    """The decision, as (rows, cells) logarithms."""

    def logs(factors: tuple[float, float]) -> Tensor:
        return constant(tuple([(math.log(each),) for each in factors]), belief.high.dtype, belief.high.device)

    margins = logs(_ABOVE_IF_CLEARER)
    if len(shape) == 1 or math.prod(shape) < _LARGE:
        margins = torch.where(belief.white_score[:, None, None] > 0, margins, logs(_ABOVE))
    return belief.median.minimum((belief.quantiles[:, :2] + margins).amin(1))


def mean_of(variances: Tensor, dims: int, finest: bool = False) -> Tensor:
    """(rows, 1): over the whole spectrum, or over the `finest` band alone."""
    return matmul(variances, from_numpy(views.cell_shares, (dims, finest), variances.dtype, variances.device))


def kind_of(belief: Belief) -> Tensor:
    """(rows,): its place in `KINDS`."""
    chances = belief.kind_scores.softmax(1)
    is_even = chances[:, KINDS.index("even")] >= _EVEN_UNLESS
    return chances.argmax(1).masked_fill(is_even, KINDS.index("even"))


class Decision(NamedTuple):
    spectrum: Spectrum
    is_white: Tensor
    """(rows, 1)."""


def decide(estimate: Estimate, kind: Tensor, shape: tuple[int, ...], is_sparse: bool = False) -> Decision:
    """White noise is as strong in all cells as in the finest band, where it is measured best."""
    belief, dims = estimate.belief, len(shape)
    variances = variances_of(belief.median if is_sparse else cautious(belief, shape))
    is_white = belief.white_score[:, None] > 0
    if dims == 1 and not is_sparse:
        # Strong hum comes through electrodes, whose signal can look just like coloured noise.
        # So only the white floor under it counts.
        variances = torch.where(estimate.has_hum & ~is_white, variances.amin(1, keepdim=True), variances)
    variances = torch.where(is_white, mean_of(variances, dims, finest=True), variances)
    unit = estimate.unit.masked_fill(kind[:, None] == KINDS.index("none"), 0)
    return Decision(Spectrum(unit, variances), is_white)


def unless_refuted(sigma: Tensor, estimate: Estimate) -> Tensor:
    """A named model's σ for each sample; or its mean, where what looks uneven is the signal's own detail."""
    chances = estimate.belief.kind_scores.softmax(1)
    is_refuted = chances[:, KINDS.index("shot")] + chances[:, KINDS.index("varying")] < _REFUTED
    return torch.where(column(is_refuted, sigma), column(sigma.flatten(1).mean(1), sigma), sigma)


def for_mean_variance(estimate: Estimate, sigma: Tensor, weight: Tensor | None) -> Estimate:
    """The network gives the geometric mean of a `sigma` for each sample, and the method wants its RMS."""
    relative = (sigma / column(unit_for(sigma.flatten(1).amax(1)), sigma)).clamp_min(1e-6)
    factor = weighted_mean(relative.square(), weight).sqrt() / weighted_mean(relative.log(), weight).exp()
    return replaced(estimate, unit=estimate.unit * factor[:, None])
