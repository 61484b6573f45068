"""Kernels for SURE: the scan and the descent of `torch/descend.py`, and the rule's mean slope.

The descent takes `WIDTH` bands side by side, one in each lane.
"""

import math

import numpy as np
from numpy import ndarray as Array

from ..._core.scan import BINS, DECAY, FIRST_STEP, GRID, KNEE, REACH, Steps
from . import formulas
from .formulas import at_least, at_most
from .lanes import WIDTH, Lanes, exp, load, magnitude, spread, store, total, where
from .running import ahead, helper, inlined, kernel, row_of

_LAMS, _SHAPES = GRID
_POINTS = _LAMS * _SHAPES
_NODES = 2 * REACH + 1
_TOGETHER = 8
"""Grid points whose sums the scan keeps in registers."""
assert _POINTS % _TOGETHER == 0 and REACH == 2  # `_scan` and `_lagrange` are written out for these


def spare(dtype: np.dtype) -> list[Array]:
    """Room for the bands' counts, their losses on the grid and around its best point, and that point."""
    return [np.zeros((rows, WIDTH), dtype) for rows in (BINS, _POINTS, _NODES * _NODES, 1)]


@inlined
def _row(values: Array, row: int) -> Lanes:
    return load(ahead(values, 0), row * WIDTH, WIDTH)


@helper
def _scan(loss: Array, counts: Array, table: Array, penalties: Array) -> None:
    """loss = penalties + table.T @ counts."""
    for point in range(0, _POINTS, _TOGETHER):
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = spread(0, loss)
        for k in range(BINS):
            count, terms = _row(counts, k), ahead(table, k * _POINTS + point)
            s0 += count * terms[0]
            s1 += count * terms[1]
            s2 += count * terms[2]
            s3 += count * terms[3]
            s4 += count * terms[4]
            s5 += count * terms[5]
            s6 += count * terms[6]
            s7 += count * terms[7]
        sums = s0, s1, s2, s3, s4, s5, s6, s7
        for k in range(_TOGETHER):
            store(row_of(loss, point + k), 0, WIDTH, sums[k] + penalties[point + k])


