"""The whole method: transform, measure the noise, choose λ and a, and take off what the rule removes."""

from torch import Tensor

from .._backends.interface import Backend
from ..selection._base import Problem
from . import noise_level, risk
from .types import Estimate, Given, Maps, Plan, Shrinkage


def estimate(plan: Plan, x: Tensor, given: Given, maps: Maps, backend: Backend) -> Estimate:
    bands = backend.analyse(plan.transform, x)
    places = noise_level.places(plan.transform, maps, backend)
    noise = noise_level.measure(plan, bands, places, given, maps, backend)

    if given.lam is not None:
        lam, a = given.lam, given.a
    elif given.ratio is not None:
        lam, a = given.ratio * noise.sigma, given.a
    else:
        ratio, chosen = plan.selector._select(Problem.of(plan, bands, noise.sigma, places, given, backend))
        lam, a = ratio * noise.sigma, chosen if given.a is None else given.a
    assert a is not None
    shrinkage = Shrinkage(plan.rule, lam, a, places.gain)

    # Only what is removed goes through the inverse transform, so a signal that loses nothing stays exact.
    if plan.purpose == "denoise" and plan.channels == 1:
        return Estimate(denoised=backend.remove(bands, shrinkage, source=x))
    removed = backend.remove(bands, shrinkage)
    if plan.purpose == "denoise":
        return Estimate(removed=removed)

    stein = risk.stein_term(plan, bands, shrinkage, noise.sigma, places, maps, backend)
    return Estimate(removed=removed, noise=noise, lam=lam, a=a, stein=stein)
