"""The screen, in plain torch. See `_core/screening.py`."""

import torch
from torch import Tensor

from ..._core import screening
from ..._core.constants import cached_tensors, constant
from ..._core.formulas import as_real, divisor
from ..._core.screening import BLOCK, FIRST, REACH, SECOND, TIGHT


@cached_tensors
def _places(size: int, device: torch.device) -> Tensor:
    starts = torch.tensor(screening.starts(size), device=device)
    return starts[:, None] + torch.arange(BLOCK + REACH, device=device)


def _smallness(u: Tensor) -> Tensor:
    """1 at 0, and 0 from one σ on. So no feature of the signal counts for more than any large value."""
    return (1 - u.abs()).relu()


def _mean(values: Tensor) -> Tensor:
    return values.mean((1, 2))


def statistics(x: Tensor, sigma: Tensor) -> Tensor:
    """(rows, statistics) of flattened real signals."""
    places = _places(int(x.shape[1]), x.device)
    samples = x.gather(1, places.flatten().expand(x.shape[0], -1)).unflatten(1, places.shape)
    samples = ((samples - x[:, :1, None]) / sigma[..., None]).clamp(-screening.FARTHEST, screening.FARTHEST)
    at = [samples[..., lag : lag + BLOCK] for lag in range(REACH + 1)]
    bend, *later = [SECOND * (at[k] - 2 * at[k + 1] + at[k + 2]) for k in (0, *screening.LAGS)]
    small = _smallness(bend)
    clipped = bend.clamp(-1, 1)
    typical = _mean(small)
    height = at[0] + at[1] + at[2]
    height = height - _mean(height)[:, None, None]
    step = (at[0][..., : BLOCK // 2] - at[0][..., BLOCK // 2 :]).sum(2)
    found = (
        typical,  # σ is too high or too low
        _mean(_smallness(TIGHT * bend)),  # quiet places between features
        _mean(_smallness(TIGHT * FIRST * (at[1] - at[0]))),  # flat stretches
        _mean(_smallness(SECOND * (at[0] - 2 * at[4] + at[8]))) - typical,  # colour, or a rough signal
        _mean(small * _smallness(later[0])) - typical.square(),  # short bursts
        small.mean(2).square().mean(1) - typical.square(),  # varying noise
        _mean(height * small) / divisor(_mean(height.square()).sqrt()),  # shot noise
        *[_mean(clipped * each.clamp(-1, 1)) for each in later],  # tones
        _smallness(screening.SLOW * step).mean(1),  # slow changes show less noise than fast ones
    )
    return torch.stack(found, 1)


def screen(x: Tensor, sigma: Tensor) -> Tensor:
    flat = as_real(x.detach()).flatten(1)
    limits = screening.limits(int(flat.shape[1]), x.ndim - 1)
    least, most = constant(limits, flat.dtype, flat.device).unbind(1)
    found = statistics(flat, divisor(sigma.detach()))
    return (sigma[:, 0] > 0) & ~((least <= found) & (found <= most)).all(1)
