"""Smooth SCAD in registers. `rate` is 1 / ((a - 1)λ), so that a division serves many coefficients.

s, k and ρ are as in docs/method.md. A *poison* is 0, or NaN for a parameter that is NaN: adding it brings
back the NaN that comparisons lose.
"""

import math

import triton
import triton.language as tl

from .launching import Block

PI = tl.constexpr(math.pi)
_ROOT_HALF = tl.constexpr(math.sqrt(0.5))
_LARGEST = tl.constexpr(3e38)
"""Nearly the largest float32. Unlike infinity, times 0 it is 0."""
_FAR = tl.constexpr(1e18)
"""Beyond every transition, with a square that float32 still holds."""
_BELL = tl.constexpr(1 / math.sqrt(math.pi))
"""Half the error function's slope at 0."""


@triton.jit
def sin_pi(t: Block) -> Block:
    """sin(πt) for |t| ≤ 1/2, by its series. The library's sine keeps a table in memory for large angles."""
    x = t * PI
    q = x * x
    return x + x * q * (-1 / 6 + q * (1 / 120 + q * (-1 / 5040 + q * (1 / 362880 - q * (1 / 39916800)))))


@triton.jit
def prepared(lam: Block, a: Block) -> tuple[Block, Block, Block]:
    """A finite λ, the rate and the poison. All three are NaN where a parameter is."""
    poison = tl.where(lam + a == lam + a, 0.0, lam + a)
    return tl.minimum(lam, _LARGEST) + poison, tl.minimum(1 / ((a - 1) * lam), _LARGEST) + poison, poison


@triton.jit
def progress(r: Block, lam: Block, rate: Block) -> Block:
    """s, from 0 at λ to 1 at aλ."""
    return tl.clamp((r - lam) * rate, 0.0, 1.0)


@triton.jit
def _rise(u: Block) -> Block:
    """sin²(πu/2) for u from 0 to 1. The polynomial is a fit that errs by 2e-7, and is exact at both ends."""
    q = u * u
    tail = -0.11758372 + q * (0.012744095 - q * 0.0008194238)
    return q * (2.467401 + q * (-2.0293543 + q * (0.6676124 + q * tail)))


@triton.jit
def fall(s: Block) -> Block:
    """cos²(πs/2)."""
    return _rise(1 - s)


@triton.jit
def bend(s: Block, a: Block) -> Block:
    """k: what the transition adds to the slope."""
    return sin_pi(tl.minimum(s, 1 - s)) * (PI / 2 / (a - 1))


@triton.jit
def cut(d: Block, lam: Block, rate: Block) -> Block:
    """d - ρ(d). Up to λ the generator is λ, so all of d is cut."""
    h = lam * _rise(tl.clamp(1 - (tl.abs(d) - lam) * rate, 0.0, 1.0))
    return tl.clamp(d, -h, h, propagate_nan=tl.PropagateNan.ALL)


@triton.jit
def cut_partials(d: Block, lam: Block, a: Block, rate: Block, poison: Block) -> tuple[Block, Block, Block]:
    """The derivatives of `cut` in d, λ and a."""
    r = tl.abs(d)
    any_poison = tl.where(d == d, poison, d)
    s = tl.where(r > lam, progress(r, lam, rate), 0.0)
    k = bend(s, a)
    sign = tl.where(r > lam, tl.where(d < 0, -1.0, 1.0), any_poison)
    # At λ = 0 even d = 0 is kept, here and in `slope`.
    in_d = tl.where(r > tl.where(lam == 0, -1.0, lam), -k, 1.0) + any_poison
    return in_d, sign * (fall(s) + k * (1 + (a - 1) * s)), sign * k * lam * s


@triton.jit
def slope(r: Block, lam: Block, a: Block, rate: Block, width: Block, SMOOTH: tl.constexpr) -> Block:
    """∂ρ/∂d. If `SMOOTH`, its jump at λ is spread over `width`."""
    k = tl.where(r > lam, bend(progress(r, lam, rate), a), 0.0)
    if SMOOTH:
        scale = _ROOT_HALF / width
        step = 1 + 0.5 * (tl.erf((r - lam) * scale) - tl.erf((r + lam) * scale))
    else:
        step = tl.where(r > tl.where(lam == 0, -1.0, lam), 1.0, 0.0)
    return k + step


@triton.jit
def slope_partials(
    d: Block, lam: Block, a: Block, rate: Block, width: Block
) -> tuple[Block, Block, Block, Block]:
    """The derivatives of the smoothed `slope` in d, λ, a and the width."""
    r = tl.where(tl.abs(d) > _FAR, _FAR, tl.abs(d))
    scale = _ROOT_HALF / width
    s = progress(r, lam, rate)
    inside = (r > lam) & (s < 1)
    in_s = tl.where(inside, sin_pi(0.5 - s) * (PI * PI / 2 / (a - 1)), 0.0)
    near, far = (r - lam) * scale, (r + lam) * scale
    at_near = tl.exp(-near * near) * _BELL
    at_far = tl.exp(-far * far) * _BELL
    in_r = in_s * rate + scale * (at_near - at_far)
    in_lam = -in_s * rate * (1 + (a - 1) * s) - scale * (at_near + at_far)
    in_a = -(in_s * s + tl.where(inside, bend(s, a), 0.0)) / (a - 1)
    return tl.where(d < 0, -in_r, in_r), in_lam, in_a, (far * at_far - near * at_near) / width
