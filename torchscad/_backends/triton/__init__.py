"""The back end of Triton kernels, for smooth SCAD on real float32 and half types."""

import torch
from torch import Tensor

from ..._core.framing import Framing
from ..._core.sampling import MOST
from ..._core.scan import Search
from ..._core.transform import Transform
from ..._core.types import Analysis, Bands, CoefficientMaps, Shrinkage
from ..._core.views import Sources
from .. import trial
from ..compiled import NAMES, CompiledBackend, packed
from ..torch import DEVICE_TILE
from . import ops
from .average import MOST_THRESHOLDS
from .blend import MOST_MEMBERS


class TritonBackend(CompiledBackend):
    """See `_core.backend.Backend`."""

    name = "triton"
    _run = staticmethod(ops.run)

    def tile(self, transform: Transform, footprint: int, x: Tensor) -> int:
        return DEVICE_TILE // (4 * footprint)

    def may_hold(self, mask: Tensor) -> bool:
        return True

    def measure(
        self, bands: Analysis, which: tuple[int, ...], band_maps: CoefficientMaps, tones: bool = False
    ) -> Tensor:
        d = bands.packed
        relative_variance = packed(band_maps.relative_variance)
        weight = packed(band_maps.weight)
        if (
            self._recorded(relative_variance) or bands.local is None
        ):  # without it, the analysis was the plain twin's
            return super().measure(bands, which, band_maps, tones)
        x = bands.signals.detach() if bands.signals.requires_grad else bands.signals
        settings = bands.transform, NAMES[x.dtype], which, tones, self._recorded(d)
        return self._run("measure", settings, d, bands.local, x, relative_variance, weight)[0]

    def screen(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self._run(
            "screen", (), *[each.detach() if each.requires_grad else each for each in (x, sigma)]
        )[0]

    def statistics(self, shape: tuple[int, ...], sources: Sources, unit: Tensor, floor: Tensor) -> Tensor:
        return self._run("statistics", (shape,), *sources, unit, floor)[0]

    def median(self, values: Tensor, mask: Tensor | None = None, groups: Tensor | None = None) -> Tensor:
        if self._recorded(values) or (values if groups is None else groups).shape[-1] > MOST:
            return super().median(values, mask, groups)
        return self._run("median", (), values, mask, groups)[0]

    def count(self, bands: Bands, sigma: Tensor, band_maps: CoefficientMaps) -> Tensor:
        return self._run(
            "count",
            (bands.grid,),
            bands.packed,
            sigma,
            packed(band_maps.relative_variance),
            packed(band_maps.weight),
        )[0]

    def descend(self, counts: Tensor, search: Search) -> tuple[Tensor, Tensor]:
        if not search.is_common or search.parts > 1:
            return super().descend(counts, search)
        lam, a = self._run("descend", (search,), counts)[0].unbind()
        return lam, a

    def average(self, counts: Tensor, lams: Tensor, gains: Tensor, start: Tensor) -> Tensor:
        if len(lams) > MOST_THRESHOLDS:
            return super().average(counts, lams, gains, start)
        return self._run("average", (), counts, lams, gains, start)[0]

    def spectra(self, framing: Framing, x: Tensor) -> Tensor:
        if self._recorded(x):
            return super().spectra(framing, x)
        return torch.view_as_complex(self._run("spectra", (framing,), x)[0]).mT

    def remove_frames(
        self, framing: Framing, spectra: Tensor, moduli: Bands, shrinkage: Shrinkage, slow: Tensor
    ) -> Tensor:
        inputs = shrinkage.lam, shrinkage.a, packed(shrinkage.relative_variance), slow
        if self._recorded(spectra, *inputs):
            return super().remove_frames(framing, spectra, moduli, shrinkage, slow)
        return self._run("remove_frames", (framing,), torch.view_as_real(spectra.mT), *inputs)[0]

    def blend(self, removed: Tensor, divergence: Tensor, unit: Tensor) -> Tensor:
        if removed.shape[1] > MOST_MEMBERS:
            return super().blend(removed, divergence, unit)
        return self._run("blend", (), removed, divergence, unit)[0]


class _Direct(TritonBackend):
    """For a call that nothing records or traces. Asking that of each operation costs a small call a tenth."""

    _run = staticmethod(ops.run_directly)
    _recorded = staticmethod(lambda *_: False)


BACKEND, DIRECT = TritonBackend(), _Direct()
trial.register(BACKEND)
