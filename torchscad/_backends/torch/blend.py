"""The weights that give a blend of results the least SURE.

They lie on the *simplex*: none is negative, and they sum to 1. A *face* of it is a subset of the members,
with the other weights at 0.
"""

import torch
from torch import Tensor

from ..._core.backend import RIDGE
from ..._core.constants import cached_tensors


@cached_tensors
def _subsets(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(faces, members): 1 for each member that a face holds."""
    members = 2 ** torch.arange(count, device=device)
    return (torch.arange(1, 1 << count, device=device)[:, None] // members % 2).to(dtype)


def _solve(systems: Tensor, sides: Tensor) -> Tensor:
    """systems⁻¹ · sides. Positive definite systems need no pivots. Unlike `linalg`, this exports."""
    n = systems.shape[-1]
    rows = torch.cat([systems, sides], -1)
    eye = torch.eye(n, dtype=sides.dtype, device=sides.device)
    for k in range(n):
        pivot = rows[..., k, None, :] / rows[..., k, None, k, None]
        rows = rows - (rows[..., k, None] - eye[:, k, None]) * pivot
    return rows[..., n:]


def simplex_minimum(quadratic: Tensor, linear: Tensor) -> Tensor:
    """The w ≥ 0 with Σw = 1 that minimises wᵀAw + 2b·w: the best of the solutions on each face."""
    inside = _subsets(linear.shape[1], linear.dtype, linear.device)
    scale = quadratic.diagonal(dim1=1, dim2=2).mean(1)[:, None]
    # Adding a constant to A changes nothing on the simplex, and makes it well conditioned.
    quadratic = quadratic / scale[..., None] + 1
    linear = (linear - linear.mean(1, keepdim=True)) / scale
    systems = quadratic[:, None] * inside[:, None] * inside[..., None] + torch.diag_embed(1 - inside)
    sides = torch.stack(torch.broadcast_tensors(inside, linear[:, None] * inside), -1)
    even, tilt = _solve(systems, sides).unbind(-1)  # A⁻¹1 and A⁻¹b
    w = even * (1 + tilt.sum(-1, keepdim=True)) / even.sum(-1, keepdim=True) - tilt
    # Clipping makes every candidate feasible, and leaves the true minimum as it is.
    w = torch.where(inside.sum(1, keepdim=True) == 1, inside, w.clamp_min(0))
    w = w / w.sum(-1, keepdim=True)
    value = (((w[..., None] * quadratic[:, None]).sum(2) + 2 * linear[:, None]) * w).sum(-1)
    best = value.nan_to_num(torch.inf).argmin(1)
    return w.gather(1, best[:, None, None].expand(-1, 1, w.shape[2])).squeeze(1)


def blend(removed: Tensor, divergence: Tensor, unit: Tensor) -> Tensor:
    """The weights. It works on the results' differences, which float32 loses in their own products."""
    count = removed.shape[1]
    mean = removed.mean(1)
    spread = [(each - mean) / unit for each in removed.unbind(1)]
    mean = mean / unit
    products = {(i, j): (spread[i] * spread[j]).sum(1) for i in range(count) for j in range(i + 1)}
    gram = [products[max(i, j), min(i, j)] for i in range(count) for j in range(count)]
    linear = torch.stack([(each * mean).sum(1) for each in spread], 1)
    ridge = RIDGE * torch.eye(count, dtype=unit.dtype, device=unit.device)
    return simplex_minimum(torch.stack(gram, 1).unflatten(1, (count, count)) + ridge, linear - divergence)
