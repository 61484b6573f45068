"""Smooth SCAD for a vector of coefficients. λ and a are vectors too.

What depends on λ and a alone is written out in each formula. The compiler moves it out of the loops.
"""

import math

from numpy import ndarray as Array

from .lanes import WIDTH, Lanes, exp, library_erf, load, magnitude, spread, total, where
from .running import inlined, is_float64

_ERF = (0.0000430638, 0.0002765672, 0.0001520143, 0.0092705272, 0.0422820123, 0.0705230784, 1.0)
"""The polynomial of Abramowitz and Stegun, 7.1.28, from the highest power. It is as good as float32."""
_ERF_SLOPE = tuple(8 * (6 - k) * each for k, each in enumerate(_ERF[:-1]))
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(9, -1, -1))
_SHORT_SINE = _SINE[-6:]
"""Enough of that series for float32."""
_FAR = 8.0
"""From here on the error function is level. Further out its tail would turn denormal, which is slow."""


@inlined
def at_least(x: Lanes, low: Lanes) -> Lanes:
    """NaN becomes the bound, here and in `at_most`."""
    return where(x > low, x, low)


@inlined
def at_most(x: Lanes, high: Lanes) -> Lanes:
    return where(x < high, x, high)


@inlined
def clipped(x: Lanes, limit: float) -> Lanes:
    """Within ±limit. NaN stays."""
    return where(x > limit, limit, where(x < -limit, -limit, x))


@inlined
def dot(one: Array, other: Array, count: int) -> float:
    products = spread(0, one)
    for k in range(0, count, WIDTH):
        products += load(one, k, count - k) * load(other, k, count - k)
    return total(products)


@inlined
def _polynomial(factors: tuple[float, ...], x: Lanes) -> Lanes:
    result = factors[0] * x + factors[1]
    for k in range(2, len(factors)):
        result = result * x + factors[k]
    return result


@inlined
def _tail(r: Lanes) -> tuple[Lanes, Lanes]:
    """1 - erf(r), and its 16th root."""
    root = 1 / _polynomial(_ERF, r)
    square = root * root
    fourth = square * square
    eighth = fourth * fourth
    return eighth * eighth, root


@inlined
def _with_sign_of(x: Lanes, size: Lanes) -> Lanes:
    return where(x > 0, size, 0 - size)


@inlined
def _erf(x: Lanes) -> Lanes:
    return library_erf(x) if is_float64(x) else _with_sign_of(x, 1 - _tail(at_most(magnitude(x), _FAR))[0])


@inlined
def _bell(x: Lanes) -> Lanes:
    """Half the slope of the error function."""
    r = at_most(magnitude(x), _FAR)
    if is_float64(x):
        return exp(0 - r * r) / math.sqrt(math.pi)
    tail, root = _tail(r)
    return tail * root * _polynomial(_ERF_SLOPE, r)


@inlined
def _sin_pi(t: Lanes) -> Lanes:
    """sin(πt) for |t| ≤ 1/2."""
    return t * (_polynomial(_SINE, t * t) if is_float64(t) else _polynomial(_SHORT_SINE, t * t))


@inlined
def poison(values: Lanes) -> Lanes:
    """0, or NaN where the values are NaN. Adding it brings back what comparisons lose."""
    return where(values == values, 0, values)


@inlined
def _rate(lam: Lanes, a: Lanes) -> Lanes:
    return 1 / ((a - 1) * lam)


@inlined
def _progress(r: Lanes, lam: Lanes, a: Lanes) -> Lanes:
    """s, from 0 at λ to 1 at aλ."""
    return at_most(at_least((r - lam) * _rate(lam, a), 0), 1)


@inlined
def _fall(s: Lanes) -> Lanes:
    """cos²(πs/2)."""
    root = _sin_pi(0.5 - 0.5 * s)
    return root * root


@inlined
def _bend(s: Lanes, a: Lanes) -> Lanes:
    """k: what the transition adds to the slope."""
    return _sin_pi(at_most(s, 1 - s)) * (math.pi / 2 / (a - 1))


@inlined
def cut(d: Lanes, lam: Lanes, a: Lanes) -> Lanes:
    """d - ρ(d)."""
    r = magnitude(d)
    return where(r > lam, _with_sign_of(d, lam * _fall(_progress(r, lam, a))), d) + poison(lam + a)


@inlined
def cut_partials(d: Lanes, lam: Lanes, a: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The derivatives of `cut` in d, λ and a."""
    s = _progress(magnitude(d), lam, a)
    k = _bend(s, a)
    spoiled = poison(lam + a) + poison(d)
    is_alive = magnitude(d) > lam + spoiled
    in_d = where(is_alive, 0 - k, where(lam == 0, spoiled, 1 + spoiled))
    in_lam = where(is_alive, _with_sign_of(d, _fall(s) + k * (1 + (a - 1) * s)), spoiled)
    return in_d, in_lam, where(is_alive, _with_sign_of(d, k * lam * s), spoiled)


@inlined
def exact_slope(r: Lanes, lam: Lanes, a: Lanes) -> Lanes:
    """∂ρ/∂d."""
    bend = _bend(_progress(r, lam, a), a)
    return where(r > lam, 1 + bend, where(lam == 0, 1 + bend, bend))


@inlined
def slope(r: Lanes, lam: Lanes, a: Lanes, scale: float) -> Lanes:
    """The same, with its jump at λ spread over a width of √0.5/`scale`."""
    step = 1 + 0.5 * (_erf((r - lam) * scale) - _erf((r + lam) * scale))
    return step + _bend(_progress(r, lam, a), a)


@inlined
def slope_partials(d: Lanes, lam: Lanes, a: Lanes, scale: float) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The derivatives of `slope` in d, λ, a and the logarithm of the width."""
    r = magnitude(d)
    s = _progress(r, lam, a)
    is_bent = at_most(s, 1 - s) > 0
    in_s = where(is_bent, _sin_pi(0.5 - s) * (math.pi**2 / 2 / (a - 1)), 0)
    steep = where(is_bent, in_s * _rate(lam, a), 0)
    near = at_least(at_most((r - lam) * scale, _FAR), -_FAR)
    far = at_most((r + lam) * scale, _FAR)
    at_near, at_far = _bell(near), _bell(far)
    in_r = steep + scale * (at_near - at_far)
    in_lam = 0 - steep * (1 + (a - 1) * s) - scale * (at_near + at_far)
    in_a = (in_s * s + _bend(s, a)) / (1 - a)
    return where(d < 0, 0 - in_r, in_r), in_lam, in_a, far * at_far - near * at_near
