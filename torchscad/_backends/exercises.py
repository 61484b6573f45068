"""A small computation for each operation, on which a compiled back end must agree with the plain one.

Each has several rows, and signals long enough for several warps. It uses no other operation of that back end.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import views
from .._core.backend import Backend
from .._core.framing import Framing
from .._core.scan import BINS, Search
from .._core.transform import Transform, default_level
from .._core.types import Analysis, Bands, CoefficientMaps, Shrinkage
from ..rules import SmoothSCAD
from .torch import TorchBackend, pyramid

_RULE, _PLAIN, _ROWS = SmoothSCAD(), TorchBackend(), 2
_SIDES = {1: (2000, 40000), 2: (1, 270), 3: (1, 48)}
"""By dimension, the least and the most samples on an axis. The most reaches the kernels for long bands."""
_FRAMING = Framing.covering(512, 1100, "symmetric")
_MOST_LEVELS = {1: 4, 2: 2, 3: 1}


class Setup(NamedTuple):
    """What an exercise takes over from the real call, so that it mostly needs the same builds."""

    device: str
    dtype: torch.dtype
    transform: Transform
    longest_band: int
    backward: bool


def shortened(transform: Transform, dtype: torch.dtype) -> Transform:
    least, most = _SIDES[len(transform.shape)]
    least *= 4 // dtype.itemsize  # a half type's first level goes on its own, and halves what is left
    shape = tuple([min(max(n, least), max(most, 2 * transform.length)) for n in transform.shape])
    level = min(default_level(shape, transform.length, transform.stationary), _MOST_LEVELS[len(shape)])
    return transform._replace(shape=shape, level=max(1, level))


class _Inputs:
    """Makes an exercise's inputs, and notes those that its gradients are taken in."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.transform = setup, setup.transform
        self.leaves: list[Tensor] = []

    def leaf(self, values: Tensor) -> Tensor:
        if self.setup.backward:
            self.leaves.append(values.requires_grad_())
        return values

    def noise(self, *shape: int) -> Tensor:
        """Rows like noise with a few spikes. No random numbers: the user's seed must not move."""
        k = torch.arange(_ROWS * math.prod(shape), device=self.setup.device).view(_ROWS, *shape)
        return 1.4 * torch.sin((k * k % 99991).float() * 2.4) + 6 * torch.sin(k.float() * 0.7) ** 31

    def samples(self, *shape: int) -> Tensor:
        return self.noise(*shape).to(self.setup.dtype)

    def near_one(self, bands: int) -> Tensor:
        ramp = torch.linspace(0.9, 1.9, _ROWS * bands, dtype=torch.float32, device=self.setup.device)
        return ramp.view(_ROWS, bands)

    def shrinkage(self, bands: int) -> Shrinkage:
        return Shrinkage(_RULE, self.leaf(self.near_one(bands)), self.leaf(4.4 - self.near_one(bands)))

    def two_bands(self) -> Bands:
        sizes = [100, min(max(self.setup.longest_band, 300), 9000)]
        return Bands.of(self.leaf(self.noise(sum(sizes))), sizes)

    def analysed(self, x: Tensor) -> Analysis:
        details = pyramid.analyse(self.transform, x).packed.contiguous()
        local = pyramid.finest_approximation(self.transform, x).flatten(1)
        return Analysis(self.transform.grid, (details,), self.transform, x, local)


Exercise = Callable[[Backend, _Inputs], Tensor]
EXERCISES: dict[str, Exercise] = {}
"""By the name of the operation."""


def _exercise(function: Exercise) -> Exercise:
    return EXERCISES.setdefault(function.__name__.removeprefix("_"), function)


@_exercise
def _analyse(backend: Backend, inputs: _Inputs) -> Tensor:
    analyse = pyramid.analyse if backend.name == "torch" else backend.analyse  # with all the margins
    return analyse(inputs.transform, inputs.leaf(inputs.samples(*inputs.transform.shape) + 9)).packed


