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
from .._core.formulas import above_zero, divisor, narrowed, power, unit_for
from .._core.precision import matmul
from .._core.types import replaced
from ..noise import _runs
from ..noise._gaussian import Findings
from . import gaps
from .types import Plan, Signals, Undo

FEWEST_PERIODS = 10
_LEEWAY = 0.02
"""The true frequency lies within this share of the named one."""
_SPACING = 2
"""Of the knots, in periods."""
_WIDTH = 6
"""In knots: of the Gaussian under which an amplitude is fitted. At twice this, a wandering hum gets away."""
_MOST_HARMONICS = 128
"""The time grows with their number, and higher ones are too faint to follow."""
_PASSES = 4
_NOISE_GAIN = 1.5 / math.sqrt(2)
"""Of that fit, times the sum of its weights. Neighbouring knots share half of their samples."""
_CHANCE = 4.0
"""A harmonic counts from so many standard errors above the power that noise alone would give it."""
_WITH_PHASE = 1.5
"""The phase follows the noise a little too, so the fit takes this many times what one pass would."""
_STRONG = 3.0
"""A hum is strong if its RMS is so many times that of the fast changes beside it."""
_RIDGE = 1e-3
"""Added to sums of weights, so that an amplitude with no samples near it is 0."""


class Hum(NamedTuple):
    waveform: Tensor
    frequency: Tensor
    """For each row, in cycles per sample."""
    taken_along: Tensor
    """For each row: the mean power of the noise and signal that went into the fit."""
    is_strong: Tensor
    """(rows, 1): whether it dwarfs the fast changes that are left."""


