"""Kernels for the rule and its SURE, forward and backward.

Each works on the chunks from `begin` to `end` of all rows: see `runs.Chunks`. A chunk has sums of its own,
so that no result depends on the number of threads. λ and a are (rows, bands). With `by_place`, they hold a
value for each place in a run instead, and so do the sums.
"""

import math

from numpy import ndarray as Array

from . import formulas
from .formulas import HALF, ONE, ZERO
from .running import Flag, ahead, inlined, kernel, row_of


@kernel
def cut(
    out: Array, d: Array, relative_variance: Array | None, lams: Array, shapes: Array, keep: bool,
    by_place: Flag, numbers: Array, runs: Array, firsts: Array, begin: int, end: int,
) -> None:  # fmt: skip
    """d - ρ(d), or with `keep` ρ(d)."""
    c = ahead(numbers, 0)
    chunks = len(firsts) - 1
    for unit in range(begin, end):
        row = unit // chunks
        chunk = unit % chunks
        for run in range(firsts[chunk], firsts[chunk + 1]):
            band = row * lams.shape[1] + runs[run, 0]
            at = row * d.shape[1] + runs[run, 1]
            parameters = (ahead(lams, band), ahead(shapes, band))
            values = ahead(d, at)
            results = ahead(out, at)
            lam = parameters[0][0]
            a = parameters[1][0]
            for k in range(runs[run, 2]):
                if by_place is not None:
                    lam = parameters[0][k]
                    a = parameters[1][k]
                factor = c[ONE] if relative_variance is None else math.sqrt(ahead(relative_variance, at)[k])
                local, rate, poison = formulas.prepared(lam * factor, a, c)
                removed = formulas.cut(values[k], local, rate, poison, c)
                results[k] = values[k] - removed if keep else removed


