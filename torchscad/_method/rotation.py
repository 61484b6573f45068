"""The stage that rotates channels that are alike, so that their common part gathers in few of them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.constants import cached
from .._core.dtypes import real_dtype, widen
from .._core.formulas import clipped, less, rms
from .._core.precision import matmul
from .._core.types import Bridges, Maps, replaced
from .types import Plan, Signals, Undo


def _in_groups(rows: Tensor, channels: int) -> Tensor:
    return rows.reshape(-1, channels, rows.shape[1:].numel())


class Rotation(NamedTuple):
    matrix: Tensor
    """Orthonormal, from each group's channels to the new ones."""

    @property
    def inverse(self) -> "Rotation":
        return Rotation(self.matrix.mT)

    def of(self, rows: Tensor) -> Tensor:
        groups = _in_groups(rows, self.matrix.shape[-1])
        return matmul(self.matrix.to(rows.dtype), groups).reshape(rows.shape)

    def of_sigma(self, sigma: Tensor) -> Tensor:
        """For noise that is independent between channels."""
        groups = _in_groups(sigma, self.matrix.shape[-1])
        return rms(groups, lambda variances: matmul(self.matrix.square(), variances)).reshape(sigma.shape)


@cached
def dct(channels: int, dtype: torch.dtype, device: torch.device) -> Rotation:
    k = torch.arange(channels, dtype=dtype, device=device)
    scale = ((1 + k[:, None].sign()) / channels).sqrt()
    return Rotation(torch.cos(math.pi / channels * k[:, None] * (k + 0.5)) * scale)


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
        return pool(risk, self.rotation.matrix.shape[-1])

    def sigma_map(self, sigma: Tensor, denoised: Tensor) -> Tensor:
        return self.rotation.inverse.of_sigma(sigma)


def _if_there(function: Callable[[Tensor], Tensor], values: Tensor | None) -> Tensor | None:
    return None if values is None else function(values)


def rotate(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo] | None:
    (x, given, maps, look), channels = signals, plan.channels
    if channels == 1:
        return None
    dtype = real_dtype(x.dtype)
    rotation = dct(channels, dtype, x.device)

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
    turned_maps = Maps(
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
    return Signals(rotated, turned, turned_maps, look), _Back(rotation, x, rotated)
