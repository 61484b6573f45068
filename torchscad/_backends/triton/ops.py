"""Kernels as operations that autograd can differentiate, and that `torch.compile` keeps whole."""

import functools
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import modes
from .launching import shapes_only

Settings = tuple[Any, ...]
"""Nested tuples of numbers and strings."""
Forward = Callable[..., list[Tensor]]
_SLOTS = 8


class Gradient(NamedTuple):
    """How to differentiate an operation's first result."""

    backward: Callable[..., tuple[Tensor | None, ...]]
    """From the settings, the gradient, the kept inputs and the kept results: those of the first inputs."""
    reference: Callable[..., Tensor]
    """The same operation in plain torch, which serves for higher orders and batched gradients."""
    inputs: int
    """How many of the first inputs `backward` needs. In the others, the operation is at most linear."""
    results: tuple[int, ...] = ()


_forwards: dict[str, Forward] = {}
gradients: dict[str, Gradient] = {}


def operation(forward: Forward) -> Forward:
    _forwards[forward.__name__] = forward
    return forward


def _as_lists(value: Any) -> Any:
    """Dynamo cannot hand a named tuple that it has built to a function that it does not trace."""
    return [_as_lists(each) for each in value] if isinstance(value, tuple) else value


@modes.constant_result
def _encoded(settings: list[Any]) -> str:
    return json.dumps(settings)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


@functools.lru_cache(maxsize=256)
def _decoded(text: str) -> Settings:
    return _as_tuples(json.loads(text))


def _compute(name: str, text: str, count: int, *tensors: Tensor | None) -> list[Tensor]:
    return _forwards[name](_decoded(text), *tensors[:count])


def _allocate(*arguments: Any) -> list[Tensor]:
    with shapes_only():
        return _compute(*arguments)


def _keep(ctx: Any, name: str, settings: Settings, tensors: tuple[Any, ...], results: Any) -> None:
    ctx.operation, ctx.settings = name, settings
    ctx.save_for_backward(*tensors[: gradients[name].inputs], *[results[k] for k in gradients[name].results])
    ctx.mark_non_differentiable(*results[1:])


def _backward(ctx: Any, grad: Tensor, count: int) -> tuple[Tensor | None, ...]:
    found = gradients[ctx.operation].backward(ctx.settings, grad, *ctx.saved_tensors)
    return *found, *[None] * (count - len(found))


def _keep_in_graph(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    _keep(ctx, inputs[0], _decoded(inputs[1]), inputs[3:], output)


def _backward_in_graph(ctx: Any, grads: list[Tensor]) -> tuple[Tensor | None, ...]:
    found = _backward(ctx, grads[0], _SLOTS)
    needed = ctx.needs_input_grad[3:]
    return None, None, None, *[each if need else None for each, need in zip(found, needed, strict=True)]


_SCHEMA = (
    f"(str name, str settings, int count, {', '.join(f'Tensor? t{k}' for k in range(_SLOTS))}) -> Tensor[]"
)
_in_graph = torch.library.custom_op("torchscad::kernels", _compute, mutates_args=(), schema=_SCHEMA)
_in_graph.register_fake(_allocate)
_in_graph.register_autograd(_backward_in_graph, setup_context=_keep_in_graph)


class _Eager(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, name: str, settings: Settings, *tensors: Tensor | None) -> tuple[Tensor, ...]:
        results = _forwards[name](settings, *tensors)
        _keep(ctx, name, settings, tensors, results)
        ctx.set_materialize_grads(False)
        # These are not saved, so the user may go on to change them in place.
        ctx.others = [None if each is None else each.detach() for each in tensors[gradients[name].inputs :]]
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
        needed, gradient = ctx.needs_input_grad[2:], gradients[ctx.operation]
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        if not torch.is_grad_enabled() and modes.reverse_only(grad):
            found = _backward(ctx, grad, len(needed))
            return None, None, *[each if need else None for each, need in zip(found, needed, strict=True)]
        higher = torch.is_grad_enabled()
        with torch.enable_grad():
            # An input may depend on another. Views of their own keep each derivative a partial one.
            inputs = [
                each if each is None else each.view_as(each) for each in ctx.saved_tensors[: gradient.inputs]
            ]
            inputs += [each if each is None else each.clone() for each in ctx.others]
            leaves = [
                each.requires_grad_()
                for each, need in zip(inputs, needed, strict=True)
                if need and each is not None
            ]
            value = gradient.reference(ctx.settings, *inputs)
            plain = iter(torch.autograd.grad(value, leaves, grad, create_graph=higher, allow_unused=True))
        return None, None, *[next(plain) if need else None for need in needed]


def run(name: str, settings: Settings, *tensors: Tensor | None) -> Any:
    if modes.tracing():
        padding = [None] * (_SLOTS - len(tensors))
        return torch.ops.torchscad.kernels(
            name, _encoded(_as_lists(settings)), len(tensors), *tensors, *padding
        )
    if modes.recorded(*tensors):
        return _Eager.apply(name, settings, *tensors)
    return _forwards[name](settings, *tensors)
