"""The back end in ptwt and plain torch: the reference for the others, and the one that does everything."""

import sys

import torch
from torch import Tensor

from ..._api.checks import widen
from ..._method import formulas
from ..._method.framing import Framing
from ..._method.scan import Search
from ..._method.transform import Transform
from ..._method.types import Bands, Places, Plan, Shrinkage
from ...rules import Rule
from .. import modes
from ..pieces import large_empty
from ..precision import matmul
from . import apply, blend, count, descend, frames, measure, pyramid
from . import rule as elementwise

TILE = 1 << 24
"""Bytes of signals that go through the method together on the CPU."""
DEVICE_TILE = 3_000_000_000
"""Bytes that a tile may allocate on any other device."""
_PLAIN_FACTOR = 3
"""Plain operations hold this many times what the kernels do: they sort, and convolve in float64."""


class TorchBackend:
    """See `interface.Backend`. The others inherit from this what they do not do themselves."""

    name = "torch"

    def tile(self, plan: Plan, x: Tensor) -> int:
        if x.is_cpu and not modes.eager_cpu(x):
            return sys.maxsize
        if not x.is_cpu:
            return DEVICE_TILE // (_PLAIN_FACTOR * max(4, x.element_size()) * plan.footprint)
        return (
            TILE
            // max(4, x.element_size())
            // (16 if plan.transform.stationary else 1)
            // plan.transform.size
        )

    def may_hold(self, mask: Tensor) -> bool:
        return not modes.free_to_read(mask) or bool(mask.any())

    def analyse(self, transform: Transform, x: Tensor) -> Bands:
        return pyramid.analyse(transform.lean, x)

    def measure(self, bands: Bands, which: tuple[int, ...], places: Places, tones: bool = False) -> Tensor:
        return measure.measure(bands, which, places, tones)

    def median(self, values: Tensor, mask: Tensor | None = None) -> Tensor:
        return measure.median(values, mask)

    def order(self, values: Tensor) -> Tensor:
        return measure.order(values)

    def count(self, bands: Bands, sigma: Tensor, places: Places) -> Tensor:
        return count.count(bands, sigma, places)

    def descend(self, counts: Tensor, search: Search) -> tuple[Tensor, Tensor]:
        return descend.descend(counts, search)

    def average(self, counts: Tensor, lams: Tensor, gains: Tensor, start: Tensor) -> Tensor:
        return (torch.softmax(matmul(counts, gains) + start, -1) * lams).sum(-1)

    def cut(self, bands: Bands, shrinkage: Shrinkage) -> Tensor:
        band = apply.cutter(bands, shrinkage)
        return torch.cat([band(k).flatten(1) for k in range(len(bands.grid.shapes))], 1)

    def remove(self, bands: Bands, shrinkage: Shrinkage, source: Tensor | None = None) -> Tensor:
        removed = pyramid.synthesise(bands, apply.cutter(bands, shrinkage))
        if source is None:
            return removed
        if (
            source.dtype == removed.dtype
            and not source.is_complex()
            and source.is_cpu
            and modes.concrete(source, removed)
        ):
            limit = torch.finfo(source.dtype).max
            return torch.sub(source, removed, out=large_empty(source.shape, source.dtype)).clamp_(
                -limit, limit
            )
        return formulas.less(source, removed)

    def spectra(self, framing: Framing, x: Tensor) -> Tensor:
        return frames.spectra(framing, x)

    def remove_frames(
        self, framing: Framing, spectra: Tensor, moduli: Bands, shrinkage: Shrinkage, slow: Tensor
    ) -> Tensor:
        banded = framing.banded(spectra)
        share = self.cut(moduli, shrinkage) / moduli.packed.clamp_min(1e-30)
        return frames.synthesise(framing, banded * share.view(banded.shape), slow)

    def slopes(
        self, bands: Bands, shrinkage: Shrinkage, weight: Bands | None, width: Tensor | None
    ) -> Tensor:
        return apply.slopes(bands, shrinkage, weight, width)

    def blend(self, removed: Tensor, stein: Tensor, unit: Tensor) -> Tensor:
        return blend.blend(removed, stein, unit)

    def shrink(self, rule: Rule, d: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        return elementwise.shrink(rule, d, lam, a, True)

    def sure(
        self, rule: Rule, d: Tensor, lam: Tensor, a: Tensor, sigma: Tensor, dims: list[int], bandwidth: float
    ) -> Tensor:
        # With σ = 0 the jumps have no weight, and any width will do.
        width = bandwidth * formulas.divisor(sigma) if bandwidth else None
        return formulas.sure_terms(rule, widen(d), lam, a, sigma, width, formulas.parts(d)).sum(dims)
