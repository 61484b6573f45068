"""Kernels for the rule and its mean slope, forward and backward.

Each works on the chunks from `begin` to `end` of all rows: see `runs.Chunks`. A chunk has sums of its own,
so that no result depends on the number of threads. λ and a are (rows, bands). With `by_place`, they hold a
value for each place in a run instead, and so do the sums.
"""

from numpy import ndarray as Array

from . import formulas
from .lanes import WIDTH, Lanes, first, load, magnitude, spread, sqrt, store, total, where
from .running import Flag, ahead, inlined, kernel, row_of


@inlined
def or_ones(values: Array | None, at: int, count: int, like: Lanes) -> Lanes:
    """A vector of a map that may be absent."""
    return spread(1, like) if values is None else load(ahead(values, 0), at, count)


@inlined
def _parameter(values: Array, row: int, band: int, place: int, count: int, by_place: Flag) -> Lanes:
    return spread(values[row, band], values) if by_place is None else load(ahead(values, 0), place, count)


@kernel
def cut(
    out: Array, d: Array, relative_variance: Array | None, lams: Array, shapes: Array, keep: bool,
    by_place: Flag, runs: Array, firsts: Array, begin: int, end: int,
) -> None:  # fmt: skip
    """d - ρ(d), or with `keep` ρ(d)."""
    for unit in range(begin, end):
        row, chunk = divmod(unit, len(firsts) - 1)
        for run in range(firsts[chunk], firsts[chunk + 1]):
            band, start, size = runs[run, 0], runs[run, 1], runs[run, 2]
            for k in range(0, size, WIDTH):
                at, count = row * d.shape[1] + start + k, size - k
                values = load(ahead(d, 0), at, count)
                lam = _parameter(lams, row, band, k, count, by_place)
                a = _parameter(shapes, row, band, k, count, by_place)
                removed = formulas.cut(values, lam * sqrt(or_ones(relative_variance, at, count, d)), a)
                store(ahead(out, 0), at, count, values - removed if keep else removed)


@kernel
def cut_backward(
    out: Array, sums: Array, in_variance: Array | None, grad: Array, grad_step: int, sign: int, d: Array,
    relative_variance: Array | None, lams: Array, shapes: Array, keep: bool, by_place: Flag, runs: Array,
    firsts: Array, begin: int, end: int,
) -> None:  # fmt: skip
    """`sums` is (units, 2 · places): the gradients in λ, and then in a. `sign` is that of the cut."""
    for unit in range(begin, end):
        row, chunk = divmod(unit, len(firsts) - 1)
        lam_sums = row_of(sums, unit)
        a_sums = ahead(lam_sums, sums.shape[1] // 2)
        for run in range(firsts[chunk], firsts[chunk + 1]):
            band, start, size = runs[run, 0], row * d.shape[1] + runs[run, 1], runs[run, 2]
            lam_total = a_total = spread(0, d)
            for k in range(0, size, WIDTH):
                at, count = start + k, size - k
                lam = _parameter(lams, row, band, k, count, by_place)
                a = _parameter(shapes, row, band, k, count, by_place)
                factor = sqrt(or_ones(relative_variance, at, count, d))
                in_d, in_lam, in_a = formulas.cut_partials(load(ahead(d, 0), at, count), lam * factor, a)
                signed = sign * load(ahead(grad, start * grad_step), k, count)
                store(ahead(out, 0), at, count, signed * (in_d - 1 if keep else in_d))
                if in_variance is not None:
                    store(ahead(in_variance, 0), at, count, 0.5 * signed * in_lam * lam / factor)
                if by_place is not None:
                    store(lam_sums, k, count, load(lam_sums, k, count) + signed * in_lam)
                    store(a_sums, k, count, load(a_sums, k, count) + signed * in_a)
                else:
                    lam_total += where(first(count), signed * in_lam * factor, 0)
                    a_total += where(first(count), signed * in_a, 0)
            lam_sums[0] += total(lam_total)
            a_sums[0] += total(a_total)


@inlined
def _weighted(
    d: Array, relative_variance: Array | None, weight: Array | None, at: int, count: int
) -> tuple[Lanes, Lanes]:
    """The factor that takes coefficients to the mean noise level, and what each counts for."""
    variance = or_ones(relative_variance, at, count, d)
    share = variance * or_ones(weight, at, count, d)
    return where(first(count), 1 / sqrt(variance), 1), where(first(count), share, 0)


@kernel
def slopes(
    sums: Array, d: Array, relative_variance: Array | None, weight: Array | None, lams: Array, shapes: Array,
    scales: Array | None, runs: Array, firsts: Array, begin: int, end: int,
) -> None:  # fmt: skip
    """Sums of the weighted slope, which `scales` smooth, and of the weights."""
    for unit in range(begin, end):
        row, chunk = divmod(unit, len(firsts) - 1)
        for run in range(firsts[chunk], firsts[chunk + 1]):
            band, start, size = runs[run, 0], runs[run, 1], runs[run, 2]
            lam, a = spread(lams[row, band], d), spread(shapes[row, band], d)
            weighted = formulas.poison(lam + a)
            mass = spread(0, d)
            for k in range(0, size, WIDTH):
                at, count = row * d.shape[1] + start + k, size - k
                factor, share = _weighted(d, relative_variance, weight, at, count)
                r = magnitude(load(ahead(d, 0), at, count)) * factor
                if scales is None:
                    weighted += share * formulas.exact_slope(r, lam, a)
                else:
                    weighted += share * formulas.slope(r, lam, a, scales[row, band]) + formulas.poison(r)
                mass += share
            sums[unit, 0] += total(weighted)
            sums[unit, 1] += total(mass)


@kernel
def slopes_backward(
    out: Array, sums: Array, grads: Array, d: Array, relative_variance: Array | None, weight: Array | None,
    lams: Array, shapes: Array, scales: Array, runs: Array, firsts: Array, begin: int, end: int,
) -> None:  # fmt: skip
    """From the gradient in the first of those sums: those in d, λ, a and the width's logarithm."""
    for unit in range(begin, end):
        row, chunk = divmod(unit, len(firsts) - 1)
        for run in range(firsts[chunk], firsts[chunk + 1]):
            band, start, size = runs[run, 0], runs[run, 1], runs[run, 2]
            lam, a = spread(lams[row, band], d), spread(shapes[row, band], d)
            grad = grads[row, band] + formulas.poison(lam + a)
            lam_total = a_total = width_total = spread(0, d)
            for k in range(0, size, WIDTH):
                at, count = row * d.shape[1] + start + k, size - k
                factor, share = _weighted(d, relative_variance, weight, at, count)
                values = load(ahead(d, 0), at, count) * factor
                in_d, in_lam, in_a, in_width = formulas.slope_partials(values, lam, a, scales[row, band])
                share *= grad
                lam_total += share * in_lam
                a_total += share * in_a
                width_total += share * in_width
                store(ahead(out, 0), at, count, share * factor * in_d)
            sums[unit, 0] += total(lam_total)
            sums[unit, 1] += total(a_total)
            sums[unit, 2] += total(width_total)
