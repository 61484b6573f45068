"""The small computations by which each GPU checks the kernels against the plain path, on first use."""

import torch
from torch import Tensor

from . import _fused, _kernels, _shrink
from ._bands import Bands
from .rules import SmoothSCAD
from .selection import SUREDescent
from .selection._base import Problem


def _coefficients(device: torch.device) -> Tensor:
    """Mostly small, with some large. No random numbers: the user's seed must not move."""
    k = torch.arange(2 * 1201, dtype=torch.float32, device=device).view(2, -1)
    return 1.4 * torch.sin(k * 2.4) + 6 * torch.sin(k * 0.7) ** 31


def _rule(device: torch.device) -> Tensor:
    d = _coefficients(device)
    lam, a = d[:, 1:2].abs() + 0.5, d.new_full((), 2.5)
    results = _fused.shrink(d, lam, a, True), *_fused.backward(d.flip(1), d, lam, a, True, True)
    return torch.cat([result.flatten() for result in results])


def _bands(device: torch.device) -> Tensor:
    d = _coefficients(device)
    bands = Bands(list(d.split([100, 1101], 1)), (1.0, 1.0))
    problem = Problem(bands, d.new_ones(2, 2), d.shape[1], SmoothSCAD())
    lam, a = SUREDescent()._select(problem)
    return torch.cat([problem.counts().flatten(1), lam, a, *_shrink.remove(problem.rule, bands, lam, a)], 1)


_kernels.probes += [_rule, _bands]
