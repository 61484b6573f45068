"""The models that find the noise from the data.

A quick *screen* passes the rows whose noise is plainly white. The others are *suspects*, and get the estimate
of `_estimate.py`.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core import checks, screening, views
from .._core.backend import Backend
from .._core.formulas import above_zero, column, either
from .._core.records import each_of, rows_of
from .._core.sampling import RARE
from .._core.types import SampleMaps, replaced
from . import _by_height, _by_place, _estimate, _excerpt, _finest, _runs
from ._estimate import Spectrum
from ._gaussian import (
    BandNoise,
    Findings,
    NoiseInputs,
    NoiseModel,
    SampleInputs,
    SampleNoise,
    estimated,
)
from ._network import KINDS
from ._statistics import BandStatistics

_SHOT, _VARYING = KINDS.index("shot"), KINDS.index("varying")
_FEWEST_KNOWN = 384
"""Samples that a row with gaps needs to pass the screen. Its limits stay those of its whole length."""
_AGREES = 1.1
"""Under white noise the finest band's median stands, unless it is more than this times the estimate."""
_AGREES_IF_UNEVEN = 1.3
"""The same where σ changes by sample, whose mean the estimate knows less well. It is of the high quantile."""
_STEPS_IF_WHITE = 1.01
"""Rounding makes the white model's σ half a step or a whole one. Under white noise either stands."""
_STEPS_OTHERWISE = 0.51
"""Under other noise, only the half step does."""
_DOUBT = 2.0
"""A row is in doubt if its noise may well have this many times the variance that was taken."""
_UNSURE = 4.0
"""If that holds even in the finest band, and by this factor, σ is no measurement any more."""
_COLOURED = 2.0
"""Noise is called coloured if the variances of its cells differ by more than this factor."""


class _Rows(NamedTuple):
    """The rows that need some work. Where the marks cannot be read, it is done for all."""

    marks: Tensor
    numbers: Tensor | None
    is_all: bool

    @staticmethod
    def of(marks: Tensor, on_host: np.ndarray | None, backend: Backend) -> "_Rows":
        if on_host is None or on_host.all():
            return _Rows(marks, None, on_host is not None)
        return _Rows(marks, backend.indices(on_host, marks), False)

    def pick(self, record: Any) -> Any:
        """These rows of a tensor, or of a record of tensors."""
        return record if self.numbers is None else rows_of(record, self.numbers)

    def merged(self, others: Tensor, found: Tensor) -> Tensor:
        """What was found for these rows, with `others` for the rest."""
        if self.is_all:
            return found
        others = others.expand(self.marks.shape[0], *found.shape[1:])
        if self.numbers is None:
            return either(column(self.marks, found), found, others)
        return others.index_put((self.numbers,), found)

    def among_zeros(self, record: Any) -> Any:
        """The same for a record of tensors, with zeros for the rest."""
        return record if self.is_all else each_of(record, lambda each: self.merged(each.new_zeros(()), each))


def _may_mark(on_host: np.ndarray | None) -> bool:
    return on_host is None or bool(np.count_nonzero(on_host))


def _screened(x: Tensor, maps: SampleMaps, finest: Tensor, channels: int, backend: Backend) -> Tensor:
    """The suspect rows. Rotated channels share their noise."""
    known = maps.known
    if x.shape[1:].numel() < screening.FEWEST:
        marks = finest[:, 0] > 0
    elif known is None:
        marks = backend.screen(x, finest)
    elif x.ndim == 2:  # white noise is still white once the gaps are closed up
        closed = _excerpt.closed_up(x.detach(), known > 0)
        one_level = replaced(views.transform((int(x.shape[1]),)), level=1)
        marks = backend.screen(closed, BandStatistics.of(one_level, closed, SampleMaps(), backend).finest())
        marks = marks | ((finest[:, 0] > 0) & (known.sum(1) < _FEWEST_KNOWN))
    else:
        marks = backend.screen(x, finest) | (known.flatten(1).amin(1) < 1)
    return marks if channels == 1 else marks.view(-1, channels).any(1).repeat_interleave(channels)


def _uneven_sigma(
    x: Tensor, weight: Tensor | None, kind: Tensor, kinds: set[int], backend: Backend
) -> Tensor:
    """σ at each sample of rows with shot or varying noise. `kinds` are those that may be among them."""
    finest = _finest.of(x, weight, backend)
    along = _by_place.sigma_along(finest, weight, backend) if _VARYING in kinds else None
    if along is not None and _SHOT not in kinds:
        return along
    groups = _by_height.groups_of(finest, backend)
    line = _by_height.fit_line(groups)
    by_height = _by_height.sigma_at(finest.height, groups, replaced(line, slope=line.slope.relu()))
    return by_height if along is None else torch.where(kind[:, None] == _SHOT, by_height, along)


