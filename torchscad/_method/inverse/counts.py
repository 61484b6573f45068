"""Restoring counts of photons: Richardson-Lucy's rounds, with smooth SCAD on the square root of each.

In a square root the noise is the same at every brightness, so one threshold serves dim and bright places.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.constants import constant
from ..._core.filters import orthonormal_taps
from ..._core.formulas import column, weighted_mean
from ..._core.transform import Transform, max_level
from ..._core.types import Shrinkage
from ...noise import Poisson
from .. import gaps
from .detectors import Detector, is_clipped
from .models import Data
from .rounds import PROBE, RULE, Solver, usual


class _Recipe(NamedTuple):
    rounds: int
    momentum: float
    """The most. It grows to that over the first rounds."""
    lams: tuple[float, ...]
    """In roots of a photon, from coarse to fine."""
    wavelet: str


_RECIPES = {
    1: _Recipe(80, 0.93, (0.16, 0.21, 0.28, 0.375, 0.5), "sym4"),
    2: _Recipe(40, 0.85, (0.076, 0.14, 0.25), "sym4"),
    3: _Recipe(30, 0.85, (0.07, 0.15), "db2"),
}
_SHAPE = 12.0
"""The rule's a."""
_DARKEST = 0.01
"""The least root. A round multiplies, so it could never leave 0."""
_BARELY_SEEN = 0.1
"""A place of which less than this share is measured, as beyond an edge, takes a shorter step."""


def _shrunk(solver: Solver, roots: Tensor, strength: Tensor) -> Tensor:
    """The solver's λ, a and strength count as multiples of their usual values, so a layer can train them."""
    shape = solver.model.shape
    recipe, white = _RECIPES[len(shape)], usual(len(shape))
    taps = orthonormal_taps(recipe.wavelet)
    taps = taps if len(taps[0]) <= min(shape) else orthonormal_taps("db2")
    level = min(len(recipe.lams), max_level(min(shape), len(taps[0]), True))
    factors = [
        ours / (theirs * white.strength)
        for ours, theirs in zip(recipe.lams[::-1], white.lams[::-1], strict=False)
    ]
    lam = solver.lam[-level:] * constant(tuple(factors[:level][::-1]), roots.dtype, roots.device)
    a = 1 + (solver.a[-level:] - 1) * ((_SHAPE - 1) / (white.a - 1))
    lam, a = (each.repeat_interleave(2 ** len(shape) - 1) for each in (lam, a))
    lam = strength.view(-1, 1) * lam
    bands = solver.backend.analyse(Transform(taps, shape, level, solver.model.mode, stationary=True), roots)
    return solver.backend.remove(bands, Shrinkage(RULE, lam, a.expand_as(lam)), roots)


def photons(
    solver: Solver, counts: Data, background: Tensor, is_saturated: Tensor, strength: Tensor
) -> Tensor:
    """x, from measurements in photons. A clipped one says only that there was at least so much.

    The `background` is in every measurement, and not in x.
    """
    model = solver.model
    recipe = _RECIPES[len(model.shape)]
    seen = model.backproject(counts.known * ~is_saturated)
    # In x, each place's photons are what its measurements get in all.
    scale = column(seen.detach().flatten(1).amax(1), seen).clamp_min(1e-30)
    seen = seen.maximum(_BARELY_SEEN * scale)
    light = Data(counts.known * (counts.y - background).relu(), counts.known)
    roots = before = (model.first_counts(light, solver.backend) * scale).clamp_min(_DARKEST).sqrt()
    for number in range(recipe.rounds):
        momentum = min(recipe.momentum, number / (number + 3))
        x = torch.maximum(roots.add(roots - before, alpha=momentum), roots / 2).square()
        expected = model.measure(x / scale).clamp_min(_DARKEST**2) + background
        misfit = counts.y / expected - 1
        misfit = counts.known * torch.where(is_saturated, misfit.relu(), misfit)
        x = x * (1 + model.backproject(misfit) / seen)
        before = roots
        roots = _shrunk(solver, x.clamp_min(_DARKEST**2).sqrt(), strength).clamp_min(_DARKEST)
    return roots.square() / scale


def _in_photons(data: Data, detector: Detector) -> Data:
    return Data(data.known * ((data.y - detector.zero) / detector.gain).clamp_min(0), data.known)


def restored(solver: Solver, data: Data, detector: Detector, strength: Tensor) -> Tensor:
    """x in the units of y, as the model's `result` takes it."""
    counts = _in_photons(data, detector)
    gain, zero, least = (column(each, solver.model.ones(data.y)) for each in detector)
    if solver.model.mixes:
        background = (detector.least - detector.zero) / detector.gain
        return least + gain * photons(solver, counts, background, is_clipped(data), strength)
    # Anscombe's transform makes the noise of each sample white, with σ = 1.
    roots = Data(counts.known * 2 * (counts.y + 3 / 8).sqrt(), counts.known)
    z = solver.run(solver.begin(roots, torch.ones_like(strength), strength)).z
    return (zero + gain * Poisson()._rate(z)).maximum(least)


def sure(solver: Solver, data: Data, detector: Detector, strength: Tensor, sigma: Tensor) -> Tensor:
    """As `Solver.sure`, with a σ for each measurement."""
    y, known = data
    probe = known * sigma * gaps.made_up_noise(tuple(y.shape[1:]), y.dtype, y.device).sign()
    plain, moved = (
        solver.model.measure(restored(solver, Data(each, known), detector, strength))
        for each in (y, y + PROBE * probe)
    )
    return weighted_mean((plain - y).square() + 2 / PROBE * (moved - plain) * probe - sigma.square(), known)
