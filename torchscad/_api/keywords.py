"""The types of the public arguments."""

from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
from torch import Tensor

from ..noise import NoiseModel
from ..rules import Rule
from ..selection import Selector


class FilterBank(Protocol):
    """A `pywt.Wavelet`."""

    filter_bank: Any


Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
ArrayLike: TypeAlias = Array | Sequence[Any]
Values: TypeAlias = float | Tensor | ArrayLike
Axes: TypeAlias = int | Sequence[int] | None
Wavelet: TypeAlias = str | FilterBank
Mode: TypeAlias = Literal["symmetric", "reflect", "periodic", "periodization", "constant", "zero", "smooth"]
Rotation: TypeAlias = Literal["dct", "learned"]
NanPolicy: TypeAlias = Literal["propagate", "omit", "raise"]
RuleLike: TypeAlias = Literal["smooth_scad", "scad", "firm", "soft", "hard"] | Rule
Noise: TypeAlias = (
    Literal["auto", "white", "oversampled", "colored", "varying", "poisson", "shot"] | NoiseModel
)
Select: TypeAlias = (
    Literal["sure", "average", "universal", "heuristic", "oracle_scale", "global_sure", "level_sure", "floor"]
    | Selector
)


class _Common(TypedDict, total=False):
    """Of all calls. Their defaults and checks are in `options.Recipe`."""

    level: int | None
    axes: Axes
    mode: Mode
    noise: Noise | None
    channel_axis: int | None
    rotation: Rotation | None
    spikes: int
    hum: float | None
    nan_policy: NanPolicy
    lengths: Values | None
    share: Axes
    through_selection: bool


class Keywords(_Common, total=False):
    """Of `denoise` and `fit`."""

    wavelet: Wavelet
    rule: RuleLike
    select: Select
    lam: Values | None
    a: Values | None
    shift_invariant: bool


class EnsembleKeywords(_Common, total=False):
    wavelets: Sequence[Wavelet] | None
    windows: Sequence[int] | None
