"""Models that find the noise from the data.

A quick *screen* passes the rows whose noise is plainly white. The others are *suspects*, and get a *survey*:
measurements by level, by height and by place, from which `_colour.py` and `_local.py` make claims that
`_ceiling.py` may refute.
"""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._core import checks, screening
from .._core.backend import Backend
from .._core.dtypes import real_dtype
from .._core.filters import orthonormal_taps
from .._core.formulas import above_zero, column, either, split_sigma
from .._core.overlap import carry_sigma
from .._core.records import rows_of
from .._core.sampling import RARE
from .._core.survey import BLOCK, SHORTEST, ByBand, Survey
from .._core.transform import Transform
from .._core.types import SampleMaps, replaced
from . import _ceiling, _colour, _local
from ._gaussian import Findings, NoiseInputs, NoiseModel, SampleNoise
from ._statistics import BandStatistics

_MARKS = ("coloured", "doubtful", "unclear", "lowered", "unsure", "clean", "too_short")
"""The findings that are true or false. `_diagnosis.py` says what each means."""
_UNSURE = 0.5
"""A σ that safety has cut to less than this share is no measurement any more."""


class _Suspects(NamedTuple):
    """The rows that get a survey. Where the marks cannot be read, all do, and the others' is dropped."""

    marks: Tensor
    numbers: Tensor | None

    def pick(self, record: Any) -> Any:
        """The suspect rows of a tensor, or of a record of tensors."""
        return record if self.numbers is None else rows_of(record, self.numbers)

    def merged(self, others: Tensor, found: Tensor) -> Tensor:
        """What was found for these rows, with `others` for the rest."""
        others = others.expand(self.marks.shape[0], *found.shape[1:])
        if self.numbers is None:
            return either(column(self.marks, found), found, others)
        return others.index_put((self.numbers,), found)

    def among_zeros(self, found: Tensor) -> Tensor:
        """The same, with zeros for the rest."""
        return self.merged(found.new_zeros(()), found)


def _screened(x: Tensor, maps: SampleMaps, finest: Tensor, channels: int, backend: Backend) -> Tensor:
    """The suspect rows. The screen knows nothing of gaps, and rotated channels share their noise."""
    if x.shape[1:].numel() < screening.FEWEST:
        return finest[:, 0] > 0
    marks = backend.screen(x, finest)
    if maps.known is not None:
        marks = marks | (maps.known.flatten(1).amin(1) < 1)
    return marks if channels == 1 else marks.view(-1, channels).any(1).repeat_interleave(channels)


def by_sample(x: Tensor, maps: SampleMaps, backend: Backend) -> tuple[Tensor, Findings]:
    """σ from what is clearly there, which broadcasts to `x`; and the strengths of shot and varying noise.

    Each kind is first claimed from the finest level, and then stands only if no quiet place refutes it.
    """
    survey = backend.survey(x, maps)
    sigma, shot = _with_shot_noise(x, survey, backend)
    varying = torch.zeros_like(shot)
    if x.ndim == 2 and x.shape[1] >= _local.FEWEST_BLOCKS * BLOCK:
        sigma, varying = _with_varying_noise(sigma, x.shape[1], survey, backend)
    return sigma, {"shot": shot, "varying": varying}


def _with_shot_noise(x: Tensor, survey: Survey, backend: Backend) -> tuple[Tensor, Tensor]:
    """σ, which grows with the signal's height in the rows where that is clear; and the strength of that."""
    groups = survey.by_height()
    sigma = column(groups.unit, x)
    if x.is_complex() or x.shape[1:].numel() < _local.FEWEST_SAMPLES:
        return sigma, torch.zeros_like(groups.unit[:, 0])
    line = _local.fit_line(groups)
    strength = _local.shot_strength(groups, line)
    if backend.may_hold(strength > 1, wait=True):
        claimed = _local.sigma_at(survey.heights(), groups, line)
        loud, quiet = survey.by_loudness(claimed)
        is_false = _ceiling.refutes_local_sigma(loud, quiet) | _ceiling.hides_local_sigma(loud, quiet)
        strength = strength * ~is_false
        if backend.may_hold(strength > 1, wait=True):
            sigma = torch.where(column(strength > 1, x), claimed, sigma)
    return sigma, strength


