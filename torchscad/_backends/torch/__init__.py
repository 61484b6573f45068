"""The back end in ptwt and plain torch: the reference for the others, and the one that does everything."""

import sys
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._core import devices, formulas, modes
from ..._core.dtypes import widen
from ..._core.formulas import Rule
from ..._core.framing import Framing
from ..._core.precision import matmul
from ..._core.transform import Transform
from ..._core.types import Analysis, Bands, Shrinkage
from . import apply, blend, causal, count, descend, frames, measure, pyramid, quantiles, screen
from . import rule as elementwise

TILE = 1 << 24
"""Bytes of signals that go through the method together on the CPU."""
DEVICE_TILE = 3_000_000_000
"""Bytes that a tile may allocate on any other device."""
_PLAIN_FACTOR = 2
"""Plain operations hold this many times what the kernels do: they sort, and convolve in float64."""


class TorchBackend:
    """See `_core.backend.Backend`. The others inherit from this what they do not do themselves."""

    name = "torch"
    blend = staticmethod(blend.blend)
    count = staticmethod(count.count)
    descend = staticmethod(descend.descend)
    order = staticmethod(measure.order)
    measure = staticmethod(measure.measure)
    screen = staticmethod(screen.screen)
    shrink_causally = staticmethod(causal.shrink_causally)
    slopes = staticmethod(apply.slopes)
    spectra = staticmethod(frames.spectra)
    statistics = staticmethod(quantiles.statistics)

    def tile(self, transform: Transform, footprint: int, x: Tensor) -> int:
        if x.is_cpu and not modes.eager_cpu(x):
            return sys.maxsize
        if not x.is_cpu:
            return DEVICE_TILE // (_PLAIN_FACTOR * max(4, x.element_size()) * footprint)
        return TILE // max(4, x.element_size()) // (16 if transform.stationary else 1) // transform.size

    def for_gradients(self) -> "TorchBackend":
        return self

    def may_hold(self, mask: Tensor) -> bool:
        return not modes.free_to_read(mask) or bool(mask.any())

    def read(self, *marks: Tensor) -> Sequence[np.ndarray | None]:
        if not modes.can_read(marks[0]):
            return [None] * len(marks)
        if marks[0].is_cpu or len(marks) == 1:
            return [each.numpy(force=True) for each in marks]
        return list(torch.stack(marks).numpy(force=True))

    def indices(self, marks: np.ndarray, like: Tensor) -> Tensor:
        return devices.beside(torch.from_numpy(np.flatnonzero(marks)), like)

    def analyse(self, transform: Transform, x: Tensor) -> Analysis:
        return pyramid.analyse(transform.lean, x)

    def count_repeats(self, x: Tensor) -> Tensor:
        return (x[..., 1:] == x[..., :-1]).flatten(1).sum(1)

    def median(self, values: Tensor, mask: Tensor | None = None, groups: Tensor | None = None) -> Tensor:
        if groups is not None:
            values = values[..., groups]
            mask = None if mask is None else mask[..., groups]
        return measure.median(values, mask)

    def average(self, counts: Tensor, lams: Tensor, gains: Tensor, start: Tensor) -> Tensor:
        return (torch.softmax(matmul(counts, gains) + start, -1) * lams).sum(-1)

    def cut(self, bands: Bands, shrinkage: Shrinkage) -> Tensor:
        band = apply.cutter(bands, shrinkage)
        return torch.cat([band(k).flatten(1) for k in range(len(bands.grid.shapes))], 1)

    def remove(self, bands: Analysis, shrinkage: Shrinkage, source: Tensor | None = None) -> Tensor:
        removed = pyramid.synthesise(bands, apply.cutter(bands, shrinkage))
        return removed if source is None else formulas.less(source, removed)

    def remove_frames(
        self, framing: Framing, spectra: Tensor, moduli: Bands, shrinkage: Shrinkage, slow: Tensor
    ) -> Tensor:
        banded = framing.banded(spectra)
        share = self.cut(moduli, shrinkage) / formulas.above_zero(moduli.packed)
        return frames.synthesise(framing, banded * share.view(banded.shape), slow)

    def synthesise(self, bands: Analysis) -> Tensor:
        details = bands.details
        return pyramid.synthesise(bands, lambda band: details[band])

    def exact_slopes(self, bands: Bands, shrinkage: Shrinkage, weight: Bands | None, sigma: Tensor) -> Tensor:
        def slopes(smooth: bool) -> Tensor:
            width = formulas.smoothing(sigma, shrinkage.lam) if smooth else None
            return self.slopes(bands, shrinkage, weight, width)

        return elementwise.borrow_gradient(slopes, bands.stored[0], shrinkage.lam, shrinkage.a)

    def shrink(self, rule: Rule, d: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        return elementwise.shrink(rule, d, lam, a, True)

    def sure(
        self, rule: Rule, d: Tensor, lam: Tensor, a: Tensor, sigma: Tensor, dims: list[int], bandwidth: float
    ) -> Tensor:
        # With σ = 0 the jumps have no weight, and any width will do.
        width = bandwidth * formulas.divisor(sigma) if bandwidth else None
        return formulas.sure_terms(rule, widen(d), lam, a, sigma, width, formulas.parts(d)).sum(dims)
