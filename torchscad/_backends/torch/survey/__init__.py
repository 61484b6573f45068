"""The survey in plain torch. Its transforms and medians are those of whichever back end made it."""

import torch
from torch import Tensor

from ...._core.backend import Backend
from ...._core.dtypes import widen
from ...._core.formulas import above_zero, column, split_sigma
from ...._core.survey import ByBand, ByHeight, ByPlace, ByView
from ...._core.transform import Transform
from ...._core.types import SampleMaps, replaced, without_bridges
from . import bands, fine, samples, views

_FEW_BRIDGES = 1.05
"""Where bridges raise the slow noise by more, the quietest stretches are those with the most gaps."""
_MOSTLY_BRIDGES = 3.0
"""Where bridges raise the slow noise by this factor, they hide how the noise changes along the signal."""
_FARTHEST = 1e15
"""In σ. Samples are clipped to this, so that their squares stay finite."""
_DIM = 0.5
"""Places with under this share of the mean variance set no ceiling. A line fits black ones badly."""


class Survey:
    """See `_core.survey.Survey`."""

    def __init__(self, x: Tensor, maps: SampleMaps, backend: Backend) -> None:
        self.signals, self.maps, self.backend = x, maps, backend
        self._centred: tuple[Tensor, Tensor] | None = None
        self._finest: fine.Fine | None = None

    def _real(self) -> tuple[Tensor, Tensor]:
        """The signals less their offsets, and those. Both parts of a complex signal have the same noise."""
        if self._centred is None:
            x = widen(self.signals)
            x = x.real * 0.5**0.5 + x.imag * 0.5**0.5 if x.is_complex() else x
            flat = x.detach().flatten(1)
            limit = torch.finfo(x.dtype).max / 2**14
            # The value in its range that is nearest to 0, which no lone huge sample can move.
            offset = torch.minimum(flat.amin(1, keepdim=True).clamp_min(0), flat.amax(1, keepdim=True))
            self._centred = (x - column(offset, x)).clamp(-limit, limit), offset
        return self._centred

    def _fine(self) -> fine.Fine:
        if self._finest is None:
            self._finest = fine.Fine.of(self._real()[0], self.maps.weight, self.backend)
        return self._finest

    @property
    def offset(self) -> Tensor:
        return self._real()[1]

    def excerpt(self) -> "Survey":
        x = self.signals
        relative_variance = self.maps.relative_variance
        weight = self.maps.weight
        bridges = self.maps.bridges
        pick, weight = (samples.line_excerpt if x.ndim == 2 else samples.box_excerpt)(
            widen(x), weight, self.backend
        )
        if bridges is not None:
            parts = {name: pick(getattr(bridges, name)) for name in ("whole", "bridged", "known")}
            bridges = replaced(bridges, **parts)
        maps = SampleMaps(
            None if relative_variance is None else pick(relative_variance), weight, bridges=bridges
        )
        return Survey(pick(x), maps, self.backend)

    def portable(self) -> tuple[Tensor, Tensor]:
        x = widen(self.signals)
        weight = self.maps.weight
        bridges = self.maps.bridges
        weight = x.real.new_ones(x.shape[0], *[1] * (x.ndim - 1)) if weight is None else weight
        return x.clone(), weight if bridges is None else weight * column(bridges.coarse <= _MOSTLY_BRIDGES, x)

    def heights(self) -> Tensor:
        return samples.blur(self._real()[0], self.backend) if self._finest is None else self._finest.height

    def by_height(self) -> ByHeight:
        return fine.by_height(self._fine(), self.backend)

    def by_place(self, expected: Tensor | None = None) -> ByPlace:
        x = self._real()[0]
        finest = self._fine()
        bridges = self.maps.bridges
        # The rounding errors of a slow signal come in bursts, but stand for an even noise.
        can_tell = ~samples.is_rounded(x, finest.usable)
        can_tell = can_tell if bridges is None else can_tell & (bridges.coarse <= _MOSTLY_BRIDGES)
        return fine.by_place(x, finest, expected, can_tell, self.maps.weight, self.backend)

    def by_band(self) -> ByBand:
        x = self._real()[0]
        weight = self.maps.weight
        bridges = self.maps.bridges
        transform = samples.transform(x, bands.depth(samples.shape_of(x)))
        found = bands.measure(transform, x, self.maps.relative_variance, weight, self.backend)
        ways = found.ways
        errors = bands.errors(transform, found.live)
        if bridges is not None:
            whole, bridged = (
                bands.measure(transform, each, None, weight, self.backend).ways
                for each in (bridges.whole, bridges.bridged)
            )
            ways = [without_bridges(*each) for each in zip(ways, whole, bridged, strict=True)]
            ways[1] = ways[1] * (bridges.coarse <= _FEW_BRIDGES)[:, None]
            # Fewer samples stand behind each figure, and the correction has an error of its own.
            errors = errors * bridges.coarse[:, None]
        figures, ceilings = bands.figures(ways, errors)
        spread = bands.spread_of(x.detach(), weight)
        is_steady = bands.is_steady(transform, found, self.backend)
        typical = figures
        if x.ndim == 2:
            typical = torch.where(is_steady[:, None], bands.without_quiet_places(ways, figures), figures)
        return ByBand(
            figures=figures.unflatten(1, (transform.level, transform.per_level)).flip(1),
            typical=typical[:, transform.per_level - 1 :: transform.per_level].flip(1),
            errors=errors[:, :: transform.per_level].flip(1),
            ceilings=ceilings[:, transform.per_level - 1 :: transform.per_level].flip(1),
            is_steady=is_steady,
            spread=bands.without_hum(spread, x, self.backend) if x.ndim == 2 else spread,
            is_rounded=samples.is_rounded(x, None if weight is None else weight > 0),
        )

    def _in_units(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The signals over a (rows, 1) σ, and the variance of their rounding in the same unit."""
        x = self._real()[0]
        unit = above_zero(unit.detach())
        floor = (samples.rounding_step(x.detach()) / unit[:, 0]).clamp_max(_FARTHEST).square() / 12
        return (x / column(unit, x)).clamp(-_FARTHEST, _FARTHEST), floor

    def by_view(self, unit: Tensor) -> ByView:
        x, floor = self._in_units(unit)
        found, relative_variance = views.energies(x, self.maps.relative_variance, self.maps.known, floor)
        if self.maps.relative_variance is not None:
            found = replaced(found, usable=found.usable & (relative_variance > _DIM))
        figures, errors, refined = views.quietest(found, refine=True)
        unit = above_zero(unit.detach())[..., None]
        half_a_step = (3 * floor).sqrt()[:, None, None]
        return ByView(figures * unit, errors, refined.maximum(half_a_step) * unit)

    def by_loudness(self, sigma: Tensor) -> tuple[ByView, ByView]:
        typical, relative_variance = split_sigma(sigma.detach(), self.maps.weight)
        part = Survey(
            self.signals.detach(), replaced(self.maps, relative_variance=relative_variance), self.backend
        ).excerpt()
        x, floor = part._in_units(typical[:, None])
        found, relative_variance = views.energies(x, part.maps.relative_variance, part.maps.known, floor)
        loud, quiet = (
            replaced(found, usable=found.usable & marks)
            for marks in (relative_variance > 1, relative_variance <= 1)
        )
        return views.quietest(loud), views.quietest(quiet)

    def by_colour(self, sigma: Tensor, transform: Transform) -> ByView:
        unit = sigma.detach().amax(1, keepdim=True)
        x, floor = self._in_units(unit)
        found = views.in_bands(
            x.detach(), sigma.detach() / above_zero(unit), transform, self.maps, floor, self.backend
        )
        return views.quietest(found)

    def extent(self) -> tuple[Tensor, Tensor]:
        x = self._real()[0]
        known = self.maps.known
        samples = (torch.ones_like(x) if known is None else known).flatten(1).sum(1)
        return bands.spread_of(x, known), samples

    def is_clean(self) -> Tensor:
        return samples.is_clean(self._real()[0].detach())

    def by_frames(self, length: int) -> Tensor:
        weight, bridges = self.maps.weight, self.maps.bridges
        figures = bands.by_frames(self.signals, length, weight, self.backend)
        if bridges is None:
            return figures
        probes = [
            bands.by_frames(each, length, weight, self.backend) for each in (bridges.whole, bridges.bridged)
        ]
        return without_bridges(figures, *probes)
