"""The ensemble: measure the noise once, let every member denoise, and blend the results by SURE.

A member is one way to denoise: a wavelet (`members.py`) or a short-time Fourier window (`windows.py`). The
*lead* is the longest wavelet. The noise is measured in its bands, and the windows borrow its slowest part.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.constants import constant
from .._core.formulas import divisor
from ..noise._statistics import BandStatistics
from . import noise_level, peaks, vetoes
from .members import Wavelet, shrink_bands
from .types import Plan, Removal, Setting, Signals
from .windows import Window


class Blend(NamedTuple):
    """The weighted mean of what the members remove."""

    removed: Tensor
    weights: Tensor
    """(rows, members): at least 0, and summing to 1."""
    divergence: Tensor
    """(rows, members): each one's `Removal.divergence`, in units of `Setting.unit`²."""


def estimate(plan: Plan, signals: Signals, backend: Backend) -> Tensor:
    """What the ensemble removes. It comes in halves, so that the lead's coefficients are freed in between."""
    setting, lead = begin(plan, signals, noise_level.statistics_for(plan, signals, backend))
    return peaks.give_back(setting, finish(setting, lead).removed, None)[0]


def removal(setting: Setting, blend: Blend) -> Removal:
    """What `estimate` gives, with its divergence in the signal's own units."""
    # The blend is linear, so the divergences are blended likewise.
    blended = (blend.weights * blend.divergence).sum(1, keepdim=True)
    still_removed, divergence = peaks.give_back(setting, blend.removed, blended)
    assert divergence is not None
    return Removal(still_removed, divergence * setting.unit.square())


def begin(plan: Plan, signals: Signals, statistics: BandStatistics) -> tuple[Setting, Removal]:
    """Measure the noise, and denoise with the lead."""
    noise = noise_level.measure(plan, statistics, signals)
    unit = divisor(plan.detached_selection(noise_level.overall(plan.transform, noise.sigma))[:, None])
    setting = Setting(plan, signals, noise, unit, statistics.backend)
    return setting, shrink_bands(statistics.bands, statistics.band_maps, noise.sigma, setting)


def finish(setting: Setting, lead: Removal) -> Blend:
    """Denoise with the other members, and blend all results."""
    plan = setting.plan
    unit = setting.unit
    results = [member.shrink(setting, lead) for member in plan.members]
    removed = torch.stack([each.removed for each in results], 1)
    divergences = torch.stack([each.divergence.sum(2) for each in results], 2)
    for_choosing = divergences[:, 0]
    for_reporting = divergences[:, -1]

    penalties = constant(tuple([member.risk_penalty for member in plan.members]), unit.dtype, unit.device)
    penalties = vetoes.added_to(penalties, setting, removed, lead)
    weights = _best_weights(setting, removed, for_choosing, penalties)
    return Blend(_weighted_sum(removed, weights), weights, for_reporting)


def _best_weights(setting: Setting, removed: Tensor, divergence: Tensor, penalties: Tensor) -> Tensor:
    """The weights w that minimise the blend's SURE: ‖Σ w·removed‖² - Σ w·(2·divergence - penalty)."""
    flat = setting.plan.detached_selection(removed.flatten(2))
    sample_weight = setting.signals.maps.weight
    samples: Tensor | int = flat.shape[2]
    if sample_weight is not None:
        flat = flat * sample_weight.flatten(1)[:, None].sqrt()
        samples = sample_weight.flatten(1).sum(1, True)
    if flat.is_complex():
        flat = torch.view_as_real(flat).flatten(2)
        samples = 2 * samples
    return setting.backend.blend(flat, divergence * samples - penalties / 2, setting.unit)


def _weighted_sum(removed: Tensor, weights: Tensor) -> Tensor:
    """Over the members, one at a time, so that no second stack of all of them is made."""
    parts = removed.unbind(1)
    columns = weights[(..., *[None] * (removed.ndim - 2))].unbind(1)
    total = parts[0] * columns[0]
    for part, weight in zip(parts[1:], columns[1:], strict=True):
        total = torch.addcmul(total, part, weight)
    return total


def shares(plan: Plan, weights: Tensor) -> dict[str, Tensor]:
    """The weights as `EnsembleFit` shows them: the wavelets' among themselves, the windows' of the whole."""

    def weights_of(kind: type) -> Tensor:
        columns = tuple([k for k, member in enumerate(plan.members) if isinstance(member, kind)])
        return weights.index_select(1, constant(columns, torch.int64, weights.device))

    wavelets = weights_of(Wavelet)
    total = wavelets.sum(1, keepdim=True)
    among_wavelets = torch.where(total == 0, 1 / wavelets.shape[1], wavelets / divisor(total))
    return {"weights": among_wavelets, "window_weights": weights_of(Window)}
