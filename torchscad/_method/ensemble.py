"""The ensemble: measure the noise once, let every member denoise, and blend the results by SURE."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.constants import constant
from .._core.formulas import divisor
from ..noise._statistics import BandStatistics
from . import noise_level, vetoes
from .members import Wavelet, shrink_bands
from .types import Noise, Plan, Removal, Setting, Signals
from .windows import Window


class Blend(NamedTuple):
    removed: Tensor
    weights: Tensor
    """(rows, members)."""
    divergence: Tensor
    """Each member's, in units of `unit`²."""
    unit: Tensor
    noise: Noise

    @property
    def removal(self) -> Removal:
        return Removal(self.removed, self.weights * self.divergence * self.unit.square())


def estimate(plan: Plan, signals: Signals, backend: Backend) -> Blend:
    return finish(*begin(plan, signals, noise_level.statistics_for(plan, signals, backend)))


def begin(plan: Plan, signals: Signals, statistics: BandStatistics) -> tuple[Setting, Removal]:
    """The noise, and the lead wavelet's result. Its coefficients are then no longer needed."""
    noise = noise_level.measure(plan, statistics, signals)
    unit = divisor(plan.detached_selection(noise_level.overall(plan.transform, noise.sigma))[:, None])
    setting = Setting(plan, signals, noise, unit, statistics.backend)
    return setting, shrink_bands(statistics.bands, statistics.band_maps, noise.sigma, setting)


def finish(setting: Setting, lead: Removal) -> Blend:
    plan, signals, noise, unit, backend = setting
    results = [member.shrink(setting, lead) for member in plan.members]
    removed = torch.stack([each.removed for each in results], 1)
    divergence = torch.stack([each.divergence.sum(2) for each in results], 2)
    risk_penalties = constant(
        tuple([member.risk_penalty for member in plan.members]), unit.dtype, unit.device
    )
    risk_penalties = vetoes.added_to(risk_penalties, setting, removed, lead)

    flat = plan.detached_selection(removed.flatten(2))
    weight = signals.maps.weight
    samples: Tensor | int = flat.shape[2]
    if weight is not None:
        flat = flat * weight.flatten(1)[:, None].sqrt()
        samples = weight.flatten(1).sum(1, True)
    if flat.is_complex():
        flat = torch.view_as_real(flat).flatten(2)
        samples = 2 * samples
    weights = backend.blend(flat, divergence[:, 0] * samples - risk_penalties / 2, unit)

    parts = removed.unbind(1)
    columns = weights[(..., *[None] * (removed.ndim - 2))].unbind(1)
    blended = parts[0] * columns[0]
    for part, share in zip(parts[1:], columns[1:], strict=True):
        blended = torch.addcmul(blended, part, share)
    return Blend(blended, weights, divergence[:, -1], unit, noise)


def shares(plan: Plan, weights: Tensor) -> dict[str, Tensor]:
    """The wavelets' shares among themselves, and the windows' of the whole."""

    def of(kind: type) -> Tensor:
        columns = tuple([k for k, member in enumerate(plan.members) if isinstance(member, kind)])
        return weights.index_select(1, constant(columns, torch.int64, weights.device))

    wavelets = of(Wavelet)
    total = wavelets.sum(1, keepdim=True)
    among = torch.where(total == 0, 1 / wavelets.shape[1], wavelets / divisor(total))
    return {"weights": among, "window_weights": of(Window)}
