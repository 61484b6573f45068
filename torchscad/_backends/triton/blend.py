"""The ensemble's weights: the products of the members' results, and the best solution on any face."""

import triton
import triton.language as tl
from torch import Tensor

from ..._core.backend import RIDGE
from .chunks import CHUNK
from .launching import Block, Int, Ptr, ceil_div, dense, empty, kernel, launch

MOST_MEMBERS = 8
"""Their products stay in registers."""
_M, _RIDGE, _CHUNK = tl.constexpr(MOST_MEMBERS), tl.constexpr(RIDGE), tl.constexpr(CHUNK)
_SLOT = tl.constexpr(MOST_MEMBERS * (MOST_MEMBERS + 1))
_STEP, _FACES = tl.constexpr(64), tl.constexpr(16)
_INF = tl.constexpr(float("inf"))


@kernel
def gram_kernel(out: Ptr, removed: Ptr, units: Ptr, members: Int, n: Int, across: Int) -> None:
    """Of the differences between the results, since float32 loses them in the results' own products."""
    row = (tl.program_id(0) // across).to(tl.int64)
    begin = tl.program_id(0) % across * _CHUNK
    i = tl.arange(0, _M)
    scale = 1 / tl.load(units + row)
    removed += (row * members + i[:, None]) * n
    gram = tl.zeros((_M, _M, _STEP), tl.float32)
    linear = tl.zeros((_M, _STEP), tl.float32)
    for start in range(begin, tl.minimum(begin + _CHUNK, n), _STEP):
        index = start + tl.arange(0, _STEP)[None, :]
        scaled = tl.load(removed + index, (i[:, None] < members) & (index < n), 0.0) * scale
        mean = tl.sum(scaled, 0)[None, :] / members
        spread = tl.where(i[:, None] < members, scaled - mean, 0.0)
        gram = gram + spread[:, None, :] * spread[None, :, :]
        linear = linear + spread * mean
    out += tl.program_id(0).to(tl.int64) * _SLOT
    tl.store(out + i[:, None] * _M + i[None, :], tl.sum(gram, 2))
    tl.store(out + _M * _M + i, tl.sum(linear, 1))


@triton.jit
def _on_faces(quadratic: Block, linear: Block, inside: Block, members: Int) -> Block:
    """(faces, members): the minimum with Σw = 1 on each, clipped to be feasible."""
    i = tl.arange(0, _M)[None, :]
    eye = i[:, :, None] == i[:, None, :]
    system = tl.where(inside[:, :, None] & inside[:, None, :], quadratic[None, :, :], tl.where(eye, 1.0, 0.0))
    even = tl.where(inside, 1.0, 0.0)
    tilt = tl.where(inside, linear[None, :], 0.0)
    for k in range(members):
        column = tl.sum(tl.where(i[:, None, :] == k, system, 0.0), 2)
        factor = (column - tl.where(i == k, 1.0, 0.0)) / tl.sum(tl.where(i == k, column, 0.0), 1)[:, None]
        system -= factor[:, :, None] * tl.sum(tl.where(i[:, :, None] == k, system, 0.0), 1)[:, None, :]
        even -= factor * tl.sum(tl.where(i == k, even, 0.0), 1)[:, None]
        tilt -= factor * tl.sum(tl.where(i == k, tilt, 0.0), 1)[:, None]
    w = even * ((1 + tl.sum(tilt, 1)) / tl.sum(even, 1))[:, None] - tilt
    is_corner = tl.sum(inside.to(tl.int32), 1)[:, None] == 1
    w = tl.where(is_corner, tl.where(inside, 1.0, 0.0), tl.where(w < 0, 0.0, w))
    return w / tl.sum(w, 1)[:, None]


@kernel
def weights_kernel(out: Ptr, parts: Ptr, divergence: Ptr, members: Int, across: Int) -> None:
    """Tries every *face*, which is a subset of the members, as `torch/blend.py` does."""
    row = tl.program_id(0).to(tl.int64)
    i = tl.arange(0, _M)
    real, diagonal = i < members, i[:, None] == i[None, :]
    quadratic = tl.where(diagonal, _RIDGE, 0.0)
    linear = -tl.load(divergence + row * members + i, real, 0.0)
    for chunk in range(across):
        quadratic += tl.load(parts + (row * across + chunk) * _SLOT + i[:, None] * _M + i[None, :])
        linear += tl.load(parts + (row * across + chunk) * _SLOT + _M * _M + i)
    scale = tl.sum(tl.where(diagonal & real[:, None], quadratic, 0.0)) / members
    # Adding a constant to the matrix changes nothing on the simplex, and makes it well conditioned.
    quadratic = quadratic / scale + 1
    linear = (linear - tl.sum(linear) / members) / scale

    least = _INF + 0.0
    best = tl.where(i == 0, 1.0, 0.0)
    for start in range(1, 1 << members, _FACES):
        faces = tl.minimum(start + tl.arange(0, _FACES), (1 << members) - 1)
        w = _on_faces(quadratic, linear, ((faces[:, None] >> i[None, :]) & 1) == 1, members)
        values = tl.sum((tl.sum(w[:, None, :] * quadratic[None, :, :], 2) + 2 * linear[None, :]) * w, 1)
        value, face = tl.min(tl.where(values == values, values, _INF), 0, return_indices=True)
        face_weights = tl.sum(tl.where(tl.arange(0, _FACES)[:, None] == face, w, 0.0), 0)
        best = tl.where(value < least, face_weights, best)
        least = tl.minimum(value, least)
    tl.store(out + row * members + i, best, real)


def blend(removed: Tensor, divergence: Tensor, unit: Tensor) -> Tensor:
    rows, members, n = removed.shape
    removed, divergence, unit = dense(removed, divergence, unit)
    across = ceil_div(n, CHUNK)
    parts = empty(removed, rows, across, _SLOT.value)
    out = empty(removed, rows, members)
    launch(gram_kernel, rows * across, parts, removed, unit, members, n, across)
    launch(weights_kernel, rows, out, parts, divergence, members, across, num_warps=1)
    return out