def _are_counts(x: Tensor) -> Tensor:
    """Whether many samples equal the least, as the zeros among sparse counts do."""
    flat = x.real.flatten(1)
    return (flat == flat.amin(1, keepdim=True)).sum(1) > 1 + RARE * flat.shape[1]


@dataclass(frozen=True)
class Auto(NoiseModel):
    """Finds for each signal whether its noise is white, coloured, shot noise or varying. `noise="auto"`.

    A small network, which was trained on simulations, says how strong the noise may be at each frequency.
    Where it cannot tell noise from signal, as under an EEG, σ is taken low, and `Fit.diagnosis()` says so.
    `sparse_signal=True` says that the signal is not dense, and takes the likeliest σ.
    """

    sparse_signal: bool = field(default=False, kw_only=True)
    _screens: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("sparse_signal", self.sparse_signal)

    def _by_sample(self, inputs: SampleInputs, backend: Backend) -> SampleNoise | None:
        """It reads from the device twice: which rows are suspects, and which of those have uneven noise."""
        x, maps, channels, finest, through_selection = inputs
        assert finest is not None  # since this model screens
        is_suspect = _screened(x, maps, finest, channels, backend)
        recorded = x if maps.bridges is None else x.masked_fill(maps.bridges.missing, torch.nan)
        suspects_on_host, repeats_on_host = backend.read(is_suspect, backend.count_repeats(recorded))
        may_repeat = _may_mark(repeats_on_host)
        may_have_runs = may_repeat and (
            repeats_on_host is None or repeats_on_host.max() >= _runs.FEWEST_REPEATS
        )
        still = _runs.still(recorded, backend) if may_have_runs else None
        if not _may_mark(suspects_on_host):
            return None if still is None else SampleNoise(still=still)

        suspects = _Rows.of(is_suspect, suspects_on_host, backend)
        rows, their_maps, their_runs = suspects.pick((x, maps, still))
        excerpt = _excerpt.of(rows, their_maps, their_runs, may_repeat)
        estimate = _estimate.of(excerpt, backend, through_selection)
        estimate, kind = suspects.among_zeros((estimate, _estimate.kind_of(estimate.belief)))
        counted = is_suspect & _are_counts(x) if may_repeat else None
        found = SampleNoise(None, estimate, kind, is_suspect, counted, still)
        return (
            found if min(x.shape[1:]) < _finest.SHORTEST else self._with_uneven_noise(found, inputs, backend)
        )

    def _with_uneven_noise(self, found: SampleNoise, inputs: SampleInputs, backend: Backend) -> SampleNoise:
        """`found`, with a σ for each sample if any row needs that."""
        x, maps, _, finest, _ = inputs
        estimate, kind = found.estimate, found.kind
        assert estimate is not None and kind is not None and finest is not None
        kinds = {_SHOT, _VARYING} if x.ndim == 2 else {_SHOT}
        (on_host,) = backend.read(kind)
        kinds = kinds if on_host is None else kinds.intersection(on_host.tolist())
        if not kinds:
            return found
        is_shot = kind == _SHOT
        is_uneven = is_shot | (kind == _VARYING) if x.ndim == 2 else is_shot
        uneven = _Rows.of(is_uneven, None if on_host is None else np.isin(on_host, list(kinds)), backend)
        rows, weight, row_kind, row_estimate = uneven.pick((x, maps.weight, kind, estimate))
        sigma = _uneven_sigma(rows, weight, row_kind, kinds, backend)
        unit = _estimate.for_mean_variance(row_estimate, sigma, weight).unit
        return replaced(
            found,
            sigma=uneven.merged(column(above_zero(finest), x), sigma),
            estimate=replaced(estimate, unit=uneven.merged(estimate.unit, unit)),
            counted=is_shot if found.counted is None else found.counted | is_shot,
        )

    def _by_band(self, statistics: BandStatistics, inputs: NoiseInputs) -> BandNoise:
        """The white model's σ where the screen or the estimate bears that out, and else the estimate's."""
        as_white = statistics.white(inputs.window, inputs.finest)
        found = inputs.sample_noise
        if found is None or found.estimate is None or found.kind is None or found.is_suspect is None:
            return BandNoise(as_white)
        shape = statistics.transform.shape
        spectrum, is_white = _estimate.decide(found.estimate, found.kind, shape, self.sparse_signal)
        if inputs.channels > 1:
            spectrum = spectrum.pooled(inputs.channels)
            is_white = is_white.view(-1, inputs.channels).all(1).repeat_interleave(inputs.channels)[:, None]
        sigma = spectrum.in_bands(statistics.transform)

        most = _AGREES * sigma[:, -1:]
        if found.sigma is not None:
            high = _estimate.mean_of(
                _estimate.variances_of(found.estimate.belief.high), len(shape), finest=True
            )
            is_uneven = (found.kind == _SHOT) | (found.kind == _VARYING)
            most = torch.where(
                is_uneven[:, None], _AGREES_IF_UNEVEN * found.estimate.unit * high.sqrt(), most
            )
        step = found.estimate.step.masked_fill(spectrum.unit == 0, 0)
        most = torch.where(is_white, most.maximum(_STEPS_IF_WHITE * step), _STEPS_OTHERWISE * step)
        # A σ of NaN or 0 never exceeds that, so the white model also serves spoiled and silent rows.
        is_estimated = found.is_suspect[:, None] & (as_white > most)
        sigma = torch.where(is_estimated, sigma, as_white)
        if not inputs.window:
            return BandNoise(sigma)
        unit = torch.where(is_estimated, spectrum.unit, as_white)
        return BandNoise(sigma, Spectrum(unit, torch.where(is_estimated, spectrum.variances, 1)))

    def _verdicts(self, found: SampleNoise | None, shape: tuple[int, ...]) -> Findings:
        """From how far the variance that was taken lies below the likeliest and the high quantile."""
        if found is None or found.estimate is None or found.kind is None or found.is_suspect is None:
            return {}
        belief = found.estimate.belief
        unit, taken = _estimate.decide(found.estimate, found.kind, shape, self.sparse_signal).spectrum
        likeliest, high = _estimate.variances_of(belief.median), _estimate.variances_of(belief.high)

        def mean(variances: Tensor, finest: bool = False) -> Tensor:
            return _estimate.mean_of(variances, len(shape), finest)[:, 0]

        is_noisy = unit[:, 0] > 0
        looks_coloured = is_noisy & (likeliest.amax(1) > _COLOURED * likeliest.amin(1))
        is_unsure = is_noisy & ~looks_coloured & (mean(high, True) > _UNSURE * mean(taken, True))
        is_in_doubt = is_noisy & (mean(high) > _DOUBT * mean(taken))
        is_likely_more = mean(likeliest) > _DOUBT**0.5 * mean(taken)
        is_coloured = looks_coloured & ~(is_in_doubt & is_likely_more)
        return {
            "clean": found.is_suspect & ~is_noisy,
            "coloured": is_coloured,
            "shot": found.kind == _SHOT,
            "varying": found.kind == _VARYING,
            "unsure": is_unsure,
            "doubtful": is_in_doubt & ~is_unsure & is_likely_more,
            "unclear": is_in_doubt & ~is_unsure & ~is_likely_more,
            # No verdict, but the variance of the noise that may have been kept. It widens `risk_error`.
            "kept": (mean(high) - mean(taken)).relu()
            * (unit[:, 0].detach() * (is_in_doubt | looks_coloured)).square(),
        }


@dataclass(frozen=True)
class Varying(NoiseModel):
    """White noise whose σ changes along a 1-D signal. `noise="varying"`.

    It follows changes that take about 150 samples or more.
    """

    def _check(self, shape: tuple[int, ...]) -> None:
        if len(shape) > 1:
            raise ValueError(
                f"noise='varying' needs 1-D signals, got signals of shape {shape}; use noise='auto', or give "
                "a sigma for each sample"
            )

    def _by_sample(self, inputs: SampleInputs, backend: Backend) -> SampleNoise | None:
        x, weight = inputs.x, inputs.maps.weight
        estimate = estimated(inputs, backend)
        if x.shape[1] < _finest.SHORTEST:
            return SampleNoise(estimate=estimate)
        sigma = _by_place.sigma_along(_finest.of(x, weight, backend), weight, backend)
        sigma = _estimate.unless_refuted(sigma, estimate)
        return SampleNoise(sigma, _estimate.for_mean_variance(estimate, sigma, weight))
