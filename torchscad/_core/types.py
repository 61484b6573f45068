"""What the method, the noise models, the selectors and the back ends hand to each other.

Every tensor has one row for each signal.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .formulas import Rule, divisor, nan_kept_in_row
from .transform import Grid, Transform

R = TypeVar("R", bound=tuple)


def replaced(record: R, **changes: Any) -> R:
    """A named tuple's `_replace`, in a form that every release of Dynamo can trace."""
    return type(record)(**{name: getattr(record, name) for name in record._fields} | changes)  # type: ignore[attr-defined]


class Sharing(NamedTuple):
    """Which rows get the same λ/σ and a: those that differ only along `axes` of `batch`."""

    batch: tuple[int, ...] = ()
    axes: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        """The rows in a group."""
        return math.prod([self.batch[axis] for axis in self.axes])

    def pool(self, values: Tensor) -> Tensor:
        """For each row, the sum over its group."""
        if not self.axes:
            return values
        grouped = values.reshape(*self.batch, *values.shape[1:])
        return grouped.sum(self.axes, keepdim=True).expand_as(grouped).reshape(values.shape)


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


def without_bridges(figure: Tensor, on_whole: Tensor, on_bridged: Tensor) -> Tensor:
    """What a figure would be had no gaps been bridged, from the same figure of made-up noise both ways."""
    return figure / divisor(on_bridged / divisor(on_whole))


class SampleMaps(NamedTuple):
    """What the stages before the method found out about each sample."""

    relative_variance: Tensor | None = None
    """The variance of the noise, over its mean."""
    weight: Tensor | None = None
    """0 in long gaps and in padding, and otherwise 1."""
    scored: Tensor | None = None
    """The weight in the risk, where that is another one."""
    bridges: Bridges | None = None
    sigma: Tensor | None = None
    """The noise at each sample, until the last stage has turned it into `relative_variance`."""
    recorded: Tensor | None = None
    """The samples before a trend was taken off. Only they show silence and rounding."""

    @property
    def known(self) -> Tensor | None:
        """1 at the samples that were recorded: not in padding, nor in any gap."""
        if self.bridges is None:
            return self.weight
        return self.bridges.known if self.weight is None else self.bridges.known * self.weight

    @property
    def risk_weight(self) -> Tensor | None:
        """What each sample counts for in the risk. A sample that was filled in counts for nothing."""
        weight = self.weight if self.scored is None else self.scored
        if self.bridges is None:
            return weight
        return self.bridges.known if weight is None else self.bridges.known * weight


@dataclass(eq=False)
class Bands:
    """Detail coefficients. The approximation is dropped, since nothing is ever removed from it."""

    grid: Grid
    stored: tuple[Tensor, ...]
    """One tensor for each band, or a single one with all bands side by side."""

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
        return Bands(self.grid, tuple([each.detach() for each in self.stored]))


@dataclass(eq=False)
class Analysis(Bands):
    """The details of a wavelet transform, with what they were made of."""

    transform: Transform
    signals: Tensor
    local: Tensor | None = None
    """If the back end has it at hand: each row starts with the finest level's approximation."""

    _spoiled: Tensor | None = None

    def is_spoiled(self) -> Tensor:
        """For each row. NaN fills a spoiled one, so one coefficient shows it."""
        if self._spoiled is None:
            self._spoiled = self.stored[0].flatten(1)[:, 0].isnan()
        return self._spoiled

    def nan_kept_in_row(self, values: Tensor) -> Tensor:
        """See `formulas.nan_kept_in_row`."""
        return nan_kept_in_row(values, self.is_spoiled)

    def holding(self, *stored: Tensor) -> "Analysis":
        return Analysis(self.grid, stored, self.transform, self.signals, self.local)

    def detach(self) -> "Analysis":
        return self.holding(*[each.detach() for each in self.stored])


class CoefficientMaps(NamedTuple):
    """The maps of relative variance and weight, blurred to the support of each coefficient."""

    relative_variance: Bands | None = None
    weight: Bands | None = None


class Shrinkage(NamedTuple):
    """The rule with its parameters by band. At each place, the threshold is lam · √relative_variance."""

    rule: Rule
    lam: Tensor
    a: Tensor
    relative_variance: Bands | None = None
