"""Short-time Fourier frames as a member of the ensemble. They hold a tone or a chirp in few coefficients."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._api.checks import real_dtype, widen
from .._backends.constants import cached
from .._backends.fourier import stft
from .._backends.interface import Backend
from ..selection import SUREAverage
from . import overlap, risk, sampling
from .formulas import clipped, divisor
from .members import SELECTOR, Setting, choose
from .transform import sources
from .types import Bands, Estimate, Maps, Places

_SELECTOR = SUREAverage(lams=tuple([lam + 0.5 for lam in SELECTOR.lams]))
"""The modulus of complex noise is larger than the magnitude of real noise."""
_TRIMMED = math.sqrt(-2 * math.log(17 / 32))
"""The median modulus of unit noise without its top sixteenth, which lies above twice the median."""
_SLOW = 2
"""The lowest frequencies are the lead wavelet's: a frame is too short to tell their noise from signal."""


class _Frame(NamedTuple):
    window: Tensor
    """A hop of a quarter makes a tight frame. Each part of a coefficient has the noise of the samples."""
    leak: Tensor
    """What an offset adds to each frequency, over what it adds to the first."""
    back: Tensor
    shares: Tensor
    """The square of the window, summing to 1."""


@cached
def _frame(length: int, is_complex: bool, dtype: torch.dtype, device: torch.device) -> _Frame:
    window = torch.sin(math.pi * (torch.arange(length, dtype=dtype, device=device) + 0.5) / length) ** 1.5
    tight = window / window.square().view(4, -1).sum(0).sqrt().repeat(4)
    scale = math.sqrt((4 if is_complex else 8) / length)
    spectrum = torch.fft.fft(tight) if is_complex else torch.fft.rfft(tight)
    return _Frame(
        tight * scale, (spectrum / tight.sum())[:, None], tight / scale, tight.square() * (4 / length)
    )


