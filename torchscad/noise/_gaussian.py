"""Models of Gaussian noise whose level does not depend on the signal."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from .. import _checks
from .._formulas import divisor, parts
from .._transform import Transform, max_level
from ._estimate import Evidence

Restore = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The base of all noise models. It is not meant to be subclassed."""

    factor: float = field(default=1.0, kw_only=True)
    _signal_dependent: ClassVar[bool] = False

    def __post_init__(self) -> None:
        _checks.number("factor", self.factor)

    def _sample(self) -> Any:
        """Noise alone, for a model that has it."""
        return None

    def _stabilise(self, x: Tensor, transform: Transform, missing: Tensor | None) -> tuple[Tensor, Restore]:
        """Signals whose noise is the same at every height, and the way back once they are denoised."""
        return x, _unchanged

    def _risk_unit(self, x: Tensor) -> Tensor | float:
        """A squared error of 1 in the stabilised signals, in the units of `x`."""
        return 1.0

    def _levels(self, evidence: Evidence) -> Tensor:
        """σ as (rows, bands), or (rows, 1) if it is the same in all."""
        return evidence.sigma(-1)[:, None]


def _unchanged(x: Tensor) -> Tensor:
    return x


@dataclass(frozen=True)
class White(NoiseModel):
    """One level in all bands, from the median of the finest. `noise="white"`."""


@dataclass(frozen=True)
class Oversampled(NoiseModel):
    """One level in all bands: the largest that the finest `levels` show. `noise="oversampled"`.

    For instruments that filter or oversample, and so leave the finest band nearly empty.
    """

    levels: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.integer("levels", self.levels, 1)

    def _levels(self, evidence: Evidence) -> Tensor:
        return evidence.by_level(self.levels).amax(1, keepdim=True)


@dataclass(frozen=True, kw_only=True)
class Colored(NoiseModel):
    """A level for each band, from its own median (Johnstone and Silverman, 1997). `noise="colored"`.

    Coarse bands are mostly signal. So σ may grow from one level to the next by at most `growth` times
    its growth at the step before, and stays level on bands of fewer than `min_size` coefficients.
    """

    growth: float = 1.1
    min_size: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.number("growth", self.growth, 1)
        _checks.integer("min_size", self.min_size, 1)

    def _levels(self, evidence: Evidence) -> Tensor:
        transform, width = evidence.transform, evidence.bands.per_level
        levels: list[Tensor] = []
        for depth in range(transform.level):
            last = -1 - depth * width
            if levels and transform.size * transform.shares[last] < self.min_size:
                levels.append(levels[-1])
                continue
            sigma = torch.stack([evidence.sigma(index) for index in range(last - width + 1, last + 1)], 1)
            if depth > 1:
                before = levels[-1] / divisor(levels[-2])
                sigma = torch.minimum(sigma, levels[-1] * before * self.growth)
            levels.append(sigma)
        return torch.cat(levels[::-1], 1)


@dataclass(frozen=True, eq=False)
class Measured(NoiseModel):
    """A level for each band, measured on a `sample` of noise alone, such as a recording's quiet start.

    The sample is one signal, or has the input's axes with a batch that broadcasts to the input's. Its
    length is free. Levels too coarse for it take the value of the last one that fits.
    """

    sample: Any = field(repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.array("sample", self.sample)

    def _sample(self) -> Any:
        return self.sample

    def _levels(self, evidence: Evidence) -> Tensor:
        sample, transform = evidence.sample, evidence.transform
        assert sample is not None
        shape, length = tuple(sample.shape[1:]), len(transform.filters[0])
        level = min(transform.level, max_level(min(shape), max(length, 16), True))
        if level == 0:
            raise ValueError(f"sample must be at least {max(length, 16)} long on each axis, got {shape}")
        # Every shift of the sample counts, which steadies the estimate.
        own = replace(transform, shape=shape, level=level, mode="symmetric", stationary=True)
        bands = own.observed(own.forward(sample))
        norms = torch.stack([torch.linalg.vector_norm(band.flatten(1), dim=1) for band in bands.details], 1)
        sigma = norms / (own.size * parts(sample)) ** 0.5
        return torch.cat([sigma[:, : own.per_level]] * (transform.level - level) + [sigma], 1)
