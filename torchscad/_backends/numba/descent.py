"""Kernels for SURE: the scan and the descent of `torch/descend.py`, and the rule's mean slope."""

import math
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy import ndarray as Array

from ..._core.scan import BINS, GRID
from . import formulas
from .running import ahead, helper, kernel, row_of

_POINTS = GRID[0] * GRID[1]


@intrinsic
def _scan(_: Any, loss: Any, prior: Any, counts: Any, table: Any) -> Any:
    """loss = prior + counts @ table, for pointers. Gives the place of its first minimum, or 0 for NaN.

    All of the loss is one vector, which stays in registers. A loop would store it once for each bin.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = context.get_value_type(loss.dtype)
        size = loss.dtype.bitwidth
        vector = ir.VectorType(number, _POINTS)
        marks = ir.IntType(_POINTS)
        out, start, rows = (builder.bitcast(arguments[k], vector.as_pointer()) for k in (0, 1, 3))

        def call(name: str, result: Any, *values: Any) -> Any:
            kind = ir.FunctionType(result, [each.type for each in values])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

        def spread(value: Any) -> Any:
            first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _POINTS)(None))

        total = cgutils.alloca_once_value(builder, builder.load(start, align=1))
        with cgutils.for_range(builder, cgutils.intp_t(BINS)) as loop:
            count = builder.load(builder.gep(arguments[2], [loop.index]))
            terms = spread(count), builder.load(builder.gep(rows, [loop.index]), align=1), builder.load(total)
            builder.store(call(f"llvm.fmuladd.v{_POINTS}f{size}", vector, *terms), total)
        total = builder.load(total)
        builder.store(total, out, align=1)
        least = call(f"llvm.vector.reduce.fmin.v{_POINTS}f{size}", number, total)
        is_least = builder.bitcast(builder.fcmp_unordered("<=", total, spread(least)), marks)
        return builder.trunc(builder.cttz(is_least, cgutils.false_bit), cgutils.intp_t)

    return numba.types.intp(loss, prior, counts, table), generate


@helper
def _terms(out: Array, centres: Array, rule: Array, numbers: Array) -> None:
    """For each bin: what is cut off, and the smoothed slope. `rule` is λ, a and the smoothing's scale."""
    c = ahead(numbers, 0)
    z = ahead(centres, 0)
    cuts = row_of(out, 0)
    slopes = row_of(out, 1)
    a, scale = rule[1], rule[2]
    lam, rate, poison = formulas.prepared(rule[0], a, c)
    for k in range(len(centres)):
        cuts[k] = formulas.cut(z[k], lam, rate, poison, c)
        slopes[k] = formulas.slope(z[k], lam, a, rate, scale, c)


@helper
def _lagrange(x: float) -> tuple[float, ...]:
    """The weights at x of the nodes from -2 to 2, times 24, with their first and second derivatives."""
    q = x * x
    c, f = q * x, q * q
    values = (
        f - 2 * c - q + 2 * x,
        4 * (c - f + 4 * q - 4 * x),
        6 * f - 30 * q + 24,
        4 * (4 * q + 4 * x - f - c),
        f + 2 * c - q - 2 * x,
    )
    slopes = (
        4 * c - 6 * q - 2 * x + 2,
        12 * q - 16 * c + 32 * x - 16,
        24 * c - 60 * x,
        32 * x + 16 - 16 * c - 12 * q,
        4 * c + 6 * q - 2 * x - 2,
    )
    curves = 12 * (q - x) - 2, 24 * x - 48 * q + 32, 72 * q - 60, 32 - 48 * q - 24 * x, 12 * (q + x) - 2
    return values + slopes + curves


@helper
def _inner(place: int, count: int) -> int:
    """The nearest of `count` places that has two more on each side."""
    return 2 if place < 2 else count - 3 if place > count - 3 else place


