"""Short-time Fourier frames, and what the rule removes from them."""

import torch
from torch import Tensor

from ..._core import modes
from ..._core.dtypes import real_dtype, widen
from ..._core.formulas import clipped
from ..._core.framing import Framing, windows_of


def _stft(framing: Framing, x: Tensor) -> Tensor:
    window = windows_of(framing.length, x.is_complex(), real_dtype(x.dtype), x.device).analysis
    x = framing.extended(x)
    if modes.compiling() or not modes.transformed():
        return torch.stft(x, framing.length, framing.hop, window=window, center=False, return_complex=True)
    frames = x.unfold(1, framing.length, framing.hop) * window  # `vmap` would loop over `torch.stft`
    return (torch.fft.fft(frames) if x.is_complex() else torch.fft.rfft(frames)).mT


def spectra(framing: Framing, x: Tensor) -> Tensor:
    x = widen(x)
    limit = framing.limit(x.dtype)
    whole = _stft(framing, clipped(x, limit) if x.is_complex() else x.clamp(-limit, limit))
    leak = windows_of(framing.length, x.is_complex(), real_dtype(x.dtype), x.device).leak
    return torch.addcmul(whole, whole[:, :1], leak, value=-1)


def synthesise(framing: Framing, cut: Tensor, slow: Tensor) -> Tensor:
    """The signals with `cut` in their bands, and the frequencies of `slow` outside them."""
    is_complex = slow.is_complex()
    edges = framing.edges(is_complex)
    outside = _stft(framing, slow)
    whole = torch.cat([outside[:, : edges[0]], cut, outside[:, edges[-1] :]], 1).mT
    frames = torch.fft.ifft(whole) if is_complex else torch.fft.irfft(whole, framing.length)
    window = windows_of(framing.length, is_complex, real_dtype(frames.dtype), frames.device).synthesis
    quarters = (frames * window).unflatten(2, (4, -1))
    count = frames.shape[1] - 3
    parts = [quarters[:, 3 - quarter : 3 - quarter + count, quarter] for quarter in range(4)]
    return (parts[0] + parts[1] + parts[2] + parts[3]).flatten(1)[:, : framing.size]
