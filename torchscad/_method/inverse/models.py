"""For each operator, the step that fits the measurements: the x with the least ‖y - Ax‖² + α‖x - z‖².

A model's A is the operator over its `gain`, so that x is in the units of y. `known` is 1 at each row's
measurements and 0 elsewhere, where y is 0 too.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ... import operators
from ..._core import checks, linear, sampling
from ..._core.backend import Backend
from ..._core.formulas import column, divisor, power
from ..._core.transform import sources
from .. import gaps
from . import outliers

_BEYOND = 8
"""A blurred signal is restored this much further out than the kernel reaches, which hides the seam."""
_STEPS = 5
"""Of conjugate gradients in each round."""
_STEPS_FOR_BLUR = 3
"""Fewer, since they need only mend the edges."""
_SMOOTHNESS = 0.003
"""The penalty on roughness in a general operator's start."""
_STEPS_FOR_START = 100
"""Enough to cross tens of samples."""
_WEAK_SUM = 0.5
"""A kernel whose sum is under this share of its gain starts from a fit, since y is unlike x."""
_FIRST_ALPHA = 1e-4
"""The α of that fit."""
_LEAST_GAIN = 1e-3
"""Stands for a gain of 0."""
_SLIGHT = 0.05
"""A blur that leaves every frequency at least this share of its size is slight."""
_POWER_STEPS = 12
"""Of the power method, which finds an operator's gain."""
_OUTER_SHARE = 0.15
"""The noise in a spectrum is measured on this share of its highest frequencies."""
_FEWEST_OUTER = 32
"""There must be so many of them, for a steady median."""
_HIGH = 0.25
"""In cycles per sample. They must lie above this, where little signal is left."""


class Data(NamedTuple):
    y: Tensor
    known: Tensor


class Schedule(NamedTuple):
    """The threshold falls geometrically, from the start's standard deviation to σ."""

    fall: float
    """By at most this factor in a round. So a signal that stands higher above its noise gets more rounds."""
    falling: tuple[int, int]
    """The fewest and the most rounds in which it falls."""
    last: int
    """The rounds at σ that follow."""
    least_sigma: float
    """The least σ that is assumed, over the start's typical spread. With less, a fit amplifies its errors."""
    momentum: float
    """Each round starts so far ahead, in steps like the last."""


class Shown(NamedTuple):
    """What the estimate of the noise finds in measurements that are samples of a signal. Each is (rows,)."""

    sigma: Tensor
    """Of the samples. It errs low."""
    largest: Tensor
    """The likeliest σ in the band that has most noise."""
    finest: Tensor
    """What the finest band shows, with any signal in it."""
    shot_odds: Tensor
    """The probability of shot noise."""


