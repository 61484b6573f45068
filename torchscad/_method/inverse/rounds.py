"""Half-quadratic splitting: fit the measurements, shrink the wavelet coefficients, lower the threshold."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.backend import Backend
from ..._core.filters import orthonormal_taps
from ..._core.formulas import above_zero, column, divisor, parts, power, weighted_mean
from ..._core.transform import Transform, max_level
from ..._core.types import Bands, Shrinkage
from ...rules import SmoothSCAD
from .. import gaps
from .models import Data, Model

RULE = SmoothSCAD()
SHORTEST = 4
"""Samples along each axis, for one level of db2."""
_OCTAVES = range(-2, 4)
"""The candidates are the usual strength, times 2 to these powers."""
_CAUTION = 0.35
"""Each doubling of the noise's power in x is charged this many times σ²/√n, which is SURE's own scatter."""
_PROBE = 0.3
"""The size of the finite difference for SURE, in units of σ."""


class Usual(NamedTuple):
    lams: tuple[float, ...]
    """Each level's threshold over the round's, from coarse to fine."""
    a: float
    strength: float
    wavelets: tuple[str, ...]


def usual(dims: int) -> Usual:
    """A line needs a long wavelet too, or its smooth peaks turn into steps. Texture needs a softer rule."""
    if dims == 1:
        return Usual((0.33, 0.41, 0.51, 0.64, 0.8, 1.0), 6.0, 1.2, ("haar", "db2", "sym8"))
    return Usual((0.3, 0.55, 1.0), 12.0, 0.5, ("haar", "db2"))


class State(NamedTuple):
    """Of some rows. The last three have a number for each, in a shape that broadcasts against z."""

    y: Tensor
    known: Tensor
    z: Tensor
    """The last round's result."""
    before: Tensor
    """That of the round before it."""
    sigma: Tensor
    spread: Tensor
    strength: Tensor


class Solver(NamedTuple):
    model: Model
    lam: Tensor
    """For each level, as in `Usual`. So is `a`."""
    a: Tensor
    backend: Backend

    def begin(self, data: Data, sigma: Tensor, strength: Tensor) -> State:
        z = self.model.start(data, self.backend)
        spread = above_zero(power(z - column(z.flatten(1).mean(1), z)).flatten(1).mean(1)).sqrt()
        return State(*data, z, z, *(column(each, z) for each in (sigma, spread, strength)))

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

    def sigma_and_first_threshold(self, state: State) -> tuple[Tensor, Tensor]:
        """The σ that the fits assume, which is never 0; and where the threshold starts."""
        sigma = torch.maximum(state.sigma, self.model.schedule.least_sigma * state.spread)
        return sigma, torch.maximum(sigma, state.spread)

    def run(self, state: State, start: int = 0, stop: int | None = None) -> State:
        """The state after these rounds, by default all."""
        schedule = self.model.schedule
        every = usual(len(self.model.shape)).wavelets
        sigma, highest = self.sigma_and_first_threshold(state)
        lowest = torch.maximum(sigma, state.spread / schedule.fall)
        data, z, before = Data(state.y, state.known), state.z, state.before
        for number in range(schedule.rounds)[start:stop]:
            threshold = lowest * (highest / lowest) ** max(0, 1 - number / schedule.falling)
            ahead = z.add(z - before, alpha=schedule.momentum) if number > 1 else z
            x = self.model.fit(data, ahead, state.strength * (sigma / threshold).square())
            is_last = number == schedule.rounds - 1
            # In pictures, the wavelets may as well take turns, which halves the work.
            wavelets = every if is_last or len(self.model.shape) == 1 else (every[number % 2],)
            if is_last:
                # No fit follows to bring detail back, so only what may be noise is removed.
                threshold = torch.minimum(threshold, state.sigma / self.model.least_gain)
            before, z = z, self._shrunk(x, threshold, wavelets)
        return state._replace(z=z, before=before)

    def with_probe(self, state: State) -> tuple[State, Tensor]:
        """The rows of a first state, followed by the same with a little more noise; and its signs."""
        y = state.y
        signs = gaps.made_up_noise((parts(y), *y.shape[1:]), y.real.dtype, y.device).sign()
        probe = state.known * (torch.complex(signs[0], signs[1]) if y.is_complex() else signs[0])
        moved = Data(y + _PROBE * column(state.sigma, y) * probe, state.known)
        z = self.model.start(moved, self.backend)
        other = state._replace(y=moved.y, z=z, before=z)
        return State(*map(torch.cat, zip(state, other, strict=True))), probe

    def sure(self, pair: State, probe: Tensor) -> Tensor:
        """From a last state: the mean squared error of Ax, after Ramani, Blu and Unser (2008)."""
        plain, moved = self.model.measure(pair.z).chunk(2)
        y, known, sigma = (each[: len(probe)] for each in (pair.y, pair.known, pair.sigma.flatten()))
        passed_on = weighted_mean(((moved - plain) * probe.conj()).real, known) * sigma / _PROBE
        return weighted_mean(power(plain - y), known) + 2 * passed_on - parts(y) * sigma.square()

    def _cautious_risk(self, pair: State, probe: Tensor) -> Tensor:
        """SURE cannot see noise in x that A hides. So where it can hardly tell, less of that is preferred."""
        plain, moved = pair.z.chunk(2)
        amplified = above_zero(power(moved - plain).flatten(1).mean(1))
        known, sigma = (each[: len(probe)] for each in (pair.known, pair.sigma.flatten()))
        chance = sigma.square() * divisor(known.flatten(1).sum(1)).rsqrt()
        return self.sure(pair, probe) + _CAUTION * chance * amplified.log2()

    def best_strength(self, state: State) -> Tensor:
        """For each row, the multiple of its strength that has the least SURE."""
        pair, probe = self.with_probe(state)
        shared = self.model.schedule.shared
        pair = self.run(pair, stop=shared)
        candidates = (pair._replace(strength=pair.strength * 2.0**octave) for octave in _OCTAVES)
        risks = torch.stack([self._cautious_risk(self.run(each, start=shared), probe) for each in candidates])
        return state.strength * column(2 ** (_OCTAVES[0] + _place_of_least(risks)), state.z)


def _place_of_least(values: Tensor) -> Tensor:
    """Along the first axis, and between its entries: by a parabola through the least and its neighbours."""
    least = values.argmin(0, keepdim=True)
    middle = least.clamp(1, len(values) - 2)
    left, centre, right = (values.gather(0, middle + step) for step in (-1, 0, 1))
    shift = (left - right) / divisor(2 * (left - 2 * centre + right))
    return torch.where(least == middle, middle + shift, least)[0]
