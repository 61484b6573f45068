"""A stream's memory: its last samples, from which all else is worked out again for each chunk.

NaN and infinity never enter it, so the samples on either side of a gap become neighbours.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ..._core.backend import Backend
from ..._core.dtypes import widen
from ..._core.formulas import less
from . import shrinking, sigma
from .sigma import BLOCK

_HEADROOM = 1024
"""Samples are held this far below the largest number, so that no filter overflows."""


def history(level: int) -> int:
    """How many samples are kept: the whole blocks on which an output depends, and the unfinished one."""
    return shrinking.MEMORY + max(sigma.REACH, 1 << level) + 2 * BLOCK


def advance(
    x: Tensor, samples: Tensor, count: Tensor, given: Tensor | None, level: int, backend: Backend
) -> tuple[Tensor, Tensor, Tensor]:
    """Denoise rows that follow `count` samples, the last of which are `samples`. Gives both anew as well.

    `count` and a `given` σ are (rows, 1). The last block of `samples` is the unfinished one, and the new
    samples are written on from where it ends:

        whole:   | finished blocks ... | unfinished, new new new | new new 0 0 0 |
                 ^ place `start`                     ^ place `count`

    The next `samples` are a window on that, moved on by as many blocks as have been finished.
    """
    kept = samples.shape[1]
    is_known = x.isfinite()
    limit = torch.finfo(samples.dtype).max / _HEADROOM
    new = torch.where(is_known, widen(x), 0).clamp(-limit, limit)
    counts = count + is_known.cumsum(1)
    start = (count // BLOCK + 1) * BLOCK - kept
    # The missing samples all go to one place, which lies beyond the others.
    room = (x.shape[1] + BLOCK - 1) // BLOCK * BLOCK
    places = torch.where(is_known, counts - 1 - start, kept + room - 1)
    whole = functional.pad(samples, (0, room)).scatter(1, places, new)
    first = (-start).clamp_min(0)
    whole = torch.where(torch.arange(kept + room, device=x.device) < first, whole.gather(1, first), whole)

    noise = sigma.by_block(whole, start) if given is None else given
    removed = shrinking.removed(whole, start, noise, level, backend).gather(1, places)
    shift = (counts[:, -1:] // BLOCK - count // BLOCK) * BLOCK
    samples = whole.gather(1, shift + torch.arange(kept, device=x.device))
    return torch.where(is_known, less(x, removed), x), samples, counts[:, -1:].clone()