@_exercise
def _measure(backend: Backend, inputs: _Inputs) -> Tensor:
    x = inputs.samples(*inputs.transform.shape)
    x[0, x.shape[1] // 2 :] = 0  # silence calls for the robust σ
    bands = inputs.analysed(x)
    # The gradient is taken in a factor, since among equal coefficients any may carry the median's.
    bands = bands.holding(bands.packed * inputs.leaf(inputs.near_one(1)))
    return backend.measure(bands, (len(bands.grid.shapes) - 1,), CoefficientMaps(), True)


@_exercise
def _remove(backend: Backend, inputs: _Inputs) -> Tensor:
    bands = inputs.analysed(inputs.samples(*inputs.transform.shape))
    inputs.leaf(bands.packed)
    return backend.remove(bands, inputs.shrinkage(len(bands.grid.shapes)), bands.signals)


@_exercise
def _synthesise(backend: Backend, inputs: _Inputs) -> Tensor:
    return backend.synthesise(inputs.analysed(inputs.samples(*inputs.transform.shape)))


@_exercise
def _median(backend: Backend, inputs: _Inputs) -> Tensor:
    return backend.median(inputs.noise(3000).abs())


@_exercise
def _screen(backend: Backend, inputs: _Inputs) -> Tensor:
    """White noise passes. It fails once it is coloured, or its second half is louder."""
    generator = torch.Generator().manual_seed(0)  # of its own, so that the user's seed does not move
    white = torch.randn(2000, generator=generator, dtype=torch.float32, device="cpu")
    louder = white * (0.5 + (torch.arange(2000, device="cpu") > 1000))
    x = torch.stack([white, white + white.roll(1), louder]).to(inputs.setup.device, inputs.setup.dtype)
    return backend.screen(x, torch.ones_like(x[:, :1], dtype=torch.float32)).float()


@_exercise
def _statistics(backend: Backend, inputs: _Inputs) -> Tensor:
    """Of a line that is short, and of one whose rows each take a whole warp."""
    found = []
    for n in 256, 4096:
        of_patches = n // views.GEOMETRY[1].patch * views.bank(1).shape[1]
        widths = of_patches, sum(views.transform((n,)).grid.sizes), 2 * n
        sources = views.Sources(*[inputs.noise(width) ** 3 for width in widths])
        found.append(backend.statistics((n,), sources, inputs.near_one(1), inputs.near_one(1) / 100))
    return torch.cat(found)


@_exercise
def _count(backend: Backend, inputs: _Inputs) -> Tensor:
    return backend.count(inputs.two_bands().detach(), inputs.near_one(2), CoefficientMaps())


@_exercise
def _average(backend: Backend, inputs: _Inputs) -> Tensor:
    gains = inputs.noise(BINS, 12)[0] / 100
    return backend.average(_count(_PLAIN, inputs), gains[0].abs(), gains, gains[1])


@_exercise
def _descend(backend: Backend, inputs: _Inputs) -> Tensor:
    lam, a = backend.descend(_count(_PLAIN, inputs), Search(_RULE, 1e-3, 4.0, 1.5, 40.0, 0.3, 4.0, 3, 1))
    return torch.stack([lam, a.log()])


@_exercise
def _cut(backend: Backend, inputs: _Inputs) -> Tensor:
    return backend.cut(inputs.two_bands(), inputs.shrinkage(2))


@_exercise
def _spectra(backend: Backend, inputs: _Inputs) -> Tensor:
    return torch.view_as_real(backend.spectra(_FRAMING, inputs.samples(_FRAMING.size)))


@_exercise
def _remove_frames(backend: Backend, inputs: _Inputs) -> Tensor:
    spectra = _PLAIN.spectra(_FRAMING, inputs.samples(_FRAMING.size))
    moduli = _FRAMING.moduli(spectra)
    lam = inputs.near_one(len(moduli.grid.sizes))
    slow = inputs.noise(_FRAMING.size)
    return backend.remove_frames(_FRAMING, spectra, moduli, Shrinkage(_RULE, lam, 4.4 - lam), slow)


@_exercise
def _slopes(backend: Backend, inputs: _Inputs) -> Tensor:
    return backend.slopes(inputs.two_bands(), inputs.shrinkage(2), None, inputs.near_one(2) / 4)


@_exercise
def _blend(backend: Backend, inputs: _Inputs) -> Tensor:
    removed = inputs.noise(3, 1400)
    return backend.blend(removed, 100 * removed[:, :, 0], removed.new_ones(_ROWS, 1))


@_exercise
def _shrink(backend: Backend, inputs: _Inputs) -> Tensor:
    rule, lam, a, _ = inputs.shrinkage(1)
    return backend.shrink(rule, inputs.leaf(inputs.samples(2500)), lam, a)


def outcome(name: str, backend: Backend, setup: Setup) -> list[Tensor]:
    """The result, and with `setup.backward` any gradients."""
    inputs = _Inputs(setup)
    value = EXERCISES[name](backend, inputs)
    if not value.requires_grad:
        return [value]
    weights = (2 + inputs.noise(*value.shape)[0]).to(value.dtype)
    return [value.detach(), *torch.autograd.grad(value, inputs.leaves, weights)]
