"""Models of Gaussian noise whose strength does not depend on the signal."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._core import checks
from .._core.backend import Backend
from .._core.formulas import divisor, parts
from .._core.survey import SHORTEST
from .._core.transform import Transform, max_level
from .._core.types import SampleMaps
from . import _ceiling
from ._colour import Colour
from ._statistics import BandStatistics

Findings = dict[str, Tensor]
"""By name, with a row for each signal. `_diagnosis.py` puts them into words."""


class SampleNoise(NamedTuple):
    """What a model learns from the samples, before channels are rotated."""

    sigma: Tensor | None
    """For each sample or each row, up to a factor."""
    findings: Findings
    colour: Colour | None = None
    """That of each row's group of channels."""
    suspect: Tensor | None = None
    """The rows that the screen has marked, if there may be any."""
    counted: Tensor | None = None
    """The rows that may hold counts, whose result must not fall below the least of them."""


class NoiseInputs(NamedTuple):
    """What a model may go by, beside the coefficients."""

    sample: Tensor | None
    """Noise alone, if the user has it."""
    sample_noise: SampleNoise | None
    window: int
    """The length of the ensemble's longest window, or 0."""
    finest: Tensor | None = None
    """The σ of the finest band, if the screen has measured it already."""


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The base of all noise models. It is not meant to be subclassed."""

    factor: float = field(default=1.0, kw_only=True)
    _signal_dependent: ClassVar[bool] = False
    _screens: ClassVar[bool] = False
    """Whether it surveys only the rows that the screen marks, for which it waits for the device."""
    _counts_hum: ClassVar[bool] = False
    """Whether a steady tone goes into the σ that it finds."""
    _shows_its_sigma: ClassVar[bool] = True
    """Whether `_shown` is the same as `_by_band`."""

    def __post_init__(self) -> None:
        checks.number("factor", self.factor)

    def _sample(self) -> Any:
        """Noise alone, for a model that has it."""
        return None

    def _check(self, shape: tuple[int, ...]) -> None:
        """Refuse signals of a shape that this model cannot work with."""

    def _by_sample(
        self, x: Tensor, maps: SampleMaps, channels: int, finest: Tensor | None, backend: Backend
    ) -> SampleNoise | None:
        """For a model whose σ may change by sample. One that screens gets the `finest` band's σ."""
        return None

    def _by_band(self, statistics: BandStatistics, inputs: NoiseInputs) -> tuple[Tensor, Findings]:
        """σ as (rows, bands), or (rows, 1) if it is the same in all."""
        return statistics.finest(), {}

    def _shown(self, statistics: BandStatistics, inputs: NoiseInputs) -> Tensor:
        """The σ that the bands really hold, for the risk. A model may shrink some by more than that."""
        return self._by_band(statistics, inputs)[0]

    def _emphasis(self, x: Tensor, backend: Backend) -> Tensor | None:
        """What an error at each stabilised sample counts for in the input's units, up to a factor."""
        return None

    def _against(self, x: Tensor, maps: SampleMaps, backend: Backend) -> Findings:
        """An excerpt, in which `diagnosis` can later look for what contradicts this model."""
        if min(x.shape[1:]) < SHORTEST:
            return {}
        samples, weight = backend.survey(x.detach(), maps).excerpt().portable()
        return {"samples": samples, "weight": weight}


@dataclass(frozen=True)
class White(NoiseModel):
    """One σ in all bands, from the median of the finest. `noise="white"`."""

    def _by_band(self, statistics: BandStatistics, inputs: NoiseInputs) -> tuple[Tensor, Findings]:
        return statistics.white(inputs.window), {}


