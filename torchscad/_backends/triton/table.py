"""Every operation: its kernels, its plain twin and its backward pass."""

from typing import Any

import torch
from torch import Tensor

from ..._core.framing import Framing
from ..._core.transform import Grid, Transform
from ..._core.types import Analysis, Bands, Places, Shrinkage
from ...rules import SmoothSCAD
from ..torch import TorchBackend, pyramid
from ..torch.measure import careful
from . import apply, blend, count, descend, frames, measure, median, rule
from .ops import OPERATIONS, Operation, Tensors
from .transform import down, up

_PLAIN, _RULE = TorchBackend(), SmoothSCAD()


def _bands(grid: Grid, values: Tensor | None) -> Any:
    return None if values is None else Bands(grid, (values,))


def _details(own: Transform, d: Tensor) -> Analysis:
    """For an inverse transform, which never looks at the signals."""
    return Analysis(own.grid, (d,), own, d[:, :0])


def _shrinkage(grid: Grid, lam: Tensor, a: Tensor, gain: Tensor | None) -> Shrinkage:
    return Shrinkage(_RULE, lam, a, _bands(grid, gain))


OPERATIONS["analyse"] = Operation(
    lambda own, _, x: down(own, x),
    lambda own, _, x: pyramid.analyse(own, x).packed,
    lambda own, dtype, grad: [up(own, grad, getattr(torch, dtype), adjoint=True)],
)


def _plain_measure(
    own: Transform, dtype: str, which: tuple[int, ...], tones: bool, _: bool, d: Tensor, work: Tensor | None,
    x: Tensor, *maps: Tensor | None,
) -> Tensor:  # fmt: skip
    places = Places(*(_bands(own.grid, each) for each in maps))
    return careful(Analysis(own.grid, (d,), own, x), which, places, tones)


def _measure_backward(
    own: Transform,
    dtype: str,
    which: tuple[int, ...],
    tones: bool,
    _: bool,
    grad: Tensor,
    d: Tensor,
    slopes: Tensor,
) -> Tensors:
    if len(which) > 1:
        sizes = own.grid.sizes
        columns = [which.index(band) if band in which else 0 for band in range(len(sizes))]
        grad = torch.cat([grad[:, k, None].expand(-1, n) for k, n in zip(columns, sizes, strict=True)], 1)
    return [grad * slopes]


OPERATIONS["measure"] = Operation(
    measure.measure, _plain_measure, _measure_backward, saved_inputs=1, saved_results=1, saves_slopes=True
)
OPERATIONS["median"] = Operation(median.median, _PLAIN.median)
OPERATIONS["blend"] = Operation(blend.blend, _PLAIN.blend)
OPERATIONS["count"] = Operation(
    count.count,
    lambda grid, d, sigma, *maps: _PLAIN.count(
        _bands(grid, d), sigma, Places(*(_bands(grid, m) for m in maps))
    ),
)
OPERATIONS["descend"] = Operation(
    descend.descend, lambda search, counts: torch.stack(_PLAIN.descend(counts, search))
)
OPERATIONS["cut"] = Operation(
    apply.cut,
    lambda grid, d, *parameters: _PLAIN.cut(_bands(grid, d), _shrinkage(grid, *parameters)),
    lambda grid, *saved: apply.cut_backward(grid, 1, saved[-1] is not None, *saved),
    saved_inputs=4,
)


def _remove(
    own: Transform, _: str, in_gain: bool, d: Tensor, lam: Tensor, a: Tensor, gain: Tensor | None,
    x: Tensor | None,
) -> list[Tensor]:  # fmt: skip
    dtype = torch.float32 if x is None else x.dtype
    if gain is None:
        return [up(own, d, dtype, rule=(lam, a), source=x)]
    return [up(own, apply.cut(own.grid, d, lam, a, gain)[0], dtype, source=x)]


def _plain_remove(
    own: Transform, _: str, in_gain: bool, d: Tensor, lam: Tensor, a: Tensor, gain: Tensor | None,
    x: Tensor | None,
) -> Tensor:  # fmt: skip
    return _PLAIN.remove(_details(own, d), _shrinkage(own.grid, lam, a, gain), x)


def _remove_backward(own: Transform, source_dtype: str, in_gain: bool, grad: Tensor, *saved: Any) -> Tensors:
    in_cut, sign = down(own, grad, adjoint=True)[0], -1 if source_dtype else 1
    return [*apply.cut_backward(own.grid, sign, in_gain, in_cut, *saved), grad if source_dtype else None]


OPERATIONS["remove"] = Operation(_remove, _plain_remove, _remove_backward, saved_inputs=4)


OPERATIONS["synthesise"] = Operation(
    lambda own, _, d: [up(own, d)], lambda own, _, d: _PLAIN.synthesise(_details(own, d))
)


def _plain_remove_frames(
    framing: Framing, parts: Tensor, lam: Tensor, a: Tensor, gain: Tensor | None, slow: Tensor
) -> Tensor:
    spectra = torch.view_as_complex(parts).mT
    moduli = framing.moduli(spectra)
    return _PLAIN.remove_frames(framing, spectra, moduli, _shrinkage(moduli.grid, lam, a, gain), slow)


OPERATIONS["spectra"] = Operation(
    frames.spectra, lambda framing, x: torch.view_as_real(_PLAIN.spectra(framing, x).mT.contiguous())
)
OPERATIONS["remove_frames"] = Operation(frames.remove_frames, _plain_remove_frames)


def _plain_slopes(
    grid: Grid, d: Tensor, lam: Tensor, a: Tensor, width: Tensor, gain: Tensor | None, weight: Tensor | None
) -> Tensor:
    return _PLAIN.slopes(_bands(grid, d), _shrinkage(grid, lam, a, gain), _bands(grid, weight), width)


OPERATIONS["slopes"] = Operation(
    apply.slopes, _plain_slopes, apply.slopes_backward, saved_inputs=6, saved_results=1
)
OPERATIONS["shrink"] = Operation(
    rule.shrink, lambda fold, _, *inputs: _PLAIN.shrink(_RULE, *inputs), rule.shrink_backward, saved_inputs=3
)


def _plain_sure(
    fold: int, bandwidth: float, _: bool, d: Tensor, lam: Tensor, a: Tensor, sigma: Tensor
) -> Tensor:
    terms = _PLAIN.sure(_RULE, d[None], lam, a, sigma, [0], bandwidth)
    return terms.sum_to_size(*d.shape[:fold], *[1] * (d.ndim - fold))


OPERATIONS["sure"] = Operation(rule.sure, _plain_sure, rule.sure_backward, saved_inputs=4)
