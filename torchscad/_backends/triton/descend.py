"""The scan and the descent. A program scans its bands in groups, and each then descends in one thread."""

import functools
import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core import scan
from ..._core.constants import cached_in_eager
from . import formulas
from .count import BINS, KNEE
from .launching import Block, Float, Int, Ptr, ceil_div, empty, kernel, launch

LAMS, SHAPES = map(tl.constexpr, scan.GRID)
POINTS = tl.constexpr(math.prod(scan.GRID))
FIRST_STEP, DECAY = tl.constexpr(scan.FIRST_STEP), tl.constexpr(scan.DECAY)
_ROUNDING = tl.constexpr(1e-6)
"""Of a float32 sum over the bins. A smaller gain may be a loss, so the scan's point then stays."""
_BANDS = tl.constexpr(128)
"""Of one program: one for each thread."""


@triton.jit
def _lagrange(x: Block, node: tl.constexpr) -> tuple[Block, Block, Block]:
    """The weight at x of one of the nodes from -2 to 2, and its first and second derivative."""
    value = 1 + 0 * x
    slope = 0 * x
    curve = 0 * x
    for other in tl.static_range(-2, 3):
        if other != node:
            factor = (x - other) * (1 / (node - other))
            curve = curve * factor + slope * (2 / (node - other))
            slope = slope * factor + value * (1 / (node - other))
            value = value * factor
    return value, slope, curve


@triton.jit
def _step(x: Block, slope: Block, curve: Block, longest: Float) -> Block:
    return tl.clamp(x - slope / tl.maximum(tl.maximum(curve, tl.abs(slope) / longest), 1e-3), -2.0, 2.0)


@triton.jit
def _descend(patch: Block, real: Block, p: Block, q: Block, steps: Int) -> tuple[Block, Block]:
    """From the place (p, q) in λ and a, down the quartic through the 5 x 5 losses around `patch`."""
    longest = FIRST_STEP + 0.0
    for _ in range(steps):
        p_slope, p_curve, q_slope, q_curve = 0 * p, 0 * p, 0 * p, 0 * p
        for i in tl.static_range(-2, 3):
            u, du, ddu = _lagrange(p, i)
            for j in tl.static_range(-2, 3):
                v, dv, ddv = _lagrange(q, j)
                value = tl.load(patch + i * SHAPES + j, real, 0.0)
                p_slope = p_slope + value * v * du
                p_curve = p_curve + value * v * ddu
                q_slope = q_slope + value * u * dv
                q_curve = q_curve + value * u * ddv
        p = _step(p, p_slope, p_curve, longest)
        q = _step(q, q_slope, q_curve, longest)
        longest *= DECAY
    return p, q


@triton.jit
def _scan(
    starts: Ptr, scratch: Ptr, counts: Ptr, losses: Ptr, penalties: Ptr, problem: Block, problems: Int,
    DOT: tl.constexpr,
) -> None:  # fmt: skip
    """The loss at each grid point, less its least. `starts` gets that least, and the number of its point."""
    real = problem < problems
    bins = tl.arange(0, BINS)
    points = tl.arange(0, POINTS)
    counts += problem * BINS
    if DOT:
        table = tl.load(losses + bins[:, None] * POINTS + points[None, :])
        binned = tl.load(counts[:, None] + bins[None, :], real[:, None], 0.0)
        loss = tl.dot(binned, table, input_precision="tf32x3")
    else:  # without TF32, `tl.dot` spills
        loss = tl.zeros((problem.shape[0], POINTS), tl.float32)
        for each in range(BINS):
            count = tl.load(counts + each, real, 0.0)
            loss += count[:, None] * tl.load(losses + each * POINTS + points)[None, :]
    loss += tl.load(penalties + points)[None, :]
    least = tl.min(loss, 1)
    best = tl.min(tl.where(loss == least[:, None], points[None, :], POINTS - 1), 1)
    tl.store(scratch + problem[:, None] * POINTS + points[None, :], loss - least[:, None], real[:, None])
    tl.store(starts + problem, least, real)
    tl.store(starts + problems + problem, best.to(tl.float32), real)