def _with_varying_noise(sigma: Tensor, n: int, survey: Survey, backend: Backend) -> tuple[Tensor, Tensor]:
    """`sigma`, made to change along the n samples in the rows where that is clear; and its strength."""
    blocks = survey.by_place(sigma)
    strength, is_alike, has_no_bursts = _local.variation(blocks)
    strength = strength * has_no_bursts
    if backend.may_hold(strength > 1, wait=True):
        claimed = sigma * _local.course_of(blocks, n)
        loud, quiet = survey.by_loudness(claimed)
        is_shown = is_alike | _ceiling.shows_local_sigma(loud)
        strength = strength * (is_shown & ~_ceiling.refutes_local_sigma(loud, quiet))
        if backend.may_hold(strength > 1, wait=True):
            sigma = torch.where(strength[:, None] > 1, claimed, sigma)
    return sigma, strength


@dataclass(frozen=True)
class Varying(NoiseModel):
    """White noise whose σ changes along a 1-D signal, with no test of whether it does.

    `noise="varying"`. It follows changes that take about 150 samples or more.
    """

    def _check(self, shape: tuple[int, ...]) -> None:
        if len(shape) > 1:
            raise ValueError(
                f"noise='varying' needs 1-D signals, got signals of shape {shape}; use noise='auto', or give "
                "a sigma for each sample"
            )

    def _by_sample(
        self, x: Tensor, maps: SampleMaps, channels: int, finest: Tensor | None, backend: Backend
    ) -> SampleNoise | None:
        if x.shape[1] < SHORTEST:
            return None
        survey = backend.survey(x, maps)
        even = survey.by_height().unit
        sigma = _local.course_of(survey.by_place(), x.shape[1]) * even
        return SampleNoise(
            torch.where(_ceiling.refutes_local_sigma(*survey.by_loudness(sigma))[:, None], even, sigma), {}
        )

    def _by_band(self, statistics: BandStatistics, inputs: NoiseInputs) -> tuple[Tensor, Findings]:
        return _ceiling.on_white(statistics.finest(), statistics), {}