def _edges(length: int, is_complex: bool) -> tuple[int, ...]:
    """Of the bands: half octaves of frequencies, and of complex signals also their negative twins."""
    edges = [_SLOW]
    for half_octaves in range(2 * 16, 0, -1):
        edge = round(length / 2 * 2 ** (-half_octaves / 2))
        edges += [edge] if edge > edges[-1] else []
    twins = [length + 1 - edge for edge in edges[::-1]]
    return (*edges, length // 2, length // 2 + 1, *twins) if is_complex else (*edges, length // 2 + 1)


def _spectra(x: Tensor, length: int, hop: int) -> Tensor:
    """(rows, frequencies, frames), of each frame less its mean."""
    x = widen(x)
    limit = torch.finfo(x.dtype).max / (64 * length)
    x = clipped(x, limit) if x.is_complex() else x.clamp(-limit, limit)
    frame = _frame(length, x.is_complex(), real_dtype(x.dtype), x.device)
    spectra = stft(x, frame.window, hop)
    return torch.addcmul(spectra, spectra[:, :1], frame.leak, value=-1)


class Window(NamedTuple):
    length: int
    size: int
    """Of the signals."""
    mode: str
    handicap: float = 16.0
    """Its many short bands each get a threshold of their own."""

    def _extended(self, x: Tensor) -> Tensor:
        """So that four frames cover every sample. Zeros would make a jump, so that mode is mirrored."""
        hop = self.length // 4
        stop = -(-self.size // hop) * hop + 3 * hop
        mode = "symmetric" if self.mode == "zero" else self.mode
        return x.index_select(1, sources(self.size, -3 * hop, stop, mode, x.device))

    def _placed(self, values: Tensor | None, like: Bands, frequencies: int) -> Bands | None:
        """A map's mean over each coefficient's frame."""
        if values is None:
            return None
        frames = self._extended(values).unfold(1, self.length, self.length // 4)
        means = (frames * _frame(self.length, False, values.dtype, values.device).shares).sum(2)
        return Bands(like.grid, (means.repeat(1, frequencies),))

    def _synthesised(self, spectra: Tensor, is_complex: bool) -> Tensor:
        frames = torch.fft.ifft(spectra.mT) if is_complex else torch.fft.irfft(spectra.mT, self.length)
        back = _frame(self.length, is_complex, real_dtype(frames.dtype), frames.device).back
        quarters, count = (frames * back).unflatten(2, (4, -1)), frames.shape[1] - 3
        parts = [quarters[:, 3 - quarter : 3 - quarter + count, quarter] for quarter in range(4)]
        return (parts[0] + parts[1] + parts[2] + parts[3]).flatten(1)[:, : self.size]

    def analyse(self, x: Tensor, maps: Maps, backend: Backend) -> Tensor:
        return _spectra(self._extended(x), self.length, self.length // 4)

    def shrink(self, analysis: Tensor, setting: Setting) -> Estimate:
        plan, sigma, unit, maps, backend, lead = setting
        assert lead is not None and lead.removed is not None and lead.stein is not None
        is_complex, frames = lead.removed.is_complex(), int(analysis.shape[2])
        edges = _edges(self.length, is_complex)
        fast, widths = (
            analysis[:, edges[0] : edges[-1]],
            [edges[k + 1] - edges[k] for k in range(len(edges) - 1)],
        )
        moduli = fast.abs()
        bands = Bands.of(
            moduli.flatten(1), [width * frames for width in widths], 2, self.size / frames / self.length
        )
        places = Places(
            self._placed(maps.gain, bands, sum(widths)), self._placed(maps.weight, bands, sum(widths))
        )
        scored = places.weight if maps.scored is None else self._placed(maps.scored, bands, sum(widths))

        lead_sigma = plan.held(sigma) / unit
        to_bands, slow_share = overlap.to_frames(
            plan.transform, self.length, edges, sigma.dtype, sigma.device
        )
        sigma = sigma if sigma.shape[1] == 1 else overlap.mixed(sigma, to_bands)
        shrinkage, slopes = choose(bands, sigma, places, scored, _SELECTOR, setting)
        cut = fast * (backend.cut(bands, shrinkage).view(moduli.shape) / moduli.clamp_min(1e-30))

        # A real signal's frequency stands for its negative twin too, apart from the highest.
        counts = widths if is_complex else [2 * width for width in widths[:-1]] + [2 * widths[-1] - 1]
        shares = tuple([count / self.length for count in counts])
        stein = risk.covariance(shares, (plan.held(sigma) / unit)[:, None], slopes)
        frame = _frame(self.length, is_complex, sigma.dtype, sigma.device)
        extended, hop = self._extended(lead.removed), self.length // 4
        slow = stft(extended, frame.window, hop)
        removed = self._synthesised(
            torch.cat([slow[:, : edges[0]], cut, slow[:, edges[-1] :]], 1), is_complex
        )
        terms = [stein, lead.stein * slow_share]
        if sigma.shape[1] > 1:  # all members must see the same total, or it would decide the blend
            nothing = torch.zeros_like(unit)
            wanted = (risk.covariance(plan.transform.shares, lead_sigma, nothing) * (1 - slow_share)).sum(1)
            surplus = wanted - risk.covariance(shares, plan.held(sigma) / unit, nothing).sum(1)
            terms.append(surplus[:, None, None].expand(-1, stein.shape[1], 1))
        return Estimate(removed=removed, stein=torch.cat(terms, 2))


def _floor(x: Tensor, length: int, maps: Maps, backend: Backend) -> Tensor:
    """The noise level in the upper half of the frequencies, in frames with no silence and no long gap.

    Two figures for each row: from the median modulus, and from that of the moduli below twice the median.
    """
    hop = max(length // 4, int(x.shape[1]) * length // (4 * sampling.MOST - length) + 1)
    stop = length - length // 4 + 1 if x.is_complex() else length // 2
    moduli = _spectra(x, length, hop)[:, length // 4 : stop].abs()
    moves = x[:, 1:] != x[:, :-1]
    moves = moves if maps.weight is None else moves & (maps.weight[:, 1:] > 0.99)
    whole = moves.unfold(1, length - 1, hop).sum(2) > (1 - sampling.FLAT) * length
    moduli, usable = moduli.mT.flatten(1), whole[..., None].expand_as(moduli.mT).flatten(1)
    plain = backend.median(moduli, usable)
    trimmed = backend.median(moduli, usable & (moduli < 2 * plain[:, None]))
    return torch.stack([plain / sampling.MEDIANS[2], trimmed / _TRIMMED], 1)


def white_level(x: Tensor, length: int, maps: Maps, backend: Backend, sigma: Tensor) -> Tensor:
    """The wavelet's (rows, 1) σ, or the frames' where that is lower beyond chance, as it is under a chirp."""
    own = _floor(x, length, maps, backend)
    if maps.bridges is not None:
        whole, bridged = (_floor(probe, length, maps, backend) for probe in maps.bridges[1:3])
        own = own * whole / divisor(bridged)
    margin = 1 + 3 / math.sqrt(min(int(x.shape[1]), sampling.MOST))
    plain, trimmed = own[:, :1], own[:, 1:]  # the first is steadier, and the second nearer under signal
    return torch.where((trimmed > 0) & (plain * margin < sigma), trimmed, sigma)
