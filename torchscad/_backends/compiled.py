"""What the back ends with kernels have in common: the calls of the operations in `adjoints.py`."""

import copy
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._core import modes
from .._core.dtypes import widen
from .._core.formulas import Rule, divisor
from .._core.transform import Transform
from .._core.types import Analysis, Bands, Shrinkage
from .adjoints import UNEVALUATED
from .torch import TorchBackend
from .torch.pyramid import less_mean

NAMES = {getattr(torch, name): name for name in ("float64", "float32", "float16", "bfloat16")}
"""Of the types, as an operation's settings hold them."""
_SHORTEST_BAND = 8
"""With fewer coefficients to each λ, most of a kernel's lanes would idle."""


def packed(bands: Bands | None) -> Tensor | None:
    return None if bands is None else bands.packed


def varying_axes(d: Tensor, *parameters: Tensor) -> list[int]:
    """Those of `d` along which a parameter varies."""
    return [d.ndim - t.ndim + axis for t in parameters for axis in range(t.ndim) if t.shape[axis] > 1]


def whole(d: Tensor, *parameters: Tensor) -> Tensor:
    """`d` in the shape of the result. If that repeats it, its gradient is summed, and must not be rounded."""
    full = torch.broadcast_tensors(d, *parameters)[0]
    return d if full.shape == d.shape else widen(d).expand(full.shape)


class CompiledBackend(TorchBackend):
    _run: Callable[..., Sequence[Tensor]]
    """From an operation's name, its settings and its tensors to its results."""
    _recorded = staticmethod(modes.recorded)
    _suffix = ""
    """Of the names of `remove` and `shrink`."""

    def for_gradients(self) -> "CompiledBackend":
        twin = copy.copy(self)
        twin._suffix = UNEVALUATED
        return twin

    def analyse(self, transform: Transform, x: Tensor) -> Analysis:
        centred = less_mean(x) if transform.needs_mean else x
        grid = transform.grid
        details, *work = self._run("analyse", (transform, NAMES[centred.dtype]), centred)
        return Analysis(grid, (details,), transform, x, *work)

    def cut(self, bands: Bands, shrinkage: Shrinkage) -> Tensor:
        lam, a = torch.broadcast_tensors(shrinkage.lam, shrinkage.a)
        return self._run("cut", (bands.grid,), bands.packed, lam, a, packed(shrinkage.relative_variance))[0]

    def remove(self, bands: Analysis, shrinkage: Shrinkage, source: Tensor | None = None) -> Tensor:
        relative_variance = packed(shrinkage.relative_variance)
        settings = (
            bands.transform,
            "" if source is None else NAMES[source.dtype],
            self._recorded(relative_variance),
        )
        return self._run(
            "remove" + self._suffix,
            settings,
            bands.packed,
            shrinkage.lam,
            shrinkage.a,
            relative_variance,
            source,
        )[0]

    def synthesise(self, bands: Analysis) -> Tensor:
        if self._recorded(bands.packed):
            return super().synthesise(bands)
        return self._run("synthesise", (bands.transform, ""), bands.packed)[0]

    def slopes(
        self, bands: Bands, shrinkage: Shrinkage, weight: Bands | None, width: Tensor | None
    ) -> Tensor:
        inputs = bands.packed, shrinkage.lam, shrinkage.a, width
        maps = packed(shrinkage.relative_variance), packed(weight)
        if self._recorded(*maps) or (self._recorded(*inputs) and (width is None or bands.parts > 1)):
            return super().slopes(bands, shrinkage, weight, width)
        return self._run("slopes", (bands.grid,), *inputs, *maps)[0]

    def shrink(self, rule: Rule, d: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        full = whole(d, lam, a)
        if full.numel() == 0:
            return super().shrink(rule, d, lam, a)
        # From this axis on, all coefficients have the same parameters.
        fold = max([-1, *varying_axes(full, lam, a)]) + 1
        return self._run("shrink" + self._suffix, (fold, self._recorded(lam, a)), full, lam, a)[0].to(d.dtype)

    def sure(
        self, rule: Rule, d: Tensor, lam: Tensor, a: Tensor, sigma: Tensor, dims: list[int], bandwidth: float
    ) -> Tensor:
        """Each run of coefficients that share their parameters and their sum is taken as a band."""
        full = whole(d, lam, a, sigma)
        kept = [axis for axis in range(full.ndim) if axis not in dims]
        fold = max([-1, *varying_axes(full, lam, a, sigma), *kept]) + 1
        count = math.prod(full.shape[fold:])
        if count < _SHORTEST_BAND or full.numel() == 0:
            return super().sure(rule, d, lam, a, sigma, dims, bandwidth)
        by_run = (*full.shape[:fold], *[1] * (full.ndim - fold))
        lam, a, sigma = (each.expand(by_run).reshape(-1, 1) for each in (lam, a, sigma))
        bands, shrinkage = Bands.of(widen(full).reshape(-1, count), [count]), Shrinkage(rule, lam, a)
        slopes = self.slopes(bands, shrinkage, None, bandwidth * divisor(sigma) if bandwidth else None)
        removed = self.cut(bands, shrinkage).square().sum(1, keepdim=True)
        return (removed + count * sigma.square() * (2 * slopes - 1)).view(by_run).sum(dims)
