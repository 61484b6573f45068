"""A stream's state, and one chunk's way through it.

NaN and infinity never enter the state, so the samples on either side of a gap become neighbours.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._core.backend import Backend
from ..._core.causal import LAMS, Chunk
from ..._core.dtypes import widen
from ..._core.formulas import less
from . import glitches, levels

_HEADROOM = 1024
"""Samples are held this far below the largest number, so that no filter overflows."""


class Settings(NamedTuple):
    level: int
    spikes: int


class State(NamedTuple):
    """Each is (rows, width). The newest samples come last."""

    samples: Tensor
    seen: Tensor
    """How many samples each stream has had."""
    noise: Tensor
    """The last estimate: see `levels.follow`."""
    faded: Tensor
    """As in `Chunk`."""
    recorded: Tensor
    """The last samples as they came, with any glitches."""


def widths(settings: Settings) -> tuple[int, ...]:
    """Of a `State`'s tensors."""
    level, spikes = settings
    recorded = glitches.history(spikes) if spikes else 1
    return max(levels.WINDOW, 1 << level), 1, 2 + 2 * level, 2 * level * len(LAMS), recorded


def _after(earlier: Tensor, new: Tensor, count: Tensor, backend: Backend) -> Tensor:
    """The new samples after the earlier ones. Before its start, a stream was always at its first value."""
    if backend.may_hold(is_new := count == 0):
        earlier = torch.where(is_new, new[:, :1], earlier)
    return torch.cat([earlier, new], 1)


def _last(samples: Tensor, width: int, known: Tensor, is_whole: bool) -> Tensor:
    """So many, up to the last of the `known` new ones."""
    if is_whole:
        return samples[:, -width:].clone()
    return samples.gather(1, known + torch.arange(width, device=samples.device))


def advance(
    x: Tensor, state: State, sigma: Tensor | None, settings: Settings, backend: Backend
) -> tuple[Tensor, State]:
    """Denoise the rows' next samples. A given σ is (rows, 1)."""
    n = int(x.shape[1])
    limit = torch.finfo(state.samples.dtype).max / _HEADROOM
    is_known = x.isfinite()
    is_whole = not backend.may_hold(~is_known)
    new = recorded = widen(x).clamp(-limit, limit)
    known = is_known.sum(1, keepdim=True)
    if not is_whole:  # the known samples move up, and the missing ones all go to one place beyond them
        places = torch.where(is_known, is_known.cumsum(1) - 1, n)
        packed = functional.pad(torch.zeros_like(new), (0, 1)).scatter(
            1, places, torch.where(is_known, new, 0)
        )
        new = recorded = packed[:, :n]

    last_recorded = state.recorded
    if settings.spikes:
        with_glitches = _after(state.recorded, recorded, state.seen, backend)
        last_recorded = _last(with_glitches, state.recorded.shape[1], known, is_whole)
        new = glitches.held_back(with_glitches, settings.spikes, backend)
    samples = _after(state.samples, new, state.seen, backend)
    if sigma is None:
        noise, estimate = levels.follow(samples, n, state.seen, known, state.noise, backend)
        share = levels.share_left(samples, noise[..., -1].gather(1, estimate))
    else:
        noise, estimate = levels.of_white(sigma, settings.level), torch.zeros_like(new, dtype=torch.long)
        share = torch.ones_like(new)
    chunk = Chunk(samples, state.seen, known, noise[..., :-1], estimate, share, state.faded)
    removed, faded = backend.shrink_causally(chunk)

    last_noise = noise.gather(1, estimate[:, -1:, None].expand(-1, -1, noise.shape[2]))[:, 0]
    last_samples = _last(samples, state.samples.shape[1], known, is_whole)
    after = State(last_samples, state.seen + known, last_noise, faded, last_recorded)
    source = x
    if settings.spikes:
        is_glitch = new != recorded
        if not is_whole:
            is_glitch, new = (each.gather(1, places.clamp_max(n - 1)) for each in (is_glitch, new))
        source = torch.where(is_glitch, new.to(x.dtype), x)
    if is_whole:
        return less(source, removed), after
    return torch.where(is_known, less(source, removed.gather(1, places.clamp_max(n - 1))), x), after
