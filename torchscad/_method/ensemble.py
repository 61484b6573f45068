"""The ensemble: measure the noise once, let every member denoise, and blend the results."""

from functools import partial

import torch
from torch import Tensor

from .._backends.constants import constant
from .._backends.interface import Backend
from . import noise_level, sampling
from .blend import blend
from .formulas import divisor
from .framing import Framing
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


def _handicaps(
    plan: Plan, x: Tensor | None, members: list[Member], results: list[Estimate], unit: Tensor
) -> Tensor:
    """What each member must win by. Where SURE is known to mislead, that rules a member out."""

    def each(values: list[float]) -> Tensor:
        return constant(tuple(values), unit.dtype, unit.device)

    handicaps, ruled_out = each([member.handicap for member in members]), 10.0 * plan.transform.size
    if x is not None:
        others = each([ruled_out * (index != plan.lead) for index in range(len(members))])
        handicaps = torch.addcmul(handicaps, _is_staircase(x), others)
    if plan.windows and plan.noise._counts_hum:
        # A window that removes far less than the wavelet has kept a tone, which this model calls noise.
        sizes = [
            torch.linalg.vector_norm(r.removed.detach() / unit, dim=1)
            for r in results
            if r.removed is not None
        ]
        windows = each([ruled_out * (index >= len(plan.transforms)) for index in range(len(members))])
        handicaps = torch.addcmul(
            handicaps, torch.stack(sizes, 1) < 0.85 * sizes[plan.lead][:, None], windows
        )
    return handicaps


def estimate(plan: Plan, x: Tensor, given: Given, maps: Maps, backend: Backend) -> Estimate:
    members: list[Member] = [Wavelet(transform) for transform in plan.transforms]
    members += [
        Window(Framing.covering(length, plan.transform.size, plan.transform.mode)) for length in plan.windows
    ]
    bands, places = members[plan.lead].analyse(x, maps, backend)
    lowered = partial(white_level, x, max(plan.windows), maps, backend) if plan.windows else None
    noise = noise_level.measure(plan, bands, places, given, maps, backend, lowered)
    unit = plan.held(noise_level.overall(plan.transform, noise.sigma))[:, None]

    lead = members[plan.lead].shrink(
        (bands, places), Setting(plan, noise.sigma, divisor(unit), maps, backend)
    )
    del bands, places  # before the next member takes its own memory
    setting = Setting(plan, noise.sigma, divisor(unit), maps, backend, lead)
    results = [
        lead if index == plan.lead else member.shrink(member.analyse(x, maps, backend), setting)
        for index, member in enumerate(members)
    ]
    handicaps = _handicaps(plan, x if given.sigma is None else None, members, results, divisor(unit))
    blended = blend(plan, results, handicaps, unit, maps, backend)
    return Estimate(removed=blended.removed, noise=noise, stein=blended.stein, weights=blended.weights)
