"""From the coefficients and the maps to σ by band and place."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.constants import constant
from .._backends.interface import Backend
from .formulas import column, divisor, root, weighted_mean
from .transform import Transform
from .types import Bands, Given, Maps, NoiseLevel, Places, Plan

_FEWEST_PROBES = 64


class Evidence(NamedTuple):
    """What a noise model has to go by."""

    transform: Transform
    bands: Bands
    places: Places
    backend: Backend
    maps: Maps
    sample: Tensor | None = None
    """Noise alone, if the user has it."""
    probes: tuple[Bands, Bands] | None = None

    @staticmethod
    def of(bands: Bands, places: Places, maps: Maps, backend: Backend) -> "Evidence":
        transform = bands.transform
        assert transform is not None
        if maps.bridges is None:
            return Evidence(transform, bands, places, backend, maps)
        probes = (
            backend.analyse(transform, maps.bridges.whole),
            backend.analyse(transform, maps.bridges.bridged),
        )
        return Evidence(transform, bands, places, backend, maps, None, probes)

    def sigma(self, which: tuple[int, ...], tones: bool = False) -> Tensor:
        """The noise level that each of these bands would show on its own, had it no gaps."""
        bands, measure = self.bands, self.backend.measure
        if self.probes is None:
            return measure(bands, which, self.places, tones)
        assert self.maps.bridges is not None and self.places.weight is not None and bands.signals is not None
        whole, bridged = self.probes
        # A coefficient that lies wholly on a bridge is 0, whatever the noise.
        weight = Bands(bands.grid, (self.places.weight.packed * (bridged.packed.abs() > 1e-4),))
        marked = torch.where(self.maps.bridges.missing, torch.nan, bands.signals.detach())
        own = Bands(bands.grid, bands.stored, self.transform, marked, bands.local)
        kept = measure(bridged, which, Places(None, weight))
        kept = kept / divisor(measure(whole, which, Places(None, weight)))
        return measure(own, which, Places(self.places.gain, weight), tones) / divisor(kept)

    def finest(self) -> Tensor:
        return self.sigma((len(self.bands.grid.shapes) - 1,), tones=True)

    def by_level(self, levels: int) -> Tensor:
        """That of the finest levels, from coarse to fine. In 2-D and 3-D, that of the diagonal bands."""
        width = self.transform.per_level
        every = tuple(range(width - 1, self.transform.level * width, width))
        return self.sigma(every[-levels:])

    def bridged(self, sigma: Tensor) -> Tensor:
        """The levels once gaps are bridged, which moves noise from the fine bands to the coarse ones."""
        if self.probes is None:
            return sigma
        assert self.maps.bridges is not None and self.places.weight is not None
        factors = []
        each = self.probes[0].observed, self.probes[1].observed, self.places.weight.observed
        for share, whole, bridged, weight in zip(self.transform.shares, *each, strict=True):
            before, after = weighted_mean(whole.square(), weight), weighted_mean(bridged.square(), weight)
            enough = weight.flatten(1).mean(1) * (share * self.transform.size) >= _FEWEST_PROBES
            is_finest = share == self.transform.shares[-1]
            factors.append(torch.where(enough | is_finest, after / divisor(before), self.maps.bridges.coarse))
        return sigma * root(torch.stack(factors, 1))


def blurred(transform: Transform, values: Tensor | None, backend: Backend) -> Bands | None:
    return None if values is None else backend.analyse(transform.blurring, values)


def places(transform: Transform, maps: Maps, backend: Backend) -> Places:
    return Places(blurred(transform, maps.gain, backend), blurred(transform, maps.weight, backend))


def measure(
    plan: Plan,
    bands: Bands,
    at: Places,
    given: Given,
    maps: Maps,
    backend: Backend,
    lowered: Callable[[Tensor], Tensor] | None = None,
) -> NoiseLevel:
    """`lowered` gives a second opinion on a level that is the same in all bands."""
    if given.lam is not None and plan.purpose == "denoise":  # nothing will ask for σ
        return NoiseLevel(given.lam, given.lam)
    evidence, found = Evidence.of(bands, at, maps, backend), None
    if given.sigma is not None:
        sigma = given.sigma[:, None]
    else:
        sigma, found = plan.noise._levels(Evidence(*evidence[:5], given.sample, evidence.probes))
        sigma = lowered(sigma) if lowered is not None and plan.noise._is_white else sigma
        sigma = sigma if plan.noise.factor == 1 else sigma * plan.noise.factor
    sigma = sigma.detach() if plan.purpose == "loss" else sigma
    own = evidence.by_level(plan.transform.level).detach() if plan.purpose == "report" else None
    return NoiseLevel(evidence.bridged(sigma), sigma, own, found)


def overall(transform: Transform, sigma: Tensor) -> Tensor:
    """The noise level of the samples. The approximation is taken to be as noisy as the coarsest band."""
    if sigma.shape[1] == 1:
        return sigma[:, 0]
    shares = transform.shares
    weights = constant((2 * shares[0], *shares[1:]), sigma.dtype, sigma.device)
    unit = divisor(sigma.detach().amax(1))  # squares would overflow long before σ does
    return unit * root(((sigma / unit[:, None]).square() * weights).sum(1))


def split(level: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor]:
    """A noise level for each sample, as one σ for each row and a gain whose mean is 1."""
    level = level if weight is None else torch.where(weight > 0, level, 0)
    unit = divisor(level.detach().flatten(1).amax(1))
    variance = (level / column(unit, level)).square()
    mean = weighted_mean(variance, weight)
    gain = (variance / column(divisor(mean), level)).clamp_min(1e-12)
    return unit * root(mean), gain if weight is None else torch.where(weight > 0, gain, 1)
