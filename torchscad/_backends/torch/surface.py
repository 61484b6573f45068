"""Gradient descent on a loss that is known on a grid, through a polynomial around the best grid point."""

import torch
from torch import Tensor

from ..._core.constants import cached_tensors
from ..._core.precision import matmul
from ..._core.scan import DECAY, FIRST_STEP, REACH

_WIDTH = 2 * REACH + 1


@cached_tensors
def _basis(dtype: torch.dtype, device: torch.device) -> Tensor:
    """Turns the powers of x into the Lagrange weights at x, and their first and second derivatives."""
    quartic = [
        [0, 0, 24, 0, 0],
        [2, -16, 0, 16, -2],
        [-1, 16, -30, 16, -1],
        [-2, 4, 0, -4, 2],
        [1, -4, 6, -4, 1],
    ]
    rows = []
    for node in range(_WIDTH):
        rows.append([quartic[power][node] / 24 for power in range(_WIDTH)])
    for row in range(2 * _WIDTH):
        rows.append([power * rows[row][power] for power in range(1, _WIDTH)] + [0.0])
    return torch.tensor(rows, dtype=dtype, device=device)


@cached_tensors
def _window(shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """For each grid point: its place beside the centre of its patch, and the patch's flat indices."""
    index = torch.arange(shape[0] * shape[1], device=device)
    points = torch.stack([index // shape[1], index % shape[1]])
    centres = torch.stack([points[i].clamp(REACH, shape[i] - 1 - REACH) for i in range(2)])
    near = torch.arange(-REACH, REACH + 1, device=device)
    offsets = (near[:, None] * shape[1] + near).flatten()
    patches = (centres[0] * shape[1] + centres[1])[:, None] + offsets
    return torch.cat([points, centres]).T.to(dtype).contiguous(), patches


def derivatives(patch: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient and the curvature along each axis, at the points x (2, rows) of (5, 5, rows) patches."""
    square = x * x
    powers = torch.stack([torch.ones_like(x), x, square, square * x, square * square])
    weights = matmul(_basis(x.dtype, x.device), powers.flatten(1)).view(3, _WIDTH, 2, -1)
    first, second = weights[0].unbind(1)
    profiles = torch.stack([(patch * second).sum(1), (patch * first[:, None]).sum(0)], 1)
    gradient, curvature = (weights[1:] * profiles).sum(1).unbind()
    return gradient, curvature


def descend(loss: Tensor, shape: tuple[int, int], steps: int) -> tuple[Tensor, Tensor]:
    """For rows of `loss` on a flattened grid: the least value, and (axis, start or end, rows) places."""
    best = loss.argmin(1)
    least = loss.gather(1, best[:, None])
    points, patches = _window(shape, loss.dtype, loss.device)
    start, centre = points.index_select(0, best).T.contiguous().chunk(2)
    patch = (loss.gather(1, patches.index_select(0, best)) - least).T.contiguous()
    patch = patch.unflatten(0, (_WIDTH, _WIDTH))
    x = start - centre
    for step in range(steps):
        gradient, curvature = derivatives(patch, x)
        # Each row has its own step size: one over its curvature, or less if that would go too far.
        scale = torch.maximum(curvature, gradient.abs() / (FIRST_STEP * DECAY**step)).clamp_min(1e-3)
        x = torch.addcdiv(x, gradient, scale, value=-1).clamp(-REACH, REACH)
    return least, torch.stack([start, centre + x], 1)
