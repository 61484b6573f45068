"""Float32 accuracy, without a change to any of torch's flags.

Products and convolutions may run in TF32 or bfloat16, whose two or three digits are coarser than most
noise. Float64 is never reduced, so it stands in wherever that could happen.
"""

import contextlib
from typing import Any

import torch
from torch import Tensor

from . import devices, modes


def _is_reduced(settings: Any, operation: str) -> bool:
    precision = getattr(getattr(settings, operation, None), "fp32_precision", None)  # older torch has none
    if precision:
        return precision not in ("ieee", "none")
    return operation == "matmul" and torch.get_float32_matmul_precision() != "highest"


def _widest(x: Tensor) -> Tensor:
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


def exact(x: Tensor, operation: str = "matmul") -> Tensor:
    """`x` in a type in which this operation, "matmul" or "conv", loses no digits."""
    if x.is_cpu and (modes.compiling() or not _is_reduced(torch.backends.mkldnn, operation)):
        return x  # flags cannot be traced
    if (
        not x.is_cpu
        and operation == "matmul"
        and not modes.tracing()
        and not _is_reduced(torch.backends.cuda, operation)
    ):
        return x
    if x.device.type == "mps":  # it has neither float64 nor TF32
        return x
    return _widest(x)


def for_factoring(x: Tensor) -> Tensor:
    """`x` where `eigh` and `qr` can take it, and lose no digits."""
    x = devices.with_all_operations(x)
    return exact(x) if x.is_cpu else _widest(x)


def matmul(left: Tensor, right: Tensor) -> Tensor:
    wide = exact(left)
    return left @ right if wide is left else (wide @ right.to(wide.dtype)).to(left.dtype)


def without_autocast(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Turn autocast off for a block. That is safe since it belongs to one thread, unlike the flags."""
    kind = "cuda" if x.is_cuda else "cpu" if x.is_cpu else x.device.type
    if kind == "meta" or not (modes.compiling() or torch.is_autocast_enabled(kind)):
        return modes.NOTHING
    return torch.autocast(kind, enabled=False)
