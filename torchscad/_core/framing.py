"""How a 1-D signal is cut into overlapping frames for the short-time Fourier transform."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .constants import cached_numbers, cached_tensors
from .transform import sources
from .types import Bands

SLOW = 2
"""The lowest frequencies are in no band: a frame is too short to tell their noise from signal."""


class Windows(NamedTuple):
    analysis: Tensor
    """At a hop of a quarter, each part of a coefficient has the noise of the samples."""
    leak: Tensor
    """What an offset adds to each frequency, over what it adds to the first."""
    synthesis: Tensor
    shares: Tensor
    """The square of the window, summing to 1."""


@cached_tensors
def windows_of(length: int, is_complex: bool, dtype: torch.dtype, device: torch.device) -> Windows:
    window = torch.sin(math.pi * (torch.arange(length, dtype=dtype, device=device) + 0.5) / length) ** 1.5
    tight = window / window.square().view(4, -1).sum(0).sqrt().repeat(4)
    scale = math.sqrt((4 if is_complex else 8) / length)
    spectrum = torch.fft.fft(tight) if is_complex else torch.fft.rfft(tight)
    leak = (spectrum / tight.sum())[:, None]
    return Windows(tight * scale, leak, tight / scale, tight.square() * (4 / length))


@cached_numbers
def _edges(length: int, is_complex: bool) -> tuple[int, ...]:
    edges = [SLOW]
    for half_octaves in range(2 * 16, 0, -1):
        edge = round(length / 2 * 2 ** (-half_octaves / 2))
        edges += [edge] if edge > edges[-1] else []
    twins = [length + 1 - edge for edge in edges[::-1]]
    return (*edges, length // 2, length // 2 + 1, *twins) if is_complex else (*edges, length // 2 + 1)


class Framing(NamedTuple):
    length: int
    size: int
    """Of the signals."""
    hop: int
    lead: int
    """How far before the signal the first frame starts."""
    frames: int
    mode: str

    @staticmethod
    def covering(length: int, size: int, mode: str) -> "Framing":
        """Four frames cover every sample. Zeros would make a jump, so that mode is mirrored."""
        hop = length // 4
        return Framing(
            length, size, hop, 3 * hop, -(-size // hop) + 3, "symmetric" if mode == "zero" else mode
        )

    @staticmethod
    def within(length: int, size: int, hop: int) -> "Framing":
        return Framing(length, size, hop, 0, (size - length) // hop + 1, "none")

    def extended(self, x: Tensor) -> Tensor:
        """All the samples that the frames take."""
        if self.mode == "none":
            return x
        stop = (self.frames - 1) * self.hop + self.length - self.lead
        ends = (-self.lead, 0), (self.size, stop)
        before, after = (x.index_select(1, sources(self.size, *end, self.mode, x.device)) for end in ends)
        return torch.cat([before, x, after], 1)

    def edges(self, is_complex: bool) -> tuple[int, ...]:
        """Of the bands: half octaves of frequencies, and of complex signals also their negative twins."""
        return _edges(self.length, is_complex)

    def widths(self, is_complex: bool) -> list[int]:
        edges = self.edges(is_complex)
        return [edges[k + 1] - edges[k] for k in range(len(edges) - 1)]

    def banded(self, spectra: Tensor) -> Tensor:
        """The frequencies that lie in a band."""
        edges = self.edges(spectra.shape[1] == self.length)
        return spectra[:, edges[0] : edges[-1]]

    def moduli(self, spectra: Tensor) -> Bands:
        sizes = [width * self.frames for width in self.widths(spectra.shape[1] == self.length)]
        return Bands.of(
            self.banded(spectra).abs().flatten(1), sizes, 2, self.size / self.frames / self.length
        )

    def limit(self, dtype: torch.dtype) -> float:
        """Samples are clipped to this, so that no coefficient overflows."""
        return torch.finfo(dtype).max / (64 * self.length)
