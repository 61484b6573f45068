"""The ensemble: measure the noise once, let every member denoise, and blend the results."""

from torch import Tensor

from .._backends.interface import Backend
from . import noise_level
from .blend import blend
from .formulas import divisor
from .members import Member, Setting, Wavelet
from .types import Estimate, Given, Maps, Plan


def estimate(plan: Plan, x: Tensor, given: Given, maps: Maps, backend: Backend) -> Estimate:
    members: list[Member] = [Wavelet(transform) for transform in plan.transforms]
    analysis = members[plan.lead].analyse(x, maps, backend)
    noise = noise_level.measure(plan, *analysis, given, maps, backend)
    unit = plan.held(noise_level.overall(plan.transform, noise.sigma))[:, None]

    lead = members[plan.lead].shrink(analysis, Setting(plan, noise.sigma, divisor(unit), maps, backend))
    del analysis  # before the next member takes its own memory
    setting = Setting(plan, noise.sigma, divisor(unit), maps, backend, lead)
    results = [
        lead if index == plan.lead else member.shrink(member.analyse(x, maps, backend), setting)
        for index, member in enumerate(members)
    ]
    blended = blend(plan, results, unit, maps, backend)
    return Estimate(removed=blended.removed, noise=noise, stein=blended.stein, weights=blended.weights)
