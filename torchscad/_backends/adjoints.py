"""The operations that have gradients, put together from a back end's kernels.

The gradient of the analysis is a synthesis, and that of the synthesis an analysis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.transform import Grid, Transform
from .._core.types import Analysis, Bands, Shrinkage
from ..rules import SmoothSCAD
from .autograd import Operation, Tensors
from .torch import TorchBackend, pyramid

PLAIN, _RULE = TorchBackend(), SmoothSCAD()


class Pair(NamedTuple):
    forward: Callable[..., list[Tensor]]
    backward: Callable[..., Tensors]


class Kernels(NamedTuple):
    down: Callable[..., list[Tensor]]
    """The analysis, or the `adjoint` of the synthesis."""
    up: Callable[..., Tensor]
    """The synthesis, of what a `rule` cuts and taken off a `source`; or the `adjoint` of the analysis."""
    cut: Pair
    slopes: Pair
    shrink: Pair
    sure: Pair


def bands_of(grid: Grid, values: Tensor | None) -> Any:
    return None if values is None else Bands(grid, (values,))


def shrinkage_of(grid: Grid, lam: Tensor, a: Tensor, gain: Tensor | None) -> Shrinkage:
    return Shrinkage(_RULE, lam, a, bands_of(grid, gain))


def _details(own: Transform, d: Tensor) -> Analysis:
    """For an inverse transform, which never looks at the signals."""
    return Analysis(own.grid, (d,), own, d[:, :0])


def _plain_remove(
    own: Transform, _: str, in_gain: bool, d: Tensor, lam: Tensor, a: Tensor, gain: Tensor | None,
    x: Tensor | None,
) -> Tensor:  # fmt: skip
    return PLAIN.remove(_details(own, d), shrinkage_of(own.grid, lam, a, gain), x)


def _plain_slopes(
    grid: Grid, d: Tensor, lam: Tensor, a: Tensor, width: Tensor, gain: Tensor | None, weight: Tensor | None
) -> Tensor:
    return PLAIN.slopes(bands_of(grid, d), shrinkage_of(grid, lam, a, gain), bands_of(grid, weight), width)


def _plain_sure(
    fold: int, bandwidth: float, _: bool, d: Tensor, lam: Tensor, a: Tensor, sigma: Tensor
) -> Tensor:
    terms = PLAIN.sure(_RULE, d[None], lam, a, sigma, [0], bandwidth)
    return terms.sum_to_size(*d.shape[:fold], *[1] * (d.ndim - fold))


def operations(kernels: Kernels) -> dict[str, Operation]:
    down, up, cut, slopes, shrink, sure = kernels

    def remove(
        own: Transform, _: str, in_gain: bool, d: Tensor, lam: Tensor, a: Tensor, gain: Tensor | None,
        x: Tensor | None,
    ) -> list[Tensor]:  # fmt: skip
        return [up(own, d, d.dtype if x is None else x.dtype, rule=(lam, a, gain), source=x)]

    def remove_backward(
        own: Transform, source_dtype: str, in_gain: bool, grad: Tensor, *saved: Any
    ) -> Tensors:
        in_cut = down(own, grad, adjoint=True)[0]
        sign = -1 if source_dtype else 1
        return [*cut.backward(own.grid, sign, in_gain, in_cut, *saved), grad if source_dtype else None]

    return {
        "analyse": Operation(
            lambda own, _, x: down(own, x),
            lambda own, _, x: pyramid.analyse(own, x).packed,
            lambda own, dtype, grad: [up(own, grad, getattr(torch, dtype), adjoint=True)],
        ),
        "synthesise": Operation(
            lambda own, _, d: [up(own, d, d.dtype)], lambda own, _, d: PLAIN.synthesise(_details(own, d))
        ),
        "cut": Operation(
            cut.forward,
            lambda grid, d, *parameters: PLAIN.cut(bands_of(grid, d), shrinkage_of(grid, *parameters)),
            lambda grid, *saved: cut.backward(grid, 1, saved[-1] is not None, *saved),
            saved_inputs=4,
        ),
        "remove": Operation(remove, _plain_remove, remove_backward, saved_inputs=4),
        "slopes": Operation(slopes.forward, _plain_slopes, slopes.backward, saved_inputs=6, saved_results=1),
        "shrink": Operation(
            shrink.forward,
            lambda fold, _, *inputs: PLAIN.shrink(_RULE, *inputs),
            shrink.backward,
            saved_inputs=3,
        ),
        "sure": Operation(sure.forward, _plain_sure, sure.backward, saved_inputs=4),
    }
