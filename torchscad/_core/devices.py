"""Facts about devices."""

import torch
from torch import Tensor


def has_float64(x: Tensor) -> bool:
    return x.device.type != "mps"


def has_values(x: Tensor) -> bool:
    return not x.is_meta


def on_host(x: Tensor) -> bool:
    return x.is_cpu


def best_device(dtype: torch.dtype = torch.float32) -> torch.device:
    if torch.cuda.is_available():
        return torch.device("cuda")
    if dtype not in (torch.float64, torch.complex128) and torch.backends.mps.is_available():
        return torch.device("mps")
    return torch.device("xpu" if torch.xpu.is_available() else "cpu")


def chunk_size(device: torch.device) -> int:
    """The samples that `denoise_chunked` sends to a device at a time."""
    return 1 << (22 if device.type == "cpu" else 24)
