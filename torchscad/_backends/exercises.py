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


def _noise(setup: Setup, *shape: int) -> Tensor:
    """Like noise with a few spikes. No random numbers: the user's seed must not move."""
    k = torch.arange(math.prod(shape), device=setup.device).view(shape)
    return 1.4 * torch.sin((k * k % 99991).float() * 2.4) + 6 * torch.sin(k.float() * 0.7) ** 31


def _leaf(setup: Setup, values: Tensor) -> Tensor:
    return values.requires_grad_(setup.backward)


def _parameters(setup: Setup, bands: int) -> list[Tensor]:
    """λ and a."""
    ramp = torch.linspace(0, 1, _ROWS * bands, dtype=torch.float32, device=setup.device).view(_ROWS, bands)
    return [_leaf(setup, 0.9 + ramp), _leaf(setup, 3.5 - ramp)]


def _bands(setup: Setup) -> Bands:
    sizes = [100, min(max(setup.longest_band, 300), 9000)]
    return Bands.of(_leaf(setup, _noise(setup, _ROWS, sum(sizes))), sizes)


def _signals(setup: Setup) -> Tensor:
    return (_noise(setup, _ROWS, *setup.transform.shape) + 9).to(setup.dtype)


def _analysed(setup: Setup, x: Tensor) -> Analysis:
    transform = setup.transform
    details = _leaf(setup, pyramid.analyse(transform, x).packed.contiguous())
    return Analysis(
        transform.grid, (details,), transform, x, pyramid.finest_approximation(transform, x).flatten(1)
    )


def _analyse(backend: Backend, setup: Setup) -> list[Tensor]:
    x = _leaf(setup, _signals(setup))
    bands = (
        pyramid.analyse(setup.transform, x)
        if backend.name == "torch"
        else backend.analyse(setup.transform, x)
    )
    return [bands.packed, x]


