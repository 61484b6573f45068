"""Short-time Fourier frames as a member of the ensemble. They hold a tone or a chirp in few coefficients."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import overlap
from .._core.constants import from_numpy
from .._core.framing import Framing, windows_of
from .._core.precision import matmul
from .._core.types import Bands, CoefficientMaps
from ..noise._estimate import Spectrum
from ..selection import SUREAverage
from . import risk
from .members import SELECTOR, choose
from .types import Removal, Setting

_SELECTOR = SUREAverage(lams=tuple([lam + 0.5 for lam in SELECTOR.lams]))
"""The modulus of complex noise is larger than the magnitude of real noise."""


def _averaging(widths: tuple[int, ...]) -> np.ndarray:
    """(frequencies, bands): the matrix that takes the mean over each band."""
    return np.repeat(np.eye(len(widths)) / widths, widths, 0)


def _with_lower(levels: Tensor) -> Tensor:
    """Each band of frequencies, but at least as high as the one below it.

    Where a filter cuts within a band, its mean is too low for part of it. A window would take the rest for
    signal, and win the blend with that.
    """
    return torch.maximum(levels, pad(levels, (1, -1)))


class Window(NamedTuple):
    """A `Member` that shrinks the moduli of a short-time Fourier transform, in bands of frequencies.

    It leaves the lowest frequencies, which its frames are too short for, to the lead wavelet.
    """

    framing: Framing
    risk_penalty: float = 16.0
    """Its many short bands each get a threshold fitted to their noise, so its SURE is too low."""

    def _by_frame(self, values: Tensor | None, like: Bands) -> Bands | None:
        """For each coefficient, the mean of these values by sample over its frame."""
        if values is None:
            return None
        framing = self.framing
        frames = framing.extended(values).unfold(1, framing.length, framing.hop)
        means = (frames * windows_of(framing.length, False, values.dtype, values.device).shares).sum(2)
        frequencies = sum(like.grid.sizes) // framing.frames
        return Bands(like.grid, (means.repeat(1, frequencies),))

    def _by_frequency(
        self, spectrum: Spectrum, band_maps: CoefficientMaps, like: Bands, is_complex: bool
    ) -> tuple[Tensor, CoefficientMaps]:
        """σ in each band, and the maps with how the variance changes within it: a filter may cut there."""
        framing = self.framing
        edges = framing.edges(is_complex)
        variances = _with_lower(spectrum.variances)
        shares = overlap.cells_to_frequencies(
            framing.length, edges[0], edges[-1], variances.dtype, variances.device
        )
        averaging = from_numpy(_averaging, (tuple(framing.widths(is_complex)),), shares.dtype, shares.device)
        by_frequency = matmul(variances, shares)
        by_band = matmul(by_frequency, averaging)
        relative = by_frequency / matmul(by_band, averaging.T.sign())
        relative = relative[..., None].expand(-1, -1, framing.frames).flatten(1)
        if band_maps.relative_variance is not None:
            relative = relative * band_maps.relative_variance.packed
        return spectrum.unit * by_band.sqrt(), CoefficientMaps(
            Bands(like.grid, (relative,)), band_maps.weight
        )

    def _shares(self, is_complex: bool) -> tuple[float, ...]:
        """Each band's share of all frequencies."""
        widths = self.framing.widths(is_complex)
        # A real signal's frequency stands for its negative twin too, apart from the highest.
        counts = widths if is_complex else [2 * width for width in widths[:-1]] + [2 * widths[-1] - 1]
        return tuple([count / self.framing.length for count in counts])

    def shrink(self, setting: Setting, lead: Removal) -> Removal:
        """Carry the noise over from the lead's bands to the frames', and shrink those."""
        plan, signals, noise, unit, backend = setting
        framing = self.framing
        maps = signals.maps
        is_complex = lead.removed.is_complex()
        spectra = backend.spectra(framing, signals.x)
        moduli = framing.moduli(spectra)
        band_maps = CoefficientMaps(
            self._by_frame(maps.relative_variance, moduli), self._by_frame(maps.weight, moduli)
        )
        scored = band_maps.weight if maps.scored is None else self._by_frame(maps.scored, moduli)

        # `slow_share` is the part of each of the lead's bands that lies below this window's frequencies.
        to_bands, slow_share = overlap.to_frames(
            plan.transform, framing.length, framing.edges(is_complex), unit.dtype, unit.device
        )
        is_white = noise.sigma.shape[1] == 1
        if noise.spectrum is None and signals.given.band_sigma is not None and not is_white:
            sigma = overlap.mixed(_with_lower(noise.sigma), to_bands)
        elif noise.spectrum is None:
            sigma = noise.sigma if is_white else overlap.mixed(noise.sigma, to_bands)
        else:
            sigma, band_maps = self._by_frequency(noise.spectrum, band_maps, moduli, is_complex)
        shrinkage, slopes = choose(moduli, sigma, band_maps, scored, _SELECTOR, setting)
        removed = backend.remove_frames(framing, spectra, moduli, shrinkage, lead.removed)

        shares = self._shares(is_complex)
        relative_sigma = plan.detached_selection(sigma) / unit
        divergence = risk.covariance(shares, relative_sigma[:, None], slopes)
        terms = [divergence, lead.divergence * slow_share]
        if not is_white:
            # Coloured noise sums to slightly different totals here and in the lead, which must not decide
            # the blend. With a slope of 0, `covariance` gives those totals.
            no_slope = torch.zeros_like(unit)
            lead_sigma = plan.detached_selection(noise.sigma) / unit
            in_lead = risk.covariance(plan.transform.shares, lead_sigma, no_slope) * (1 - slow_share)
            surplus = in_lead.sum(1) - risk.covariance(shares, relative_sigma, no_slope).sum(1)
            terms.append(surplus[:, None, None].expand(-1, divergence.shape[1], 1))
        return Removal(removed, torch.cat(terms, 2))