@helper
def _within(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


@helper
def _step(x: float, slope: float, curve: float, longest: float) -> float:
    slope, curve = slope / 576, curve / 576
    scale = curve if curve > abs(slope) / longest else abs(slope) / longest
    x -= slope / (scale if scale > 1e-3 else 1e-3)
    return -2.0 if x < -2 else 2.0 if x > 2 else x


@kernel
def descend(
    lam: Array, a: Array, counts: Array, losses: Array, baseline: Array, penalties: Array, centres: Array,
    c: Array, steps: int, settings: Array, spare: Array, terms: Array,
) -> None:  # fmt: skip
    """`settings` are `Search.in_steps`, the knee, the first step, its decay."""
    warp_start = settings[0]
    warp_step = settings[1]
    log_start = settings[4]
    log_step = settings[5]
    points = _POINTS
    bins = BINS
    shapes = GRID[1]
    knee = settings[10]
    loss = ahead(spare, 0)
    rule = ahead(spare, points)
    prior = ahead(penalties, 0)
    base = ahead(baseline, 0)
    for row in range(len(counts)):
        row_counts = row_of(counts, row)
        best = _scan(loss, prior, row_counts, ahead(losses, 0))
        least = loss[best]

        line = _inner(best // shapes, points // shapes)
        column = _inner(best % shapes, shapes)
        p = float(best // shapes - line)
        q = float(best % shapes - column)
        longest = settings[11]
        patch = ahead(loss, (line - 2) * shapes + column - 2)
        for _ in range(steps):
            u, v = _lagrange(p), _lagrange(q)
            p_slope = p_curve = q_slope = q_curve = 0.0
            for i in range(5):
                level = slope = curve = 0.0
                for j in range(5):
                    value = patch[i * shapes + j] - least
                    level = level + value * v[j]
                    slope = slope + value * v[5 + j]
                    curve = curve + value * v[10 + j]
                p_slope = p_slope + level * u[5 + i]
                p_curve = p_curve + level * u[10 + i]
                q_slope, q_curve = q_slope + slope * u[i], q_curve + curve * u[i]
            p = _step(p, p_slope, p_curve, longest)
            q = _step(q, q_slope, q_curve, longest)
            longest *= settings[12]

        # The interpolant can mislead, so the loss itself has the last word.
        warped = warp_start + (p + line) * warp_step
        log_end = log_start + log_step * (q + column)
        rule[0] = knee * warped / (1 - warped)
        rule[1] = 1 + 4 * math.exp(log_end)
        rule[2] = settings[9]
        _terms(terms, centres, rule, c)
        end = c[0]
        cuts = row_of(terms, 0)
        slopes = row_of(terms, 1)
        for k in range(bins):
            end += row_counts[k] * (cuts[k] * cuts[k] + slopes[k] + slopes[k] - c[1] - base[k])
        if not end + settings[8] * log_end * log_end <= least:
            warped = warp_start + best // shapes * warp_step
            log_end = log_start + log_step * (best % shapes)
        lam[row] = _within(knee * warped / (1 - warped), settings[2], settings[3])
        a[row] = _within(1 + 4 * math.exp(log_end), settings[6], settings[7])


@kernel
def slopes(
    out: Array, counts: Array, lam: Array, a: Array, scale: Array, parts: int, centres: Array, c: Array,
    spare: Array, terms: Array,
) -> None:  # fmt: skip
    """The mean smoothed slope of each row of binned coefficients."""
    rule = ahead(spare, 0)
    cuts = row_of(terms, 0)
    bin_slopes = row_of(terms, 1)
    z = ahead(centres, 0)
    for row in range(len(out)):
        rule[0] = lam[row]
        rule[1] = a[row]
        rule[2] = scale[row]
        _terms(terms, centres, rule, c)
        total = 0.0
        mass = 0.0
        weights = row_of(counts, row)
        for k in range(len(centres)):
            slope = bin_slopes[k]
            if parts == 2:  # across the radius, the slope is ρ(r)/r
                slope = (slope + (1.0 if rule[0] == 0 else 1 - cuts[k] / z[k] if z[k] > rule[0] else 0.0)) / 2
            total, mass = total + weights[k] * slope, mass + weights[k]
        out[row] = total / mass if mass > 0 else 0.0
