"""The noise level of a band, from its median, with care for silence and coarse quantisation."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._bands import Bands
from .._formulas import root
from .._runtime import concrete
from .._transform import Transform

NORMAL_MEDIAN = 0.6744897501960817
_RAYLEIGH_MEDIAN = math.sqrt(2 * math.log(2))
_RARE = 1 / 64
"""Up to this share of zeros is chance, and changes nothing."""
_FLAT = 1 / 4
"""Coarsely quantised signals repeat more than this share of their samples."""
_LONG_RUN = 16
"""Nonzero coefficients come in longer runs than this between stretches of silence."""
_BLOCK = 64


def masked_median(values: Tensor, mask: Tensor) -> Tensor:
    """The median of the marked values along the last axis, or 0 if there are none."""
    count = mask.sum(-1, keepdim=True)
    ordered = torch.where(mask, values, math.inf).sort(-1).values  # CUDA's median is not deterministic
    middle = ordered.gather(-1, torch.cat([(count - 1).clamp_min(0) // 2, count // 2], -1))
    return torch.where(count > 0, middle, 0).sum(-1) / 2


def _quick_median(band: Tensor, magnitude: np.ndarray) -> Tensor:
    """The same by selection, which NumPy does many times faster than torch sorts. Reorders `magnitude`."""
    n = magnitude.shape[1]
    magnitude.partition(n // 2, axis=1)
    low, high = magnitude[:, : (n + 1) // 2].max(1), magnitude[:, n // 2]
    if concrete(band):
        return torch.from_numpy((low + high) / 2)
    tracked = band.abs().flatten(1)
    index = np.stack([(tracked.detach().numpy() == value[:, None]).argmax(1) for value in (low, high)], 1)
    return tracked.gather(1, torch.from_numpy(index)).sum(1) / 2


def _with_zeros(magnitude: Tensor, zero: Tensor, usable: Tensor, median: float, parts: int) -> Tensor:
    """Leave out silence. Zeros scattered between isolated steps spoil any median: there, take the RMS."""
    live, silent = usable & ~zero, usable & zero
    sigma = masked_median(magnitude, live) / median

    edges = (live[:, 1:] & silent[:, :-1]).sum(1) + (live[:, :-1] & silent[:, 1:]).sum(1)
    scattered = 2 * live.sum(1) < _LONG_RUN * edges
    blocks = pad(live, (0, -live.shape[1] % _BLOCK)).unflatten(1, (-1, _BLOCK))
    active = blocks.any(2, keepdim=True).expand_as(blocks).flatten(1)[:, : live.shape[1]]
    unit = torch.where(sigma > 0, sigma, 1).detach()
    kept = active & usable & (magnitude < 4 * unit[:, None])
    total = torch.where(kept, magnitude / unit[:, None], 0).square().sum(1)
    return torch.where(scattered, unit * root(total / (parts * kept.sum(1).clamp_min(1))), sigma)


def _quantum(x: Tensor, missing: Tensor | None) -> Tensor:
    """The step of coarsely quantised signals: most of their changes are one step. Otherwise 0.

    A clean square wave or a few clean jumps do not count.
    """
    x = x.detach().real
    change = x.diff(dim=-1).abs().flatten(1)
    flat = (change == 0).sum(1) > _FLAT * change.shape[1]
    if missing is not None:
        change = change * (missing[..., 1:] + missing[..., :-1] == 0).flatten(1)
    moves = change > 0
    step = torch.where(moves, change, math.inf).amin(1)
    single = (moves & (change < 1.1 * step[:, None])).sum(1)
    three_levels = x.flatten(1).amax(1) - x.flatten(1).amin(1) > 1.9 * step
    return torch.where(flat & (2 * single >= moves.sum(1)) & (single >= 16) & three_levels, step, 0)


def _over(marks: np.ndarray, share: float) -> np.ndarray:
    """The rows with more than that share of marks. Counting all at once is quick, and usually enough."""
    limit = share * marks[0].size
    if np.count_nonzero(marks) <= limit:
        return np.zeros(len(marks), bool)
    return marks.reshape(len(marks), -1).sum(1) > limit


def rounding(scale: Tensor) -> Tensor:
    """What a flat stretch at this height leaks into the details. Some filters have only 11 digits."""
    magnitude = scale.detach().abs()
    return magnitude.mul_(max(4 * torch.finfo(magnitude.dtype).eps, 1e-10))


def band_sigma(
    band: Tensor, floor: Tensor, x: Tensor, usable: Tensor | None, missing: Tensor | None
) -> Tensor:
    """σ for each row of a band of the signals `x`. Coefficients up to `floor` count as zeros."""
    median, parts = (_RAYLEIGH_MEDIAN, 2) if band.is_complex() else (NORMAL_MEDIAN, 1)
    floor = floor.flatten(1)
    if usable is None and band.is_cpu and concrete(floor):
        values = band.detach().abs().flatten(1).numpy()
        samples = x.detach().real.numpy()
        unusual = _over(values <= floor.numpy(), _RARE) | _over(samples[..., 1:] == samples[..., :-1], _FLAT)
        sigma = _quick_median(band, values) / median
        if not len(rows := np.flatnonzero(unusual)):
            return sigma
        odd = torch.from_numpy(rows)
        everything = torch.ones(len(odd), values.shape[1], dtype=torch.bool, device="cpu")
        return sigma.index_put((odd,), band_sigma(band[odd], floor[odd], x[odd], everything, None))
    magnitude = band.abs().flatten(1)
    usable = torch.ones_like(magnitude, dtype=torch.bool) if usable is None else usable
    zero = usable & (magnitude <= floor)
    many = zero.sum(1) > _RARE * usable.sum(1)
    sigma = _with_zeros(magnitude, zero & many[:, None], usable, median, parts)
    # Rounding errors come in bursts, where a signal flickers between two levels. That has σ = step/2.
    return torch.maximum(sigma, _quantum(x, missing) / 2)


@dataclass
class Evidence:
    """What a noise model has to go by."""

    transform: Transform
    x: Tensor
    bands: Bands
    missing: Tensor | None = None
    """1 at the samples that were filled in."""
    sample: Tensor | None = None
    """Noise alone, if the user has it."""
    _shares: list[Tensor] | None = None

    def usable(self, index: int) -> Tensor | None:
        """The coefficients of a band that gaps barely touch, or all of them if too few are left."""
        if self.missing is None:
            return None
        if self._shares is None:
            self._shares = self.transform.share_of(self.missing)
        clear = self._shares[index].flatten(1) < 0.05
        return clear | (clear.sum(1, keepdim=True) < 8)

    def sigma(self, index: int) -> Tensor:
        """The noise level that one band shows, counting from the end: -1 is the finest."""
        assert self.bands.local is not None
        floor = rounding(self.bands.local)
        if -index > self.bands.per_level:  # no local height lines up with this band
            floor = floor.flatten(1).amax(1, keepdim=True) / math.sqrt(self.transform.shares[index])
        return band_sigma(self.bands.details[index], floor, self.x, self.usable(index), self.missing)

    def by_level(self, levels: int) -> Tensor:
        """That of the finest levels, from coarse to fine. In 2-D and 3-D, that of the diagonal bands."""
        depths = range(min(levels, self.bands.levels) - 1, -1, -1)
        return torch.stack([self.sigma(-1 - depth * self.bands.per_level) for depth in depths], 1)