def _peak_near(x: Tensor, frequency: float) -> Tensor:
    """(rows, 1), in cycles per sample."""
    n = int(x.shape[1])
    points = 1 << (2 * n - 1).bit_length()
    first, last = (round(points * frequency * (1 + each)) for each in (-_LEEWAY, _LEEWAY))
    last = min(last, points // 2 - 1)
    first = min(first, last)
    spectrum = torch.fft.rfft(x * torch.hann_window(n, dtype=x.dtype, device=x.device), points)
    logs = above_zero(power(spectrum[:, first - 1 : last + 2])).log()
    peak = logs[:, 1:-1].argmax(1, keepdim=True)
    before, top, after = (logs.gather(1, peak + each) for each in range(3))
    vertex = ((after - before) / divisor(2 * (2 * top - before - after))).clamp(-0.5, 0.5)
    return (first + peak + vertex.double()) / points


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


def _local_lines(seen: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The height at each knot of a weighted line through those near it; and the variance of that."""
    total, first, second = (each.real for each in _moments(weight, 3))
    total, second = total + _RIDGE, second + _RIDGE
    determinant = total * second - first.square()
    plain, tilted = _moments(weight * seen, 2)
    return (second * plain - first * tilted) / determinant, _NOISE_GAIN * second / determinant


def _gains(seen: Tensor, smooth: Tensor, weight: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """(rows, 1, harmonics): the share of each that is hum; and the noise's variance at a knot of weight 1."""
    fitted = (weight * variance).clamp_max(1).sum(1, keepdim=True)
    free = ((weight > 0).sum(1, keepdim=True) - 2 * fitted).clamp_min(1)
    noise = (weight * power(seen - smooth)).sum(1, keepdim=True) / free
    by_chance = noise * fitted * (1 + _CHANCE * divisor(fitted).rsqrt())
    found = (weight * power(smooth)).sum(1, keepdim=True)
    return (1 - (by_chance / divisor(found)).square()).relu(), noise


def _fit(x: Tensor, known: Tensor, frequency: float, plan: Plan, backend: Backend) -> Hum:
    """For real rows of about unit size, which are 0 where they are not `known`."""
    n = int(x.shape[1])
    held = plan.detached_selection  # what is chosen from the data counts as a constant
    spacing = round(_SPACING / frequency)
    harmonics = min(max(1, math.ceil(0.5 / frequency * (1 - _LEEWAY / 2)) - 1), _MOST_HARMONICS)
    blocks, known = (pad(each, (0, -n % spacing)).unflatten(1, (-1, spacing)) for each in (x, known))
    offsets = torch.arange(spacing, device=x.device)[:, None] - spacing * torch.arange(2, device=x.device)
    ramps = (1 - offsets.abs().to(x.dtype) / spacing)[None, :, :, None]
    counts = _to_knots(known, ramps)

    def without_slow_part(values: Tensor) -> Tensor:
        for _ in range(2):  # once leaves a bend at each end of a slope
            values = (values - _to_samples(_to_knots(values, ramps) / divisor(counts), ramps)) * known
        return values

    def weigh(left: Tensor) -> tuple[Tensor, Tensor]:
        """A knot counts for less where more than the usual energy is left, as at a heartbeat. Gives both."""
        energy = _to_knots(held(left).square(), ramps) / divisor(counts)
        usual = backend.median(energy[..., 0], counts[..., 0] > 0)[:, None, None]
        return counts / spacing * torch.where(energy > usual, usual / divisor(energy), 1), usual

    left = without_slow_part(blocks)
    weight, usual = weigh(left)
    found = _peak_near((held(left) * _to_samples(weight, ramps)).flatten(1), frequency)
    cycles = found * spacing * torch.arange(counts.shape[1], device=x.device)
    amplitudes = x.new_zeros(())
    for number in range(_PASSES):
        waves = torch.view_as_real(_turns(-found[..., None] * offsets, harmonics, x)).flatten(3)
        basis, phases = ramps * waves, _turns(cycles, harmonics, x)
        # What is left corrects the last amplitudes, so that one harmonic does not leak into another.
        corrections = torch.view_as_complex(_to_knots(left, basis).unflatten(2, (-1, 2)))
        seen = (amplitudes + corrections * (2 / divisor(counts))) * phases.conj()
        smooth, variance = _local_lines(seen, weight)
        gains, noise = _gains(held(seen), held(smooth), weight, variance)
        if number == _PASSES - 1:  # a line cuts the curves of a strong hum, and those show in what it leaves
            rest = seen - smooth
            curves, _ = _local_lines(rest, weight)
            smooth = smooth + curves * _gains(held(rest), held(curves), weight, variance)[0]
        amplitudes = gains * smooth * phases
        waveform = _to_samples(torch.view_as_real(amplitudes).flatten(2), basis) * known
        if number == _PASSES - 1:
            break
        left = without_slow_part(blocks - waveform)
        weight, usual = weigh(left)
        # The phase follows the first harmonic's, as far as there is one.
        first = held(smooth[..., 0])
        turned = first[:, 1:] * first[:, :-1].conj()
        steps = torch.where(turned == 0, 1, turned).angle() * gains[..., 0] / (2 * math.pi)
        cycles = cycles + pad(steps.double().cumsum(1), (1, 0))
        between = torch.minimum(weight[:, 1:, 0], weight[:, :-1, 0])
        mean_step = (cycles.diff() * between).sum(1, keepdim=True) / divisor(between.sum(1, keepdim=True))
        found = torch.where(mean_step > 0, mean_step / spacing, found)

    mean_variance = (variance * counts).sum(1, keepdim=True) / divisor(counts.sum(1, keepdim=True))
    taken_along = _WITH_PHASE * (gains.square() * noise * mean_variance).sum((1, 2)) / 2
    is_strong = waveform.square().mean((1, 2))[:, None] > _STRONG**2 * usual[:, 0]
    frequencies = found[:, 0].to(x.dtype) * (gains.amax((1, 2)) > 0)
    return Hum(waveform.flatten(1)[:, :n], frequencies, taken_along, is_strong)


class _WithoutHum(Undo):
    def __init__(self, hum: Hum, dtype: torch.dtype) -> None:
        self.hum, self.dtype = hum, dtype

    def signals(self, denoised: Tensor) -> Tensor:
        return narrowed(denoised, self.dtype)

    def findings(self, found: Findings) -> Findings:
        waveform, frequency, taken_along, _ = self.hum
        return found | {
            "hum": waveform.to(self.dtype),
            "hum_frequency": frequency.detach(),
            "taken_along": taken_along,
        }


def take_off(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo] | None:
    """Gaps, padding and still runs hold no hum. The two parts of a complex signal are fitted apart."""
    if plan.hum is None:
        return None
    x, lengths = widen(signals.x), signals.given.lengths
    known = x.isfinite() if lengths is None else x.isfinite() & ~gaps.padding(x, lengths)
    finite = torch.where(known, x, 0)
    still = _runs.still(finite.detach(), backend)
    known = known if still is None else known & ~still
    unit = unit_for(torch.where(known, finite.detach(), 0).abs().amax(1, keepdim=True))
    scaled = torch.where(known, finite, 0) / unit
    parts = (scaled.real, scaled.imag) if x.is_complex() else (scaled,)
    fits = [_fit(part, known.to(part.dtype), plan.hum, plan, backend) for part in parts]
    waveform = torch.complex(fits[0].waveform, fits[1].waveform) if x.is_complex() else fits[0].waveform
    taken_along = torch.stack([each.taken_along for each in fits]).sum(0) * unit[:, 0].square()
    hum = Hum(waveform * unit, fits[0].frequency, taken_along, fits[0].is_strong)
    given = replaced(signals.given, had_hum=hum.is_strong)
    return replaced(signals, x=x - hum.waveform, given=given), _WithoutHum(hum, signals.x.dtype)
