"""The stage for `hum`: fit the interference, and subtract it. Unlike a notch filter, a fit does not ring.

Each harmonic has a complex amplitude at evenly spaced *knots*, with straight lines between them. So only two
matrix products in each pass go through all the samples.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.backend import Backend
from .._core.dtypes import widen
from .._core.formulas import above_zero, divisor, narrowed, power, unit_for, weighted_mean
from .._core.precision import matmul
from .._core.types import replaced
from ..noise import _runs
from . import gaps
from .types import Plan, Report, Signals, Undo

FEWEST_PERIODS = 10
"""With fewer, the frequency cannot be told from its neighbours."""
_LEEWAY = 0.02
"""The true frequency lies within this share of the named one."""
_SPACING = 2
"""Of the knots, in periods."""
_WIDTH = 6
"""In knots: of the Gaussian under which an amplitude is fitted. At twice this, a wandering hum gets away."""
_MOST_HARMONICS = 128
"""The time grows with their number, and higher ones are too faint to follow."""
_LEADING = 3
"""So many of the first harmonics may give the frequency and the phase."""
_TO_LEAD = 4.0
"""For that, one needs this many times the power of those before it."""
_TRUSTED = 0.1, 0.01, 0.002
"""After each pass but the last: the share of the hum that the fit may miss without lowering a weight."""
_NOISE_GAIN = 1.5 / math.sqrt(2)
"""Of that fit, times the sum of its weights. Neighbouring knots share half of their samples."""
_STANDARD_ERRORS = 4.0
"""A harmonic counts from so many standard errors above the power that noise alone would give it."""
_WITH_PHASE = 1.5
"""The phase follows the noise a little too, so the fit takes this many times what one pass would."""
_STRONG = 3.0
"""A hum is strong if its RMS is so many times that of the fast changes beside it."""
_RIDGE = 1e-5
"""Added to sums of weights, so that an amplitude with no samples near it is 0."""


class Hum(NamedTuple):
    waveform: Tensor
    frequency: Tensor
    """For each row, in cycles per sample."""
    taken_along: Tensor
    """For each row: the mean power of the noise and signal that went into the fit."""
    is_strong: Tensor
    """(rows, 1): whether it dwarfs the fast changes that are left."""


def _peak_near(powers: Tensor, frequency: float) -> tuple[Tensor, Tensor]:
    """The logarithm of its power, and its frequency in cycles per sample. Both are (rows, 1)."""
    points = 2 * (int(powers.shape[1]) - 1)
    first, last = (
        min(round(points * frequency * (1 + each)), points // 2 - 1) for each in (-_LEEWAY, _LEEWAY)
    )
    logs = above_zero(powers[:, first - 1 : last + 2]).log()
    peak = logs[:, 1:-1].argmax(1, keepdim=True)
    before, top, after = (logs.gather(1, peak + each) for each in range(3))
    vertex = ((after - before) / divisor(2 * (2 * top - before - after))).clamp(-0.5, 0.5)
    return top, (first + peak + vertex.double()) / points


def _first_frequency(x: Tensor, named: float, harmonics: int) -> Tensor:
    """(rows, 1): by the strongest of the first harmonics. A rectifier's hum has no fundamental."""
    n = int(x.shape[1])
    windowed = x * torch.hann_window(n, dtype=x.dtype, device=x.device)
    powers = power(torch.fft.rfft(windowed, 1 << (2 * n - 1).bit_length()))
    highest, frequency = _peak_near(powers, named)
    for number in range(2, min(harmonics, _LEADING) + 1):
        height, own = _peak_near(powers, number * named)
        frequency = torch.where(height > highest + math.log(_TO_LEAD), own / number, frequency)
        highest = torch.maximum(highest, height)
    return frequency


def _to_knots(blocks: Tensor, basis: Tensor) -> Tensor:
    """Each block of samples lies between two knots. `basis` is (rows or 1, samples, 2, columns) for them."""
    before, after = matmul(blocks, basis.flatten(2)).chunk(2, 2)
    return pad(before, (0, 0, 0, 1)) + pad(after, (0, 0, 1, 0))


def _to_samples(knots: Tensor, basis: Tensor) -> Tensor:
    return matmul(torch.cat([knots[:, :-1], knots[:, 1:]], 2), basis.flatten(2).mT)


def _turns(cycles: Tensor, harmonics: int, like: Tensor) -> Tensor:
    """e^(2πi·k·cycles), with the harmonics k along a new last axis."""
    numbers = torch.arange(1, harmonics + 1, device=like.device)
    angle = (cycles % 1).to(like.dtype)[..., None] * (2 * math.pi * numbers.to(like.dtype))
    return torch.complex(angle.cos(), angle.sin())


