"""Every operation: its kernels, its plain twin and its backward pass."""

import torch
from torch import Tensor

from ..._core.framing import Framing
from ..._core.transform import Transform
from ..._core.types import Analysis, CoefficientMaps
from ..._core.views import Sources
from ..adjoints import PLAIN, Kernels, Pair, bands_of, operations, shrinkage_of
from ..autograd import Operation, Tensors
from ..torch.measure import robust_sigma
from . import apply, average, blend, count, descend, frames, measure, median, quantiles, rule, screen
from .transform import down, up

OPERATIONS = operations(
    Kernels(
        down,
        up,
        Pair(apply.cut, apply.cut_backward),
        Pair(apply.slopes, apply.slopes_backward),
        Pair(rule.shrink, rule.shrink_backward),
        Pair(rule.sure, rule.sure_backward),
    )
)


def _plain_measure(
    transform: Transform, dtype: str, which: tuple[int, ...], tones: bool, _: bool, d: Tensor,
    work: Tensor | None, x: Tensor, *maps: Tensor | None,
) -> Tensor:  # fmt: skip
    places = CoefficientMaps(*(bands_of(transform.grid, each) for each in maps))
    return robust_sigma(Analysis(transform.grid, (d,), transform, x), which, places, tones)


def _measure_backward(
    transform: Transform,
    dtype: str,
    which: tuple[int, ...],
    tones: bool,
    _: bool,
    grad: Tensor,
    d: Tensor,
    slopes: Tensor,
) -> Tensors:
    if len(which) > 1:
        sizes = transform.grid.sizes
        columns = [which.index(band) if band in which else 0 for band in range(len(sizes))]
        grad = torch.cat([grad[:, k, None].expand(-1, n) for k, n in zip(columns, sizes, strict=True)], 1)
    return [grad * slopes]


OPERATIONS["measure"] = Operation(
    measure.measure, _plain_measure, _measure_backward, saved_inputs=1, saved_results=1
)
OPERATIONS["median"] = Operation(median.median, PLAIN.median)
OPERATIONS["screen"] = Operation(screen.screen, PLAIN.screen)
OPERATIONS["statistics"] = Operation(
    quantiles.statistics,
    lambda shape, patches, details, frames, *rest: PLAIN.statistics(
        shape, Sources(patches, details, frames), *rest
    ),
)
OPERATIONS["average"] = Operation(average.average, PLAIN.average)
OPERATIONS["blend"] = Operation(blend.blend, PLAIN.blend)
OPERATIONS["count"] = Operation(
    count.count,
    lambda grid, d, sigma, *maps: PLAIN.count(
        bands_of(grid, d), sigma, CoefficientMaps(*(bands_of(grid, m) for m in maps))
    ),
)
OPERATIONS["descend"] = Operation(
    descend.descend, lambda search, counts: torch.stack(PLAIN.descend(counts, search))
)


def _plain_remove_frames(
    framing: Framing, parts: Tensor, lam: Tensor, a: Tensor, relative_variance: Tensor | None, slow: Tensor
) -> Tensor:
    spectra = torch.view_as_complex(parts).mT
    moduli = framing.moduli(spectra)
    return PLAIN.remove_frames(
        framing, spectra, moduli, shrinkage_of(moduli.grid, lam, a, relative_variance), slow
    )


OPERATIONS["spectra"] = Operation(
    frames.spectra, lambda framing, x: torch.view_as_real(PLAIN.spectra(framing, x).mT.contiguous())
)
OPERATIONS["remove_frames"] = Operation(frames.remove_frames, _plain_remove_frames)
