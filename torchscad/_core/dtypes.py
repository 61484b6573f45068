"""The types that the work is done in."""

import torch
from torch import Tensor


def widen(x: Tensor) -> Tensor:
    """Half types are computed in float32."""
    if x.dtype in (torch.float32, torch.float64):
        return x
    return x.to(torch.promote_types(x.dtype, torch.float32))


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32
