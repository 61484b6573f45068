"""The detail coefficients of a batch of signals."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ._runtime import cached, eager_cpu

_SMALL = 1 << 15


@dataclass
class Bands:
    """Bands from coarse to fine, each with one signal to a row."""

    details: list[Tensor]
    weights: tuple[float, ...]
    """What a coefficient counts for in the signal's error: below 1 in a redundant transform."""
    per_level: int = 1
    local: Tensor | None = None
    """The finest level's approximation, which lines up with the finest band."""
    _packed: Tensor | None = field(default=None, init=False)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(band.shape[1:].numel() for band in self.details)

    @property
    def levels(self) -> int:
        return len(self.details) // self.per_level

    def packed(self) -> Tensor:
        """All bands side by side and detached, so that one kernel launch covers them."""
        if self._packed is None:
            self._packed = torch.cat([band.detach().flatten(1) for band in self.details], 1)
        return self._packed

    def columns(self, values: Tensor) -> tuple[Tensor, ...]:
        """Split (rows, bands) values into one tensor for each band, that broadcasts against it."""
        return values[(..., *[None] * (self.details[0].ndim - 1))].unbind(1)

    def groups(self) -> list["Group"]:
        """The bands, with small ones joined on the CPU, where a call on them outlasts its arithmetic."""
        count = sum(band.numel() <= _SMALL for band in self.details) if eager_cpu(self.details[0]) else 0
        count = count if count > 1 else 0
        singles = [Group([band], band, k) for k, band in enumerate(self.details[count:], count)]
        if not count:
            return singles
        joined = torch.cat([band.flatten(1) for band in self.details[:count]], 1)
        return [
            Group(self.details[:count], joined, _band_numbers(self.sizes[:count], joined.device)),
            *singles,
        ]


@cached
def _band_numbers(sizes: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.cat([torch.full((size,), k, device=device) for k, size in enumerate(sizes)])


class Group(NamedTuple):
    members: list[Tensor]
    values: Tensor
    band: int | Tensor
    """The band's number, or that of each column."""

    def pick(self, per_band: Tensor) -> Tensor:
        """(rows, bands) values in a shape that broadcasts against the group's."""
        if isinstance(self.band, int):
            return per_band[(slice(None), self.band, *[None] * (self.values.ndim - 1))]
        return per_band.gather(1, self.band.expand(per_band.shape[0], -1))

    def split(self, result: Tensor) -> list[Tensor]:
        return [result] if isinstance(self.band, int) else unpack(result, self.members)


def unpack(packed: Tensor, like: list[Tensor]) -> list[Tensor]:
    pieces = packed.split([band.shape[1:].numel() for band in like], 1)
    return [p if band.ndim == 2 else p.view(band.shape) for p, band in zip(pieces, like, strict=True)]
