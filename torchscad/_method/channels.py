"""An orthonormal DCT across channels that are alike. It gathers their common part in the first."""

import math

import torch
from torch import Tensor

from .._api.checks import real_dtype
from .._backends.constants import cached
from .._backends.precision import matmul
from .formulas import divisor, root


@cached
def _dct(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    k = torch.arange(n, dtype=dtype, device=device)
    return torch.cos(math.pi / n * k[:, None] * (k + 0.5)) * ((1 + k[:, None].sign()) / n).sqrt()


def _mix(matrix: Tensor, rows: Tensor) -> Tensor:
    groups = rows.reshape(-1, len(matrix), rows.shape[1:].numel())
    return matmul(matrix.to(rows.dtype), groups).reshape(rows.shape)


def _mix_variances(matrix: Tensor, sigma: Tensor) -> Tensor:
    groups = sigma.reshape(-1, len(matrix), sigma.shape[1:].numel())
    unit = divisor(groups.detach().amax(1, keepdim=True))  # squares would overflow long before σ does
    return (unit * root(matmul(matrix, (groups / unit).square()))).reshape(sigma.shape)


def rotate(rows: Tensor, channels: int, *, back: bool = False) -> Tensor:
    if channels == 1:
        return rows
    matrix = _dct(channels, real_dtype(rows.dtype), rows.device)
    return _mix(matrix.T if back else matrix, rows)


def rotate_sigma(sigma: Tensor, channels: int, *, back: bool = False) -> Tensor:
    """The noise level after rotation, for noise that is independent between channels."""
    if channels == 1:
        return sigma
    matrix = _dct(channels, sigma.dtype, sigma.device).square()
    return _mix_variances(matrix.T if back else matrix, sigma)


def pool(rows: Tensor, channels: int) -> Tensor:
    """The mean over each group of channels, for each of them."""
    if channels == 1:
        return rows
    groups = rows.unflatten(0, (-1, channels))
    return groups.mean(1, keepdim=True).expand_as(groups).flatten(0, 1)


def pool_sigma(sigma: Tensor, channels: int) -> Tensor:
    return (
        sigma if channels == 1 else _mix_variances(sigma.new_full((channels, channels), 1 / channels), sigma)
    )
