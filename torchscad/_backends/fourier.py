"""The short-time Fourier transform, which all back ends leave to torch."""

import torch
from torch import Tensor

from . import modes


def stft(x: Tensor, window: Tensor, hop: int) -> Tensor:
    """(rows, frequencies, frames), of the frames that lie wholly within the rows."""
    length = int(window.shape[0])
    if modes.compiling() or not modes.transformed():
        return torch.stft(x, length, hop, window=window, center=False, return_complex=True)
    frames = x.unfold(1, length, hop) * window  # `vmap` would loop over `torch.stft`
    return (torch.fft.fft(frames) if x.is_complex() else torch.fft.rfft(frames)).mT
