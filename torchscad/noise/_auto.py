"""Models that find the noise from the data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.dtypes import real_dtype
from .._core.overlap import carry_sigma
from .._core.types import Maps, without_bridges
from . import _colour, _gain, _levels, _survey
from ._evidence import Evidence
from ._gaussian import Found, NoiseModel

_RAISED = 1.15
"""The plain median of the finest band stands, unless signal has raised it by more than this."""


@dataclass(frozen=True)
class Varying(NoiseModel):
    """White noise whose level changes along a 1-D signal, with no test of whether it does.

    `noise="varying"`. It follows changes that take about 150 samples or more.
    """

    def _check(self, shape: tuple[int, ...]) -> None:
        if len(shape) > 1:
            raise ValueError(
                f"noise='varying' needs 1-D signals, got signals of shape {shape}; use noise='auto', or give "
                "a sigma for each sample"
            )

    def _by_sample(self, x: Tensor, maps: Maps, backend: Backend) -> tuple[Tensor | None, Tensor | None]:
        if x.shape[1] < _survey.SHORTEST:
            return None, None
        fine = _survey.Fine.of(_survey.real(x), maps.weight, backend)
        typical = backend.median(fine.magnitude[:, -1], fine.usable)
        return _gain.by_place(fine, backend) * typical[:, None].clamp_min(1e-30), None


@dataclass(frozen=True)
class Auto(NoiseModel):
    """Finds for each signal whether its noise is white, coloured, shot noise or varying. `noise="auto"`.

    It keeps the simpler answer unless the evidence is clear, and `Fit.diagnosis()` says what it found.
    Steady, dense signal cannot be told from coloured noise, and a steady tone counts as signal.
    """

    def _by_sample(self, x: Tensor, maps: Maps, backend: Backend) -> tuple[Tensor | None, Tensor | None]:
        if min(x.shape[1:]) < _survey.SHORTEST:
            return None, None
        return _gain.find(x, maps.weight, maps.bridges, backend)

    def _by_band(self, evidence: Evidence, sample: Tensor | None) -> Found:
        white, backend, maps = evidence.finest(), evidence.backend, evidence.maps
        x = _survey.real(_survey.excerpt(evidence.bands.signals))
        depth = _levels.depth(_survey.shape_of(x))
        if depth < 2:
            return white, None
        own = _survey.transform(x, depth)
        gain, weight = (None if each is None else _survey.excerpt(each) for each in (maps.gain, maps.weight))
        figures, steady = _levels.measure(own, x, gain, weight, backend)
        if maps.bridges is not None:  # bridges colour the noise, and that is allowed for afterwards
            probes = maps.bridges.whole, maps.bridges.bridged
            whole, bridged = (
                _levels.measure(own, _survey.excerpt(p), None, weight, backend)[0] for p in probes
            )
            figures = without_bridges(figures, whole, bridged)
        sigma, kind = _colour.decide(own, figures, steady, _colour.spread_of(x, weight))

        # Quantisation has a floor of its own, which no figure may undercut.
        least = white * _survey.is_quantised(x, x == x if weight is None else weight > 0)[:, None]
        finest = figures[:, -1:]
        white = torch.where((finest * _RAISED < white) & (finest > least), finest, white)
        if not backend.may_hold(coloured := kind[:, None] == _colour.COLOURED):
            return white, kind
        return torch.where(coloured, carry_sigma(sigma, own, evidence.transform), white), kind

    def _findings(
        self, x: Tensor, maps: Maps, of_gain: Tensor | None, of_levels: Tensor | None, backend: Backend
    ) -> Tensor | None:
        """Also the colour, or NaN if the signals are too short to tell."""
        if of_gain is None:
            of_gain = torch.zeros(x.shape[0], 2, dtype=real_dtype(x.dtype), device=x.device)
        colour = (
            torch.full_like(of_gain[:, 0], torch.nan) if of_levels is None else of_levels.to(of_gain.dtype)
        )
        return torch.cat([of_gain, colour[:, None]], 1)
