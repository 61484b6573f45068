"""The median of a band's sampled coefficients, for the plain σ and the robust one."""

import triton
import triton.language as tl

from ..._core import sampling
from .launching import Block, Float, Int, Ptr
from .median import as_bits, mean_of, middle

UNIT, RARE = tl.constexpr(sampling.MEDIANS[1]), tl.constexpr(sampling.RARE)
TONE, DOUBT = tl.constexpr(sampling.TONE), tl.constexpr(sampling.DOUBT)
FEWEST_REFERENCE_SAMPLES = tl.constexpr(sampling.FEWEST_REFERENCE_SAMPLES)
FIRST_REFERENCES = tl.constexpr(sampling.FIRST_REFERENCES)
FIELDS = tl.constexpr(5)
"""Of a band's entry in the table."""


@triton.jit
def magnitude(d: Ptr, relative_variances: Ptr, base: Int, at: Block, inside: Block) -> Block:
    """In units of the mean noise level."""
    value = tl.abs(tl.load(d + base + at, inside, 0.0))
    if relative_variances is not None:
        value *= tl.rsqrt(tl.load(relative_variances + base + at, inside, 1.0))
    return value


@triton.jit
def samples_of(samples: Ptr, entry: Ptr, BLOCK: tl.constexpr) -> tuple[Block, Block]:
    """A band's sampled places, and which slots hold one."""
    present = tl.arange(0, BLOCK) < tl.load(entry + 1)
    return tl.load(samples + tl.load(entry) + tl.arange(0, BLOCK), present, 0), present


@triton.jit
def median_at(
    d: Ptr, relative_variances: Ptr, base: Int, at: Block, present: Block, LOCATE: tl.constexpr
) -> tuple[Float, Int, Int]:
    """σ; and with `LOCATE` the places of the two middle coefficients, or else -1."""
    bits = as_bits(magnitude(d, relative_variances, base, at, present), present)
    count = tl.sum(present.to(tl.int32))
    low, high = middle(bits, count)
    low_at, high_at = -1 + 0 * count, -1 + 0 * count
    if LOCATE:
        low_at = tl.max(tl.where(present & (bits == low), at, -1))
        high_at = tl.max(tl.where(present & (bits == high), at, -1))
    return tl.where(count > 0, mean_of(low, high) * (1 / UNIT), 0.0), low_at, high_at


@triton.jit
def speaks_against(
    sigma: Float, d: Ptr, relative_variances: Ptr, base: Int, at: Block, clear: Block, share: Float
) -> tuple[Int, Float]:
    """Whether a coarser band's median may lie below the bound at which σ is a tone's; and that bound."""
    count = tl.sum(clear.to(tl.int32))
    worth = count * share
    bound = sigma / tl.maximum(tl.exp(tl.rsqrt(tl.maximum(worth, 1.0)) * DOUBT), TONE)
    below = tl.sum((clear & (magnitude(d, relative_variances, base, at, clear) < bound * UNIT)).to(tl.int32))
    return (worth >= FEWEST_REFERENCE_SAMPLES) & (2 * below >= count), bound


@triton.jit
def _mark_one(slopes: Ptr, d: Ptr, relative_variances: Ptr, at: Int, share: Float) -> None:
    value = tl.load(d + at)
    slope = tl.where(value > 0, share, tl.where(value < 0, -share, 0.0)) * (1 / UNIT)
    if relative_variances is not None:
        slope *= tl.rsqrt(tl.load(relative_variances + at))
    tl.store(slopes + at, slope)


@triton.jit
def mark(slopes: Ptr, d: Ptr, relative_variances: Ptr, base: Int, low_at: Int, high_at: Int) -> None:
    """Write the derivative of σ in the two middle coefficients. In all others it is 0."""
    if low_at >= 0:
        share = tl.where(low_at == high_at, 1.0, 0.5)
        _mark_one(slopes, d, relative_variances, base + low_at, share)
        _mark_one(slopes, d, relative_variances, base + high_at, share)
