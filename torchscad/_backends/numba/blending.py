"""The ensemble's small sums. In torch they would wake its threads, which then spin while ours work."""

import math

import numpy as np
from numpy import ndarray as Array

from .running import ahead, helper, kernel, row_of
from .statistics import STEP


@kernel
def average(out: Array, counts: Array, lams: Array, gains: Array, start: Array, scores: Array) -> None:
    """`gains` has a row for each threshold."""
    for row in range(len(out)):
        row_counts = row_of(counts, row)
        best = -math.inf
        for j in range(len(lams)):
            score = start[j]
            gain = row_of(gains, j)
            for k in range(counts.shape[1]):
                score += row_counts[k] * gain[k]
            scores[j] = score
            best = score if score > best else best
        total = mass = 0.0
        for j in range(len(lams)):
            weight = math.exp(scores[j] - best)
            total, mass = total + weight * lams[j], mass + weight
        out[row] = total / mass


@kernel
def products(
    out: Array, removed: Array, units: Array, begin: int, end: int, chunk: int, spread: Array
) -> None:
    """(rows, chunks, members, members + 1): of the members' differences from their mean, and that mean.

    `out` starts as zeros. The last of `units` is one over the number of members.
    """
    members = removed.shape[1]
    n = removed.shape[2]
    chunks = out.shape[1]
    mean = row_of(spread, members)
    for unit in range(begin, end):
        row = unit // chunks
        number = unit % chunks
        for start in range(number * chunk, min(n, (number + 1) * chunk), STEP):
            size = min(STEP, n - start)
            scale = units[row]
            share = units[-1]
            for k in range(size):
                mean[k] = 0
            for i in range(members):
                values = ahead(removed, (row * members + i) * n + start)
                scaled = row_of(spread, i)
                for k in range(size):
                    scaled[k] = values[k] / scale
                    mean[k] += share * scaled[k]
            for i in range(members):
                scaled = row_of(spread, i)
                for k in range(size):
                    scaled[k] -= mean[k]
            for i in range(members):
                for j in range(i, members + 1):
                    total = out[row, number, i, j]
                    one = row_of(spread, i)
                    other = row_of(spread, j)
                    for k in range(size):
                        total += one[k] * other[k]
                    out[row, number, i, j] = total
                    if j < members:
                        out[row, number, j, i] = total


@helper
def _on_face(w: Array, quadratic: Array, linear: Array, face: int, system: Array) -> None:
    """The minimum with Σw = 1 among the members whose bits are set, clipped to be feasible."""
    n = len(w)
    for i in range(n):
        inside = face >> i & 1
        for j in range(n):
            system[i, j] = quadratic[i, j] if inside and face >> j & 1 else i == j
        system[i, n] = inside
        system[i, n + 1] = inside * linear[i]
    for k in range(n):
        pivot = system[k, k]
        for j in range(n + 2):
            system[k, j] /= pivot
        for i in range(n):
            factor = system[i, k] if i != k else 0.0
            for j in range(n + 2):
                system[i, j] -= factor * system[k, j]
    even = tilt = total = 0.0
    for i in range(n):
        even, tilt = even + system[i, n], tilt + system[i, n + 1]
    for i in range(n):
        w[i] = (
            max(system[i, n] * (1 + tilt) / even - system[i, n + 1], 0.0)
            if face & face - 1
            else face >> i & 1
        )
        total += w[i]
    for i in range(n):
        w[i] /= total


@kernel
def weights(out: Array, quadratic: Array, linear: Array, w: Array, system: Array) -> None:
    """The w ≥ 0 with Σw = 1 that minimises wᵀAw + 2b·w: the best of the solutions on each face."""
    for row in range(len(out)):
        least = math.inf
        for face in range(1, 1 << len(w)):
            _on_face(w, quadratic[row], linear[row], np.int64(face), system)
            value = 0.0
            for i in range(len(w)):
                value += 2 * linear[row, i] * w[i]
                for j in range(len(w)):
                    value += w[i] * quadratic[row, i, j] * w[j]
            if value < least or face == 1:
                least = value
                for i in range(len(w)):
                    out[row, i] = w[i]
