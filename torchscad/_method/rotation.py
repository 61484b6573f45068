"""The stage that rotates channels that are alike, so that their common part gathers in few of them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.constants import cached_tensors
from .._core.dtypes import real_dtype, widen
from .._core.formulas import clipped, less, rms
from .._core.precision import matmul
from .._core.types import Bridges, SampleMaps, replaced
from .types import Plan, Report, Signals, Undo

_MOST_IN_A_MATRIX = 64
"""For more channels an FFT takes over, since a matrix grows with the square of their number."""


def _in_groups(rows: Tensor, channels: int) -> Tensor:
    return rows.reshape(-1, channels, rows.shape[1:].numel())


def _cosine_sums(groups: Tensor, multiple: int, is_inverse: bool) -> Tensor:
    """Real (groups, channels, samples) times the matrix cos(π · multiple · k (c + ½) / channels), by an FFT.

    The sum runs over c; or with `is_inverse`, over k.
    """
    channels = groups.shape[1]
    k = torch.arange(channels, device=groups.device)
    turn = torch.exp(-0.5j * math.pi * multiple / channels * k[:, None].to(groups.dtype))
    if is_inverse:
        return torch.fft.fft(groups * turn, 2 * channels // multiple, 1)[:, :channels].real
    return (torch.fft.fft(groups, 2 * channels // multiple, 1)[:, :channels] * turn).real


@cached_tensors
def _matrix(channels: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    k = torch.arange(channels, dtype=dtype, device=device)
    return (
        torch.cos(math.pi / channels * k[:, None] * (k + 0.5)) * ((1 + k[:, None].sign()) / channels).sqrt()
    )


class Rotation(NamedTuple):
    """The orthonormal cosine transform of each group of channels."""

    channels: int
    is_inverse: bool = False

    @property
    def inverse(self) -> "Rotation":
        return Rotation(self.channels, not self.is_inverse)

    def _matrix(self, like: Tensor) -> Tensor:
        matrix = _matrix(self.channels, real_dtype(like.dtype), like.device)
        return matrix.mT if self.is_inverse else matrix

    def _is_first(self, like: Tensor) -> Tensor:
        return (torch.arange(self.channels, device=like.device) == 0)[:, None].to(like.dtype)

    def of(self, rows: Tensor) -> Tensor:
        groups = _in_groups(rows, self.channels)
        if self.channels <= _MOST_IN_A_MATRIX:
            return matmul(self._matrix(rows).to(rows.dtype), groups).reshape(rows.shape)
        if rows.is_complex():
            return torch.complex(self.of(rows.real), self.of(rows.imag))
        scale = ((2 - self._is_first(rows)) / self.channels).sqrt()
        turned = (
            _cosine_sums(scale * groups, 1, True)
            if self.is_inverse
            else scale * _cosine_sums(groups, 1, False)
        )
        return turned.reshape(rows.shape)

    def of_sigma(self, sigma: Tensor) -> Tensor:
        """For noise that is independent between channels."""
        return rms(_in_groups(sigma, self.channels), self._of_variances).reshape(sigma.shape)

    def _of_variances(self, groups: Tensor) -> Tensor:
        if self.channels <= _MOST_IN_A_MATRIX:
            return matmul(self._matrix(groups).square(), groups)
        # Twice a squared cosine is 1 plus the cosine of twice the angle.
        others = 1 - self._is_first(groups)
        ripple = (
            _cosine_sums(others * groups, 2, True)
            if self.is_inverse
            else others * _cosine_sums(groups, 2, False)
        )
        return (groups.mean(1, keepdim=True) + ripple / self.channels).relu()


def pool(rows: Tensor, channels: int) -> Tensor:
    """The mean over each group of channels, for each of them."""
    groups = rows.unflatten(0, (-1, channels))
    return groups.mean(1, keepdim=True).expand_as(groups).flatten(0, 1)


def pool_sigma(sigma: Tensor, channels: int) -> Tensor:
    if channels == 1:
        return sigma
    groups = _in_groups(sigma, channels)
    return (
        rms(groups, lambda variances: variances.mean(1, keepdim=True)).expand_as(groups).reshape(sigma.shape)
    )


class _Back(Undo):
    def __init__(self, rotation: Rotation, x: Tensor, rotated: Tensor) -> None:
        self.rotation, self.x, self.rotated = rotation, x, rotated

    def signals(self, denoised: Tensor) -> Tensor:
        """Only what was removed is rotated back, so a signal that loses nothing stays exact."""
        return less(self.x, self.rotation.inverse.of(self.rotated - denoised))

    def risk(self, risk: Tensor) -> Tensor:
        return pool(risk, self.rotation.channels)

    def report(self, report: Report) -> Report:
        return replaced(report, sigma_map=self.rotation.inverse.of_sigma(report.sigma_map))


def _if_there(function: Callable[[Tensor], Tensor], values: Tensor | None) -> Tensor | None:
    return None if values is None else function(values)


def rotate(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo] | None:
    """With `rotation="dct"`, rotate the signals and all that is known about them."""
    x, given, maps, sample_noise, _ = signals
    channels = plan.channels
    if channels == 1:
        return None
    dtype = real_dtype(x.dtype)
    rotation = Rotation(channels)

    def pooled(rows: Tensor) -> Tensor:
        return pool(rows, channels)

    bridges = maps.bridges
    if bridges is not None:
        bridges = Bridges(
            missing=pooled(bridges.missing.to(dtype)) > 0,
            whole=rotation.of(bridges.whole),
            bridged=rotation.of(bridges.bridged),
            coarse=pooled(bridges.coarse),
            known=pooled(bridges.known),
        )
    turned_maps = SampleMaps(
        weight=_if_there(pooled, maps.weight),
        scored=_if_there(pooled, maps.scored),
        bridges=bridges,
        sigma=_if_there(rotation.of_sigma, maps.sigma),
    )
    turned = replaced(
        given,
        sigma=_if_there(rotation.of_sigma, given.sigma) if maps.sigma is None else given.sigma,
        clean=_if_there(rotation.of, given.clean),
        sample=_if_there(rotation.of, given.sample) if plan.rotates_sample else given.sample,
    )
    rotated = rotation.of(clipped(widen(x), torch.finfo(dtype).max / channels))
    return Signals(rotated, turned, turned_maps, sample_noise), _Back(rotation, x, rotated)
