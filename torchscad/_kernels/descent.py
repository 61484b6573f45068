"""`SUREDescent`'s scan and all its steps in registers, with one program for each signal and band."""

import math

import triton
import triton.language as tl
from torch import Tensor

from .common import launch, transition


@triton.jit
def _lagrange(x: tl.tensor, node: tl.tensor) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The weight at x of each node from -2 to 2, and its first and second derivative. Others get 0."""
    value = tl.where(tl.abs(node) <= 2, 1.0, 0.0)
    slope, curve = 0 * value, 0 * value
    for other in tl.static_range(-2, 3):
        rate = tl.where(node == other, 0.0, 1 / tl.where(node == other, 1.0, node - other))
        factor = tl.where(node == other, 1.0, (x - other) * rate)
        curve = curve * factor + 2 * slope * rate
        slope = slope * factor + value * rate
        value = value * factor
    return value, slope, curve


@triton.jit
def _step(
    x: tl.tensor, profile: tl.tensor, slope: tl.tensor, curve: tl.tensor, longest: tl.tensor
) -> tl.tensor:
    gradient = tl.sum(profile * slope)
    scale = tl.maximum(tl.maximum(tl.sum(profile * curve), tl.abs(gradient) / longest), 1e-3)
    return tl.minimum(tl.maximum(x - gradient / scale, -2.0), 2.0)


@triton.jit
def _parameters(
    p: tl.tensor, q: tl.tensor, lam_min: float, lam_max: float, a_min: float, a_max: float, knee: float,
    lam_step: float, a_step: float,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    warped = lam_min / (lam_min + knee) + p * lam_step
    lam = tl.minimum(tl.maximum(knee * warped / (1 - warped), lam_min), lam_max)
    return lam, tl.minimum(tl.maximum(1 + (a_min - 1) * tl.exp(q * a_step), a_min), a_max)


@triton.jit
def descent_kernel(
    lam_ptr: tl.tensor, a_ptr: tl.tensor, counts_ptr: tl.tensor, table_ptr: tl.tensor,
    baseline_ptr: tl.tensor, z_ptr: tl.tensor, lam_min: float, lam_max: float, a_min: float, a_max: float,
    knee: float, lam_step: float, a_step: float, log_start: float,
    prior: float, scale: float, longest: float, decay: float,
    STEPS: tl.constexpr, BINS: tl.constexpr, LAMS: tl.constexpr, SHAPES: tl.constexpr,
) -> None:  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    i, j = tl.arange(0, LAMS), tl.arange(0, SHAPES)
    flat = i[:, None] * SHAPES + j[None, :]
    log_a = log_start + a_step * j[None, :]
    loss = tl.zeros((LAMS, SHAPES), tl.float32) + prior * log_a * log_a
    for first in tl.static_range(0, BINS, 16):
        some = first + tl.arange(0, 16)[:, None, None]
        rows = tl.load(table_ptr + some * (LAMS * SHAPES) + flat[None, :, :])
        loss += tl.sum(tl.load(counts_ptr + program * BINS + some) * rows, 0)
    least = tl.min(loss)
    best = tl.min(tl.where(loss == least, flat, LAMS * SHAPES - 1))

    p0, q0 = (best // SHAPES).to(tl.float32), (best % SHAPES).to(tl.float32)
    p_centre, q_centre = (
        tl.minimum(tl.maximum(p0, 2.0), LAMS - 3.0),
        tl.minimum(tl.maximum(q0, 2.0), SHAPES - 3.0),
    )
    p, q, patch = p0 - p_centre, q0 - q_centre, loss - least
    for _ in range(STEPS):
        p_value, p_slope, p_curve = _lagrange(p, i - p_centre)
        q_value, q_slope, q_curve = _lagrange(q, j - q_centre)
        p = _step(p, tl.sum(patch * q_value[None, :], 1), p_slope, p_curve, longest)
        q = _step(q, tl.sum(patch * p_value[:, None], 0), q_slope, q_curve, longest)
        longest *= decay

    lam0, a0 = _parameters(p0, q0, lam_min, lam_max, a_min, a_max, knee, lam_step, a_step)
    lam, a = _parameters(p + p_centre, q + q_centre, lam_min, lam_max, a_min, a_max, knee, lam_step, a_step)
    bins = tl.arange(0, BINS)
    z = tl.load(z_ptr + bins)
    _s, fall, k = transition(z, lam, a)
    h = tl.minimum(lam * fall, z)
    terms = (
        h * h
        + 2 * k
        + 1
        + tl.erf((z - lam) * scale)
        - tl.erf((z + lam) * scale)
        - tl.load(baseline_ptr + bins)
    )
    log_end = log_start + a_step * (q + q_centre)
    lower = tl.sum(tl.load(counts_ptr + program * BINS + bins) * terms) + prior * log_end * log_end <= least
    tl.store(lam_ptr + program, tl.where(lower, lam, lam0))
    tl.store(a_ptr + program, tl.where(lower, a, a0))


def descend(
    counts: Tensor, table: Tensor, baseline: Tensor, z: Tensor, grid: tuple[int, int],
    bounds: tuple[float, ...], knee: float, prior: float, bandwidth: float,
    steps: int, longest: float, decay: float,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    lam_min, lam_max, a_min, a_max = map(float, bounds)
    lam_step = (lam_max / (lam_max + knee) - lam_min / (lam_min + knee)) / (grid[0] - 1)
    a_step = math.log((a_max - 1) / (a_min - 1)) / (grid[1] - 1)
    lam, a = counts.new_empty(counts.shape[:2]), counts.new_empty(counts.shape[:2])
    launch(
        descent_kernel, lam.numel(), lam, a, counts.contiguous(), table, baseline, z,
        lam_min, lam_max, a_min, a_max, knee, lam_step, a_step, math.log((a_min - 1) / 4),
        float(prior), math.sqrt(0.5) / bandwidth, longest, decay,
        STEPS=steps, BINS=counts.shape[2], LAMS=grid[0], SHAPES=grid[1],
    )  # fmt: skip
    return lam, a