def _moments(values: Tensor, count: int) -> list[Tensor]:
    """Around each knot: the sums under the Gaussian, times the distance to the powers below `count`."""
    knots = int(values.shape[1])
    least = knots + 5 * _WIDTH  # so that the ends do not meet
    points = least + -least % (1 << (least.bit_length() - 3))  # a length with small factors is quick
    distance = torch.fft.fftfreq(points, _WIDTH / points, dtype=values.real.dtype, device=values.device)
    bell = (-distance.square() / 2).exp()
    spectrum = torch.fft.fft(values, points, 1)
    kernels = [torch.fft.fft(bell * distance**order)[:, None] for order in range(count)]
    return [torch.fft.ifft(spectrum * kernel, dim=1)[:, :knots] for kernel in kernels]


def _local_lines(measured: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The height at each knot of a weighted line through those near it; and the variance of that."""
    total, first, second = (each.real for each in _moments(weight, 3))
    total, second = total + _RIDGE, second + _RIDGE
    determinant = total * second - first.square()
    plain, tilted = _moments(weight * measured, 2)
    return (second * plain - first * tilted) / determinant, _NOISE_GAIN * second / determinant


def _gains(measured: Tensor, smooth: Tensor, weight: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """(rows, 1, harmonics): the share of each that is hum; and the noise's variance at a knot of weight 1."""
    fitted = (weight * variance).clamp_max(1).sum(1, keepdim=True)
    free = ((weight > 0).sum(1, keepdim=True) - 2 * fitted).clamp_min(1)
    noise = (weight * power(measured - smooth)).sum(1, keepdim=True) / free
    by_chance = noise * fitted * (1 + _STANDARD_ERRORS * divisor(fitted).rsqrt())
    in_fit = (weight * power(smooth)).sum(1, keepdim=True)
    return (1 - (by_chance / divisor(in_fit)).square()).relu(), noise


def _phase_steps(smooth: Tensor, gains: Tensor, weight: Tensor) -> Tensor:
    """From knot to knot, in cycles of the fundamental: how far the strongest leading harmonic has turned."""
    strengths = (weight * power(smooth[..., :_LEADING])).sum(1, keepdim=True) * gains[..., :_LEADING]
    leader = torch.cat([_TO_LEAD * strengths[..., :1], strengths[..., 1:]], 2).argmax(2, keepdim=True)
    amplitude = smooth.gather(2, leader.expand(-1, smooth.shape[1], -1))
    turned = amplitude[:, 1:] * amplitude[:, :-1].conj()
    angles = torch.where(turned == 0, 1, turned).angle() * gains.gather(2, leader)
    return (angles / (2 * math.pi * (leader + 1)))[..., 0].double()


class _Knots(NamedTuple):
    """Where the knots lie among the samples, which come as (rows, blocks, samples between knots)."""

    known: Tensor
    offsets: Tensor
    """Of each sample in a block, from the knot before it and from the one after."""
    ramps: Tensor
    """Its weight in those two."""
    counts: Tensor
    """(rows, knots, 1): the summed weight of the known samples."""

    @staticmethod
    def of(known: Tensor) -> "_Knots":
        spacing, device = int(known.shape[2]), known.device
        offsets = torch.arange(spacing, device=device)[:, None] - spacing * torch.arange(2, device=device)
        ramps = (1 - offsets.abs().to(known.dtype) / spacing)[None, :, :, None]
        return _Knots(known, offsets, ramps, _to_knots(known, ramps))

    def means(self, values: Tensor) -> Tensor:
        return _to_knots(values, self.ramps) / divisor(self.counts)

    def without_slow_part(self, values: Tensor) -> Tensor:
        for _ in range(2):  # once leaves a bend at each end of a slope
            values = (values - _to_samples(self.means(values), self.ramps)) * self.known
        return values

    def weights(self, residual: Tensor, own_error: Tensor | float, backend: Backend) -> tuple[Tensor, Tensor]:
        """A knot counts for less where more than the usual energy is left, as at a heartbeat. Gives both."""
        energy = self.means(residual.square())
        usual = backend.median(energy[..., 0], self.counts[..., 0] > 0)[:, None, None]
        share = torch.where(energy > usual + own_error, (usual + own_error) / divisor(energy), 1)
        return share * self.counts / self.known.shape[2], usual


def _fit(x: Tensor, known: Tensor, named: float, plan: Plan, backend: Backend) -> Hum:
    """For real rows of about unit size, which are 0 where they are not `known`."""
    n = int(x.shape[1])
    chosen = plan.detached_selection  # the weights, the phase and the gains count as constants
    spacing = round(_SPACING / named)
    harmonics = min(max(1, math.ceil(0.5 / named * (1 - _LEEWAY / 2)) - 1), _MOST_HARMONICS)
    blocks, known = (pad(each, (0, -n % spacing)).unflatten(1, (-1, spacing)) for each in (x, known))
    knots = _Knots.of(known)

    residual = knots.without_slow_part(blocks)
    weight, usual = knots.weights(chosen(residual), 0.0, backend)
    frequency = _first_frequency(
        (chosen(residual) * _to_samples(weight, knots.ramps)).flatten(1), named, harmonics
    )
    cycles = frequency * spacing * torch.arange(weight.shape[1], device=x.device)
    amplitudes = x.new_zeros(())
    for trusted in (*_TRUSTED, None):
        waves = torch.view_as_real(_turns(-frequency[..., None] * knots.offsets, harmonics, x)).flatten(3)
        basis, phases = knots.ramps * waves, _turns(cycles, harmonics, x)
        # The residual corrects the last amplitudes, so that one harmonic does not leak into another.
        corrections = torch.view_as_complex(_to_knots(residual, basis).unflatten(2, (-1, 2)))
        measured = (amplitudes + corrections * (2 / divisor(knots.counts))) * phases.conj()
        smooth, variance = _local_lines(measured, weight)
        gains, noise = _gains(chosen(measured), chosen(smooth), weight, variance)
        if trusted is None:  # a line cuts the curves of a strong hum, and those show in what it leaves
            curves, _ = _local_lines(measured - smooth, weight)
            smooth = smooth + curves * _gains(chosen(measured - smooth), chosen(curves), weight, variance)[0]
        amplitudes = gains * smooth * phases
        waveform = _to_samples(torch.view_as_real(amplitudes).flatten(2), basis) * known
        hum_power = chosen(waveform).square().mean((1, 2), keepdim=True)
        if trusted is None:
            break

        residual = knots.without_slow_part(blocks - waveform)
        weight, usual = knots.weights(chosen(residual), trusted**2 * hum_power, backend)
        cycles = cycles + pad(_phase_steps(chosen(smooth), gains, weight).cumsum(1), (1, 0))
        between = torch.minimum(weight[:, 1:, 0], weight[:, :-1, 0])
        mean_step = (cycles.diff() * between).sum(1, keepdim=True) / divisor(between.sum(1, keepdim=True))
        frequency = torch.where(mean_step > 0, mean_step / spacing, frequency)

    mean_variance = weighted_mean(variance, knots.counts)[:, None, None]
    return Hum(
        waveform=waveform.flatten(1)[:, :n],
        frequency=frequency[:, 0].to(x.dtype) * (gains.amax((1, 2)) > 0),
        taken_along=_WITH_PHASE * (gains.square() * noise * mean_variance).sum((1, 2)) / 2,
        is_strong=(hum_power > _STRONG**2 * usual)[:, 0],
    )


class _WithoutHum(Undo):
    def __init__(self, hum: Hum, dtype: torch.dtype) -> None:
        self.hum, self.dtype = hum, dtype

    def signals(self, denoised: Tensor) -> Tensor:
        return narrowed(denoised, self.dtype)

    def report(self, report: Report) -> Report:
        waveform, frequency, taken_along, _ = self.hum
        found = report.findings | {"hum_frequency": frequency.detach()}
        return replaced(report, hum=waveform.to(self.dtype), risk=report.risk + taken_along, findings=found)


def take_off(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo] | None:
    """Gaps, padding and still runs hold no hum. The two parts of a complex signal are fitted apart."""
    if plan.hum is None:
        return None
    x, lengths = widen(signals.x), signals.given.lengths
    known = x.isfinite() if lengths is None else x.isfinite() & ~gaps.padding(x, lengths)
    finite = torch.where(known, x, 0)
    still = _runs.still(finite.detach(), backend)
    known = known if still is None else known & ~still
    samples = torch.where(known, finite, 0)
    unit = unit_for(samples.abs().amax(1, keepdim=True))
    scaled = samples / unit
    parts = (scaled.real, scaled.imag) if x.is_complex() else (scaled,)
    fits = [_fit(part, known.to(part.dtype), plan.hum, plan, backend) for part in parts]
    waveform = torch.complex(fits[0].waveform, fits[1].waveform) if x.is_complex() else fits[0].waveform
    taken_along = torch.stack([each.taken_along for each in fits]).sum(0) * unit[:, 0].square()
    hum = Hum(waveform * unit, fits[0].frequency, taken_along, fits[0].is_strong)
    given = replaced(signals.given, had_hum=hum.is_strong)
    return replaced(signals, x=x - hum.waveform, given=given), _WithoutHum(hum, signals.x.dtype)
