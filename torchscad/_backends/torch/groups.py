"""Small bands side by side, since on the CPU a call on one outlasts its arithmetic."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.constants import cached_tensors_if_small
from ..._core.modes import eager_cpu

_SMALL = 1 << 15
"""Coefficients in a band, over all rows."""


@cached_tensors_if_small(sum)
def _band_numbers(sizes: tuple[int, ...]) -> Tensor:
    return torch.cat([torch.full((size,), k, device="cpu") for k, size in enumerate(sizes)])


class Group(NamedTuple):
    first: int
    stop: int
    numbers: Tensor | None = None
    """If there are several bands: that of each column."""

    def take(self, bands: list[Tensor]) -> Tensor:
        if self.numbers is None:
            return bands[self.first]
        return torch.cat([band.flatten(1) for band in bands[: self.stop]], 1)

    def pick(self, per_band: Tensor, like: Tensor) -> Tensor:
        """(rows, bands) values in a shape that broadcasts against what `take` gave."""
        if self.numbers is None:
            return per_band[(slice(None), self.first, *[None] * (like.ndim - 1))]
        return per_band.gather(1, self.numbers.expand(per_band.shape[0], -1))


def grouped(bands: list[Tensor]) -> list[Group]:
    small = sum(band.numel() <= _SMALL for band in bands) if eager_cpu(bands[0]) else 0
    if small < 2:
        return [Group(k, k + 1) for k in range(len(bands))]
    sizes = tuple(band.shape[1:].numel() for band in bands[:small])
    joined = Group(0, small, _band_numbers(sizes))
    return [joined, *(Group(k, k + 1) for k in range(small, len(bands)))]
