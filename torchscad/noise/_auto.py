"""Models that find the noise from the data."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.backend import Backend
from .._core.filters import orthonormal_taps
from .._core.formulas import column, split_sigma
from .._core.overlap import carry_sigma
from .._core.survey import BLOCK, SHORTEST
from .._core.transform import Transform
from .._core.types import Maps, replaced
from . import _colour, _gain
from ._evidence import Evidence
from ._gaussian import Findings, Hints, Look, NoiseModel


def by_sample(x: Tensor, maps: Maps, backend: Backend) -> tuple[Tensor, Findings]:
    """σ from what is clearly there, which broadcasts to `x`; and the strengths of shot and varying noise."""
    survey = backend.survey(x, maps)
    groups = survey.by_height()
    line, sigma = _gain.fit_line(groups), column(groups.unit, x)
    varying = torch.zeros_like(groups.unit[:, 0])
    shot = varying if x.is_complex() else _gain.shot_strength(groups, line)
    if backend.may_hold(is_shot := shot > 1):
        sigma = torch.where(column(is_shot, x), _gain.sigma_at(survey.heights(), groups, line), sigma)
    if x.ndim == 2 and x.shape[1] >= _gain.FEWEST_BLOCKS * BLOCK:
        blocks = survey.by_place(sigma)
        varying = _gain.varying_strength(blocks)
        if backend.may_hold(is_varying := varying > 1):
            sigma = torch.where(is_varying[:, None], sigma * _gain.course_of(blocks, x.shape[1]), sigma)
    return sigma, {"shot": shot, "varying": varying}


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

    def _look(self, x: Tensor, maps: Maps, channels: int, backend: Backend) -> Look | None:
        if x.shape[1] < SHORTEST:
            return None
        survey = backend.survey(x, maps)
        return Look(_gain.course_of(survey.by_place(), x.shape[1]) * survey.by_height().unit, {})


@dataclass(frozen=True)
class Auto(NoiseModel):
    """Finds for each signal whether its noise is white, coloured, shot noise or varying. `noise="auto"`.

    It keeps the simpler answer unless the evidence is clear, and `Fit.diagnosis()` says what it found.
    Steady, dense signal, such as an EEG's, looks much like coloured noise, so in 1-D a doubtful case is taken
    as white. `sparse_signal=True` says that the signal is not dense, and takes it as coloured.
    """

    sparse_signal: bool = field(default=False, kw_only=True)
    _keeps_floor: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("sparse_signal", self.sparse_signal)

    def _look(self, x: Tensor, maps: Maps, channels: int, backend: Backend) -> Look | None:
        if min(x.shape[1:]) < SHORTEST:
            return None
        sigma, strengths = by_sample(x, maps, backend)
        is_even, colour = sigma.shape != x.shape, None
        if channels > 1:  # once rotated, a channel of noise alone could not show that it is noise
            gain = None if is_even else split_sigma(sigma, maps.weight)[1]
            bands = backend.survey(x, replaced(maps, gain=gain)).excerpt().by_band()
            colour = _colour.of_group(_colour.find(bands), channels) if bands.errors.shape[1] > 1 else None
        return Look(sigma.flatten() if is_even else sigma, strengths, colour)

    def _by_band(self, evidence: Evidence, hints: Hints) -> tuple[Tensor, Findings]:
        x, backend = evidence.bands.signals, evidence.backend
        plain = evidence.white(hints.window)
        if hints.look is None:
            return plain, {"too_short": torch.ones_like(plain[:, 0], dtype=torch.bool)}
        bands = backend.survey(x, evidence.maps).excerpt().by_band()
        white, is_lowered = _colour.white_sigma(bands, plain)
        if bands.errors.shape[1] < 2:
            return white, {"too_short": torch.ones_like(is_lowered)}

        colour = _colour.find(bands) if hints.look.colour is None else hints.look.colour
        is_noisy = plain[:, 0] > 0  # clean pulses fill every level, as noise does
        is_coloured = (colour.is_likely if self.sparse_signal else colour.is_clear) & is_noisy
        findings = {
            "coloured": is_coloured,
            "doubtful": colour.is_likely & ~is_coloured,
            "unclear": colour.rises & ~colour.is_likely,
            "lowered": is_lowered & ~is_coloured,
            "too_short": bands.errors[:, 1] == math.inf,
        }
        if not backend.may_hold(is_coloured):
            return white, findings
        levels = min(bands.errors.shape[1], _colour.MOST_LEVELS)
        own = Transform(orthonormal_taps("sym8"), evidence.transform.shape, levels, "symmetric", True)
        coloured = carry_sigma(_colour.coloured_sigma(bands, colour), own, evidence.transform)
        return torch.where(is_coloured[:, None], coloured, white), findings

    def _against(self, x: Tensor, maps: Maps, backend: Backend) -> Findings:
        return {}
