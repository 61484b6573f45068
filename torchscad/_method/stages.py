"""The stages around the method: gaps, noise that varies by place, and channels."""

from functools import partial

import torch
from torch import Tensor

from .. import rules
from .._api.checks import real_dtype, widen
from .._backends.interface import Backend
from . import channels, ensemble, formulas, gaps, noise_level, probing, risk, shrink
from .types import Bridges, Estimate, Given, Maps, Plan


def denoise_rows(plan: Plan, x: Tensor, given: Given, backend: Backend) -> Estimate:
    signals, maps, left_alone = _whole(plan, x, given.lengths, backend)
    stable, restore = plan.noise._stabilise(signals, maps.weight)
    level, found = given.sigma, None
    if level is None:
        level, found = plan.noise._local_level(stable, maps, backend)
    if plan.purpose == "report":
        maps = _scored(plan, signals, maps, backend)
    rotated, turned, turned_maps = _rotated(plan, stable, level, given, maps)

    method = ensemble.estimate if plan.ensemble else shrink.estimate
    estimate = method(plan, rotated, turned, turned_maps, backend)

    denoised = estimate.denoised
    if denoised is None and plan.purpose != "loss":
        assert estimate.removed is not None
        denoised = formulas.less(stable, channels.rotate(estimate.removed, plan.channels, back=True))
    if denoised is not None:
        denoised = restore(denoised)
        denoised = denoised if signals is x and stable is x else formulas.narrowed(denoised, x.dtype)
        denoised = denoised if left_alone is None else torch.where(left_alone, x, denoised)
    if plan.purpose == "denoise":
        return Estimate(denoised)

    passed_on, bridges = None, turned_maps.bridges
    if (
        bridges is not None
        and rules._has_sure(plan.rule)
        and backend.may_hold(probing.has_many_gaps(bridges.missing))
    ):
        again = partial(method, plan, given=turned, maps=turned_maps, backend=backend)
        passed_on = probing.passed_on(again, rotated, estimate, plan.transform, turned_maps, backend)
    error = channels.pool(risk.per_sample(plan, estimate, turned_maps, passed_on), plan.channels)
    error = plan.noise._in_input_units(error, signals, maps.weight)
    if plan.purpose == "loss":
        return Estimate(risk=error)
    assert denoised is not None and estimate.noise is not None
    sigma = noise_level.overall(plan.transform, estimate.noise.whole)
    is_mapped = given.sigma is not None and given.sigma.ndim > 1
    return Estimate(
        denoised=denoised,
        lam=estimate.lam,
        a=estimate.a,
        weights=estimate.weights,
        risk=error.detach() if plan.ensemble and not plan.through_selection else error,
        sigma=sigma,
        band_sigma=estimate.noise.sigma.expand(-1, len(plan.transform.shares)),
        level_sigma=estimate.noise.by_level,
        sigma_map=plan.noise._sigma_map(_by_sample(plan, sigma, level, maps, x), denoised),
        findings=None
        if is_mapped
        else plan.noise._findings(stable, maps, found, estimate.noise.found, backend),
    )


def _whole(
    plan: Plan, x: Tensor, lengths: Tensor | None, backend: Backend
) -> tuple[Tensor, Maps, Tensor | None]:
    """Signals with their padding mirrored and their gaps bridged; and the samples that are put back."""
    padding = weight = None
    if lengths is not None:
        padding = gaps.padding(x, lengths)
        x, weight = gaps.mirrored(x, lengths), gaps.unless_empty((~padding).to(real_dtype(x.dtype)))
    missing = ~x.isfinite() if plan.omit else None
    if missing is None or not backend.may_hold(missing):
        return x, Maps(weight=weight), padding
    x, weight, bridges = gaps.bridge(widen(x), missing, weight, plan.channels)
    maps = Maps(weight=gaps.unless_empty(weight), bridges=bridges)
    return x, maps, missing if padding is None else missing | padding


def _scored(plan: Plan, x: Tensor, maps: Maps, backend: Backend) -> Maps:
    """Silence holds no noise, so it is no part of the risk."""
    scored, silent = plan.noise._emphasis(x, backend), gaps.silence(x)
    if backend.may_hold(silent):
        sounding = (~silent).to(real_dtype(x.dtype))
        scored = sounding if scored is None else scored * sounding
    if scored is None:
        return maps
    scored = gaps.unless_empty(scored if maps.weight is None else scored * maps.weight)
    return Maps(None, maps.weight, scored, maps.bridges)


def _rotated(
    plan: Plan, x: Tensor, level: Tensor | None, given: Given, maps: Maps
) -> tuple[Tensor, Given, Maps]:
    """All that the method needs, in the rotated channels, and with a level by sample as σ and a gain."""
    count, gain, clean = plan.channels, None, given.clean
    _, weight, scored, bridges = maps
    if count > 1:
        x = channels.rotate(formulas.clipped(widen(x), torch.finfo(real_dtype(x.dtype)).max / count), count)
        level = None if level is None else channels.rotate_sigma(level, count)
        clean = None if clean is None else channels.rotate(clean, count)
        weight = None if weight is None else channels.pool(weight, count)
        scored = None if scored is None else channels.pool(scored, count)
        if bridges is not None:
            probes = channels.rotate(bridges.whole, count), channels.rotate(bridges.bridged, count)
            missing = channels.pool(bridges.missing.to(bridges.whole.dtype), count) > 0
            bridges = Bridges(
                missing, *probes, channels.pool(bridges.coarse, count), channels.pool(bridges.known, count)
            )
    if level is not None and level.ndim > 1:
        level, gain = noise_level.split(level.detach() if plan.purpose == "loss" else level, weight)
    sigma = None if given.sigma is None else level
    return (
        x,
        Given(sigma, given.lam, given.ratio, given.a, clean, given.sample),
        Maps(gain, weight, scored, bridges),
    )


def _by_sample(plan: Plan, sigma: Tensor, level: Tensor | None, maps: Maps, x: Tensor) -> Tensor:
    """The noise level of each sample in the input's own channels, with size 1 where it is constant."""
    if level is None:
        return formulas.column(channels.rotate_sigma(sigma, plan.channels, back=True), x)
    level = formulas.column(level, x) if level.ndim == 1 else level
    expected = noise_level.split(level, maps.weight if level.shape == x.shape else None)[0]
    found, expected = (channels.pool_sigma(each, plan.channels) for each in (sigma, expected))
    return level * formulas.column(found / formulas.divisor(expected), x)
