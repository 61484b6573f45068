"""The operations that join the transform to the rule, and the backward pass of every operation."""

from typing import Any

import torch
from torch import Tensor

from ..._method.transform import Grid, Transform
from ..._method.types import Bands, Places, Shrinkage
from ...rules import SmoothSCAD
from ..torch import TorchBackend
from ..torch.measure import careful
from . import apply, transform
from .ops import Gradient, Settings, gradients, operation, run

Grads = tuple[Tensor | None, ...]
_PLAIN, _RULE = TorchBackend(), SmoothSCAD()


def _bands(grid: Any, values: Tensor | None, own: Transform | None = None) -> Any:
    return None if values is None else Bands(Grid(*grid), (values,), own)


def _dtype(name: str) -> torch.dtype:
    return getattr(torch, name.removeprefix("torch."))


@operation
def analyse(settings: Settings, x: Tensor) -> list[Tensor]:
    return list(transform.down(Transform(*settings[0]), x))


@operation
def analyse_backward(settings: Settings, grad: Tensor) -> list[Tensor]:
    return [transform.up(Transform(*settings[0]), grad.contiguous(), _dtype(settings[1]), adjoint=True)]


gradients["analyse"] = Gradient(
    lambda settings, grad: tuple(run("analyse_backward", settings, grad)),
    lambda settings, x: _PLAIN.analyse(Transform(*settings[0]), x).packed,
    inputs=0,
)


def _measure_backward(settings: Settings, grad: Tensor, *saved: Tensor) -> Grads:
    grid, which = Grid(*settings[0]), settings[1]
    if len(which) > 1:
        columns = [which.index(band) if band in which else 0 for band in range(len(grid.sizes))]
        grad = torch.cat(
            [grad[:, k, None].expand(-1, n) for k, n in zip(columns, grid.sizes, strict=True)], 1
        )
    return (grad * saved[-1],)


def _measure(settings: Settings, d: Tensor, work: Tensor, x: Tensor, *maps: Tensor | None) -> Tensor:
    grid = Grid(*settings[0])
    bands = Bands(grid, (d,), None, x, work)
    return careful(bands, settings[1], Places(*(_bands(grid, each) for each in maps)), settings[2])


gradients["measure"] = Gradient(_measure_backward, _measure, inputs=1, results=(1,))


def _through_cut(grid: Any, sign: int, grad: Tensor, in_gain: bool, *inputs: Tensor | None) -> Grads:
    in_d, sums, *rest = run("cut_backward", (grid, sign, in_gain), grad, *inputs)
    return in_d, sums[..., 0], sums[..., 1], rest[0] if rest else None


def _cut(settings: Settings, d: Tensor, lam: Tensor, a: Tensor, gain: Tensor | None) -> Tensor:
    return _PLAIN.cut(_bands(settings, d), Shrinkage(_RULE, lam, a, _bands(settings, gain)))


gradients["cut"] = Gradient(
    lambda settings, grad, *inputs: _through_cut(settings, 1, grad, inputs[3] is not None, *inputs),
    _cut,
    inputs=4,
)


@operation
def remove(
    settings: Settings, d: Tensor, lam: Tensor, a: Tensor, gain: Tensor | None, x: Tensor | None
) -> list[Tensor]:
    own, dtype = Transform(*settings[0]), torch.float32 if x is None else x.dtype
    source = None if x is None else x.contiguous()
    if gain is None and transform.cuts_on_load(own):
        return [transform.up(own, d.contiguous(), dtype, rule=(lam, a), source=source)]
    return [transform.up(own, apply.cut(own.grid, d, lam, a, gain)[0], dtype, source=source)]


@operation
def remove_backward(settings: Settings, grad: Tensor) -> list[Tensor]:
    return [transform.down(Transform(*settings[0]), grad, adjoint=True)[0]]


def _remove_backward(settings: Settings, grad: Tensor, *inputs: Tensor | None) -> Grads:
    own, subtracted, in_gain = settings
    in_cut = run("remove_backward", settings, grad)[0]
    return *_through_cut(Transform(*own).grid, -1 if subtracted else 1, in_cut, in_gain, *inputs), grad


def _remove(
    settings: Settings, d: Tensor, lam: Tensor, a: Tensor, gain: Tensor | None, x: Tensor | None
) -> Tensor:
    own = Transform(*settings[0])
    return _PLAIN.remove(_bands(own.grid, d, own), Shrinkage(_RULE, lam, a, _bands(own.grid, gain)), x)


gradients["remove"] = Gradient(_remove_backward, _remove, inputs=4)


def _slopes_backward(settings: Settings, grad: Tensor, *saved: Tensor) -> Grads:
    in_d, sums = run("slopes_backward", settings, grad / saved[-1][..., 1], *saved[:-1])
    return in_d, *sums.unbind(2)[:3]


def _slopes(
    settings: Settings, d: Tensor, lam: Tensor, a: Tensor, width: Tensor, *maps: Tensor | None
) -> Tensor:
    gain, weight = (_bands(settings, each) for each in maps)
    return _PLAIN.slopes(_bands(settings, d), Shrinkage(_RULE, lam, a, gain), weight, width)


gradients["slopes"] = Gradient(_slopes_backward, _slopes, inputs=6, results=(1,))


def _to_sizes(sums: Tensor, *parameters: Tensor) -> Grads:
    return tuple(total.sum_to_size(each.shape) for total, each in zip(sums.unbind(), parameters, strict=True))


def _shrink_backward(settings: Settings, grad: Tensor, d: Tensor, lam: Tensor, a: Tensor) -> Grads:
    in_d, *sums = run("shrink_backward", settings, grad, d, lam, a)
    return in_d, *(_to_sizes(sums[0], lam, a) if sums else ())


gradients["shrink"] = Gradient(_shrink_backward, lambda _, *inputs: _PLAIN.shrink(_RULE, *inputs), inputs=3)


def _sure_backward(settings: Settings, grad: Tensor, d: Tensor, *parameters: Tensor) -> Grads:
    sums, *in_d = run("sure_backward", settings, grad, d, *parameters)
    return in_d[0] if in_d else None, *_to_sizes(sums, *parameters)


def _sure(settings: Settings, d: Tensor, lam: Tensor, a: Tensor, sigma: Tensor) -> Tensor:
    fold, bandwidth, _ = settings
    terms = _PLAIN.sure(_RULE, d[None], lam, a, sigma, [0], bandwidth)
    return terms.sum_to_size(*d.shape[:fold], *[1] * (d.ndim - fold))


gradients["sure"] = Gradient(_sure_backward, _sure, inputs=4)
