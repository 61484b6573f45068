"""The stage that says what each sample counts for in the reported risk."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from .._core.backend import Backend
from .._core.dtypes import real_dtype
from .._core.types import replaced
from .gaps import unless_empty
from .types import Plan, Signals, Undo

_SILENT = 17
"""This many equal samples in a row are padding or digital silence."""


def _silence(x: Tensor, backend: Backend) -> Tensor:
    """The samples in long runs of one value along the last axis."""
    if x.shape[-1] < _SILENT or not backend.may_hold(x[..., _SILENT - 1 :] == x[..., : 1 - _SILENT]):
        return torch.zeros_like(x, dtype=torch.bool)
    moves = (x[..., 1:] != x[..., :-1]).to(torch.float32).reshape(-1, 1, x.shape[-1] - 1)
    starts = 1 - max_pool1d(moves, _SILENT - 1, 1)
    return max_pool1d(pad(starts, (_SILENT - 1,) * 2), _SILENT, 1).view(x.shape) > 0


def weigh(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo] | None:
    """Silence holds no noise, so it is no part of the risk."""
    x, maps = signals.x, signals.maps
    scored = plan.noise._emphasis(x, backend)
    if backend.may_hold(silent := _silence(x, backend)):
        sounding = (~silent).to(real_dtype(x.dtype))
        scored = sounding if scored is None else scored * sounding
    if scored is None:
        return None
    scored = unless_empty(scored if maps.weight is None else scored * maps.weight)
    return replaced(signals, maps=replaced(maps, scored=scored)), Undo()
