"""Holding a jump back until it has lasted, so that a glitch never reaches the output."""

import torch
from torch import Tensor

from ..._core.backend import Backend

_PACE = 33
"""The signal's own pace is the median of so many of its last changes."""
_FAR = 6.0
"""Times that pace, from the median of the last samples. Under white noise that is 5.7σ."""
_FASTER = 3.0
"""A leap is what a step has beyond so many times the step before it."""


def history(width: int) -> int:
    """How many earlier samples are looked at."""
    return max(_PACE + width, 2 * width)


def held_back(samples: Tensor, width: int, backend: Backend) -> Tensor:
    """The samples after the `history`. One far from the median of the last 2·width + 1 becomes that."""
    new = samples.shape[1] - history(width)
    x = samples[:, -new:]
    last = samples[:, -new - 2 * width :].unfold(1, 2 * width + 1, 1)
    # The back end takes no negative values. The medians of these two parts make up that of the whole.
    median = backend.median(last.relu()) - backend.median((-last).relu())
    changes = (samples[:, width:-1] - samples[:, : -width - 1]).detach().abs()
    pace = backend.median(changes[:, 1 - new - _PACE :].unfold(1, _PACE, 1))
    # A pulse gathers speed, where a glitch leaps.
    steps = (samples[:, -new - width :] - samples[:, -new - width - 1 : -1]).detach().abs()
    leap = (steps[:, 1:] - _FASTER * steps[:, :-1]).unfold(1, width, 1).amax(2)
    is_glitch = ((x - median).abs() > _FAR * pace) & (leap > _FAR / 2 * pace)
    return torch.where(is_glitch, median, x)
