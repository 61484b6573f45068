"""What the stages of the method hand to each other. Every tensor has one row for each signal."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._backends import modes
from ..rules import Rule
from .transform import Grid, Transform

if TYPE_CHECKING:
    from ..noise import NoiseModel
    from ..selection import Selector


class Sharing(NamedTuple):
    """Which rows get the same λ/σ and a: those that differ only along `axes` of `batch`."""

    batch: tuple[int, ...] = ()
    axes: tuple[int, ...] = ()

    def pool(self, values: Tensor) -> Tensor:
        """For each row, the sum over its group."""
        if not self.axes:
            return values
        grouped = values.reshape(*self.batch, *values.shape[1:])
        return grouped.sum(self.axes, keepdim=True).expand_as(grouped).reshape(values.shape)


class Plan(NamedTuple):
    """The checked options, and all that follows from the input's shape."""

    transforms: tuple[Transform, ...]
    lead: int
    """The longest wavelet. Its finest band holds the least signal, so it measures the noise."""
    windows: tuple[int, ...]
    ensemble: bool
    rule: Rule
    selector: "Selector"
    noise: "NoiseModel"
    a: float | None
    """The shape, if it was given as a number."""
    omit: bool
    channels: int
    sharing: Sharing
    through_selection: bool
    most: int
    """A bound on the coefficients that a signal has in memory for one wavelet."""
    footprint: int
    """A bound on all the numbers that the method holds for one signal on the kernels."""
    purpose: str
    """"denoise"; "report", which adds the figures of a `Fit`; or "loss", for a smooth risk."""

    @property
    def transform(self) -> Transform:
        return self.transforms[self.lead]

    def held(self, value: Tensor) -> Tensor:
        """`value` as selection sees it: a constant, unless gradients are to follow the choice."""
        return value if self.through_selection or not modes.tracked(value) else value.detach()


class Given(NamedTuple):
    """What is known about each row beforehand. Anything missing is estimated or selected."""

    sigma: Tensor | None = None
    """One level for each row, or one for each sample."""
    lam: Tensor | None = None
    ratio: Tensor | None = None
    """λ in units of σ."""
    a: Tensor | None = None
    clean: Tensor | None = None
    sample: Tensor | None = None
    lengths: Tensor | None = None


class Bridges(NamedTuple):
    """What the straight lines across gaps do to noise."""

    missing: Tensor
    whole: Tensor
    """Made-up white noise."""
    bridged: Tensor
    """The same, with the signal's gaps bridged in the same way."""
    coarse: Tensor
    """For each row, the factor on the variance in bands that are too short to measure it."""
    known: Tensor
    """1 at the samples that were not filled in."""


class Maps(NamedTuple):
    """What the stages before the method found out about each sample."""

    gain: Tensor | None = None
    """The variance of the noise, over its mean."""
    weight: Tensor | None = None
    """0 in long gaps and in padding, and otherwise 1."""
    scored: Tensor | None = None
    """The weight in the risk, where that is another one."""
    bridges: Bridges | None = None


class Bands(NamedTuple):
    """Detail coefficients. The approximation is dropped, since nothing is ever removed from it."""

    grid: Grid
    stored: tuple[Tensor, ...]
    """One tensor for each band, or a single one with all bands side by side."""
    transform: Transform | None = None
    signals: Tensor | None = None
    local: Tensor | None = None
    """Each row starts with the finest level's approximation, which lines up with the finest band."""

    @staticmethod
    def of(values: Tensor, sizes: list[int], parts: int = 1, weight: float = 1.0) -> "Bands":
        """Coefficients of any other transform, side by side."""
        return Bands(Grid(tuple([(n,) for n in sizes]), (weight,) * len(sizes), (0,), 1, parts), (values,))

    @property
    def details(self) -> list[Tensor]:
        if len(self.stored) > 1:
            return list(self.stored)
        pieces = self.stored[0].flatten(1).split(self.grid.sizes, 1)
        return [piece.unflatten(1, shape) for piece, shape in zip(pieces, self.grid.shapes, strict=True)]

    @property
    def packed(self) -> Tensor:
        if len(self.stored) == 1 and self.stored[0].ndim == 2:
            return self.stored[0]
        pieces = [each.flatten(1) for each in self.stored]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)

    @property
    def observed(self) -> list[Tensor]:
        """The coefficients to judge the noise by: those of the signal itself, not of its margins."""
        return [self.crop(band) for band in self.details]

    @property
    def parts(self) -> int:
        """How many real numbers, each with noise σ, stand behind one coefficient."""
        return 2 if self.stored[0].is_complex() else self.grid.parts

    def crop(self, band: Tensor) -> Tensor:
        for dim, n in enumerate(self.grid.observed(0) if any(self.grid.margins) else (), 1):
            band = band.narrow(dim, (band.shape[dim] - n) // 2, n)
        return band

    def detach(self) -> "Bands":
        if not modes.tracked(*self.stored):
            return self
        stored = tuple([each.detach() for each in self.stored])
        return Bands(self.grid, stored, self.transform, self.signals, self.local)


class Places(NamedTuple):
    """The maps of gain and weight, blurred to the support of each coefficient."""

    gain: Bands | None = None
    weight: Bands | None = None


class NoiseLevel(NamedTuple):
    """σ²(band, place) = sigma(band)² · gain(place)."""

    sigma: Tensor
    """(rows, bands), or (rows, 1) if it is the same in all."""
    whole: Tensor
    """The same, had no gaps been bridged."""
    by_level: Tensor | None = None
    """For a report: what each level shows on its own."""
    found: Tensor | None = None
    """What the noise model found out about the levels."""


class Shrinkage(NamedTuple):
    """The rule with its parameters by band. At each place, the threshold is lam · √gain."""

    rule: Rule
    lam: Tensor
    a: Tensor
    gain: Bands | None = None


class Estimate(NamedTuple):
    """What the method makes of some rows. Figures that the plan does not ask for are left out."""

    denoised: Tensor | None = None
    removed: Tensor | None = None
    noise: NoiseLevel | None = None
    lam: Tensor | None = None
    a: Tensor | None = None
    stein: Tensor | None = None
    """By band: Stein's estimate of the mean product of the noise and what is removed."""
    weights: Tensor | None = None
    """The share of each member of the ensemble: the wavelets, and then the windows."""
    risk: Tensor | None = None
    """This and the rest are as in `Fit`."""
    sigma: Tensor | None = None
    band_sigma: Tensor | None = None
    level_sigma: Tensor | None = None
    sigma_map: Tensor | None = None
    findings: Tensor | None = None
