"""Missing samples."""

import torch
from torch import Tensor


def _interpolate(x: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """Fill along the last axis, holding the ends level. Lines with nothing known stay unknown."""
    n = x.shape[-1]
    index = torch.arange(n, device=x.device)
    left = torch.where(known, index, -1).cummax(-1).values
    right = n - 1 - torch.where(known.flip(-1), index, -1).cummax(-1).values.flip(-1)
    filled = (left >= 0) | (right < n)
    left, right = torch.where(left < 0, right, left), torch.where(right == n, left, right)
    start, end = x.gather(-1, left.clamp(0, n - 1)), x.gather(-1, right.clamp(0, n - 1))
    return start + (end - start) * (index - left) / (right - left).clamp_min(1), filled


def fill(x: Tensor, missing: Tensor) -> Tensor:
    """Bridge gaps by straight lines: along the last axis, then the others where whole lines are gone."""
    x, known = torch.where(missing, 0, x), ~missing
    for dim in range(x.ndim - 1, 0, -1):
        x, known = _interpolate(x.movedim(dim, -1), known.movedim(dim, -1))
        x, known = x.movedim(-1, dim), known.movedim(-1, dim)
    return x
