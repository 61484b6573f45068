"""Kernels as operations that autograd can differentiate.

Each has a twin in plain torch, which serves for higher orders and batched gradients.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import modes

Settings = tuple[Any, ...]
"""Numbers, strings, tuples, transforms and grids. They come before the tensors in each call."""
Tensors = Sequence[Tensor | None]


class Operation(NamedTuple):
    forward: Callable[..., list[Tensor]]
    """The result, and then what only other kernels or `backward` need."""
    plain: Callable[..., Tensor]
    """The result in plain torch."""
    backward: Callable[..., Any] = lambda *_: ()
    """From the settings, the gradient and what was saved: each input's gradient, or `None` if it fails."""
    saved_inputs: int = 0
    """How many of the first inputs `backward` needs. No gradient depends on the values of the others."""
    saved_results: int = 0
    """How many of the results after the first."""


def plain_gradients(
    operation: Operation, settings: Settings, grad: Tensor, inputs: Tensors, needed: Sequence[bool]
) -> list[Tensor | None]:
    """The gradients of the `needed` inputs, by running the plain twin again under autograd."""
    higher = torch.is_grad_enabled()
    with torch.enable_grad():
        # An input may depend on another. Views of their own keep each derivative a partial one.
        inputs = [each if each is None else each.view_as(each) for each in inputs]
        pairs = zip(inputs, needed, strict=True)
        leaves = [each for each, need in pairs if need and each is not None]
        for each in leaves:
            if not each.requires_grad:  # `vmap` refuses even a call that changes nothing
                each.requires_grad_()
        value = operation.plain(*settings, *inputs)
        found = iter(torch.autograd.grad(value, leaves, grad, create_graph=higher, allow_unused=True))
    return [next(found) if need else None for need in needed]


def only(needed: Sequence[bool], found: Tensors) -> list[Tensor | None]:
    """One entry for each input: its gradient if that is needed, and else `None`."""
    return [found[k] if need and k < len(found) else None for k, need in enumerate(needed)]


class Recorded(torch.autograd.Function):
    """Any `Operation` as a node in autograd's graph."""

    @staticmethod
    def forward(
        ctx: Any, operation: Operation, settings: Settings, *tensors: Tensor | None
    ) -> tuple[Tensor, ...]:
        results = operation.forward(*settings, *tensors)
        ctx.operation, ctx.settings = operation, settings
        ctx.save_for_backward(*tensors[: operation.saved_inputs], *results[1 : 1 + operation.saved_results])
        ctx.mark_non_differentiable(*results[1:])
        ctx.set_materialize_grads(False)
        # Only their shapes matter. Saved tensors are checked for changes, which would forbid `x += f(x)`.
        ctx.others = [None if each is None else each.detach() for each in tensors[operation.saved_inputs :]]
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
        operation = ctx.operation
        needed = ctx.needs_input_grad[2:]
        saved = ctx.saved_tensors
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        if not torch.is_grad_enabled() and modes.reverse_only(grad):
            found = operation.backward(*ctx.settings, modes.with_memory(grad), *saved)
            if found is not None:
                return None, None, *only(needed, found)
        # The twin marks its inputs as needing gradients, which must not reach those that are held.
        others = [each if each is None else each.clone() for each in ctx.others]
        inputs = *saved[: operation.saved_inputs], *others
        return None, None, *plain_gradients(operation, ctx.settings, grad, inputs, needed)
