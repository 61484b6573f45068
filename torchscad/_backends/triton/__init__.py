"""The back end of Triton kernels, for smooth SCAD on real float32 and half types."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ..._core.framing import Framing
from ..._core.sampling import MOST
from ..._core.scan import Search
from ..._core.transform import Grid, Transform
from ..._core.types import Analysis, Bands, CoefficientMaps, Shrinkage
from ..._core.views import Sources
from .. import trial
from ..autograd import Settings
from ..compiled import NAMES, CompiledBackend, packed
from ..torch import DEVICE_TILE
from . import average, blend, count, descend, frames, median, ops, quantiles, screen


class TritonBackend(CompiledBackend):
    """See `_core.backend.Backend`."""

    name = "triton"

    def _run(self, name: str, settings: Settings, *tensors: Tensor | None) -> Sequence[Tensor]:
        return ops.run(name, settings, tensors, self._recorded(*tensors))

    def tile(self, transform: Transform, footprint: int, x: Tensor) -> int:
        return DEVICE_TILE // (4 * footprint)

    def may_hold(self, mask: Tensor) -> bool:
        return True

    def _or_plain(
        self, kernels: Callable[..., Any], arguments: tuple[Any, ...], *inputs: Any, grid: Grid | None = None
    ) -> Any:
        """The operation that `kernels` is named for, which has no backward pass.

        Plain torch does it if they fail, or if one of the `inputs` needs a gradient.
        """
        name, found = kernels.__name__, None
        if not self._recorded(*inputs):
            found = ops.attempt(name, lambda: kernels(*arguments), (grid,), inputs[0])
        return getattr(super(), name)(*arguments) if found is None else found

    def measure(
        self, bands: Analysis, which: tuple[int, ...], band_maps: CoefficientMaps, tones: bool = False
    ) -> Tensor:
        relative_variance, weight = map(packed, band_maps)
        if self._recorded(relative_variance) or bands.local is None:  # the plain analysis keeps no `local`
            return super().measure(bands, which, band_maps, tones)
        d, x = bands.packed, bands.signals.detach()
        settings = bands.transform, NAMES[x.dtype], which, tones, self._recorded(d)
        return self._run("measure", settings, d, bands.local, x, relative_variance, weight)[0]

    def screen(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self._or_plain(screen.screen, (x, sigma), x.detach())

    def statistics(self, shape: tuple[int, ...], sources: Sources, unit: Tensor, floor: Tensor) -> Tensor:
        return self._or_plain(quantiles.statistics, (shape, sources, unit, floor), *sources, unit)

    def median(self, values: Tensor, mask: Tensor | None = None, groups: Tensor | None = None) -> Tensor:
        if (values if groups is None else groups).shape[-1] > MOST:
            return super().median(values, mask, groups)
        return self._or_plain(median.median, (values, mask, groups), values)

    def count(self, bands: Bands, sigma: Tensor, band_maps: CoefficientMaps) -> Tensor:
        return self._or_plain(count.count, (bands, sigma, band_maps), *bands.stored, sigma, grid=bands.grid)

    def descend(self, counts: Tensor, search: Search) -> tuple[Tensor, Tensor]:
        if not search.is_common or search.parts > 1:
            return super().descend(counts, search)
        return self._or_plain(descend.descend, (counts, search), counts)

    def average(self, counts: Tensor, lams: Tensor, gains: Tensor, start: Tensor) -> Tensor:
        if len(lams) > average.MOST_THRESHOLDS:
            return super().average(counts, lams, gains, start)
        return self._or_plain(average.average, (counts, lams, gains, start), counts)

    def spectra(self, framing: Framing, x: Tensor) -> Tensor:
        return self._or_plain(frames.spectra, (framing, x), x)

    def remove_frames(
        self, framing: Framing, spectra: Tensor, moduli: Bands, shrinkage: Shrinkage, slow: Tensor
    ) -> Tensor:
        inputs = slow, spectra, shrinkage.lam, shrinkage.a, packed(shrinkage.relative_variance)
        return self._or_plain(frames.remove_frames, (framing, spectra, moduli, shrinkage, slow), *inputs)

    def blend(self, removed: Tensor, divergence: Tensor, unit: Tensor) -> Tensor:
        if removed.shape[1] > blend.MOST_MEMBERS:
            return super().blend(removed, divergence, unit)
        return self._or_plain(blend.blend, (removed, divergence, unit), removed, divergence, unit)


class _Direct(TritonBackend):
    """For a call that nothing records. Asking that of each operation costs a small call a tenth."""

    _recorded = staticmethod(lambda *_: False)


BACKEND, DIRECT = TritonBackend(), _Direct()
trial.register(BACKEND)