@dataclass(frozen=True)
class Auto(NoiseModel):
    """Finds for each signal whether its noise is white, coloured, shot noise or varying. `noise="auto"`.

    It keeps the simpler answer unless the evidence is clear, and `Fit.diagnosis()` says what it found.
    Steady, dense signal, such as an EEG's, looks much like coloured noise, so in 1-D a doubtful case is taken
    as white. `sparse_signal=True` says that the signal is not dense, and takes it as coloured.
    """

    sparse_signal: bool = field(default=False, kw_only=True)
    _screens: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("sparse_signal", self.sparse_signal)

    def _by_sample(
        self, x: Tensor, maps: SampleMaps, channels: int, finest: Tensor | None, backend: Backend
    ) -> SampleNoise | None:
        """Screen the rows, and look for shot and varying noise in the suspects."""
        assert finest is not None  # since this model screens
        marks = _screened(x, maps, finest, channels, backend)
        suspects = _Suspects(marks, backend.marked(marks))
        if suspects.numbers is not None and len(suspects.numbers) == 0:
            return None
        if min(x.shape[1:]) < SHORTEST:
            return SampleNoise(None, {}, suspect=marks)
        rows, row_maps = suspects.pick(x), suspects.pick(maps)
        sigma, strengths = by_sample(rows, row_maps, backend)
        is_even = sigma.shape != rows.shape
        colour = None
        if channels > 1:  # once rotated, a channel of noise alone could not show that it is noise
            relative_variance = None if is_even else split_sigma(sigma, row_maps.weight)[1]
            bands = (
                backend.survey(rows, replaced(row_maps, relative_variance=relative_variance))
                .excerpt()
                .by_band()
            )
            colour = _colour.Colour(
                *map(suspects.among_zeros, _colour.of_group(_colour.find(bands), channels))
            )
        sigma = suspects.merged(column(above_zero(finest), x), sigma)
        strengths = {name: suspects.among_zeros(strength) for name, strength in strengths.items()}
        counted = (strengths["shot"] > 1) | suspects.among_zeros(_are_counts(rows))
        return SampleNoise(sigma.flatten() if is_even else sigma, strengths, colour, marks, counted)

    def _by_band(self, statistics: BandStatistics, inputs: NoiseInputs) -> tuple[Tensor, Findings]:
        """The white model's σ for most rows, and a surveyed one for the suspects."""
        plain = statistics.white(inputs.window, inputs.finest)
        sample_noise = inputs.sample_noise
        backend = statistics.backend
        if sample_noise is None or sample_noise.suspect is None:
            return plain, {}
        suspects = _Suspects(sample_noise.suspect, backend.marked(sample_noise.suspect))
        findings = dict.fromkeys(_MARKS, torch.zeros_like(sample_noise.suspect))
        if suspects.numbers is not None and len(suspects.numbers) == 0:  # they are all in other tiles
            return plain, findings
        survey = backend.survey(
            suspects.pick(statistics.bands.signals), suspects.pick(statistics.maps)
        ).excerpt()
        if min(statistics.transform.shape) < SHORTEST:
            sigma = _ceiling.lowered(suspects.pick(plain), survey.by_view(suspects.pick(plain)))
            sigma = _ceiling.if_too_short(sigma, *survey.extent())
            return suspects.merged(plain, sigma), findings | {"too_short": sample_noise.suspect}
        sigma, found = self._surveyed(
            survey, suspects.pick(plain), suspects.pick(sample_noise), statistics.transform, backend
        )
        return suspects.merged(plain, sigma), {name: suspects.among_zeros(found[name]) for name in _MARKS}

    def _surveyed(
        self, survey: Survey, plain: Tensor, sample_noise: SampleNoise, transform: Transform, backend: Backend
    ) -> tuple[Tensor, Findings]:
        """σ of the suspect rows, given that of the white model."""
        bands = survey.by_band()
        is_clean = plain[:, 0] == 0
        if backend.may_hold(bands.is_rounded, wait=True):
            is_clean = is_clean | (bands.is_rounded & survey.is_clean())
        colour = _colour.find(bands) if sample_noise.colour is None else sample_noise.colour
        is_noisy = ~is_clean
        is_likely = colour.is_likely & is_noisy
        is_coloured = is_likely if self.sparse_signal else is_likely & colour.is_clear
        sigma = plain
        if backend.may_hold(is_coloured, wait=True):
            levels = min(bands.errors.shape[1], _colour.MOST_LEVELS)
            surveyed = Transform(orthonormal_taps("sym8"), transform.shape, levels, "symmetric", True)
            claimed = _colour.coloured_sigma(bands, colour)
            stands = ~(is_coloured & _ceiling.refutes_colour(survey.by_colour(claimed, surveyed)))
            is_likely, is_coloured = is_likely & stands, is_coloured & stands
            # The errors of rounding come in bursts, which medians miss. The white model allows for them.
            sigma = carry_sigma(claimed, surveyed, transform).maximum(plain * bands.is_rounded[:, None])
        is_lowered = is_unsure = is_white = ~is_coloured
        if backend.may_hold(is_white, wait=True):
            white, is_lowered, is_unsure = _white(survey, bands, plain)
            sigma = torch.where(is_white[:, None], white * is_noisy[:, None], sigma)
        return sigma, {
            "coloured": is_coloured,
            "doubtful": is_likely & is_white,
            "unclear": colour.rises & ~is_likely & is_noisy,
            "lowered": is_lowered & is_white & is_noisy,
            "unsure": is_unsure & is_white & is_noisy,
            "clean": is_clean,
            "too_short": (bands.errors[:, 1] == math.inf) & is_noisy,
        }

    def _against(self, x: Tensor, maps: SampleMaps, backend: Backend) -> Findings:
        """Nothing contradicts this model. These stand for the rows that needed no survey."""
        nothing = torch.zeros(x.shape[0], dtype=real_dtype(x.dtype), device=x.device)
        return dict.fromkeys(_MARKS, nothing > 0) | {"shot": nothing, "varying": nothing}


def _are_counts(x: Tensor) -> Tensor:
    """Whether many samples equal the least, as the zeros among sparse counts do."""
    flat = x.real.flatten(1)
    return (flat == flat.amin(1, keepdim=True)).sum(1) > 1 + RARE * flat.shape[1]


class _White(NamedTuple):
    """The σ of rows whose noise is taken as white."""

    sigma: Tensor
    is_lowered: Tensor
    """Whether a coarser level undercut the finest."""
    is_unsure: Tensor
    """Whether σ was lowered for safety, since signal and noise could not be told apart."""


def _white(survey: Survey, bands: ByBand, plain: Tensor) -> _White:
    """The most white noise that the levels and the quietest places allow."""
    by_level, is_lowered = _colour.white_sigma(bands, plain)
    allowed = _ceiling.lowered(by_level, survey.by_view(plain))
    safe = torch.where(bands.is_rounded[:, None], allowed, _ceiling.under_rough_signal(allowed, bands))
    safe = _ceiling.if_too_short(safe, *survey.extent())
    return _White(safe, is_lowered, (safe < _UNSURE * allowed)[:, 0])
