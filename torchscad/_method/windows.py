"""Short-time Fourier frames as a member of the ensemble. They hold a tone or a chirp in few coefficients."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core import overlap
from .._core.framing import Framing, windows_of
from .._core.types import Bands, CoefficientMaps
from ..selection import SUREAverage
from . import risk
from .members import SELECTOR, choose
from .types import Removal, Setting

_SELECTOR = SUREAverage(lams=tuple([lam + 0.5 for lam in SELECTOR.lams]))
"""The modulus of complex noise is larger than the magnitude of real noise."""


class Window(NamedTuple):
    framing: Framing
    risk_penalty: float = 16.0
    """Its many short bands each get a threshold of their own."""

    def _placed(self, values: Tensor | None, like: Bands) -> Bands | None:
        """A map's mean over each coefficient's frame."""
        if values is None:
            return None
        length = self.framing.length
        hop = self.framing.hop
        count = self.framing.frames
        frames = self.framing.extended(values).unfold(1, length, hop)
        means = (frames * windows_of(length, False, values.dtype, values.device).shares).sum(2)
        return Bands(like.grid, (means.repeat(1, sum(like.grid.sizes) // count),))

    def shrink(self, setting: Setting, lead: Removal) -> Removal:
        plan, signals, noise, unit, backend = setting
        analysis = backend.spectra(self.framing, signals.x)
        sigma = noise.sigma
        maps = signals.maps
        is_complex = lead.removed.is_complex()
        length = self.framing.length
        edges = self.framing.edges(is_complex)
        widths = self.framing.widths(is_complex)
        bands = self.framing.moduli(analysis)
        band_maps = CoefficientMaps(
            self._placed(maps.relative_variance, bands), self._placed(maps.weight, bands)
        )
        scored = band_maps.weight if maps.scored is None else self._placed(maps.scored, bands)

        lead_sigma = plan.detached_selection(sigma) / unit
        to_bands, slow_share = overlap.to_frames(plan.transform, length, edges, sigma.dtype, sigma.device)
        sigma = sigma if sigma.shape[1] == 1 else overlap.mixed(sigma, to_bands)
        shrinkage, slopes = choose(bands, sigma, band_maps, scored, _SELECTOR, setting)
        removed = backend.remove_frames(self.framing, analysis, bands, shrinkage, lead.removed)

        # A real signal's frequency stands for its negative twin too, apart from the highest.
        counts = widths if is_complex else [2 * width for width in widths[:-1]] + [2 * widths[-1] - 1]
        shares = tuple([count / length for count in counts])
        divergence = risk.covariance(shares, (plan.detached_selection(sigma) / unit)[:, None], slopes)
        terms = [divergence, lead.divergence * slow_share]
        if sigma.shape[1] > 1:  # all members must see the same total, or it would decide the blend
            nothing = torch.zeros_like(unit)
            wanted = (risk.covariance(plan.transform.shares, lead_sigma, nothing) * (1 - slow_share)).sum(1)
            surplus = wanted - risk.covariance(shares, plan.detached_selection(sigma) / unit, nothing).sum(1)
            terms.append(surplus[:, None, None].expand(-1, divergence.shape[1], 1))
        return Removal(removed, torch.cat(terms, 2))
