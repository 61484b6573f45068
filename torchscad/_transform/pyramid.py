"""The multilevel transform of (rows, *shape) tensors, composed from single levels along each axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._bands import Bands
from .._formulas import signal_mean
from .._runtime import cached, eager_cpu
from . import level as one_level
from .filters import Filters, squared

T = TypeVar("T")
MODES = ("symmetric", "reflect", "periodic", "periodization", "constant", "zero")
_SHORT = 144


def _log2(n: int) -> int:
    """⌊log2 n⌋, or 0 below 2, in a form that can be traced."""
    exponent = 0
    while n >= 2 << exponent:
        exponent += 1
    return exponent


def max_level(n: int, length: int, stationary: bool) -> int:
    """The most levels that fit n samples: PyWavelets' `dwt_max_level` for the decimated transform."""
    if stationary:
        return _log2(4 * n // max(length, 4)) if n >= length else 0
    return _log2(n // (length - 1))


def default_level(shape: tuple[int, ...], length: int, stationary: bool) -> int:
    most = max_level(min(shape), length, stationary)
    if not stationary:
        return most
    depth = _log2(min(shape))
    # Every stationary level costs as much as the first, and leaves 2^-dim of the noise to the next.
    return min(most, max(1, depth - 3 if len(shape) == 1 else min(depth - 2, 6 - len(shape))))


def reorder(bands: list[T]) -> list[T]:
    """Between our order of splitting and ptwt's, which in 2-D is horizontal, vertical, diagonal."""
    return [bands[1], bands[0], bands[2]] if len(bands) == 3 else bands


@dataclass(frozen=True)
class Transform:
    filters: Filters
    shape: tuple[int, ...]
    level: int
    mode: str
    stationary: bool = False

    @property
    def per_level(self) -> int:
        return 2 ** len(self.shape) - 1

    @property
    def shares(self) -> tuple[float, ...]:
        """The part of a signal's degrees of freedom that each band stands for."""
        dims = len(self.shape)
        return tuple(2.0 ** (-j * dims) for j in range(self.level, 0, -1) for _ in range(self.per_level))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _margins(self) -> list[int]:
        """Padding that keeps the stationary transform's wrap-around away from the ends."""
        wraps = not self.stationary or self.mode in ("periodic", "periodization")
        return [0 if wraps else min(n // 2, 2 << self.level) for n in self.shape]

    def _crop(self, x: Tensor) -> Tensor:
        for dim, margin in enumerate(self._margins(), 1):
            x = x.narrow(dim, margin, self.shape[dim - 1]) if margin else x
        return x

    def _split(self, low: Tensor, j: int) -> tuple[Tensor, list[Tensor]]:
        parts = [low]
        for dim in range(1, low.ndim):
            for _ in range(len(parts)):  # popping frees each part once it is used
                if self.stationary:
                    parts += one_level.split_stationary(parts.pop(0), dim, self.filters, 1 << j)
                else:
                    parts += one_level.split(parts.pop(0), dim, self.filters, self.mode)
        return parts[0], reorder(parts[1:])

    def _merge(self, parts: list[Tensor], j: int, shape: Sequence[int]) -> Tensor:
        """From an approximation and its details. Empties the list."""
        parts[1:] = reorder(parts[1:])
        for dim in range(len(shape), 0, -1):
            for _ in range(len(parts) // 2):
                if self.stationary:
                    merged = one_level.merge_stationary(parts.pop(0), parts.pop(0), dim, self.filters, 1 << j)
                else:
                    merged = one_level.merge(
                        parts.pop(0), parts.pop(0), dim, self.filters, self.mode, shape[dim - 1]
                    )
                parts.append(merged)
        return parts.pop()

    def _tail(self, low: Tensor, j: int) -> "_Tail | None":
        """All levels after the first j as one matrix, if `low` is so short that calls cost more than sums."""
        if self.stationary or low.ndim > 2 or isinstance(self.filters, Tensor) or not eager_cpu(low):
            return None
        rows, n = low.shape
        if n <= _SHORT or rows * n * n <= 8 * _SHORT**2:
            return _tail(Transform(self.filters, (n,), self.level - j, self.mode), low.dtype)
        return None

    def forward(self, x: Tensor, *, centre: bool = True) -> Bands:
        """The detail bands of `x` less its mean, which would leak into them.

        The approximation is dropped, since nothing is ever removed from it.
        """
        low = _stack_parts(x - signal_mean(x) if centre else x)
        for dim, margin in enumerate(self._margins(), 1):
            low = one_level.extend(low, dim, margin, margin, self.mode)
        low, details = self._split(low, 0)
        local = _join_parts(low, x)
        for j in range(1, self.level):
            if tail := self._tail(low, j):
                details = [*(low @ tail.analysis).split(tail.sizes, 1), *details]
                break
            low, coarser = self._split(low, j)
            details = coarser + details
        weights = self.shares if self.stationary else (1.0,) * len(details)
        return Bands([_join_parts(band, x) for band in details], weights, self.per_level, local)

    def observed(self, bands: Bands) -> Bands:
        """The coefficients to judge the noise by: those of the signal itself, not of its margins."""
        if not any(self._margins()):
            return bands
        local = None if bands.local is None else self._crop(bands.local)
        return Bands([self._crop(band) for band in bands.details], bands.weights, bands.per_level, local)

    def share_of(self, mask: Tensor) -> list[Tensor]:
        """For each observed coefficient, about how much of its variance comes from the marked samples."""
        return self.observed(replace(self, filters=squared(self.filters)).forward(mask, centre=False)).details

    def inverse(self, details: list[Tensor]) -> Tensor:
        """The signals that have these details and no approximation. Empties the list, to free its memory."""
        like, top = details[0], self.level
        details[:] = [_stack_parts(band) for band in details]
        low = torch.zeros_like(details[0])
        for j in range(1, self.level):  # an approximation has the shape of its level's details
            if tail := self._tail(details[-j], j):
                low, top = torch.cat([details.pop(0) for _ in tail.sizes], 1) @ tail.synthesis, j
                break
        for j in range(top - 1, -1, -1):
            parts = [low, *(details.pop(0) for _ in range(self.per_level))]
            del low
            low = self._merge(parts, j, details[0].shape[1:] if details else self.shape)
        return _join_parts(self._crop(low), like)


class _Tail(NamedTuple):
    analysis: Tensor
    synthesis: Tensor
    sizes: list[int]


@cached
def _tail(transform: Transform, dtype: torch.dtype) -> _Tail:
    """The transform of an identity matrix, and the inverse transform of another."""
    low = torch.eye(transform.size, dtype=torch.float64, device="cpu")
    details: list[Tensor] = []
    for j in range(transform.level):
        low, coarser = transform._split(low, j)
        details = coarser + details
    sizes = [band.shape[1] for band in details]
    units = torch.eye(sum(sizes), dtype=torch.float64, device="cpu").split(sizes, 1)
    low = torch.zeros_like(units[0])
    for band, n in zip(units, [*sizes[1:], transform.size], strict=True):
        low = transform._merge([low, band], 0, (n,))
    return _Tail(torch.cat(details, 1).to(dtype), low.to(dtype).contiguous(), sizes)


def _stack_parts(x: Tensor) -> Tensor:
    return torch.cat([x.real, x.imag]) if x.is_complex() else x


def _join_parts(x: Tensor, like: Tensor) -> Tensor:
    return torch.complex(*x.unflatten(0, (2, -1)).unbind()) if like.is_complex() else x