@dataclass(frozen=True)
class Oversampled(NoiseModel):
    """One σ in all bands: the largest that the finest `levels` show. `noise="oversampled"`.

    For instruments that filter or oversample, and so leave the finest band nearly empty. In a picture or a
    volume, no band gets more than it shows itself.
    """

    levels: int = 3
    _shows_its_sigma: ClassVar[bool] = False
    _counts_hum: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("levels", self.levels, 1)

    def _shown(self, statistics: BandStatistics, inputs: NoiseInputs) -> Tensor:
        transform = statistics.transform
        count = len(statistics.transform.shares)
        measured = min(count, self.levels * transform.per_level)
        figures = statistics.sigma(tuple(range(count - measured, count)))
        largest = figures[:, transform.per_level - 1 :: transform.per_level].amax(1, keepdim=True)
        shown = torch.cat([largest.expand(-1, count - measured), figures.minimum(largest)], 1)
        return _ceiling.on_colour(shown, shown, statistics)

    def _by_band(self, statistics: BandStatistics, inputs: NoiseInputs) -> tuple[Tensor, Findings]:
        shown = self._shown(statistics, inputs)
        # A picture's edges fill its fine bands too, so there a σ above a band's own would blur them.
        return shown.amax(1, keepdim=True) if statistics.transform.per_level == 1 else shown, {}


@dataclass(frozen=True, kw_only=True)
class Colored(NoiseModel):
    """A σ for each band, from its own median (Johnstone and Silverman, 1997). `noise="colored"`.

    Coarse bands are mostly signal. So σ may grow from one level to the next by at most `growth` times
    its growth at the step before, and stays the same on bands of fewer than `min_size` coefficients.
    """

    growth: float = 1.1
    min_size: int = 200
    _counts_hum: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("growth", self.growth, 1)
        checks.integer("min_size", self.min_size, 1)

    def _by_band(self, statistics: BandStatistics, inputs: NoiseInputs) -> tuple[Tensor, Findings]:
        transform = statistics.transform
        width = statistics.transform.per_level
        count = len(transform.shares)
        large = max(width, sum([transform.size * share >= self.min_size for share in transform.shares]))
        measured = statistics.sigma(tuple(range(count - large, count)))
        weight = statistics.maps.weight
        levels: list[Tensor] = []
        for depth, sigma in enumerate(measured.split(width, 1)[::-1]):
            if depth > 1:
                before = levels[-1] / divisor(levels[-2])
                sigma = torch.minimum(sigma, levels[-1] * before * self.growth)
            if depth > 0 and weight is not None:  # padding and long gaps do not make a band larger
                size = weight.flatten(1).sum(1, keepdim=True) * transform.shares[-1 - depth * width]
                sigma = torch.where(size >= self.min_size, sigma, levels[-1])
            levels.append(sigma)
        sigma = torch.cat(levels[-1:] * (transform.level - len(levels)) + levels[::-1], 1)
        return _ceiling.on_colour(sigma, sigma, statistics), {}


@dataclass(frozen=True, eq=False)
class Measured(NoiseModel):
    """A σ for each band, measured on a `sample` of noise alone, such as a recording's quiet start.

    The sample is one signal, or has the input's axes with a batch that broadcasts to the input's. Its
    length is free. Levels too coarse for it take the value of the last one that fits.
    """

    sample: Any = field(repr=False)
    _counts_hum: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.array("sample", self.sample)

    def _sample(self) -> Any:
        return self.sample

    def _by_band(self, statistics: BandStatistics, inputs: NoiseInputs) -> tuple[Tensor, Findings]:
        sample = inputs.sample
        transform = statistics.transform
        assert sample is not None  # `_sample` has handed it over
        shape = tuple(sample.shape[1:])
        length = len(transform.filters[0])
        level = min(transform.level, max_level(min(shape), max(length, 16), True))
        if level == 0:
            raise ValueError(f"sample must be at least {max(length, 16)} long on each axis, got {shape}")
        # Every shift of the sample counts, which steadies the estimate.
        stationary = Transform(transform.filters, tuple([int(n) for n in shape]), level, "symmetric", True)
        bands = statistics.backend.analyse(stationary, sample).observed
        norms = torch.stack([torch.linalg.vector_norm(band.flatten(1), dim=1) for band in bands], 1)
        sigma = norms / (stationary.size * parts(sample)) ** 0.5
        return torch.cat([sigma[:, : stationary.per_level]] * (transform.level - level) + [sigma], 1), {}