class Model:
    """Signals and measurements come as rows, and `alpha` broadcasts against x."""

    shape: tuple[int, ...]
    """Of x while it is restored."""
    mode = "symmetric"
    gain: Tensor | float = 1.0
    least_gain: Tensor | float = 1.0
    """Of A, on what is measured at all. A fit may amplify the noise by its inverse."""
    schedule = Schedule(fall=1.145, falling=(34, 70), last=6, least_sigma=3e-3, momentum=0.8)
    has_samples = False
    """Whether y is a signal too, in which the noise can be estimated."""
    mixes = True
    """Whether a measurement holds the light of several samples."""
    wavelets_in_pictures: tuple[str, ...] = ("haar", "db2")
    """They take turns. A longer one blurs the edges of what is filled in."""
    smoothing: Tensor | float = 1.0
    """A factor on the strength."""

    @property
    def passed_in_finest_band(self) -> Tensor | float:
        """The share of a signal's power that is left in the band in which its noise is measured."""
        return 1.0

    def sigma(self, data: Data, backend: Backend) -> Tensor:
        """For a model whose measurements are no samples."""
        raise ValueError("sigma must be given for a Linear operator, whose measurements may be of any kind")

    def sigma_from(self, shown: Shown, data: Data) -> Tensor:
        """For one that `has_samples`."""
        return shown.sigma

    def mended(self, data: Data, sigma: Tensor, spread: Tensor, start: Tensor, backend: Backend) -> Data:
        """The measurements, less any that would spoil the result. It is `data` itself if there are none."""
        return data

    def can_count(self) -> bool:
        """Whether the measurements may be counts of photons."""
        return True

    def first_counts(self, data: Data, backend: Backend) -> Tensor:
        """A start for the rounds on counts. It is smooth and positive."""
        ones = self.ones(data.y)
        level = data.y.flatten(1).sum(1) / divisor((data.known * self.measure(ones)).flatten(1).sum(1))
        return column(level, ones) * ones

    def backproject(self, y: Tensor) -> Tensor:
        """The adjoint of `measure`, for the rounds on counts."""
        raise NotImplementedError

    def ones(self, y: Tensor) -> Tensor:
        """One constant signal, of the type that x has."""
        return y.new_ones(1, *self.shape)

    def measure(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def start(self, data: Data, backend: Backend) -> Tensor:
        """A first guess at x."""
        raise NotImplementedError

    def fit(self, data: Data, z: Tensor, alpha: Tensor) -> Tensor:
        raise NotImplementedError

    def result(self, x: Tensor) -> Tensor:
        """x in its own units and shape."""
        return x / self.gain


def filled(data: Data, backend: Backend) -> Tensor:
    missing = data.known == 0
    return gaps.fill(data.y, missing)[0] if backend.may_hold(missing) else data.y


class Masked(Model):
    """A is the identity, and `known` does the rest."""

    has_samples = True
    mixes = False

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def measure(self, x: Tensor) -> Tensor:
        return x

    def start(self, data: Data, backend: Backend) -> Tensor:
        return filled(data, backend)

    def fit(self, data: Data, z: Tensor, alpha: Tensor) -> Tensor:
        return z + (data.y - data.known * z) / (1 + alpha)


def frequencies(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """How far each entry of a spectrum lies from frequency 0, in cycles per sample."""
    along = [torch.fft.fftfreq(n, device=device) for n in shape]
    return torch.stack(torch.meshgrid(along, indexing="ij")).norm(dim=0)


class Undersampled(Model):
    """A is the Fourier transform."""

    mode = "periodic"
    schedule = Model.schedule._replace(momentum=0.9)

    def __init__(self, operator: operators.FourierMask, y: Tensor) -> None:
        self.shape = tuple(operator.sampled.shape)
        self.operator = operator
        self.sampled = operator._sampled_beside(y)

    def can_count(self) -> bool:
        return False

    def result(self, x: Tensor) -> Tensor:
        return self.operator._to_middle(x)

    def measure(self, x: Tensor) -> Tensor:
        return torch.fft.fftn(x, self.shape, norm="ortho")

    def _signals(self, spectra: Tensor) -> Tensor:
        return torch.fft.ifftn(spectra, self.shape, norm="ortho")

    def start(self, data: Data, backend: Backend) -> Tensor:
        return self._signals(data.y)

    def fit(self, data: Data, z: Tensor, alpha: Tensor) -> Tensor:
        return z + self._signals(data.y - data.known * self.measure(z)) / (1 + alpha)

    def sigma(self, data: Data, backend: Backend) -> Tensor:
        """From the highest frequencies that were sampled, which hold the least signal."""
        frequency = frequencies(self.shape, self.sampled.device)[self.sampled]
        count = min(max(_FEWEST_OUTER, int(_OUTER_SHARE * len(frequency))), len(frequency))
        highest = frequency.topk(count)
        if count < _FEWEST_OUTER or highest.values[-1] < _HIGH:
            raise ValueError("sigma must be given, since too few high frequencies are sampled to show it")
        values, known = (each[:, self.sampled][:, highest.indices] for each in data)
        return backend.median(values.abs(), known > 0) / sampling.MEDIANS[2]


def _fast_size(n: int) -> int:
    """The next size whose Fourier transform is fast: a multiple of 8 with no prime factor above 7."""
    # Such a number divides a high enough power of those primes.
    while n % 8 or (2 * 3 * 5 * 7) ** n.bit_length() % n:
        n += 1
    return n


class Blurred(Model):
    """x lies on a circle that is longer than y, and A convolves there and crops."""

    mode = "periodic"
    schedule = Schedule(fall=1.34, falling=(9, 36), last=3, least_sigma=2e-3, momentum=0.65)
    wavelets_in_pictures = ("haar", "db2", "sym4")  # the last keeps round spots round
    has_samples = True

    def __init__(self, operator: operators.Blur, y: Tensor) -> None:
        sizes = y.shape[1:]
        self.kernel_shape = tuple(operator.kernel.shape)
        self.kernel = operator.kernel
        reaches = [k // 2 + _BEYOND for k in operator.kernel.shape]
        self.shape = tuple([_fast_size(n + 2 * reach) for n, reach in zip(sizes, reaches, strict=True)])
        self.inside = [slice((m - n) // 2, (m + n) // 2) for m, n in zip(self.shape, sizes, strict=True)]
        pairs = zip(self.inside[::-1], self.shape[::-1], strict=True)
        self.padding = [side for cut, m in pairs for side in (cut.start, m - cut.stop)]
        response = operator._response(self.shape, y)
        self.gain = response.abs().amax()
        self.response = response / self.gain
        self.passed = power(self.response)
        self.least_gain = self.response.abs().amin().clamp_min(_LEAST_GAIN)
        if len(self.shape) > 1:  # a blur that stops nothing leaves only noise to remove, which takes more
            self.smoothing = 1 + (self.least_gain / _SLIGHT).clamp_max(1)

    def _filtered(self, x: Tensor, response: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self._filtered(x.real, response), self._filtered(x.imag, response))
        return torch.fft.irfftn(torch.fft.rfftn(x, self.shape) * response, self.shape)

    def measure(self, x: Tensor) -> Tensor:
        return self._filtered(x, self.response)[:, *self.inside]

    def start(self, data: Data, backend: Backend) -> Tensor:
        x = filled(data, backend)
        for axis, (cut, m) in enumerate(zip(self.inside, self.shape, strict=True), 1):
            x = x.index_select(axis, sources(x.shape[axis], -cut.start, m - cut.start, "symmetric", x.device))
        of_constant = self.response.flatten()[0].real
        x = x * of_constant  # it is 1 for most kernels, and -1 for one that turns the signal over
        is_weak = of_constant.abs() < _WEAK_SUM
        if backend.may_hold(is_weak):
            x = torch.where(is_weak, self.fit(data, x, torch.full_like(of_constant, _FIRST_ALPHA)), x)
        return x

    def _weights(self, data: Data, z: Tensor, alpha: Tensor, steps: int) -> Tensor:
        """The w with (AAᵀ + α)w = y - Az. But for the edges and gaps, a Fourier transform solves that."""
        known = functional.pad(data.known, self.padding)
        misfit = functional.pad(data.y, self.padding) - known * self._filtered(z, self.response)
        on_circle = self.passed + alpha
        inverse = on_circle.reciprocal()
        return linear.solve(
            lambda w: known * self._filtered(w, on_circle),
            misfit,
            steps,
            lambda w: known * self._filtered(w, inverse),
        )

    def fit(self, data: Data, z: Tensor, alpha: Tensor) -> Tensor:
        return z + self._filtered(self._weights(data, z, alpha, _STEPS_FOR_BLUR), self.response.conj())

    def unexplained(self, data: Data, z: Tensor, alpha: Tensor) -> Tensor:
        """y - Ax, for the x of `fit`."""
        return alpha * self._weights(data, z, alpha, 2 * _STEPS_FOR_BLUR)[:, *self.inside]

    def first_counts(self, data: Data, backend: Backend) -> Tensor:
        return self._filtered(self.start(data, backend), self.response.conj())

    def backproject(self, y: Tensor) -> Tensor:
        return self._filtered(functional.pad(y, self.padding), self.response.conj())

    def can_count(self) -> bool:
        return checks.has_no_negatives(self.kernel)

    @property
    def passed_in_finest_band(self) -> Tensor:
        return self.passed[tuple([slice(m // 4, m // 2 + 1) for m in self.shape])].mean()

    def sigma_from(self, shown: Shown, data: Data) -> Tensor:
        """The estimate errs low, in case the finest band holds signal. The more of that band the blur has
        stopped, the less it can, and the more a low σ amplifies noise. So σ moves to what that band shows."""
        error = sampling.ERROR * (2 ** len(self.shape) / divisor(data.known.flatten(1).sum(1))).sqrt()
        return torch.maximum(
            shown.largest, (shown.finest * (1 + error)).lerp(shown.largest, self.passed_in_finest_band)
        )

    def mended(self, data: Data, sigma: Tensor, spread: Tensor, start: Tensor, backend: Backend) -> Data:
        def unexplained(y: Tensor, alpha: Tensor) -> Tensor:
            return self.unexplained(Data(y, data.known), start, alpha)

        blur = outliers.Blurring(self.passed, self.kernel_shape, unexplained)
        y = outliers.without_outliers(blur, data.y, sigma, (sigma / spread).square(), backend)
        return data if y is data.y else Data(y, data.known)

    def result(self, x: Tensor) -> Tensor:
        return x[:, *self.inside] / self.gain


def _direction(x: Tensor) -> Tensor:
    """`x` over its norm. It is scaled first, so that no square overflows or vanishes."""
    x = x / x.abs().amax()
    return x / x.norm()


def _curvature(x: Tensor) -> Tensor:
    """Half the gradient of the sum of the squared steps, along all axes."""
    total = torch.zeros_like(x)
    for axis in range(1, x.ndim):
        level = torch.zeros_like(x.narrow(axis, 0, 1))
        total = total - x.diff(dim=axis).diff(dim=axis, prepend=level, append=level)
    return total


class General(Model):
    """Any other operator, which is known only as a function."""

    least_gain = _LEAST_GAIN
    schedule = Schedule(fall=1.2, falling=(24, 70), last=5, least_sigma=1e-5, momentum=0.8)

    def __init__(self, forward: linear.Map, zeros: Tensor) -> None:
        self.shape = tuple(zeros.shape[1:])
        self.forward, self.zeros = forward, zeros
        # The gain is the largest singular value, by the power method.
        x = zeros + 1 + gaps.made_up_noise(self.shape, zeros.real.dtype, zeros.device)
        for _ in range(_POWER_STEPS):
            y = forward(_direction(x)).detach()
            x = linear.adjoint(forward, zeros, _direction(y)).detach()
        self.gain = (x.conj() * _direction(x)).real.sum()
        self.radius = frequencies(self.shape, zeros.device)
        self.passed = self._passed_by_frequency()

    def _passed_by_frequency(self) -> Tensor:
        """Roughly, the share of each frequency's power that A lets through: by noise in half octaves."""
        count = 2 * max(self.shape).bit_length()
        rings = (-2 * self.radius.clamp_min(2 ** (-count / 2)).log2()).long().clamp(0, count - 1)
        is_inside = rings == torch.arange(count, device=rings.device).view(-1, *[1] * len(self.shape))
        noise = self.zeros + gaps.made_up_noise(self.shape, self.zeros.real.dtype, rings.device).sign()
        probes = self._filtered(noise, is_inside)
        before, after = (power(each).flatten(1).sum(1) for each in (probes, self.measure(probes)))
        return (after / divisor(before))[rings]

    def _filtered(self, x: Tensor, gain: Tensor) -> Tensor:
        filtered = torch.fft.ifftn(torch.fft.fftn(x, self.shape) * gain, self.shape)
        return filtered if x.is_complex() else filtered.real

    def _solved(self, normal: linear.Map, target: Tensor, penalty: Tensor, steps: int) -> Tensor:
        """Without the division by frequency, the steps would never reach what A passes weakly."""
        inverse = 1 / (self.passed + penalty).clamp_min(_LEAST_GAIN**4)
        return linear.solve(normal, target, steps, lambda residual: self._filtered(residual, inverse))

    def ones(self, y: Tensor) -> Tensor:
        return self.zeros + 1

    def measure(self, x: Tensor) -> Tensor:
        return self.forward(x) / self.gain

    def backproject(self, y: Tensor) -> Tensor:
        return linear.adjoint(self.forward, self.zeros.expand(len(y), *self.shape), y) / self.gain

    def start(self, data: Data, backend: Backend) -> Tensor:
        """A fit with a penalty on steps, which fills what A does not see as interpolation would."""

        def normal(x: Tensor) -> Tensor:
            return self.backproject(data.known * self.measure(x)) + _SMOOTHNESS * _curvature(x)

        penalty = _SMOOTHNESS * (2 * math.pi * self.radius).square()
        return self._solved(normal, self.backproject(data.y), penalty, _STEPS_FOR_START)

    def fit(self, data: Data, z: Tensor, alpha: Tensor) -> Tensor:
        def normal(change: Tensor) -> Tensor:
            return self.backproject(data.known * self.measure(change)) + alpha * change

        return z + self._solved(
            normal, self.backproject(data.y - data.known * self.measure(z)), alpha, _STEPS
        )
