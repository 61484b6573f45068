"""The scan and the descent. A program scans many bands, and then each descends in a thread of its own."""

import functools
import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._method import scan
from ...rules import _NAMES
from . import formulas
from .count import BINS, KNEE
from .launching import Block, Float, Int, Ptr, ceil_div, empty, kernel, launch
from .ops import Settings, operation

LAMS, SHAPES, POINTS = (
    tl.constexpr(scan.GRID[0]),
    tl.constexpr(scan.GRID[1]),
    tl.constexpr(math.prod(scan.GRID)),
)
FIRST_STEP, DECAY = tl.constexpr(scan.FIRST_STEP), tl.constexpr(scan.DECAY)


@triton.jit
def _lagrange(x: Block, node: tl.constexpr) -> tuple[Block, Block, Block]:
    """The weight at x of one of the nodes from -2 to 2, and its first and second derivative."""
    value, slope, curve = 1 + 0 * x, 0 * x, 0 * x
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
    longest = FIRST_STEP + 0.0
    for _ in range(steps):
        p_slope, p_curve, q_slope, q_curve = 0 * p, 0 * p, 0 * p, 0 * p
        for i in tl.static_range(-2, 3):
            u, du, ddu = _lagrange(p, i)
            for j in tl.static_range(-2, 3):
                v, dv, ddv = _lagrange(q, j)
                value = tl.load(patch + i * SHAPES + j, real, 0.0)
                p_slope, p_curve = p_slope + value * v * du, p_curve + value * v * ddu
                q_slope, q_curve = q_slope + value * u * dv, q_curve + value * u * ddv
        p, q = _step(p, p_slope, p_curve, longest), _step(q, q_slope, q_curve, longest)
        longest *= DECAY
    return p, q


@kernel
def descend_kernel(
    lam_out: Ptr, a_out: Ptr, scratch: Ptr, counts: Ptr, losses: Ptr, baseline: Ptr, penalties: Ptr,
    centres: Ptr, problems: Int, steps: Int, warp_start: Float, warp_step: Float, lam_min: Float,
    lam_max: Float, log_start: Float, log_step: Float, a_min: Float, a_max: Float, prior: Float, scale: Float,
    P: tl.constexpr, DOT: tl.constexpr,
) -> None:  # fmt: skip
    """λ is even in λ/(λ + 4), which starts at `warp_start`, and a in ln((a - 1)/4), from `log_start`."""
    own = tl.program_id(0).to(tl.int64) * P + tl.arange(0, P)
    real, bins, points = own < problems, tl.arange(0, BINS), tl.arange(0, POINTS)
    counts += own * BINS
    if DOT:
        table = tl.load(losses + bins[:, None] * POINTS + points[None, :])
        loss = tl.dot(
            tl.load(counts[:, None] + bins[None, :], real[:, None], 0.0), table, input_precision="tf32x3"
        )
    else:  # without TF32, `tl.dot` spills
        loss = tl.zeros((P, POINTS), tl.float32)
        for each in range(BINS):
            loss += (
                tl.load(counts + each, real, 0.0)[:, None] * tl.load(losses + each * POINTS + points)[None, :]
            )
    loss += tl.load(penalties + points)[None, :]
    least, best = tl.min(loss, 1, return_indices=True)
    tl.store(scratch + own[:, None] * POINTS + points[None, :], loss - least[:, None], real[:, None])
    tl.debug_barrier()

    row = tl.minimum(tl.maximum(best // SHAPES, 2), LAMS - 3)
    column = tl.minimum(tl.maximum(best % SHAPES, 2), SHAPES - 3)
    p, q = (best // SHAPES - row).to(tl.float32), (best % SHAPES - column).to(tl.float32)
    p, q = _descend(scratch + own * POINTS + row * SHAPES + column, real, p, q, steps)

    # The interpolant can mislead, so the loss itself has the last word.
    warped, log_end = warp_start + (p + row) * warp_step, log_start + log_step * (q + column)
    lam, span = (warped * KNEE / (1 - warped))[:, None], (4 * tl.exp(log_end))[:, None]
    z = tl.load(centres + bins)[None, :]
    s = formulas.progress(z, lam, 1 / (span * lam))
    h = tl.minimum(lam * formulas.fall(s), z)
    terms = h * h + 2 * formulas.bend(s, 1 + span) + 1 - tl.load(baseline + bins)[None, :]
    terms += tl.erf((z - lam) * scale) - tl.erf((z + lam) * scale)
    end = tl.sum(tl.load(counts[:, None] + bins[None, :], real[:, None], 0.0) * terms, 1)
    lower = end + prior * log_end * log_end <= least
    warped = tl.where(lower, warped, warp_start + (best // SHAPES) * warp_step)
    a = 1 + 4 * tl.exp(tl.where(lower, log_end, log_start + log_step * (best % SHAPES)))
    tl.store(lam_out + own, tl.clamp(warped * KNEE / (1 - warped), lam_min, lam_max), real)
    tl.store(a_out + own, tl.clamp(a, a_min, a_max), real)


@functools.cache
def has_tf32(device: torch.device) -> bool:
    if device.type != "cuda":  # the interpreter
        return True
    return torch.version.hip is None and torch.cuda.get_device_capability(device)[0] >= 8


@functools.cache
def is_hopper(device: torch.device) -> bool:
    """Its products read shared memory. On other cards they take registers, and a large group spills."""
    return device.type != "cuda" or torch.cuda.get_device_capability(device)[0] == 9


@operation
def descend(settings: Settings, counts: Tensor) -> list[Tensor]:
    search = scan.Search(_NAMES["smooth_scad"], *settings)
    rows, bands, _ = counts.shape
    lam, a, dot = empty(counts, rows, bands), empty(counts, rows, bands), has_tf32(counts.device)
    group = (64 if is_hopper(counts.device) else 16) if dot else 32
    launch(
        descend_kernel, ceil_div(rows * bands, group), lam, a, empty(counts, rows * bands, POINTS.value),
        counts.contiguous(), *scan.table(search, counts), scan.centres(counts.dtype, counts.device),
        rows * bands, search.steps, *search.in_steps(), P=group, DOT=dot,
    )  # fmt: skip
    return [lam, a]
