"""One level along one axis: extend the ends, filter, crop."""

import torch
from torch import Tensor

from ..._core.filters import Filters, as_tensor
from ..._core.modes import eager_cpu
from ..._core.transform import halved, sources
from .blocks import Blocks
from .direct import Direct


def extend(x: Tensor, dim: int, before: int, after: int, mode: str) -> Tensor:
    """Pad as PyWavelets does, by any width. torch's own padding is limited in width and in batch size."""
    n = x.shape[dim]

    def edge(start: int, stop: int) -> Tensor:
        if mode == "zero":
            return x.new_zeros(*x.shape[:dim], stop - start, *x.shape[dim + 1 :])
        if mode == "periodic" and start % n + stop - start <= n:
            return x.narrow(dim, start % n, stop - start)
        return x.index_select(dim, sources(n, start, stop, mode, x.device))

    if before == after == 0:
        return x
    return torch.cat(
        [*([edge(-before, 0)] if before else []), x, *([edge(n, n + after)] if after else [])], dim
    )


def _bank(filters: Filters, x: Tensor, count: int) -> tuple[Blocks | Direct, int]:
    """What does the filtering, and `count` rounded up to its blocks."""
    fast = eager_cpu(x) and not isinstance(filters, Tensor)
    bank = Blocks(filters, count) if fast else Direct(as_tensor(filters, x))  # type: ignore[arg-type]
    return bank, -(-count // bank.block) * bank.block


def split(x: Tensor, dim: int, filters: Filters, mode: str) -> tuple[Tensor, Tensor]:
    """PyWavelets' `dwt`."""
    n = x.shape[dim]
    length = len(filters[0])
    before = length // 2 - 1 if mode == "periodization" else length - 2
    count = halved(n, length, mode)
    bank, padded = _bank(filters, x, count)
    low, high = bank.analyse(extend(x, dim, before, 2 * padded + length - 2 - before - n, mode), dim, 2)
    return low.narrow(dim, 0, count), high.narrow(dim, 0, count)


def merge(low: Tensor, high: Tensor, dim: int, filters: Filters, mode: str, n: int) -> Tensor:
    """PyWavelets' `idwt`, cropped to `n` samples."""
    overlap = len(filters[0]) // 2 - 1
    before, start = ((overlap + 1) // 2, overlap % 2) if mode == "periodization" else (0, 0)
    bank, padded = _bank(filters, low, (start + n + 1) // 2)
    after = padded + overlap - before - low.shape[dim]
    low, high = (extend(band, dim, before, after, "periodic") for band in (low, high))
    return bank.synthesise(low, high, dim, 2).narrow(dim, start, n)


def _interleaved(x: Tensor, dim: int, before: int, count: int, gap: int) -> Tensor:
    """`x` wrapped around, as `count` rows of `gap` samples: each column is one of its subsequences."""
    wrapped = extend(x, dim, before * gap, (count - before) * gap - x.shape[dim], "periodic")
    return wrapped.unflatten(dim, (count, gap))


def split_stationary(x: Tensor, dim: int, filters: Filters, gap: int) -> tuple[Tensor, Tensor]:
    """A level of the circular stationary transform, whose taps lie `gap` samples apart."""
    n = x.shape[dim]
    length = len(filters[0])
    bank, padded = _bank(filters, x, -(-n // gap))
    low, high = bank.analyse(_interleaved(x, dim, length // 2 - 1, padded + length - 1, gap), dim, 1)
    return low.flatten(dim, dim + 1).narrow(dim, 0, n), high.flatten(dim, dim + 1).narrow(dim, 0, n)


def merge_stationary(low: Tensor, high: Tensor, dim: int, filters: Filters, gap: int) -> Tensor:
    n = low.shape[dim]
    length = len(filters[0])
    bank, padded = _bank(filters, low, -(-n // gap))
    low, high = (_interleaved(band, dim, length // 2, padded + length - 1, gap) for band in (low, high))
    return bank.synthesise(low, high, dim, 1).flatten(dim, dim + 1).narrow(dim, 0, n)
