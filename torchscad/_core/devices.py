"""Facts about devices."""

import re

import torch
from torch import Tensor

from . import modes

_OF_THE_DEVICE = re.compile(
    r"out of memory|ALLOC_FAILED|illegal (memory access|instruction|address)|misaligned address"
    r"|device-side assert|launch fail|launch timed out|uncorrectable"
)
"""torch, Triton and NVIDIA's libraries raise plain `RuntimeError`s, so only the text tells these apart."""


def has_float64(x: Tensor) -> bool:
    return x.device.type != "mps"


def has_values(x: Tensor) -> bool:
    return not x.is_meta


def on_host(x: Tensor) -> bool:
    return x.is_cpu


def best_device() -> torch.device:
    """Other accelerators must be asked for by name, since nothing has been tested on them."""
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def chunk_size(device: torch.device) -> int:
    """The samples that `denoise_chunked` sends to a device at a time."""
    return 1 << (22 if device.type == "cpu" else 24)


def beside(values: Tensor, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """`values` on the device of `like`. A copy from the host to a card does not wait for the card."""
    if not (values.is_cpu and (like.is_cuda or like.is_meta)):
        return values.to(like.device, dtype)
    # The copy happens later, so it reads memory of our own: the caller may go on to change theirs.
    staged = values.to("cpu", dtype, copy=True, memory_format=torch.contiguous_format)
    if like.is_cuda and modes.reverse_only(staged):
        if modes.capturing():  # a replay would read freed memory. A waiting copy makes torch say so
            return staged.to(like.device)
        staged = staged.pin_memory()
    return staged.to(like.device, non_blocking=True)


def with_all_operations(x: Tensor) -> Tensor:
    """`x`, on the host if its device is Apple's `mps`, which lacks `eigh` and `poisson`."""
    return x.cpu() if x.device.type == "mps" else x


def is_device_failure(error: BaseException) -> bool:
    """Whether memory has run out or the device has crashed. Plain torch would then fail as well."""
    return isinstance(error, (torch.OutOfMemoryError, MemoryError)) or (
        isinstance(error, RuntimeError) and _OF_THE_DEVICE.search(str(error)) is not None
    )
