"""From measurements to results: find the noise, and send each row through the rounds that suit it."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._core import sampling
from ..._core.dtypes import real_dtype
from ..._core.formulas import column, divisor, power, root, unit_for, weighted_mean
from ..._core.records import joined, rows_of
from ...noise import NoiseModel, Shot, White
from ...noise._finest import SHORTEST
from . import counts, detectors
from .detectors import Detector
from .models import Data, Shown
from .rounds import Solver, State

T = TypeVar("T")
_SEEN = 1e-3
"""An operator that passes on less of a constant's power than this does not show a signal's offset."""
_MARKS = 1e12
"""A sample of over this many times the typical size is a mark for an overflow, such as 9.9e37."""


class Rows(NamedTuple):
    """Signals in units of their size, so that no digit is lost."""

    data: Data
    unit: Tensor
    strength: Tensor
    sigma: Tensor
    """Of white noise."""
    detector: Detector | None
    """For the rounds on counts."""
    is_shot: Tensor


class Restored(NamedTuple):
    x: Tensor
    sigma: Tensor
    sigma_map: Tensor
    """At each measurement, or of size 1 along the axes where it is constant."""
    strength: Tensor
    is_shot: Tensor


def _data(solver: Solver, y: Tensor, is_measured: Tensor) -> tuple[Data, Tensor]:
    is_known = is_measured & y.isfinite()
    sizes = torch.where(is_known, y, 0).detach().abs()
    sample = sampling.thin(sizes)
    typical = solver.backend.median(sample, sample > 0)
    is_huge = sizes / _MARKS > column(typical, y)
    # A clean signal's far tails may be ever so small, and then much of it is that large.
    are_rare = is_huge.flatten(1).sum(1) <= sampling.RARE * y.shape[1:].numel()
    is_known = is_known & ~(is_huge & column(are_rare, y))
    y = torch.where(is_known, y, 0)
    # A power of 2 changes no digit, so the noise is measured on the same rounded values.
    unit = unit_for(y.abs().flatten(1).amax(1)).log2().floor().exp2()
    return Data(y / column(unit, y), is_known.to(real_dtype(y.dtype))), unit


def posed(
    solver: Solver, y: Tensor, is_measured: Tensor, sigma: Tensor | None, strength: Tensor, noise: NoiseModel,
    estimate: Callable[[Tensor], Shown],
) -> tuple[Rows, Tensor | None]:  # fmt: skip
    """The rows, and which take the rounds on counts if any may. `estimate` takes NaN for gaps."""
    model = solver.model
    data, unit = _data(solver, y, is_measured)
    shown = None
    if sigma is not None:
        sigma = sigma / unit
    elif detectors.is_known(noise):
        sigma = torch.zeros_like(unit)
    elif model.has_samples and min(y.shape[1:]) >= SHORTEST:
        shown = estimate(torch.where(data.known > 0, data.y, math.nan))
        sigma = model.sigma_from(shown, data) * noise.factor
    elif model.has_samples:
        raise ValueError(
            f"sigma must be given, since signals of shape {tuple(y.shape[1:])} are too short to show it"
        )
    else:
        sigma = model.sigma(data, solver.backend) * noise.factor

    rows = Rows(data, unit, strength, sigma, None, torch.zeros_like(unit, dtype=torch.bool))
    return _with_detector(rows, solver, noise, shown)


def _with_detector(
    rows: Rows, solver: Solver, noise: NoiseModel, shown: Shown | None
) -> tuple[Rows, Tensor | None]:
    """Adds a detector for the rows that hold shot noise, or spots on a dark ground. Also marks those."""
    model, backend, y = solver.model, solver.backend, rows.data.y
    if detectors.is_known(noise):
        every = torch.ones_like(rows.is_shot)
        return rows._replace(detector=detectors.named(noise, rows.unit, y), is_shot=every), every
    if y.is_complex() or not model.has_samples or not model.can_count():
        return rows, None
    takes_counts = None
    if shown is not None and not isinstance(noise, White):
        odds = torch.ones_like(shown.shot_odds) if isinstance(noise, Shot) else shown.shot_odds
        detector, takes_counts = detectors.fitted(
            rows.data, rows.unit, noise, odds, model.passed_in_finest_band, backend
        )
        rows = rows._replace(detector=detector, is_shot=takes_counts)
    if model.mixes and y.ndim > 2:
        detector, is_spots = detectors.for_spots(rows.data, rows.sigma, backend)
        takes_counts = rows.is_shot | is_spots
        rows = rows._replace(
            detector=detector if rows.detector is None else rows.detector.where(rows.is_shot, detector)
        )
    return rows, takes_counts


def _offset(ones: Tensor, flat: Tensor, data: Data) -> Tensor:
    """The constant signal that fits y best, where `flat` is what is measured of `ones`."""
    seen = power(flat).flatten(1).sum(1)
    along = (flat.conj() * data.y).flatten(1).sum(1)
    is_seen = seen > _SEEN * data.known.flatten(1).sum(1)
    return is_seen * (along if ones.is_complex() else along.real) / divisor(seen)


def _first_state(solver: Solver, rows: Rows) -> tuple[State, Tensor]:
    """For white noise: without the offset, which is given too."""
    model, (y, known) = solver.model, rows.data
    ones = model.ones(y)
    flat = known * model.measure(ones)
    offset = _offset(ones, flat, rows.data)
    data = Data(y - column(offset, y) * flat, known)
    state = solver.begin(data, rows.sigma, rows.strength)
    mended = model.mended(data, state.lowest, state.highest, state.z, solver.backend)
    return state if mended is data else solver.begin(mended, rows.sigma, rows.strength), offset


def _sigma_at(rows: Rows, heights: Tensor) -> Tensor:
    assert rows.detector is not None
    gain, zero, _ = rows.detector
    return torch.where(
        column(rows.is_shot, heights), root((gain * (heights - zero)).relu()), column(rows.sigma, heights)
    )


def restored(solver: Solver, rows: Rows) -> Restored:
    """A row in which nothing was measured is NaN."""
    model, (y, known) = solver.model, rows.data
    strength = rows.strength
    if rows.detector is None:
        state, offset = _first_state(solver, rows)
        x = solver.run(state).z + column(offset, state.z)
        sigma_map = column(rows.sigma, y)
        sigma = rows.sigma
    else:
        x = counts.restored(solver, rows.data, rows.detector, strength)
        sigma_map = _sigma_at(rows, model.measure(x).detach())
        sigma = root(weighted_mean(sigma_map.square(), known))
    x = model.result(x) * column(rows.unit, x)
    return Restored(
        torch.where(column(known.flatten(1).amax(1) > 0, x), x, math.nan),
        sigma * rows.unit,
        sigma_map * column(rows.unit, y),
        strength,
        rows.is_shot,
    )


def risk(solver: Solver, rows: Rows) -> Tensor:
    """An estimate of the mean squared error of the measurements."""
    if rows.detector is not None:
        sigma = _sigma_at(rows, rows.data.y)
        return counts.sure(solver, rows.data, rows.detector, rows.strength, sigma) * rows.unit.square()
    pair, probe = solver.with_probe(_first_state(solver, rows)[0])
    return solver.sure(solver.run(pair), probe) * rows.unit.square()


def by_kind(outcome: Callable[[Solver, Rows], T], solver: Solver, rows: Rows, is_counts: Tensor | None) -> T:
    """The outcome of the rows with white noise and of those with counts, back in their order."""
    on_host = None if is_counts is None else solver.backend.read(is_counts)[0]
    if on_host is None or not on_host.any():
        return outcome(solver, rows._replace(detector=None))
    if on_host.all():
        return outcome(solver, rows)
    white, counted = (solver.backend.indices(each, rows.unit) for each in (~on_host, on_host))
    parts = [
        outcome(solver, rows_of(rows._replace(detector=None), white)),
        outcome(solver, rows_of(rows, counted)),
    ]
    return rows_of(joined(parts), torch.cat([white, counted]).argsort())
