"""The median of a band's sampled coefficients, for the plain σ and the robust one."""

import triton
import triton.language as tl

from ..._core import sampling
from .launching import Block, Float, Int, Ptr
from .median import as_bits, mean_of, middle

UNIT = tl.constexpr(sampling.MEDIANS[1])
"""The median size of noise whose σ is 1."""
# A kernel can read only `constexpr` globals. `_core/sampling.py` explains these.
RARE = tl.constexpr(sampling.RARE)
TONE = tl.constexpr(sampling.TONE)
DOUBT = tl.constexpr(sampling.DOUBT)
FEWEST_REFERENCE_SAMPLES = tl.constexpr(sampling.FEWEST_REFERENCE_SAMPLES)
FIRST_REFERENCES = tl.constexpr(sampling.FIRST_REFERENCES)
FIELDS = tl.constexpr(5)
"""The numbers for each band in the table that `measure.py` builds. The first two say where the band's
sampled places start in `samples`, and how many there are."""


@triton.jit
def magnitude(d: Ptr, relative_variances: Ptr, base: Int, at: Block, inside: Block) -> Block:
    """The sizes of the coefficients `d` at these places, as if the noise were even."""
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
    low_at, high_at = -1 + 0 * count, -1 + 0 * count  # both branches must give Triton the same type
    if LOCATE:
        low_at = tl.max(tl.where(present & (bits == low), at, -1))
        high_at = tl.max(tl.where(present & (bits == high), at, -1))
    return tl.where(count > 0, mean_of(low, high) * (1 / UNIT), 0.0), low_at, high_at


@triton.jit
def shows_less_noise(
    sigma: Float, d: Ptr, relative_variances: Ptr, base: Int, at: Block, clear: Block, share: Float
) -> tuple[Int, Float]:
    """Whether a coarser band shows clearly less noise than σ, which a tone may then have raised.

    Also the σ below which that is clear. `clear` marks the coefficients to count, and each is worth `share`
    of an independent one.
    """
    count = tl.sum(clear.to(tl.int32))
    independent = count * share
    by_chance = tl.exp(tl.rsqrt(tl.maximum(independent, 1.0)) * DOUBT)
    bound = sigma / tl.maximum(by_chance, TONE)
    is_below = clear & (magnitude(d, relative_variances, base, at, clear) < bound * UNIT)
    has_median_below = 2 * tl.sum(is_below.to(tl.int32)) >= count
    return (independent >= FEWEST_REFERENCE_SAMPLES) & has_median_below, bound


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
