"""Triton kernels for smooth SCAD on a GPU. Only this package imports Triton, and only on first use.

Setting the environment variable TORCHSCAD_KERNELS=0 forces the plain torch path.
"""

import importlib.util
import os
import threading
import warnings
from collections.abc import Callable
from types import SimpleNamespace

import torch
from torch import Tensor

from .._runtime import capturing, concrete, full_precision

DEVICES = ("cuda",)
_DTYPES = (torch.float32, torch.float16, torch.bfloat16)

probes: list[Callable[[torch.device], Tensor]] = []
"""Small computations that between them reach every kernel. The layers above supply them."""

_verdicts: dict[torch.device, SimpleNamespace | None] = {}
_trial = threading.local()


def load(*tensors: Tensor) -> SimpleNamespace | None:
    """The kernels, if they can stand in for torch on these tensors."""
    x = tensors[0]
    if x.device.type not in DEVICES or x.dtype not in _DTYPES or not concrete(*tensors) or not x.numel():
        return None
    if hasattr(_trial, "kernels"):
        return _trial.kernels
    if os.environ.get("TORCHSCAD_KERNELS") == "0":
        return None
    if x.device not in _verdicts and not capturing():
        _verdicts[x.device] = _verified(x.device)
    return _verdicts.get(x.device)


def _probe(kernels: SimpleNamespace | None, device: torch.device) -> Tensor:
    _trial.kernels = kernels
    try:
        with full_precision(device):
            return torch.cat([probe(device).flatten() for probe in probes])
    finally:
        del _trial.kernels


def _verified(device: torch.device) -> SimpleNamespace | None:
    """A kernel may be wrong on hardware where it has never run, so each device first tries them out."""
    if importlib.util.find_spec("triton") is None:
        return None
    expected = _probe(None, device)
    try:
        from . import bands, descent, rule

        kernels = SimpleNamespace(bands=bands, descent=descent, rule=rule)
        if torch.allclose(_probe(kernels, device), expected, rtol=1e-3, atol=1e-2):
            return kernels
        problem = "differ from the plain path"
    except (torch.OutOfMemoryError, MemoryError):
        raise
    except Exception as error:  # Triton and the compilers under it share no base class
        problem = f"failed to build ({type(error).__name__}: {error})"
    warnings.warn(
        f"torchscad's kernels {problem} on {device}; using plain torch there", RuntimeWarning, stacklevel=2
    )
    return None
