"""The noise level in each block of a stream, from the blocks before it.

Each block gives five figures, which all equal σ under white noise. Signal only ever raises one.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..._core.constants import constant
from ..._core.filters import orthonormal_taps
from ..._core.formulas import above_zero

BLOCK = 32
"""σ is brought up to date after so many samples."""
_LONG, _RECENT = 32, 3
"""Blocks. Over fewer than the first, a fricative would count as noise. The second notices when noise ends."""
REACH = BLOCK * (_LONG + 1)
"""The samples before a block on which its σ depends."""
_RECENT_BY_CHANCE = 1.6
"""The recent blocks lower σ only if they show less by more than this factor."""
_CHANCE = 0.5
"""By chance, two figures from n blocks differ by about this share, over √n."""
_UNEVEN, _ROUGH = (1.2, 1.65), (1.5, 3.0)
"""Ratios of figures from which σ is lowered, and at which it is 0. A random walk just reaches the second."""
_WIDE = 8
_FRAME, _BETA, _QUIET_BIN = 2 * BLOCK, 7.0, 8
"""A spectrum's samples; its Kaiser window, which leaks under -50 dB; and the rank of the bin that is read."""


class _Figures(NamedTuple):
    finest: Tensor
    """The median size in db4's finest band."""
    second: Tensor
    """That in its next band."""
    steps: Tensor
    """That of the steps between neighbours, which close edges raise least."""
    wide_steps: Tensor
    """That of the steps between samples that are `_WIDE` apart."""
    spectrum: Tensor
    """The lower quartile over the frequencies, which tones do not raise."""


_OF_UNIT_NOISE = (0.654, 0.654, 0.924, 0.924, 0.546)
"""What each shows of white noise with σ = 1, by simulation."""


def delayed(x: Tensor, lag: int) -> Tensor:
    """Each row as it was `lag` samples ago."""
    lag = min(lag, x.shape[1])
    return torch.cat([x[:, :1].expand(-1, lag), x[:, : x.shape[1] - lag]], 1)


def _filtered(steps: Tensor, taps: list[float], spacing: int = 1) -> Tensor:
    n = steps.shape[1]
    padded = functional.pad(steps, (spacing * (len(taps) - 1), 0))
    result = taps[0] * steps
    for k, tap in enumerate(taps[1:], 1):
        result = result.add(padded[:, -n - k * spacing : -k * spacing], alpha=tap)
    return result


def _of_each_block(x: Tensor) -> Tensor:
    """(figures, rows, blocks). All are made from differences, so that an offset costs no digits."""
    low, high = orthonormal_taps("db4")
    high_on_steps = list(itertools.accumulate(high[:-1]))
    steps = x - delayed(x, 1)
    finest = _filtered(steps, high_on_steps)
    second = _filtered(_filtered(x - delayed(x, 2), high_on_steps, spacing=2), list(low))
    views = finest, second, steps, x - delayed(x, _WIDE)
    figures = [each.unflatten(1, (-1, BLOCK)).abs().median(-1).values for each in views]

    frames = functional.pad(steps, (_FRAME - BLOCK, 0)).unfold(1, _FRAME, BLOCK)
    window = torch.kaiser_window(_FRAME, True, _BETA, dtype=x.dtype, device=x.device)
    bins = range(2, _FRAME // 2)
    of_steps = constant(tuple([2 * math.sin(math.pi * k / _FRAME) for k in bins]), x.dtype, x.device)
    spectra = torch.fft.rfft(frames * (window / window.norm()))[..., bins.start : bins.stop].abs() / of_steps
    figures.append(spectra.kthvalue(_QUIET_BIN).values)
    return torch.stack(figures) / constant(_OF_UNIT_NOISE, x.dtype, x.device)[:, None, None]


def _median_before(figures: Tensor, blocks: int) -> Tensor:
    windows = functional.pad(figures, (blocks, 0), value=math.nan).unfold(-1, blocks, 1)[..., :-1, :]
    return windows.nanmedian(-1).values.nan_to_num(0)


def _doubt(
    figure: Tensor, least: Tensor, ratios: tuple[float, float], margin: Tensor | float = 0.0
) -> Tensor:
    """From 0 to 1, as the figure's ratio to the least goes from the first of `ratios` to the second."""
    low, high = ratios
    ratio = torch.minimum(figure, high * least) / above_zero(least) + margin
    return ((ratio - low) / (high - low)).clamp(0, 1)


def by_block(x: Tensor, start: Tensor) -> Tensor:
    """(rows, blocks). It is 0 until one whole spectrum has been seen."""
    places = start + BLOCK * torch.arange(x.shape[1] // BLOCK, device=x.device)
    first_places = constant((0, 0, 0, 0, _FRAME - BLOCK), torch.long, x.device)[:, None, None]
    each_block = _of_each_block(x).masked_fill(places < first_places, math.nan)
    shown = _Figures(*_median_before(each_block, _LONG))
    chance = _CHANCE * (places.to(x.dtype) / BLOCK).clamp(1, _LONG).rsqrt()
    sigma = torch.minimum(shown.finest, (1 + chance) * torch.minimum(shown.steps, shown.spectrum))

    # If even the finest figures disagree, and a strong signal is there, the least may be signal too.
    least = torch.minimum(sigma, shown.second)
    of_bands = torch.maximum(shown.finest, shown.second)
    is_uneven = _doubt(of_bands, least, _UNEVEN, chance)
    is_rough = _doubt(torch.maximum(of_bands, shown.wide_steps), least, _ROUGH)
    recent = _RECENT_BY_CHANCE * _median_before(each_block[0], _RECENT)
    return torch.minimum(sigma, recent) * (1 - torch.minimum(is_uneven, is_rough))
