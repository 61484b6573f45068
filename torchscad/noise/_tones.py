"""Finding a strong, steady tone, such as mains hum, so that the diagnosis can name it."""

import torch
from torch import Tensor

from .._core.backend import Backend

_PARTS = 4
"""A steady tone shows in each quarter of a signal."""
_FEWEST_CYCLES = 6
"""In a quarter. Anything slower is more likely the signal's own swell."""
_NEAR = 2
"""Through the window, a tone covers this many frequencies to either side."""
_AROUND = 8
"""It is compared with the frequencies up to this far away."""
_STANDS_OUT = 30.0
"""Times their median power. Noise reaches that in all four quarters far less than once in 10⁹ signals."""
_STEADY = 0.25
"""The weakest quarter has at least this share of the strongest one's power."""


def frequency_of(x: Tensor, backend: Backend) -> Tensor:
    """For each line: that of its strongest steady tone in cycles per sample, or 0 if it has none."""
    length = x.shape[1] // _PARTS
    bins = torch.arange(length // 2 + 1, device=x.device)
    if len(bins) <= _FEWEST_CYCLES + _AROUND:
        return x.new_zeros(len(x))
    parts = x[:, : _PARTS * length].unflatten(1, (_PARTS, length))
    parts = parts - parts.mean(2, keepdim=True)
    parts = parts / parts.abs().amax((1, 2), keepdim=True)
    power = torch.fft.rfft(parts * torch.hann_window(length, dtype=x.dtype, device=x.device)).abs().square()

    weakest, strongest, mean = power.amin(1), power.amax(1), power.mean(1)
    offsets = torch.arange(-_AROUND, _AROUND + 1, device=x.device)
    around = (bins[:, None] + offsets[offsets.abs() > _NEAR]).clamp(0, len(bins) - 1)
    is_tone = (weakest > _STANDS_OUT * backend.median(mean, None, around)) & (weakest > _STEADY * strongest)
    height, peak = (mean * (is_tone & (bins >= _FEWEST_CYCLES))).max(1, keepdim=True)

    # The power's centre around the peak lies between the frequencies.
    near = (peak + offsets[offsets.abs() <= _NEAR]).clamp(0, len(bins) - 1)
    centre = (mean.gather(1, near) * near).sum(1) / mean.gather(1, near).sum(1)
    return torch.where(height[:, 0] > 0, centre / length, 0)
