"""The test signals of Donoho and Johnstone, as the paper uses them: n points from 0 to 1, both included."""

import math
from typing import Any

import torch
from torch import Tensor

from ._core import checks

__all__ = ["add_noise", "blocks", "bumps", "doppler", "heavisine", "paper_bumps"]

_PLACES = (0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81)
_HEIGHTS = (4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2)


def _time(n: int) -> Tensor:
    return torch.linspace(0, 1, checks.integer("n", n, 1), dtype=torch.float64, device="cpu")


def _placed(signal: Tensor, dtype: torch.dtype | None, device: Any) -> Tensor:
    if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
        raise TypeError(f"dtype must be a floating torch dtype, such as torch.float32, got {dtype!r}")
    return signal.to(
        torch.get_default_device() if device is None else device, dtype or torch.get_default_dtype()
    )


def doppler(n: int = 1024, *, dtype: torch.dtype | None = None, device: Any = None) -> Tensor:
    """A chirp: √(t(1 - t)) sin(2.1π/(t + 0.05))."""
    t = _time(n)
    return _placed((t * (1 - t)).sqrt() * torch.sin(2.1 * math.pi / (t + 0.05)), dtype, device)


def heavisine(n: int = 1024, *, dtype: torch.dtype | None = None, device: Any = None) -> Tensor:
    """A sine with two jumps: 4 sin(4πt) - sign(t - 0.3) - sign(0.72 - t)."""
    t = _time(n)
    return _placed(4 * torch.sin(4 * math.pi * t) - (t - 0.3).sign() - (0.72 - t).sign(), dtype, device)


def blocks(n: int = 1024, *, dtype: torch.dtype | None = None, device: Any = None) -> Tensor:
    """Level stretches between eleven jumps."""
    t = _time(n)[:, None]
    jumps = t.new_tensor([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
    return _placed((jumps * (t > t.new_tensor(_PLACES))).sum(1), dtype, device)


def bumps(n: int = 1024, *, dtype: torch.dtype | None = None, device: Any = None) -> Tensor:
    """Donoho and Johnstone's Bumps: eleven cusps of the form (1 + |t|)⁻⁴."""
    t = _time(n)[:, None]
    distance = (t - t.new_tensor(_PLACES)).abs() * 1000 / t.new_tensor([5, 5, 6, 10, 10, 30, 10, 10, 5, 8, 5])
    return _placed((t.new_tensor(_HEIGHTS) / (1 + distance) ** 4).sum(1), dtype, device)


def paper_bumps(n: int = 1024, *, dtype: torch.dtype | None = None, device: Any = None) -> Tensor:
    """The Bumps of the paper's table: thirteen rounded peaks of the form 1/(1 + t⁴)."""
    t = _time(n)[:, None]
    widths = t.new_tensor([5, 5, 6, 6, 5, 10, 10, 10, 5, 8, 5, 8, 5]) / 1000
    distance = (t - t.new_tensor([*_PLACES, 0.84, 0.85])) / widths
    return _placed((t.new_tensor([*_HEIGHTS, 3.3, 5.3]) / (1 + distance**4)).sum(1), dtype, device)


def add_noise(
    signal: Tensor, snr: float = 7.0, *, draws: int | None = None, generator: torch.Generator | None = None
) -> tuple[Tensor, Tensor]:
    """Scale `signal` to variance `snr` along its last axis, and add noise with σ = 1, as the paper does.

    Returns the scaled signal and the noisy one. With `draws`, the noisy one has a new first axis.

    >>> clean, noisy = add_noise(doppler(1024), snr=7, draws=100)
    >>> noisy.shape
    torch.Size([100, 1024])
    """
    signal = checks.floating("signal", signal)
    scale = math.sqrt(checks.number("snr", snr, above=True))
    clean = signal * (scale / signal.std(-1, correction=0, keepdim=True))
    shape = clean.shape if draws is None else (checks.integer("draws", draws, 0), *clean.shape)
    source = clean.device if generator is None else generator.device
    return clean, clean + torch.randn(shape, generator=generator, dtype=clean.dtype, device=source).to(
        clean.device
    )
