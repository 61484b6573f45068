"""`rotation="learned"`: a group's principal components, blended by SURE with each channel on its own.

Together, the components are denoised, and so is what they leave of each channel. That second part keeps a
feature that only one channel has. Tensors are (groups, channels, ...) here, and in units of each channel's σ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import sampling
from .._core.backend import Backend
from .._core.dtypes import widen
from .._core.formulas import divisor, parts, power, root, weighted_mean
from .._core.precision import for_factoring, matmul
from .._core.transform import Transform
from .._core.types import SampleMaps, Sharing, replaced
from ..noise._statistics import BandStatistics
from . import noise_level
from .types import Given, Noise, Plan, Removal, Signals

Method = Callable[[Plan, Signals], Removal]
_MOST = 16
"""Components. Measurements of one process seldom need more, and each costs as much as a channel."""
_EXACT = 256
"""Beyond this many channels and samples, all eigenvectors would cost far more than the denoising."""
_POWER_STEPS = 4
"""Rounds of multiplying by the covariance, which then find the strong components alone."""
_CLEAR = 2.0
"""Standard errors by which a channel's own SURE must show that it is better off alone."""
_OWNS = 0.6
"""A channel with more than this share in the components has one nearly to itself."""
_LEAST_REST = 0.1
"""Where the components leave less than this share of one channel's noise, what they leave says nothing."""
_MARGIN = 1.05
"""Over (1 + √(channels/samples))², the largest variance that noise alone gives (Marchenko and Pastur)."""
_RISES = 3.0
"""Signal has at least this many times as much variance in level 2 as in level 1. White noise has the same."""


class _Group(NamedTuple):
    """Channels that are denoised together."""

    z: Tensor
    """The samples, less their mean."""
    variance: Tensor
    """Of the noise, by band."""
    relative_variance: Tensor | None
    weight: Tensor | None
    samples: Tensor
    """(groups, 1): how many count in each channel."""


