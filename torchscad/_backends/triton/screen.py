"""The kernel of the screen. `torch/screen.py` is the definition."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core import screening
from ..._core.constants import cached_in_eager
from .launching import Block, Float, Int, Ptr, dense, kernel, launch

_BLOCK = tl.constexpr(screening.BLOCK)
_FIRST, _SECOND = tl.constexpr(screening.FIRST), tl.constexpr(screening.SECOND)
_SLOW = tl.constexpr(screening.SLOW)
_TIGHT, _FARTHEST = tl.constexpr(screening.TIGHT), tl.constexpr(screening.FARTHEST)


@triton.jit
def _smallness(u: Block) -> Block:
    return tl.maximum(1 - tl.abs(u), 0.0)


@triton.jit
def _clipped(u: Block) -> Block:
    return tl.clamp(u, -1.0, 1.0)


@triton.jit
def _sample(at: Ptr, origin: Float, scale: Float) -> Block:
    return tl.clamp((tl.load(at).to(tl.float32) - origin) * scale, -_FARTHEST, _FARTHEST)


@triton.jit
def _bend(before: Block, middle: Block, after: Block) -> Block:
    return (before + after - 2 * middle) * _SECOND


@triton.jit
def _allows(limits: Ptr, number: Int, value: Float) -> Int:
    return (tl.load(limits + 2 * number) <= value) & (value <= tl.load(limits + 2 * number + 1))


@kernel
def screen_kernel(out: Ptr, x: Ptr, sigmas: Ptr, starts: Ptr, limits: Ptr, size: Int, count: Int) -> None:
    """One warp takes a row, a block at a time."""
    x += tl.program_id(0).to(tl.int64) * size
    sigma = tl.load(sigmas + tl.program_id(0))
    origin = tl.load(x).to(tl.float32)
    scale = 1 / sigma
    small = 0.0
    by_block = 0.0
    still = 0.0
    sign = tl.where(tl.arange(0, _BLOCK) < _BLOCK // 2, _SLOW, -_SLOW)
    tight = tl.zeros((_BLOCK,), tl.float32)
    flat, slow, bursts = tight, tight, tight
    lag_3, lag_4, lag_5, lag_6 = tight, tight, tight, tight
    heights, squares, by_height = tight, tight, tight
    for block in range(count):
        at = x + tl.load(starts + block) + tl.arange(0, _BLOCK)
        x0 = _sample(at, origin, scale)
        x1 = _sample(at + 1, origin, scale)
        x2 = _sample(at + 2, origin, scale)
        x3 = _sample(at + 3, origin, scale)
        x4 = _sample(at + 4, origin, scale)
        x5 = _sample(at + 5, origin, scale)
        x6 = _sample(at + 6, origin, scale)
        x7 = _sample(at + 7, origin, scale)
        x8 = _sample(at + 8, origin, scale)
        bend = _bend(x0, x1, x2)
        later = _bend(x3, x4, x5)
        height = x0 + x1 + x2
        smallness = _smallness(bend)
        here = tl.sum(smallness)
        small += here
        by_block += here * here
        still += _smallness(tl.sum(sign * x0))
        tight += _smallness(bend * _TIGHT)
        flat += _smallness((x1 - x0) * _FIRST * _TIGHT)
        slow += _smallness(_bend(x0, x4, x8))
        lag_3 += _clipped(bend) * _clipped(later)
        lag_4 += _clipped(bend) * _clipped(_bend(x4, x5, x6))
        lag_5 += _clipped(bend) * _clipped(_bend(x5, x6, x7))
        lag_6 += _clipped(bend) * _clipped(_bend(x6, x7, x8))
        bursts += smallness * _smallness(later)
        heights += height
        squares += height * height
        by_height += height * smallness

    share = 1.0 / (count * _BLOCK)
    typical, mean_height = small * share, tl.sum(heights) * share
    spread = tl.sqrt(tl.maximum(tl.sum(squares) * share - mean_height * mean_height, 1e-30))
    passes = _allows(limits, 0, typical)
    passes &= _allows(limits, 1, tl.sum(tight) * share)
    passes &= _allows(limits, 2, tl.sum(flat) * share)
    passes &= _allows(limits, 3, tl.sum(slow) * share - typical)
    passes &= _allows(limits, 4, tl.sum(bursts) * share - typical * typical)
    passes &= _allows(limits, 5, by_block * share / _BLOCK - typical * typical)
    passes &= _allows(limits, 6, (tl.sum(by_height) * share - mean_height * typical) / spread)
    passes &= _allows(limits, 7, tl.sum(lag_3) * share)
    passes &= _allows(limits, 8, tl.sum(lag_4) * share)
    passes &= _allows(limits, 9, tl.sum(lag_5) * share)
    passes &= _allows(limits, 10, tl.sum(lag_6) * share)
    passes &= _allows(limits, 11, still / count)
    tl.store(out + tl.program_id(0), (sigma > 0) & ~passes)


@cached_in_eager
def _tables(size: int, dims: int, device: torch.device) -> tuple[Tensor, Tensor]:
    limits = torch.tensor(screening.limits(size, dims), dtype=torch.float32, device=device)
    return torch.tensor(screening.starts(size), dtype=torch.int32, device=device), limits


def screen(x: Tensor, sigma: Tensor) -> Tensor:
    size = int(x.shape[1:].numel())
    out = x.new_empty(x.shape[0], dtype=torch.bool)
    starts, limits = _tables(size, x.ndim - 1, x.device)
    launch(screen_kernel, x.shape[0], out, *dense(x, sigma), starts, limits, size, len(starts), num_warps=1)
    return out
