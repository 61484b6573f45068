"""The back end of Triton kernels, for smooth SCAD on real float32 and half types."""

import torch
from torch import Tensor

from ..._api.checks import widen
from ..._method.sampling import MOST
from ..._method.scan import Search
from ..._method.transform import Transform
from ..._method.types import Bands, Places, Shrinkage
from ...rules import Rule
from ..modes import recorded
from ..torch import TorchBackend
from ..torch.pyramid import less_mean

# Importing these defines their operations.
from . import apply, blend, count, descend, gradients, measure, median  # noqa: F401
from . import rule as elementwise  # noqa: F401
from .blend import MOST_MEMBERS
from .ops import run

_TILE = 1 << 30
"""Coefficients that go through the method together, which bounds its memory at about 8 GB."""


def _packed(bands: Bands | None) -> Tensor | None:
    return None if bands is None else bands.packed


def _fold(d: Tensor, *parameters: Tensor) -> int:
    """The axis after the last one along which a parameter varies."""
    varying = [d.ndim - t.ndim + axis for t in parameters for axis in range(t.ndim) if t.shape[axis] > 1]
    return max([-1, *varying]) + 1


def _whole(d: Tensor, *parameters: Tensor) -> Tensor:
    """`d` in the shape of the result. If that repeats it, its gradient is summed, and must not be rounded."""
    full = torch.broadcast_tensors(d, *parameters)[0]
    return d if full.shape == d.shape else widen(d).expand(full.shape)


class TritonBackend(TorchBackend):
    """See `interface.Backend`."""

    name = "triton"

    def tile(self, transform: Transform, x: Tensor) -> int:
        return _TILE // sum(transform.grid.sizes)

    def may_hold(self, mask: Tensor) -> bool:
        return True

    def analyse(self, transform: Transform, x: Tensor) -> Bands:
        centred, grid = less_mean(x) if transform.needs_mean else x, transform.grid
        details, work = run("analyse", (transform, str(centred.dtype)), centred)
        return Bands(grid, (details,), transform, x, work[:, : grid.sizes[-1]])

    def measure(self, bands: Bands, which: tuple[int, ...], places: Places, tones: bool = False) -> Tensor:
        assert bands.signals is not None and bands.local is not None
        d, gain = bands.packed, _packed(places.gain)
        if recorded(gain):
            return super().measure(bands, which, places, tones)
        settings = bands.grid, which, tones, recorded(d)
        return run("measure", settings, d, bands.local, bands.signals.detach(), gain, _packed(places.weight))[
            0
        ]

    def median(self, values: Tensor, mask: Tensor | None = None) -> Tensor:
        if recorded(values) or values.shape[-1] > MOST:
            return super().median(values, mask)
        return run("median", (), values, mask)[0]

    def count(self, bands: Bands, sigma: Tensor, places: Places) -> Tensor:
        return run("count", bands.grid, bands.packed, sigma, _packed(places.gain), _packed(places.weight))[0]

    def descend(self, counts: Tensor, search: Search) -> tuple[Tensor, Tensor]:
        if not search.is_common or search.parts > 1:
            return super().descend(counts, search)
        lam, a = run("descend", search[1:], counts)
        return lam, a

    def cut(self, bands: Bands, shrinkage: Shrinkage) -> Tensor:
        lam, a = torch.broadcast_tensors(shrinkage.lam, shrinkage.a)
        return run("cut", bands.grid, bands.packed, lam, a, _packed(shrinkage.gain))[0]

    def remove(self, bands: Bands, shrinkage: Shrinkage, source: Tensor | None = None) -> Tensor:
        gain = _packed(shrinkage.gain)
        settings = bands.transform, source is not None, recorded(gain)
        return run("remove", settings, bands.packed, shrinkage.lam, shrinkage.a, gain, source)[0]

    def slopes(
        self, bands: Bands, shrinkage: Shrinkage, weight: Bands | None, width: Tensor | None
    ) -> Tensor:
        inputs, maps = (
            (bands.packed, shrinkage.lam, shrinkage.a, width),
            (_packed(shrinkage.gain), _packed(weight)),
        )
        if recorded(*maps) or (recorded(*inputs) and (width is None or bands.parts > 1)):
            return super().slopes(bands, shrinkage, weight, width)
        return run("slopes", bands.grid, *inputs, *maps)[0]

    def blend(self, removed: Tensor, stein: Tensor, unit: Tensor) -> Tensor:
        if removed.shape[1] > MOST_MEMBERS:
            return super().blend(removed, stein, unit)
        return run("blend", (), removed, stein, unit)[0]

    def shrink(self, rule: Rule, d: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        whole = _whole(d, lam, a)
        if whole.numel() == 0:
            return super().shrink(rule, d, lam, a)
        return run("shrink", (_fold(whole, lam, a), recorded(lam, a)), whole, lam, a)[0].to(d.dtype)

    def sure(
        self, rule: Rule, d: Tensor, lam: Tensor, a: Tensor, sigma: Tensor, dims: list[int], bandwidth: float
    ) -> Tensor:
        whole = _whole(d, lam, a, sigma)
        if whole.ndim == 0 or whole.numel() == 0 or (not bandwidth and recorded(d, lam, a, sigma)):
            return super().sure(rule, d, lam, a, sigma, dims, bandwidth)
        fold = max(
            [_fold(whole, lam, a, sigma), *[axis + 1 for axis in range(whole.ndim) if axis not in dims]]
        )
        return run("sure", (fold, float(bandwidth), recorded(d)), whole, lam, a, sigma)[0].sum(dims)


BACKEND = TritonBackend()
