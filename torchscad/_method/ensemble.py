"""The ensemble: measure the noise once, let every member denoise, and blend the results."""

from functools import partial

import torch
from torch import Tensor

from .._backends.constants import constant
from .._backends.interface import Backend
from . import noise_level, sampling
from .blend import blend
from .formulas import divisor
from .members import Member, Setting, Wavelet
from .types import Estimate, Given, Maps, Plan
from .windows import Window, white_level


def _is_staircase(x: Tensor) -> Tensor:
    """(rows, 1): whether a signal moves in rare steps that stay, as a slow one does once it is rounded.

    SURE takes those steps for signal, and so favours the members that keep them. The smoothest is right.
    """
    if x.shape[1:].numel() < 3:
        return torch.zeros_like(x.flatten(1)[:, :1], dtype=torch.bool)
    threes = sampling.thin(x.flatten(1).unfold(1, 3, 1), sampling.WITNESSES, flatten=False)
    changes = (threes[..., 1:] != threes[..., :1]).sum(1)
    return changes[:, 1:] > 1.5 * changes[:, :1]


def estimate(plan: Plan, x: Tensor, given: Given, maps: Maps, backend: Backend) -> Estimate:
    members: list[Member] = [Wavelet(transform) for transform in plan.transforms]
    members += [Window(length, plan.transform.size, plan.transform.mode) for length in plan.windows]
    analysis = members[plan.lead].analyse(x, maps, backend)
    lowered = partial(white_level, x, max(plan.windows), maps, backend) if plan.windows else None
    noise = noise_level.measure(plan, *analysis, given, maps, backend, lowered)
    unit = plan.held(noise_level.overall(plan.transform, noise.sigma))[:, None]

    lead = members[plan.lead].shrink(analysis, Setting(plan, noise.sigma, divisor(unit), maps, backend))
    del analysis  # before the next member takes its own memory
    setting = Setting(plan, noise.sigma, divisor(unit), maps, backend, lead)
    results = [
        lead if index == plan.lead else member.shrink(member.analyse(x, maps, backend), setting)
        for index, member in enumerate(members)
    ]
    handicaps = constant(tuple([member.handicap for member in members]), unit.dtype, unit.device)
    if given.sigma is None:
        others = constant(
            tuple([float(k != plan.lead) for k in range(len(members))]), unit.dtype, unit.device
        )
        handicaps = torch.addcmul(handicaps, _is_staircase(x), others, value=10 * plan.transform.size)
    blended = blend(plan, results, handicaps, unit, maps, backend)
    return Estimate(removed=blended.removed, noise=noise, stein=blended.stein, weights=blended.weights)
