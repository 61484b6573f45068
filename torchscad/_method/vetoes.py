"""Where SURE is known to mislead, members of the ensemble are ruled out by a huge penalty."""

import torch
from torch import Tensor

from .._core import sampling
from .._core.constants import constant
from .members import Wavelet
from .types import Removal, Setting
from .windows import Window

_RULED_OUT = 10.0
"""In σ² for each sample: more than any two members' SURE can differ by."""
_STAYS = 1.5
"""On a staircase, a sample differs from the next but one twice as often as from the next. In noise, once."""
_KEEPS_A_TONE = 0.85
"""A window that removes less than this share of what the lead does has kept something. It is usually 1."""


def _is_staircase(x: Tensor) -> Tensor:
    """(rows, 1): whether a signal moves in rare steps that stay, as a slow one does once it is rounded."""
    if x.shape[1:].numel() < 3:
        return torch.zeros_like(x.flatten(1)[:, :1], dtype=torch.bool)
    threes = sampling.thin(x.flatten(1).unfold(1, 3, 1), sampling.REFERENCE_SAMPLES, flatten=False)
    changes = (threes[..., 1:] != threes[..., :1]).sum(1)
    return changes[:, 1:] > _STAYS * changes[:, :1]


def _keeps_hum(removed: Tensor, lead: Removal, unit: Tensor) -> Tensor:
    """(rows, members): whether a member removes so much less than the lead that it must have kept a tone."""
    sizes = torch.linalg.vector_norm(removed.detach() / unit[..., None], dim=2)
    return sizes < _KEEPS_A_TONE * torch.linalg.vector_norm(lead.removed.detach() / unit, dim=1, keepdim=True)


def added_to(risk_penalties: Tensor, setting: Setting, removed: Tensor, lead: Removal) -> Tensor:
    """What is added to each member's SURE, with the vetoes."""
    plan, signals, _, unit, _ = setting

    def against(members: list[bool]) -> Tensor:
        """The penalty for each member that is marked, and 0 for the others."""
        return constant(
            tuple([_RULED_OUT * plan.transform.size * each for each in members]), unit.dtype, unit.device
        )

    # SURE takes the steps of rounding for signal, and favours members that keep them. The smoothest is right.
    if signals.given.sigma is None:
        rougher = [not (isinstance(member, Wavelet) and member.is_lead) for member in plan.members]
        samples = signals.x if signals.maps.recorded is None else signals.maps.recorded
        risk_penalties = torch.addcmul(risk_penalties, _is_staircase(samples), against(rougher))
    # Some models count a steady tone as noise. A window still sees it as signal, and would win with it.
    windows = [isinstance(member, Window) for member in plan.members]
    if plan.noise._counts_hum and any(windows):
        risk_penalties = torch.addcmul(risk_penalties, _keeps_hum(removed, lead, unit), against(windows))
    return risk_penalties
