"""Models of Gaussian noise whose strength does not depend on the signal."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._core import checks
from .._core.backend import Backend
from .._core.formulas import divisor, parts
from .._core.transform import Transform, max_level
from .._core.types import SampleMaps
from . import _estimate, _excerpt, _runs
from ._estimate import Estimate, Spectrum
from ._statistics import BandStatistics

Findings = dict[str, Tensor]
"""By name, with a row for each signal. `_diagnosis.py` puts them into words."""
_ABOVE_STEADY = 1.2
"""A named model's σ stands unless it is this many times what could be steady noise. Its median errs too."""


class SampleInputs(NamedTuple):
    """The samples, before channels are rotated."""

    x: Tensor
    maps: SampleMaps
    channels: int
    """In a group that will be rotated, or 1."""
    finest: Tensor | None
    """The σ of the finest band, for a model that screens."""
    through_selection: bool


class SampleNoise(NamedTuple):
    """What a model learns from them."""

    sigma: Tensor | None = None
    """For each sample, up to a factor."""
    estimate: Estimate | None = None
    kind: Tensor | None = None
    """Each row's place in `_network.KINDS`."""
    is_suspect: Tensor | None = None
    """The rows that the screen has marked. The others have zeros for an estimate."""
    counted: Tensor | None = None
    """The rows that may hold counts, whose result must not fall below the least of them."""
    still: Tensor | None = None
    """The samples in runs that noise cannot have made, which come back as they are."""


class NoiseInputs(NamedTuple):
    """What a model may go by, beside the coefficients."""

    sample: Tensor | None
    """Noise alone, if the user has it."""
    sample_noise: SampleNoise | None
    channels: int
    """In a group that has been rotated, or 1."""
    window: int
    """The length of the ensemble's longest window, or 0."""
    finest: Tensor | None
    """The σ of the finest band, if the screen has measured it already."""


class BandNoise(NamedTuple):
    sigma: Tensor
    """(rows, bands), or (rows, 1) if it is the same in all."""
    spectrum: Spectrum | None = None
    """The same in finer steps of frequency, if the model knows it and the ensemble's windows need it."""


def estimated(inputs: SampleInputs, backend: Backend) -> Estimate:
    """The estimate for a named model, which never waits for the device."""
    excerpt = _excerpt.of(inputs.x, inputs.maps, _runs.still(inputs.x, backend), may_repeat=True)
    return _estimate.of(excerpt, backend, inputs.through_selection)


def ceiling(statistics: BandStatistics, inputs: NoiseInputs) -> Tensor:
    """(rows, bands): the most σ that a named model gets. More would be signal that has quiet places."""
    assert inputs.sample_noise is not None and inputs.sample_noise.estimate is not None
    unit, belief, *_ = inputs.sample_noise.estimate
    steady = Spectrum(unit, _estimate.variances_of(belief.steady)).pooled(inputs.channels)
    # Noise that the channels share gathers in one of them, once they are rotated.
    return steady.in_bands(statistics.transform) * (_ABOVE_STEADY * inputs.channels**0.5)


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The base of all noise models. It is not meant to be subclassed."""

    factor: float = field(default=1.0, kw_only=True)
    _signal_dependent: ClassVar[bool] = False
    _screens: ClassVar[bool] = False
    """Whether it estimates only the rows that the screen marks, for which it waits for the device."""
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

    def _by_sample(self, inputs: SampleInputs, backend: Backend) -> SampleNoise | None:
        """For a model whose σ may change by sample, or that needs the estimate."""
        return None

    def _by_band(self, statistics: BandStatistics, inputs: NoiseInputs) -> BandNoise:
        """By default the finest band's σ, as far as the estimate of `_by_sample` allows."""
        return BandNoise(statistics.finest().minimum(ceiling(statistics, inputs)[:, -1:]))

    def _shown(self, statistics: BandStatistics, inputs: NoiseInputs) -> Tensor:
        """The σ that the bands really hold, for the risk. A model may shrink some by more than that."""
        return self._by_band(statistics, inputs).sigma

    def _emphasis(self, x: Tensor, backend: Backend) -> Tensor | None:
        """What an error at each stabilised sample counts for in the input's units, up to a factor."""
        return None

    def _verdicts(self, found: SampleNoise | None, shape: tuple[int, ...]) -> Findings:
        """What a model that chooses the kind of noise has chosen, and where it is in doubt."""
        return {}


@dataclass(frozen=True)
class White(NoiseModel):
    """One σ in all bands, from the median of the finest. `noise="white"`."""

    def _by_band(self, statistics: BandStatistics, inputs: NoiseInputs) -> BandNoise:
        return BandNoise(statistics.white(inputs.window))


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

    def _by_sample(self, inputs: SampleInputs, backend: Backend) -> SampleNoise | None:
        return SampleNoise(estimate=estimated(inputs, backend))

    def _shown(self, statistics: BandStatistics, inputs: NoiseInputs) -> Tensor:
        transform = statistics.transform
        count = len(statistics.transform.shares)
        measured = min(count, self.levels * transform.per_level)
        figures = statistics.sigma(tuple(range(count - measured, count)))
        figures = figures.minimum(ceiling(statistics, inputs)[:, -measured:])
        largest = figures[:, transform.per_level - 1 :: transform.per_level].amax(1, keepdim=True)
        return torch.cat([largest.expand(-1, count - measured), figures.minimum(largest)], 1)

    def _by_band(self, statistics: BandStatistics, inputs: NoiseInputs) -> BandNoise:
        shown = self._shown(statistics, inputs)
        # A picture's edges fill its fine bands too, so there a σ above a band's own would blur them.
        return BandNoise(shown.amax(1, keepdim=True) if statistics.transform.per_level == 1 else shown)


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

    def _by_sample(self, inputs: SampleInputs, backend: Backend) -> SampleNoise | None:
        return SampleNoise(estimate=estimated(inputs, backend))

    def _by_band(self, statistics: BandStatistics, inputs: NoiseInputs) -> BandNoise:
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
        return BandNoise(sigma.minimum(ceiling(statistics, inputs)))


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

    def _by_band(self, statistics: BandStatistics, inputs: NoiseInputs) -> BandNoise:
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
        return BandNoise(
            torch.cat([sigma[:, : stationary.per_level]] * (transform.level - level) + [sigma], 1)
        )