def _leading_space(z: Tensor) -> Tensor:
    """(groups, channels, 2 · `_MOST`): an orthonormal basis of the strong components, by power steps."""
    across = z[:, :: z.shape[1] // (2 * _MOST)][:, : 2 * _MOST].mH
    for _ in range(_POWER_STEPS):
        basis = torch.linalg.qr(z @ torch.linalg.qr(across).Q).Q
        across = z.mH @ basis
    return basis


def _directions(group: _Group, backend: Backend) -> Tensor:
    """(groups, channels, components): the leading ones, with zeros for those that noise could give."""
    z = for_factoring(group.z.detach() if group.weight is None else group.z.detach() * group.weight.sqrt())
    channels, n = z.shape[1:]
    basis = _leading_space(z) if min(channels, n) > _EXACT else None
    z = z if basis is None else basis.mH @ z
    count = min(_MOST, channels - 1, n)
    is_wide = z.shape[1] <= n
    variances, vectors = torch.linalg.eigh(z @ z.mH if is_wide else z.mH @ z)  # the smaller Gram matrix
    variances = variances[:, -count:].flip(1)
    vectors = vectors[..., -count:].flip(2)
    vectors = vectors if is_wide else z @ vectors / divisor(variances).sqrt()[:, None]
    vectors = vectors if basis is None else basis @ vectors
    is_kept = (
        variances > _MARGIN * parts(z) * (group.samples.to(z.device).sqrt() + math.sqrt(channels)).square()
    )
    while count > 1 and not backend.may_hold(is_kept[:, count - 1]):
        count -= 1
    return (vectors * is_kept[:, None])[..., :count].to(group.z)


def _with_shared_noise(
    plan: Plan, rows: Signals, variance: Tensor, vectors: Tensor, samples: Tensor, backend: Backend
) -> Tensor:
    """The variances, raised for components that hold noise which the channels share.

    Such noise, like a detector's pattern, gathers in a component as signal does. `variance` is that of
    independent noise, in the components and then in what they leave. Its sum stays.
    """
    full = plan.transform
    count = vectors.shape[2]
    transform = Transform(full.filters, full.shape, 2, full.mode)
    shown = BandStatistics.of(transform, rows.x.detach(), rows.maps, backend).by_level(2).square()
    shown = shown.view(*variance.shape[:2], 2)
    expected = variance if variance.shape[2] == 1 else variance[..., -1 - full.per_level :: full.per_level]
    rest = expected[:, count:].sum(1, keepdim=True)
    has_rest = rest > _LEAST_REST * expected.amax(1, keepdim=True)
    usual = torch.where(has_rest, shown[:, count:].sum(1, keepdim=True) / divisor(rest), 1)
    second, finest = (shown[:, :count] / divisor(usual * expected[:, :count]) - 1).unbind(2)
    # Three standard errors of a ratio of two variances.
    chance = 6 * math.sqrt(2) * sampling.ERROR * (samples * full.shares[-1]).clamp(1, sampling.MOST).rsqrt()
    excess = torch.where((finest > chance) & (second < _RISES * finest), finest, 0)
    # No component has more than if its channels shared all their noise. So one channel's own has no excess.
    excess = excess.minimum((vectors.abs().sum(1).square() / divisor(usual[..., 1].clamp_max(1)) - 1).relu())
    # Shared noise leaves less in the rest than σ says, and what goes beyond that is signal.
    lacking = (1 - usual[..., 1]).relu() * expected[..., -1].sum(1, keepdim=True)
    claimed = (excess * usual[..., 1] * expected[:, :count, -1]).sum(1, keepdim=True)
    excess = excess * (lacking / divisor(claimed)).clamp_max(1)
    raised = torch.cat([variance[:, :count] * (1 + excess[..., None]), variance[:, count:]], 1)
    return raised * variance.sum(1, keepdim=True) / divisor(raised.sum(1, keepdim=True))


def _together(
    plan: Plan, group: _Group, vectors: Tensor, remove: Method, backend: Backend
) -> tuple[Tensor, Tensor]:
    """What is removed, and each channel's share of the covariance of that with the noise."""
    z, variance, relative_variance, weight, samples = group
    groups, channels, n = z.shape
    count = vectors.shape[2]
    shares = power(vectors)
    components = matmul(vectors.mH, z)

    def as_rows(of_components: Tensor, of_channels: Tensor) -> Tensor:
        return torch.cat([of_components, of_channels], 1).reshape(-1, *plan.transform.shape)

    maps = SampleMaps(
        None
        if relative_variance is None
        else as_rows(matmul(shares.mT, relative_variance).clamp_min(1e-12), relative_variance),
        None if weight is None else as_rows(weight.mean(1, keepdim=True).expand(-1, count, -1), weight),
    )
    rows = Signals(as_rows(components, z - matmul(vectors, components)), Given(), maps)
    # The model is not asked again: what the components leave may be noise alone, and could not show that.
    left = (1 - shares.sum(2, keepdim=True)).clamp_min(0)
    variance = torch.cat([matmul(shares.mT, variance), variance * left], 1)
    if plan.transform.level > 1:
        variance = _with_shared_noise(plan, rows, variance, vectors, samples, backend)
    rows = replaced(rows, given=Given(band_sigma=root(variance.flatten(0, 1))))
    removal = remove(replaced(plan, sharing=Sharing()), rows)
    removed = removal.removed.reshape(groups, -1, n)
    divergence = removal.divergence.sum(1).view(groups, -1, 1)

    # The directions were fitted to the noise too, which passes on this much of it.
    kept = shares.sum((1, 2))[:, None]
    fitted = kept * (channels - kept) / (channels * samples.clamp_min(1))
    channel_divergence = (matmul(shares, divergence[:, :count]) + divergence[:, count:])[..., 0] - fitted
    return matmul(vectors, removed[:, :count]) + removed[:, count:], channel_divergence


def _mean(values: Tensor, weight: Tensor | None) -> Tensor:
    """(groups, channels), over the samples."""
    means = weighted_mean(values.flatten(0, 1), None if weight is None else weight.flatten(0, 1))
    return means.view(values.shape[:2])


def _weights(slope: Tensor, curve: Tensor, samples: Tensor, vectors: Tensor) -> Tensor:
    """The joint result's weight, where SURE changes by curve·w² - 2·slope·w for each channel.

    The group has one weight. A stranger among its channels, which that would clearly harm, gets its own.
    """
    common = (slope.sum(1, keepdim=True) / divisor(curve.sum(1, keepdim=True))).clamp(0, 1)
    is_harmed = common * curve / 2 - slope > _CLEAR * (curve / samples.clamp_min(1)).sqrt()
    return torch.where(is_harmed & (power(vectors).sum(2) > _OWNS), (slope / divisor(curve)).relu(), common)


def blend(
    plan: Plan, signals: Signals, noise: Noise, apart: Removal, remove: Method, backend: Backend
) -> tuple[Removal, Tensor]:
    """Blend `apart`, each channel's own result, with the joint one. Also gives each row's weight of that.

    `remove` is the method, which is run on the components and on what they leave.
    """

    def grouped(rows: Tensor) -> Tensor:
        return rows.reshape(-1, plan.related, rows.shape[1:].numel())

    x = grouped(widen(signals.x))
    removed = grouped(apart.removed)
    maps = signals.maps
    relative_variance = (
        None if maps.relative_variance is None else grouped(maps.relative_variance).nan_to_num(1)
    )
    weight = None if maps.weight is None else grouped(maps.weight)
    sigma = grouped(noise_level.overall(plan.transform, noise.sigma.detach())[:, None])
    # A channel keeps its own result if NaN has spoiled it, or if its σ² is 0 or beyond the range of its type.
    span = torch.finfo(sigma.dtype)
    takes_part = (sigma.square() > span.tiny / span.eps) & (sigma.square() < span.max * span.eps)
    takes_part = takes_part & removed[..., :1].isfinite()
    verdicts = plan.noise._verdicts(signals.sample_noise, plan.transform.shape)
    if "unsure" in verdicts:  # its σ is no measurement, so SURE cannot judge what is done to it
        takes_part = takes_part & ~grouped(verdicts["unsure"][:, None])
    unit = torch.where(takes_part, sigma, 1)

    def scaled(values: Tensor) -> Tensor:
        return torch.where(takes_part, values, 0) / unit

    z = scaled(x - x[..., :1])
    limit = math.sqrt(span.max / x.shape[1:].numel()) / 4
    z = z - _mean(z, weight)[..., None]
    takes_part = takes_part & (z.detach().abs().amax(2, keepdim=True) < limit)  # its squares must be finite
    samples = torch.full_like(unit[:, 0], x.shape[2]) if weight is None else weight.sum(2).mean(1, True)
    variance = scaled(grouped(noise.sigma.detach())).square()
    group = _Group(torch.where(takes_part, z, 0), variance, relative_variance, weight, samples)
    vectors = _directions(group, backend)
    joint, joint_divergence = _together(plan, group, vectors, remove, backend)

    # Both are scored with the same σ. SURE is then a parabola in the weight.
    alone = scaled(removed)
    divergence = grouped(apart.divergence.sum(1, keepdim=True))
    change = torch.where(takes_part, joint - alone, 0)
    gained = torch.where(takes_part, joint_divergence[..., None] - scaled(scaled(divergence)), 0)
    slope = parts(x) * gained[..., 0] - _mean((alone.conj() * change).real, weight)
    curve = _mean(power(change), weight)
    share = _weights(plan.detached_selection(slope), plan.detached_selection(curve), samples, vectors)
    share = share[..., None]
    blended = Removal(
        (removed + share * unit * change).reshape(apart.removed.shape),
        (divergence + share * unit * (unit * gained)).reshape(-1, 1),
    )
    return blended, share.flatten()
