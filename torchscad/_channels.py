"""An orthonormal DCT across channels that are alike. It gathers their common part in the first."""

import math

import torch
from torch import Tensor

from ._checks import real_dtype
from ._formulas import root
from ._runtime import cached


@cached
def _dct(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    k = torch.arange(n, dtype=dtype, device=device)
    return torch.cos(math.pi / n * k[:, None] * (k + 0.5)) * ((1 + k[:, None].sign()) / n).sqrt()


def _mix(matrix: Tensor, rows: Tensor) -> Tensor:
    groups = rows.reshape(-1, len(matrix), rows.shape[1:].numel())
    return (matrix.to(rows.dtype) @ groups).reshape(rows.shape)


def rotate(rows: Tensor, channels: int, *, back: bool = False) -> Tensor:
    if channels == 1:
        return rows
    matrix = _dct(channels, real_dtype(rows.dtype), rows.device)
    return _mix(matrix.T if back else matrix, rows)


def rotate_sigma(sigma: Tensor, channels: int) -> Tensor:
    """The noise level after rotation, for noise that is independent between channels."""
    if channels == 1:
        return sigma
    return root(_mix(_dct(channels, sigma.dtype, sigma.device).square(), sigma.square()))


def pool(rows: Tensor, channels: int) -> Tensor:
    """The mean over each group of channels, for each of them."""
    return rows if channels == 1 else _mix(rows.new_full((channels, channels), 1 / channels), rows)
