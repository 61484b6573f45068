"""Smooth SCAD for one coefficient, in forms that vectorise.

`rate` is 1/((a - 1)λ), and `poison` is 0, or NaN where a parameter is NaN, which comparisons would lose.
`c` points to `numbers`.
"""

import math
from functools import lru_cache

import numpy as np
from numpy import ndarray as Array

from .running import inlined, is_float64

_ERF = (0.0705230784, 0.0422820123, 0.0092705272, 0.0001520143, 0.0002765672, 0.0000430638)
"""Abramowitz and Stegun, 7.1.28: as good as float32, and unlike the library's function it vectorises."""
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10))
_ERF_SLOPE = tuple(8 * power * each for power, each in enumerate(_ERF, 1))
ZERO, ONE, HALF, FAR, PI = 0, 1, 2, 3, 10
"""Places in `numbers`. From `FAR` on, the error function is level."""


@lru_cache
def numbers(dtype: np.dtype) -> Array:
    """Constants in the type of the data, since literals would widen the sums."""
    return np.array([0, 1, 0.5, 8, *_ERF, *_SINE, *_ERF_SLOPE], dtype)


@inlined
def _tail(r: float, c: Array) -> tuple[float, float]:
    """1 - erf(r), and its 16th root."""
    root = c[ONE] / (c[ONE] + r * (c[4] + r * (c[5] + r * (c[6] + r * (c[7] + r * (c[8] + r * c[9]))))))
    square = root * root
    fourth = square * square
    eighth = fourth * fourth
    return eighth * eighth, root


@inlined
def _within_reach(x: float, c: Array) -> float:
    """|x|, short of where its tail would turn denormal, which is slow."""
    return abs(x) if abs(x) < c[FAR] else c[FAR]


@inlined
def erf(x: float, c: Array) -> float:
    return math.erf(x) if is_float64(c) else math.copysign(c[ONE] - _tail(_within_reach(x, c), c)[0], x)


@inlined
def _bell(x: float, c: Array) -> float:
    """Half the slope of `erf`."""
    r = _within_reach(x, c)
    if is_float64(c):
        return math.exp(-r * r) / math.sqrt(c[PI])
    tail, root = _tail(r, c)
    return tail * root * (c[20] + r * (c[21] + r * (c[22] + r * (c[23] + r * (c[24] + r * c[25])))))


@inlined
def sin_pi(t: float, c: Array) -> float:
    """sin(πt) for |t| ≤ 1/2."""
    q = t * t
    tail = c[15] + q * (c[16] + q * (c[17] + q * (c[18] + q * c[19]))) if is_float64(c) else c[15]
    return t * (c[PI] + q * (c[11] + q * (c[12] + q * (c[13] + q * (c[14] + q * tail)))))


@inlined
def prepared(lam: float, a: float, c: Array) -> tuple[float, float, float]:
    """λ, the rate and the poison."""
    poison = c[ZERO] if lam + a == lam + a else lam + a
    return lam + poison, c[ONE] / ((a - c[ONE]) * lam), poison


@inlined
def _progress(r: float, lam: float, rate: float, c: Array) -> float:
    """s, from 0 at λ to 1 at aλ."""
    s = (r - lam) * rate
    s = s if s > c[ZERO] else c[ZERO]
    return s if s < c[ONE] else c[ONE]


@inlined
def _fall(s: float, c: Array) -> float:
    """cos²(πs/2)."""
    root = sin_pi(c[HALF] - c[HALF] * s, c)
    return root * root


@inlined
def _bend(s: float, a: float, c: Array) -> float:
    """k: what the transition adds to the slope."""
    return sin_pi(s if s < c[HALF] else c[ONE] - s, c) * (c[HALF] * c[PI] / (a - c[ONE]))


@inlined
def cut(d: float, lam: float, rate: float, poison: float, c: Array) -> float:
    """d - ρ(d)."""
    h = lam * _fall(_progress(abs(d), lam, rate, c), c)
    return (h if d > c[ZERO] else -h) if abs(d) > lam else d + poison


@inlined
def cut_partials(
    d: float, lam: float, a: float, rate: float, poison: float, c: Array
) -> tuple[float, float, float]:
    """The derivatives of `cut` in d, λ and a."""
    s = _progress(abs(d), lam, rate, c)
    spoiled = poison if d == d else d
    k = _bend(s, a, c)
    sign = c[ONE] if d > c[ZERO] else -c[ONE]
    is_alive = abs(d) > lam
    in_d = -k if is_alive else (c[ZERO] if lam == c[ZERO] else c[ONE]) + spoiled
    in_lam = sign * (_fall(s, c) + k * (c[ONE] + (a - c[ONE]) * s))
    return in_d, in_lam if is_alive else spoiled, sign * k * lam * s if is_alive else spoiled


@inlined
def exact_slope(r: float, lam: float, a: float, rate: float, c: Array) -> float:
    """∂ρ/∂d."""
    step = c[ONE] if r > lam or lam == c[ZERO] else c[ZERO]
    return step + _bend(_progress(r, lam, rate, c), a, c)


@inlined
def slope(r: float, lam: float, a: float, rate: float, scale: float, c: Array) -> float:
    """The same, with its jump at λ spread over a width of √0.5/`scale`."""
    step = c[ONE] + c[HALF] * (erf((r - lam) * scale, c) - erf((r + lam) * scale, c))
    return step + _bend(_progress(r, lam, rate, c), a, c)


@inlined
def slope_partials(
    d: float, lam: float, a: float, rate: float, scale: float, c: Array
) -> tuple[float, float, float, float]:
    """The derivatives of `slope` in d, λ, a and the logarithm of the width."""
    r = abs(d)
    span = a - c[ONE]
    s = _progress(r, lam, rate, c)
    near = (r - lam) * scale
    far = (r + lam) * scale
    is_bent = (s > c[ZERO]) & (s < c[ONE])
    in_s = sin_pi(c[HALF] - s, c) * (c[HALF] * c[PI] * c[PI] / span) if is_bent else c[ZERO]
    steep = in_s * rate if is_bent else c[ZERO]
    at_near = _bell(near, c)
    at_far = _bell(far, c)
    in_r = steep + scale * (at_near - at_far)
    in_lam = -steep * (c[ONE] + span * s) - scale * (at_near + at_far)
    in_width = _within_reach(far, c) * at_far - math.copysign(_within_reach(near, c), near) * at_near
    return -in_r if d < c[ZERO] else in_r, in_lam, -(in_s * s + _bend(s, a, c)) / span, in_width
