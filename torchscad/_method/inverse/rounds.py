"""Half-quadratic splitting: fit the measurements, shrink the wavelet coefficients, lower the threshold."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import sampling
from ..._core.backend import Backend
from ..._core.filters import orthonormal_taps
from ..._core.formulas import above_zero, column, parts, power, weighted_mean
from ..._core.transform import Transform, max_level
from ..._core.types import Bands, Shrinkage
from ...rules import SmoothSCAD
from .. import gaps
from .models import Data, Model

RULE = SmoothSCAD()
SHORTEST = 4
"""Samples along each axis, for one level of db2."""
_WAVELETS_IN_LINES = ("haar", "db2", "sym8")
"""A line needs a long one too, or its smooth peaks turn into steps."""
_LEAST_TYPICAL = 1e-3
"""Of the standard deviation. A sparse signal without noise has no typical spread of its own."""
PROBE = 0.3
"""The size of the finite difference for SURE, in units of σ."""


class Usual(NamedTuple):
    lams: tuple[float, ...]
    """Each level's threshold over the round's, from coarse to fine."""
    a: float
    strength: float


def usual(dims: int) -> Usual:
    """The texture of pictures needs a softer rule."""
    if dims == 1:
        return Usual((0.33, 0.41, 0.51, 0.64, 0.8, 1.0), 6.0, 1.2)
    return Usual((0.3, 0.55, 1.0), 12.0, 0.4)


class State(NamedTuple):
    """Of some rows. The last four have a number for each, in a shape that broadcasts against z."""

    y: Tensor
    known: Tensor
    z: Tensor
    """The last round's result."""
    before: Tensor
    """That of the round before it."""
    sigma: Tensor
    lowest: Tensor
    """The σ that the fits assume, which is never 0. The threshold ends there."""
    highest: Tensor
    """Where it starts."""
    strength: Tensor


class Solver(NamedTuple):
    model: Model
    lam: Tensor
    """For each level, as in `Usual`. So is `a`."""
    a: Tensor
    backend: Backend

    def begin(self, data: Data, sigma: Tensor, strength: Tensor) -> State:
        z = self.model.start(data, self.backend)
        flat = z.flatten(1)
        spread = above_zero(power(flat - flat.mean(1, keepdim=True)).mean(1)).sqrt()
        # Unlike the standard deviation, this does not grow with one strong feature.
        halves = sampling.thin(flat - flat.roll(flat.shape[1] // 3, 1)).abs()
        typical = torch.maximum(self.backend.median(halves).minimum(spread), _LEAST_TYPICAL * spread)
        lowest = torch.maximum(sigma, self.model.schedule.least_sigma * typical)
        numbers = sigma, lowest, torch.maximum(lowest, spread), strength
        return State(*data, z, z, *(column(each, z) for each in numbers))

    def _removed(self, transform: Transform, x: Tensor, shrinkage: Shrinkage) -> Tensor:
        backend = self.backend
        if not x.is_complex():
            return backend.remove(backend.analyse(transform, x), shrinkage)
        # The kernels take real numbers, so the parts are transformed apart, and shrunk by their modulus.
        bands = backend.analyse(transform, torch.cat([x.real, x.imag]))
        both = bands.packed.unflatten(0, (2, -1))
        moduli = above_zero(torch.addcmul(both[0].square(), both[1], both[1])).sqrt()
        share = backend.cut(Bands(bands.grid, (moduli,)), shrinkage) / moduli
        return torch.complex(*backend.synthesise(bands.holding((both * share).flatten(0, 1))).chunk(2))

    def _shrunk(self, x: Tensor, threshold: Tensor, wavelets: tuple[str, ...]) -> Tensor:
        """The mean over all shifts, and over those of the wavelets that fit."""
        shape = self.model.shape
        filters = [taps for taps in map(orthonormal_taps, wavelets) if len(taps[0]) <= min(shape)]
        z = x
        for taps in filters:
            level = min(len(self.lam), max_level(min(shape), len(taps[0]), True))
            lam, a = (each[-level:].repeat_interleave(2 ** len(shape) - 1) for each in (self.lam, self.a))
            lam = threshold.view(-1, 1) * lam
            transform = Transform(taps, shape, level, self.model.mode, stationary=True)
            removed = self._removed(transform, x, Shrinkage(RULE, lam, a.expand_as(lam)))
            z = z.sub(removed, alpha=1 / len(filters))
        return z

    def _falling_rounds(self, state: State) -> tuple[Tensor, int]:
        """For each row, and the most of any."""
        schedule = self.model.schedule
        needed = (state.highest / state.lowest).detach().log().nan_to_num(0) / math.log(schedule.fall)
        counts = needed.ceil().clamp(*schedule.falling)
        (on_host,) = self.backend.read(counts.amax())
        return counts, schedule.falling[1] if on_host is None else int(on_host)

    def run(self, state: State) -> State:
        """The state after all rounds. They end together, so a row that needs fewer starts later."""
        schedule = self.model.schedule
        every = _WAVELETS_IN_LINES if len(self.model.shape) == 1 else self.model.wavelets_in_pictures
        strength = state.strength * self.model.smoothing
        falling, most = self._falling_rounds(state)
        data, z, before = Data(state.y, state.known), state.z, state.before
        for left in range(most, -schedule.last, -1):
            threshold = state.lowest * (state.highest / state.lowest) ** (left / falling).clamp(0, 1)
            ahead = torch.addcmul(z, z - before, schedule.momentum * (left < falling - 1))
            x = self.model.fit(data, ahead, strength * (state.lowest / threshold).square())
            is_last = left == 1 - schedule.last
            # In pictures, the wavelets may as well take turns, which divides the work.
            wavelets = every if is_last or len(self.model.shape) == 1 else (every[left % len(every)],)
            if is_last:
                # No fit follows to bring detail back, so only what may be noise is removed.
                threshold = torch.minimum(threshold, state.sigma / self.model.least_gain)
            shrunk = self._shrunk(x, threshold, wavelets)
            before, z = z, shrunk if left <= schedule.falling[0] else torch.where(left <= falling, shrunk, z)
        return state._replace(z=z, before=before)

    def with_probe(self, state: State) -> tuple[State, Tensor]:
        """The rows of a first state, followed by the same with a little more noise; and its signs."""
        y = state.y
        signs = gaps.made_up_noise((parts(y), *y.shape[1:]), y.real.dtype, y.device).sign()
        probe = state.known * (torch.complex(signs[0], signs[1]) if y.is_complex() else signs[0])
        moved = Data(y + PROBE * column(state.sigma, y) * probe, state.known)
        z = self.model.start(moved, self.backend)
        other = state._replace(y=moved.y, z=z, before=z)
        return State(*map(torch.cat, zip(state, other, strict=True))), probe

    def sure(self, pair: State, probe: Tensor) -> Tensor:
        """From a last state: the mean squared error of Ax, after Ramani, Blu and Unser (2008)."""
        plain, moved = self.model.measure(pair.z).chunk(2)
        y, known, sigma = (each[: len(probe)] for each in (pair.y, pair.known, pair.sigma.flatten()))
        noise_in_result = weighted_mean(((moved - plain) * probe.conj()).real, known) * sigma / PROBE
        return weighted_mean(power(plain - y), known) + 2 * noise_in_result - parts(y) * sigma.square()
