"""The noise level of a band, from its median, with care for silence and coarse quantisation."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _formulas
from .._bands import Bands
from .._runtime import concrete
from .._transform import Transform

MEDIANS = {1: 0.6744897501960817, 2: math.sqrt(2 * math.log(2))}
"""The median magnitude of unit noise that has one part, or a real and an imaginary one."""
_RARE = 1 / 64
"""Up to this share of zeros or of repeated samples is chance, and changes nothing."""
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


def _with_zeros(magnitude: Tensor, zero: Tensor, usable: Tensor, parts: int) -> Tensor:
    """Leave out silence. Zeros scattered between isolated steps spoil any median: there, take the RMS."""
    live, silent = usable & ~zero, usable & zero
    sigma = masked_median(magnitude, live) / MEDIANS[parts]

    edges = (live[:, 1:] & silent[:, :-1]).sum(1) + (live[:, :-1] & silent[:, 1:]).sum(1)
    scattered = 2 * live.sum(1) < _LONG_RUN * edges
    blocks = pad(live, (0, -live.shape[1] % _BLOCK)).unflatten(1, (-1, _BLOCK))
    active = blocks.any(2, keepdim=True).expand_as(blocks).flatten(1)[:, : live.shape[1]]
    unit = _formulas.divisor(sigma).detach()
    kept = active & usable & (magnitude < 4 * unit[:, None])
    total = torch.where(kept, magnitude / unit[:, None], 0).square().sum(1)
    return torch.where(scattered, unit * _formulas.root(total / (parts * kept.sum(1).clamp_min(1))), sigma)


def _quantum(x: Tensor, change: Tensor) -> Tensor:
    """The step of quantised signals, most of whose changes are one step. Otherwise 0.

    A clean square wave or a few clean jumps do not count.
    """
    moves = change > 0
    step = torch.where(moves, change, math.inf).amin(1)
    single = (moves & (change < 1.1 * step[:, None])).sum(1)
    three_levels = x.amax(1) - x.amin(1) > 1.9 * step
    return torch.where((2 * single >= moves.sum(1)) & (single >= 16) & three_levels, step, 0)


def _shares(marks: np.ndarray) -> np.ndarray:
    """Each row's share of marks, or zeros if all are rare. One count of all is usually enough."""
    if np.count_nonzero(marks) <= _RARE * marks[0].size:
        return np.zeros(len(marks))
    return marks.reshape(len(marks), -1).mean(1)


def rounding(scale: Tensor) -> Tensor:
    """What a flat stretch at this height leaks into the details. Some filters have only 11 digits."""
    magnitude = scale.detach().abs()
    return magnitude.mul_(max(4 * torch.finfo(magnitude.dtype).eps, 1e-10))


def _flatness(x: Tensor, missing: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each signal's share of repeated samples, and the least σ that its quantisation implies."""
    change = x.detach().diff(dim=-1).abs()
    repeats = (change == 0).flatten(1).sum(1) / change.shape[1:].numel()
    if missing is not None:
        change = change * (missing[..., 1:] + missing[..., :-1] == 0)
    # Rounding errors come in bursts, where a signal flickers between two levels. That has σ = step/2.
    return repeats, (repeats > _FLAT) * _quantum(x.detach().real.flatten(1), change.flatten(1)) / 2


def _careful_sigma(
    band: Tensor, floor: Tensor, flatness: tuple[Tensor, Tensor], usable: Tensor | None = None
) -> Tensor:
    """σ for each row of a band. Coefficients up to `floor` count as zeros."""
    magnitude, (repeats, least) = band.abs().flatten(1), flatness
    usable = torch.ones_like(magnitude, dtype=torch.bool) if usable is None else usable
    zero = usable & (magnitude <= floor)
    many = (repeats > _RARE) & (zero.sum(1) > _RARE * usable.sum(1))
    return torch.maximum(_with_zeros(magnitude, zero & many[:, None], usable, _formulas.parts(band)), least)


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
    _gaps: list[Tensor] | None = None
    _repeats: np.ndarray | None = None
    _flat: tuple[Tensor, Tensor] | None = None
    _sigmas: dict[int, Tensor] = field(default_factory=dict)

    def usable(self, index: int) -> Tensor | None:
        """The coefficients of a band that gaps barely touch, or all of them if too few are left."""
        if self.missing is None:
            return None
        if self._gaps is None:
            self._gaps = self.transform.share_of(self.missing)
        clear = self._gaps[index].flatten(1) < 0.05
        return clear | (clear.sum(1, keepdim=True) < 8)

    def _floor(self, index: int) -> Tensor:
        assert self.bands.local is not None
        floor = rounding(self.bands.local).flatten(1)
        if -index <= self.bands.per_level:
            return floor
        # No local height lines up with a coarser band.
        return floor.amax(1, keepdim=True) / math.sqrt(self.transform.shares[index])

    def sigma(self, index: int) -> Tensor:
        """The noise level that one band shows, counting from the end: -1 is the finest."""
        if index not in self._sigmas:  # the noise model and the report ask for the same bands
            self._sigmas[index] = self._measure(index)
        return self._sigmas[index]

    def _measure(self, index: int) -> Tensor:
        band = self.bands.details[index]
        if self.missing is not None or not band.is_cpu or not concrete(band.detach()):
            if self._flat is None:
                self._flat = _flatness(self.x, self.missing)
            return _careful_sigma(band, self._floor(index), self._flat, self.usable(index))
        # On the CPU it costs nothing to look, and to take care only with the rows that need it.
        if self._repeats is None:
            samples = self.x.numpy(force=True)
            self._repeats = _shares(samples[..., 1:] == samples[..., :-1])
        magnitude, odd = band.detach().abs().flatten(1).numpy(), self._repeats > _RARE
        if odd.any():
            odd &= (self._repeats > _FLAT) | (_shares(magnitude <= self._floor(index).numpy()) > _RARE)
        sigma = _quick_median(band, magnitude) / MEDIANS[_formulas.parts(band)]
        if not odd.any():
            return sigma
        rows = torch.from_numpy(np.flatnonzero(odd))
        careful = _careful_sigma(band[rows], self._floor(index)[rows], _flatness(self.x[rows]))
        return sigma.index_put((rows,), careful)

    def by_level(self, levels: int) -> Tensor:
        """That of the finest levels, from coarse to fine. In 2-D and 3-D, that of the diagonal bands."""
        depths = range(min(levels, self.bands.levels) - 1, -1, -1)
        return torch.stack([self.sigma(-1 - depth * self.bands.per_level) for depth in depths], 1)
