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
UNEVALUATED = ", unevaluated"
"""After the name of an operation that only makes room for its result, since only its gradient counts."""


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


def bands_of(grid: Grid, values: Tensor | None) -> Any:
    return None if values is None else Bands(grid, (values,))


def shrinkage_of(grid: Grid, lam: Tensor, a: Tensor, relative_variance: Tensor | None) -> Shrinkage:
    return Shrinkage(_RULE, lam, a, bands_of(grid, relative_variance))


def _details(transform: Transform, d: Tensor) -> Analysis:
    """For an inverse transform, which never looks at the signals."""
    return Analysis(transform.grid, (d,), transform, d[:, :0])


def _plain_remove(
    transform: Transform, _: str, in_variance: bool, d: Tensor, lam: Tensor, a: Tensor,
    relative_variance: Tensor | None, x: Tensor | None,
) -> Tensor:  # fmt: skip
    return PLAIN.remove(_details(transform, d), shrinkage_of(transform.grid, lam, a, relative_variance), x)


def _plain_slopes(
    grid: Grid,
    d: Tensor,
    lam: Tensor,
    a: Tensor,
    width: Tensor,
    relative_variance: Tensor | None,
    weight: Tensor | None,
) -> Tensor:
    return PLAIN.slopes(
        bands_of(grid, d), shrinkage_of(grid, lam, a, relative_variance), bands_of(grid, weight), width
    )


def operations(kernels: Kernels) -> dict[str, Operation]:
    """By name. An operation's settings come before its tensors: see `compiled.py` for the calls."""
    down, up, cut, slopes, shrink = kernels

    def remove(
        transform: Transform, _: str, in_variance: bool, d: Tensor, lam: Tensor, a: Tensor,
        relative_variance: Tensor | None, x: Tensor | None,
    ) -> list[Tensor]:  # fmt: skip
        return [
            up(transform, d, d.dtype if x is None else x.dtype, rule=(lam, a, relative_variance), source=x)
        ]

    def remove_backward(
        transform: Transform, source_dtype: str, in_variance: bool, grad: Tensor, *saved: Any
    ) -> Tensors:
        in_cut = down(transform, grad, adjoint=True)[0]
        sign = -1 if source_dtype else 1
        return [
            *cut.backward(transform.grid, sign, in_variance, in_cut, *saved),
            grad if source_dtype else None,
        ]

    def unevaluated_remove(transform: Transform, _: str, __: bool, d: Tensor, *others: Any) -> list[Tensor]:
        source = others[-1]
        return [d.new_empty(len(d), *transform.shape, dtype=d.dtype if source is None else source.dtype)]

    table = {
        "analyse": Operation(
            lambda transform, _, x: down(transform, x),
            lambda transform, _, x: pyramid.analyse(transform, x).packed,
            lambda transform, dtype, grad: [up(transform, grad, getattr(torch, dtype), adjoint=True)],
        ),
        "synthesise": Operation(
            lambda transform, _, d: [up(transform, d, d.dtype)],
            lambda transform, _, d: PLAIN.synthesise(_details(transform, d)),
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
    }
    return table | {
        "remove" + UNEVALUATED: table["remove"]._replace(forward=unevaluated_remove),
        "shrink" + UNEVALUATED: table["shrink"]._replace(
            forward=lambda _, __, d, *___: [torch.empty_like(d)]
        ),
    }