@inlined
def _best_point(loss: Array) -> tuple[Lanes, Lanes, Lanes]:
    """The first minimum, and its places in λ and in a. Those are 0 for NaN."""
    least = _row(loss, 0)
    line = column = spread(0, loss)
    for point in range(1, _POINTS):
        is_lower = _row(loss, point) < least
        least = where(is_lower, _row(loss, point), least)
        line = where(is_lower, point // _SHAPES, line)
        column = where(is_lower, point % _SHAPES, column)
    return least, line, column


@inlined
def _lagrange(x: Lanes) -> tuple[tuple[Lanes, ...], ...]:
    """The weights at x of the nodes from -2 to 2, times 24, and their first and second derivatives."""
    x2 = x * x
    x3, x4 = x2 * x, x2 * x2
    values = (
        x4 - 2 * x3 - x2 + 2 * x,
        4 * (x3 - x4 + 4 * x2 - 4 * x),
        6 * x4 - 30 * x2 + 24,
        4 * (4 * x2 + 4 * x - x4 - x3),
        x4 + 2 * x3 - x2 - 2 * x,
    )
    slopes = (
        4 * x3 - 6 * x2 - 2 * x + 2,
        12 * x2 - 16 * x3 + 32 * x - 16,
        24 * x3 - 60 * x,
        32 * x + 16 - 16 * x3 - 12 * x2,
        4 * x3 + 6 * x2 - 2 * x - 2,
    )
    curves = 12 * (x2 - x) - 2, 24 * x - 48 * x2 + 32, 72 * x2 - 60, 32 - 48 * x2 - 24 * x, 12 * (x2 + x) - 2
    return values, slopes, curves


@inlined
def _step(patch: Array, least: Lanes, x: Lanes, other: Lanes, is_along_lam: bool, longest: float) -> Lanes:
    """The next place along one axis of the patch, from `x` on that axis and `other` on the other."""
    _, slopes, curves = _lagrange(x)
    weights = _lagrange(other)[0]
    slope = curve = spread(0, patch)
    for i in range(_NODES):
        profile = spread(0, patch)
        for j in range(_NODES):
            profile += (_row(patch, i * _NODES + j if is_along_lam else j * _NODES + i) - least) * weights[j]
        slope += profile * slopes[i] / 24**2
        curve += profile * curves[i] / 24**2
    scale = at_least(at_least(curve, magnitude(slope) / longest), 1e-3)
    return formulas.clipped(x - slope / scale, REACH)


@inlined
def _lam_and_a(line: Lanes, column: Lanes, grid: Steps) -> tuple[Lanes, Lanes]:
    warped = grid.warped_start + line * grid.warped_step
    lam = KNEE * warped / (1 - warped)
    a = 1 + 4 * exp(grid.log_start + column * grid.log_step)
    return at_most(at_least(lam, grid.lam_min), grid.lam_max), at_most(at_least(a, grid.a_min), grid.a_max)


@kernel
def descend(
    lams: Array, shapes: Array, all_counts: Array, table: Array, baseline: Array, penalties: Array,
    centres: Array, steps: int, grid: Steps, counts: Array, loss: Array, patch: Array, corners: Array,
) -> None:  # fmt: skip
    """Scan, descend, and keep the better of start and end. The last four arguments are from `spare`."""
    for band in range(0, len(all_counts), WIDTH):
        bands = min(WIDTH, len(all_counts) - band)
        for lane in range(bands):
            for k in range(BINS):
                ahead(counts, lane)[k * WIDTH] = row_of(all_counts, band + lane)[k]
        _scan(loss, counts, table, penalties)
        least, line, column = _best_point(loss)

        centre_line = at_most(at_least(line, REACH), _LAMS - 1 - REACH)
        centre_column = at_most(at_least(column, REACH), _SHAPES - 1 - REACH)
        store(ahead(corners, 0), 0, WIDTH, (centre_line - REACH) * _SHAPES + centre_column - REACH)
        for lane in range(bands):
            around = ahead(loss, int(corners[0, lane]) * WIDTH + lane)
            for i in range(_NODES):
                for j in range(_NODES):
                    ahead(patch, lane)[(i * _NODES + j) * WIDTH] = around[(i * _SHAPES + j) * WIDTH]
        p, q = line - centre_line, column - centre_column
        longest = FIRST_STEP
        for _ in range(steps):
            p, q = _step(patch, least, p, q, True, longest), _step(patch, least, q, p, False, longest)
            longest *= DECAY

        # The interpolant can mislead, so the loss itself has the last word.
        lam, a = _lam_and_a(centre_line + p, centre_column + q, grid)
        log_shape = grid.log_start + (centre_column + q) * grid.log_step
        end = grid.prior * log_shape * log_shape
        for k in range(BINS):
            z = spread(centres[k], lam)
            cut = formulas.cut(z, lam, a)
            end += _row(counts, k) * (cut * cut + 2 * formulas.slope(z, lam, a, grid.scale) - 1 - baseline[k])
        start_lam, start_a = _lam_and_a(line, column, grid)
        is_higher = where(end == end, end, math.inf) > least
        store(ahead(lams, 0), band, bands, where(is_higher, start_lam, lam))
        store(ahead(shapes, 0), band, bands, where(is_higher, start_a, a))


@kernel
def slopes(
    out: Array, counts: Array, lams: Array, shapes: Array, scales: Array, parts: int, centres: Array
) -> None:
    """The mean smoothed slope of each row of binned coefficients."""
    for row in range(len(out)):
        lam, a = spread(lams[row], out), spread(shapes[row], out)
        sums = mass = spread(0, out)
        for k in range(0, BINS, WIDTH):
            z, weights = load(ahead(centres, 0), k, WIDTH), load(row_of(counts, row), k, WIDTH)
            slope = formulas.slope(z, lam, a, scales[row])
            if parts == 2:  # across the radius, the slope is ρ(r)/r
                across = where(z > lam, 1 - formulas.cut(z, lam, a) / z, 0)
                slope = (slope + where(lam == 0, 1, across)) / 2
            sums += weights * slope
            mass += weights
        out[row] = total(sums) / total(mass) if total(mass) > 0 else 0.0


@kernel
def average(out: Array, counts: Array, lams: Array, gains: Array, start: Array, scores: Array) -> None:
    """The ensemble's mean of thresholds. `gains` has a row for each threshold."""
    for row in range(len(out)):
        best = -math.inf
        for j in range(len(lams)):
            score = start[j] + formulas.dot(row_of(counts, row), row_of(gains, j), counts.shape[1])
            scores[j] = score
            best = score if score > best else best
        weighted = mass = 0.0
        for j in range(len(lams)):
            weight = math.exp(scores[j] - best)
            weighted += weight * lams[j]
            mass += weight
        out[row] = weighted / mass