def _measure(backend: Backend, setup: Setup) -> list[Tensor]:
    x = _noise(setup, _ROWS, *setup.transform.shape)
    scale = _parameters(setup, 1)[0]
    x[0, x.shape[1] // 2 :] = 0  # silence calls for the robust σ
    bands = _analysed(setup, x)
    # The gradient is taken in a factor, since among equal coefficients any may carry the median's.
    bands = Analysis(
        bands.grid, (bands.packed.detach() * scale,), bands.transform, x.to(setup.dtype), bands.local
    )
    return [backend.measure(bands, (len(bands.grid.shapes) - 1,), CoefficientMaps(), True), scale]


def _remove(backend: Backend, setup: Setup) -> list[Tensor]:
    x = _signals(setup) - 9
    (lam, a) = _parameters(setup, len(setup.transform.shares))
    bands = _analysed(setup, x)
    return [backend.remove(bands, Shrinkage(_RULE, lam, a), x), *bands.stored, lam, a]


def _synthesise(backend: Backend, setup: Setup) -> list[Tensor]:
    return [backend.synthesise(_analysed(setup, _signals(setup)).detach())]


def _median(backend: Backend, setup: Setup) -> list[Tensor]:
    return [backend.median(_noise(setup, _ROWS, 3000).abs())]


def _screen(backend: Backend, setup: Setup) -> list[Tensor]:
    """White noise passes. It fails once it is coloured, or its second half is louder."""
    generator = torch.Generator().manual_seed(0)  # of its own, so that the user's seed does not move
    white = torch.randn(2000, generator=generator, dtype=torch.float32, device="cpu").to(setup.device)
    louder = white * (0.5 + (torch.arange(2000, device=setup.device) > 1000))
    x = torch.stack([white, white + white.roll(1), louder])
    return [backend.screen(x.to(setup.dtype), torch.ones_like(x[:, :1], dtype=torch.float32)).float()]


def _statistics(backend: Backend, setup: Setup) -> list[Tensor]:
    """Of a line that is short, and of one whose rows each take a whole warp."""
    found = []
    for n in 256, 4096:
        widths = (
            n // views.GEOMETRY[1].patch * views.bank(1).shape[1],
            sum(views.transform((n,)).grid.sizes),
            2 * n,
        )
        sources = views.Sources(*[_noise(setup, _ROWS, width) ** 3 for width in widths])
        unit = _parameters(setup, 1)[0].detach()
        found.append(backend.statistics((n,), sources, unit, unit / 100))
    return [torch.cat(found)]


def _average(backend: Backend, setup: Setup) -> list[Tensor]:
    counts = _count(_PLAIN, setup)[0]
    gains = _noise(setup, BINS, 12) / 100
    return [backend.average(counts, gains[0].abs(), gains, gains[1])]


def _count(backend: Backend, setup: Setup) -> list[Tensor]:
    return [backend.count(_bands(setup).detach(), _parameters(setup, 2)[0].detach(), CoefficientMaps())]


def _descend(backend: Backend, setup: Setup) -> list[Tensor]:
    counts = _count(_PLAIN, setup)[0]
    lam, a = backend.descend(counts, Search(_RULE, 1e-3, 4.0, 1.5, 40.0, 0.3, 4.0, 3, 1))
    return [torch.stack([lam, a.log()])]


def _cut(backend: Backend, setup: Setup) -> list[Tensor]:
    bands = _bands(setup)
    (lam, a) = _parameters(setup, 2)
    return [backend.cut(bands, Shrinkage(_RULE, lam, a)), *bands.stored, lam, a]


def _spectra(backend: Backend, setup: Setup) -> list[Tensor]:
    x = _noise(setup, _ROWS, _FRAMING.size).to(setup.dtype)
    return [torch.view_as_real(backend.spectra(_FRAMING, x))]


def _remove_frames(backend: Backend, setup: Setup) -> list[Tensor]:
    spectra = torch.view_as_complex(_spectra(_PLAIN, setup)[0])
    moduli = _FRAMING.moduli(spectra)
    slow = _noise(setup, _ROWS, _FRAMING.size)
    lam, a = (each.detach() for each in _parameters(setup, len(moduli.grid.sizes)))
    return [backend.remove_frames(_FRAMING, spectra, moduli, Shrinkage(_RULE, lam, a), slow)]


def _slopes(backend: Backend, setup: Setup) -> list[Tensor]:
    bands = _bands(setup)
    (lam, a) = _parameters(setup, 2)
    return [backend.slopes(bands, Shrinkage(_RULE, lam, a), None, lam.detach() / 4), *bands.stored, lam, a]


def _blend(backend: Backend, setup: Setup) -> list[Tensor]:
    removed = _noise(setup, _ROWS, 3, 1400)
    return [backend.blend(removed, 100 * removed[:, :, 0], removed.new_ones(_ROWS, 1))]


def _shrink(backend: Backend, setup: Setup) -> list[Tensor]:
    d = _leaf(setup, _noise(setup, _ROWS, 2500).to(setup.dtype))
    (lam, a) = _parameters(setup, 1)
    return [backend.shrink(_RULE, d, lam, a), d, lam, a]


def _sure(backend: Backend, setup: Setup) -> list[Tensor]:
    d = _leaf(setup, _noise(setup, _ROWS, 2500).to(setup.dtype))
    (lam, a) = _parameters(setup, 1)
    return [backend.sure(_RULE, d, lam, a, 0.9 * lam.detach(), [1], 0.1), d, lam, a]


EXERCISES: dict[str, Callable[[Backend, Setup], list[Tensor]]] = {
    each.__name__.removeprefix("_"): each
    for each in (
        _analyse,
        _measure,
        _remove,
        _synthesise,
        _median,
        _screen,
        _statistics,
        _average,
        _count,
        _descend,
        _cut,
        _spectra,
        _remove_frames,
        _slopes,
        _blend,
        _shrink,
        _sure,
    )
}
"""Each gives its result, and then the inputs that it is differentiable in."""


def outcome(name: str, backend: Backend, setup: Setup) -> list[Tensor]:
    """The result, and with `setup.backward` the gradients."""
    value, *leaves = EXERCISES[name](backend, setup)
    if not (setup.backward and leaves):
        return [value.detach()]
    weights = (2 + _noise(setup, *value.shape)).to(value.dtype)
    return [value.detach(), *torch.autograd.grad(value, leaves, weights)]
