"""The back end of Triton kernels, for smooth SCAD on real float32 and half types."""

import torch
from torch import Tensor

from ..._core import modes
from ..._core.dtypes import widen
from ..._core.formulas import Rule
from ..._core.framing import Framing
from ..._core.sampling import MOST
from ..._core.scan import Search
from ..._core.transform import Transform
from ..._core.types import Analysis, Bands, Places, Shrinkage
from ..torch import DEVICE_TILE, TorchBackend
from ..torch.pyramid import less_mean
from . import graph, ops, table  # noqa: F401  (the table defines the operations)
from .blend import MOST_MEMBERS

_NAMES = {torch.float32: "float32", torch.float16: "float16", torch.bfloat16: "bfloat16"}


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
    _run = staticmethod(graph.run)
    _recorded = staticmethod(modes.recorded)

    def tile(self, transform: Transform, footprint: int, x: Tensor) -> int:
        return DEVICE_TILE // (4 * footprint)

    def may_hold(self, mask: Tensor) -> bool:
        return True

    def analyse(self, transform: Transform, x: Tensor) -> Analysis:
        centred, grid = less_mean(x) if transform.needs_mean else x, transform.grid
        details, *work = self._run("analyse", (transform, _NAMES[centred.dtype]), centred)
        return Analysis(grid, (details,), transform, x, *work)

    def measure(self, bands: Analysis, which: tuple[int, ...], places: Places, tones: bool = False) -> Tensor:
        d, gain, weight = bands.packed, _packed(places.gain), _packed(places.weight)
        if self._recorded(gain) or bands.local is None:  # without it, the analysis was the plain twin's
            return super().measure(bands, which, places, tones)
        x = bands.signals.detach() if bands.signals.requires_grad else bands.signals
        settings = bands.transform, _NAMES[x.dtype], which, tones, self._recorded(d)
        return self._run("measure", settings, d, bands.local, x, gain, weight)[0]

    def median(self, values: Tensor, mask: Tensor | None = None, groups: Tensor | None = None) -> Tensor:
        if self._recorded(values) or (values if groups is None else groups).shape[-1] > MOST:
            return super().median(values, mask, groups)
        return self._run("median", (), values, mask, groups)[0]

    def count(self, bands: Bands, sigma: Tensor, places: Places) -> Tensor:
        return self._run(
            "count", (bands.grid,), bands.packed, sigma, _packed(places.gain), _packed(places.weight)
        )[0]

    def descend(self, counts: Tensor, search: Search) -> tuple[Tensor, Tensor]:
        if not search.is_common or search.parts > 1:
            return super().descend(counts, search)
        lam, a = self._run("descend", (search,), counts)[0].unbind()
        return lam, a

    def cut(self, bands: Bands, shrinkage: Shrinkage) -> Tensor:
        lam, a = torch.broadcast_tensors(shrinkage.lam, shrinkage.a)
        return self._run("cut", (bands.grid,), bands.packed, lam, a, _packed(shrinkage.gain))[0]

    def remove(self, bands: Analysis, shrinkage: Shrinkage, source: Tensor | None = None) -> Tensor:
        gain = _packed(shrinkage.gain)
        settings = bands.transform, "" if source is None else _NAMES[source.dtype], self._recorded(gain)
        return self._run("remove", settings, bands.packed, shrinkage.lam, shrinkage.a, gain, source)[0]

    def synthesise(self, bands: Analysis) -> Tensor:
        if self._recorded(bands.packed):
            return super().synthesise(bands)
        return self._run("synthesise", (bands.transform, ""), bands.packed)[0]

    def spectra(self, framing: Framing, x: Tensor) -> Tensor:
        if self._recorded(x):
            return super().spectra(framing, x)
        return torch.view_as_complex(self._run("spectra", (framing,), x)[0]).mT

    def remove_frames(
        self, framing: Framing, spectra: Tensor, moduli: Bands, shrinkage: Shrinkage, slow: Tensor
    ) -> Tensor:
        inputs = shrinkage.lam, shrinkage.a, _packed(shrinkage.gain), slow
        if self._recorded(spectra, *inputs):
            return super().remove_frames(framing, spectra, moduli, shrinkage, slow)
        return self._run("remove_frames", (framing,), torch.view_as_real(spectra.mT), *inputs)[0]

    def slopes(
        self, bands: Bands, shrinkage: Shrinkage, weight: Bands | None, width: Tensor | None
    ) -> Tensor:
        inputs, maps = (
            (bands.packed, shrinkage.lam, shrinkage.a, width),
            (_packed(shrinkage.gain), _packed(weight)),
        )
        if self._recorded(*maps) or (self._recorded(*inputs) and (width is None or bands.parts > 1)):
            return super().slopes(bands, shrinkage, weight, width)
        return self._run("slopes", (bands.grid,), *inputs, *maps)[0]

    def blend(self, removed: Tensor, stein: Tensor, unit: Tensor) -> Tensor:
        if removed.shape[1] > MOST_MEMBERS:
            return super().blend(removed, stein, unit)
        return self._run("blend", (), removed, stein, unit)[0]

    def shrink(self, rule: Rule, d: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        whole = _whole(d, lam, a)
        if whole.numel() == 0:
            return super().shrink(rule, d, lam, a)
        return self._run("shrink", (_fold(whole, lam, a), self._recorded(lam, a)), whole, lam, a)[0].to(
            d.dtype
        )

    def sure(
        self, rule: Rule, d: Tensor, lam: Tensor, a: Tensor, sigma: Tensor, dims: list[int], bandwidth: float
    ) -> Tensor:
        whole = _whole(d, lam, a, sigma)
        if whole.ndim == 0 or whole.numel() == 0 or (not bandwidth and self._recorded(d, lam, a, sigma)):
            return super().sure(rule, d, lam, a, sigma, dims, bandwidth)
        fold = max(
            [_fold(whole, lam, a, sigma), *[axis + 1 for axis in range(whole.ndim) if axis not in dims]]
        )
        return self._run("sure", (fold, float(bandwidth), self._recorded(d)), whole, lam, a, sigma)[0].sum(
            dims
        )


class _Direct(TritonBackend):
    """For a call that nothing records or traces. Asking that of each operation costs a small call a tenth."""

    _run = staticmethod(ops.run_directly)
    _recorded = staticmethod(lambda *_: False)


BACKEND, DIRECT = TritonBackend(), _Direct()