@kernel
def cut_backward(
    out: Array, sums: Array, in_variance: Array | None, grad: Array, grad_step: int, sign: Array, d: Array,
    relative_variance: Array | None, lams: Array, shapes: Array, keep: bool, by_place: Flag,
    numbers: Array, runs: Array, firsts: Array, begin: int, end: int,
) -> None:  # fmt: skip
    """`sums` is (units, 2 · places): the gradients in λ, and then in a. `sign` is that of the cut."""
    c = ahead(numbers, 0)
    chunks = len(firsts) - 1
    weight = sign[0]
    for unit in range(begin, end):
        row = unit // chunks
        chunk = unit % chunks
        lam_sums = row_of(sums, unit)
        a_sums = ahead(row_of(sums, unit), sums.shape[1] // 2)
        for run in range(firsts[chunk], firsts[chunk + 1]):
            band = row * lams.shape[1] + runs[run, 0]
            at = row * d.shape[1] + runs[run, 1]
            parameters = (ahead(lams, band), ahead(shapes, band))
            values = ahead(d, at)
            results = ahead(out, at)
            lam = parameters[0][0]
            a = parameters[1][0]
            grads = ahead(grad, at * grad_step)
            lam_total = c[0]
            a_total = c[0]
            for k in range(runs[run, 2]):
                if by_place is not None:
                    lam = parameters[0][k]
                    a = parameters[1][k]
                factor = c[ONE] if relative_variance is None else math.sqrt(ahead(relative_variance, at)[k])
                local, rate, poison = formulas.prepared(lam * factor, a, c)
                in_d, in_lam, in_a = formulas.cut_partials(values[k], local, a, rate, poison, c)
                signed = weight * grads[k]
                results[k] = signed * (in_d - c[ONE] if keep else in_d)
                if in_variance is not None:
                    ahead(in_variance, at)[k] = c[HALF] * signed * in_lam * lam / factor
                if by_place is not None:
                    lam_sums[k] = lam_sums[k] + signed * in_lam
                    a_sums[k] = a_sums[k] + signed * in_a
                else:
                    lam_total = lam_total + signed * in_lam * factor
                    a_total = a_total + signed * in_a
            lam_sums[0], a_sums[0] = lam_sums[0] + lam_total, a_sums[0] + a_total


@inlined
def _weighted(
    relative_variance: Array | None, weight: Array | None, at: int, c: Array
) -> tuple[float, float]:
    """The factor that takes a coefficient to the mean noise level, and what it counts for."""
    factor, share = c[ONE], c[ONE]
    if relative_variance is not None:
        share = ahead(relative_variance, at)[0]
        factor = c[ONE] / math.sqrt(share)
    if weight is not None:
        share *= ahead(weight, at)[0]
    return factor, share


@kernel
def terms(
    sums: Array, d: Array, relative_variance: Array | None, weight: Array | None, lams: Array, shapes: Array,
    scales: Array | None, squares: Flag, numbers: Array, runs: Array, firsts: Array, begin: int, end: int,
) -> None:  # fmt: skip
    """Sums of the weighted slope, which `scales` smooth; of the weights; and of the squared cut."""
    c = ahead(numbers, 0)
    chunks = len(firsts) - 1
    for unit in range(begin, end):
        row = unit // chunks
        chunk = unit % chunks
        for run in range(firsts[chunk], firsts[chunk + 1]):
            band = runs[run, 0]
            at = row * d.shape[1] + runs[run, 1]
            values = ahead(d, at)
            a = shapes[row, band]
            slopes = c[ZERO]
            mass = c[ZERO]
            power = c[ZERO]
            lam, rate, poison = formulas.prepared(lams[row, band], a, c)
            scale = c[ONE] if scales is None else scales[row, band]
            for k in range(runs[run, 2]):
                factor, share = _weighted(relative_variance, weight, at + k, c)
                r = abs(values[k]) * factor
                if scales is None:
                    slopes += share * formulas.exact_slope(r, lam, a, rate, c)
                else:
                    slopes += share * formulas.slope(r, lam, a, rate, scale, c) + (c[ZERO] if r == r else r)
                mass += share
                if squares is not None:
                    removed = formulas.cut(r, lam, rate, poison, c)
                    power += removed * removed
            chunk_sums = row_of(sums, unit)
            chunk_sums[0], chunk_sums[1], chunk_sums[2] = (
                chunk_sums[0] + slopes + poison,
                chunk_sums[1] + mass,
                chunk_sums[2] + power,
            )


@kernel
def terms_backward(
    out: Array, sums: Array, by_slope: Array, by_square: Array | None, d: Array,
    relative_variance: Array | None, weight: Array | None, lams: Array, shapes: Array, scales: Array,
    numbers: Array, runs: Array, firsts: Array, begin: int, end: int,
) -> None:  # fmt: skip
    """From the gradients in the first and last of those sums: those in d, λ, a and the width's logarithm."""
    c = ahead(numbers, 0)
    chunks = len(firsts) - 1
    for unit in range(begin, end):
        row = unit // chunks
        chunk = unit % chunks
        for run in range(firsts[chunk], firsts[chunk + 1]):
            band = runs[run, 0]
            at = row * d.shape[1] + runs[run, 1]
            values = ahead(d, at)
            results = ahead(out, at)
            a = shapes[row, band]
            scale = scales[row, band]
            lam, rate, poison = formulas.prepared(lams[row, band], a, c)
            grad = by_slope[row, band] + poison
            lam_total = c[ZERO]
            a_total = c[ZERO]
            width_total = c[ZERO]
            of_square = c[ZERO] if by_square is None else by_square[row, band]
            for k in range(runs[run, 2]):
                factor, share = _weighted(relative_variance, weight, at + k, c)
                value, share = values[k] * factor, share * grad
                in_d, in_lam, in_a, in_width = formulas.slope_partials(value, lam, a, rate, scale, c)
                in_d = share * in_d * factor
                in_lam = share * in_lam
                in_a = share * in_a
                if by_square is not None:
                    twice = (of_square + of_square) * formulas.cut(value, lam, rate, poison, c)
                    cut_d, cut_lam, cut_a = formulas.cut_partials(value, lam, a, rate, poison, c)
                    in_d = in_d + twice * cut_d
                    in_lam = in_lam + twice * cut_lam
                    in_a = in_a + twice * cut_a
                results[k] = in_d
                lam_total = lam_total + in_lam
                a_total = a_total + in_a
                width_total += share * in_width
            chunk_sums = row_of(sums, unit)
            chunk_sums[0], chunk_sums[1], chunk_sums[2] = (
                chunk_sums[0] + lam_total,
                chunk_sums[1] + a_total,
                chunk_sums[2] + width_total,
            )
