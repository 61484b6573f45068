"""Smooth SCAD in registers, and launching."""

import contextlib
import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

PI = tl.constexpr(math.pi)


def launch(kernel: Any, programs: int, first: Tensor, *arguments: Any, **constants: Any) -> None:
    """On the first axis of the grid, the only one that goes past 65535."""
    with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
        kernel[(programs,)](first, *arguments, **constants)


@triton.jit
def sin_pi(t: tl.tensor) -> tl.tensor:
    """sin(πt) for |t| ≤ 1/2, by its series. The library's sine keeps a table in memory for large angles."""
    x = PI * t
    q = x * x
    return x + x * q * (-1 / 6 + q * (1 / 120 + q * (-1 / 5040 + q * (1 / 362880 - q * (1 / 39916800)))))


@triton.jit
def transition(r: tl.tensor, lam: tl.tensor, a: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """s, cos²(πs/2) and k. All are NaN where λ or a is."""
    width = (a - 1) * lam
    inside = (r > lam) & (r - lam < width)
    s = tl.where(inside, (r - lam) / tl.where(inside, width, 1.0), tl.where(r > lam, 1.0, 0.0))
    s = tl.where((lam == lam) & (a == a), s, lam + a)
    fall = tl.where(inside, 0.5 - 0.5 * sin_pi(s - 0.5), 1 - s)
    return s, fall, sin_pi(tl.where(s < 0.5, s, 1 - s)) * (PI / 2) / (a - 1)


@triton.jit
def removed(d: tl.tensor, lam: tl.tensor, a: tl.tensor) -> tl.tensor:
    """d - ρ(d)."""
    r = tl.abs(d)
    h = lam * transition(r, lam, a)[1]
    return tl.where((r <= h) | (d != d), d, tl.where(d < 0, -h, h))