@triton.jit
def _loss(
    counts: Block, real: Block, centres: Ptr, baseline: Ptr, lam: Block, span: Block, scale: Float
) -> Block:
    """The smoothed SURE at this λ and a = 1 + span, less the baseline."""
    total = 0 * lam
    rate = 1 / (span * lam)
    for each in range(BINS):
        z = tl.load(centres + each)
        s = formulas.progress(z, lam, rate)
        h = tl.minimum(lam * formulas.fall(s), z)
        term = h * h + 2 * formulas.bend(s, 1 + span) + 1 - tl.load(baseline + each)
        term += tl.erf((z - lam) * scale) - tl.erf((z + lam) * scale)
        total += tl.load(counts + each, real, 0.0) * term
    return total


@kernel
def descend_kernel(
    out: Ptr, scratch: Ptr, counts: Ptr, problems: Int, losses: Ptr, baseline: Ptr, penalties: Ptr,
    centres: Ptr, steps: Int, warp_start: Float, warp_step: Float, lam_min: Float,
    lam_max: Float, log_start: Float, log_step: Float, a_min: Float, a_max: Float, prior: Float, scale: Float,
    GROUP: tl.constexpr, DOT: tl.constexpr,
) -> None:  # fmt: skip
    """λ is even in λ/(λ + 4), which starts at `warp_start`, and a in ln((a - 1)/4), from `log_start`."""
    first = tl.program_id(0).to(tl.int64) * _BANDS
    for start in tl.range(0, tl.minimum(problems - first, _BANDS).to(tl.int32), GROUP, num_stages=1):
        _scan(out, scratch, counts, losses, penalties, first + start + tl.arange(0, GROUP), problems, DOT)
    tl.debug_barrier()

    problem = first + tl.arange(0, _BANDS)
    real = problem < problems
    least = tl.load(out + problem, real, 0.0)
    best = tl.load(out + problems + problem, real, 0.0).to(tl.int32)
    row = tl.minimum(tl.maximum(best // SHAPES, 2), LAMS - 3)
    column = tl.minimum(tl.maximum(best % SHAPES, 2), SHAPES - 3)
    p = (best // SHAPES - row).to(tl.float32)
    q = (best % SHAPES - column).to(tl.float32)
    p, q = _descend(scratch + problem * POINTS + row * SHAPES + column, real, p, q, steps)

    # The interpolant can mislead, so the loss itself has the last word.
    warped = warp_start + (p + row) * warp_step
    log_end = log_start + log_step * (q + column)
    lam = warped * KNEE / (1 - warped)
    span = 4 * tl.exp(log_end)
    end = _loss(counts + problem * BINS, real, centres, baseline, lam, span, scale)
    lower = end + prior * log_end * log_end <= least - _ROUNDING * tl.abs(least)
    warped = tl.where(lower, warped, warp_start + (best // SHAPES) * warp_step)
    a = 1 + 4 * tl.exp(tl.where(lower, log_end, log_start + log_step * (best % SHAPES)))
    tl.store(out + problem, tl.clamp(warped * KNEE / (1 - warped), lam_min, lam_max), real)
    tl.store(out + problems + problem, tl.clamp(a, a_min, a_max), real)


@functools.cache
def has_tf32(device: torch.device) -> bool:
    if device.type != "cuda":  # the interpreter
        return True
    return torch.version.hip is None and torch.cuda.get_device_capability(device)[0] >= 8


@functools.cache
def is_hopper(device: torch.device) -> bool:
    """Its products read shared memory. On other cards they take registers, and a large group spills."""
    return device.type != "cuda" or torch.cuda.get_device_capability(device)[0] == 9


@cached_in_eager
def _arguments(search: scan.Search, device: torch.device) -> tuple[Any, ...]:
    centres = scan.centres(torch.float32, device)
    return *scan.table(search, centres), centres, search.steps, *search.in_steps()


def descend(counts: Tensor, search: scan.Search) -> tuple[Tensor, ...]:
    (rows, bands, _), device = counts.shape, counts.device
    out = empty(counts, 2, rows, bands)
    scratch = empty(counts, rows * bands, POINTS.value)
    dot = has_tf32(device)
    launch(
        descend_kernel, ceil_div(rows * bands, _BANDS.value), out, scratch, counts.contiguous(), rows * bands,
        *_arguments(search, device), GROUP=(64 if is_hopper(device) else 16) if dot else 32, DOT=dot,
    )  # fmt: skip
    return out.unbind()
