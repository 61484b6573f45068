"""Kernels as operations that autograd can differentiate.

Each has a twin in plain torch, which takes over if the kernels fail their trial or a later build.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import modes
from .. import trial
from .launching import BuildError

Settings = tuple[Any, ...]
"""Numbers, strings, tuples, transforms and grids. They come before the tensors in each call."""
Tensors = Sequence[Tensor | None]


class Operation(NamedTuple):
    forward: Callable[..., list[Tensor]]
    """The result, and then what only other kernels or `backward` need."""
    plain: Callable[..., Tensor]
    """The result in plain torch. It also serves for higher orders and batched gradients."""
    backward: Callable[..., Tensors] = lambda *_: ()
    """From the settings, the gradient, the saved inputs and the saved results: each input's gradient."""
    saved_inputs: int = 0
    """How many of the first inputs `backward` needs. In the others, the operation is at most linear."""
    saved_results: int = 0
    """How many of the results after the first."""
    saves_slopes: bool = False
    """Whether the second result is the derivative in the first input, so that `backward` needs no kernel."""


OPERATIONS: dict[str, Operation] = {}


def attempt(
    name: str, kernels: Callable[..., Any], settings: Settings, tensors: Any, backward: bool = False
) -> Any:
    """What these kernels of an operation give, or `None` if they cannot be used."""
    if not trial.passes(name, settings, tensors[0], backward):
        return None
    try:
        return kernels(*settings, *tensors)
    except BuildError as error:
        trial.failed_to_build(str(tensors[0].device), error.__cause__)
        return None


def run_directly(name: str, settings: Settings, *tensors: Tensor | None) -> Sequence[Tensor]:
    """An operation's results. Where its plain twin stands in, there is only the first."""
    operation = OPERATIONS[name]
    return attempt(name, operation.forward, settings, tensors) or [operation.plain(*settings, *tensors)]


def run_recorded(name: str, settings: Settings, *tensors: Tensor | None) -> Sequence[Tensor]:
    """The same under autograd."""
    results = attempt(name, lambda *_: _Eager.apply(name, settings, *tensors), settings, tensors)
    return results or [OPERATIONS[name].plain(*settings, *tensors)]


def plain_gradients(
    name: str, settings: Settings, grad: Tensor, inputs: Tensors, needed: Sequence[bool]
) -> list[Tensor | None]:
    higher = torch.is_grad_enabled()
    with torch.enable_grad():
        # An input may depend on another. Views of their own keep each derivative a partial one.
        inputs = [each if each is None else each.view_as(each) for each in inputs]
        pairs = zip(inputs, needed, strict=True)
        leaves = [each.requires_grad_() for each, need in pairs if need and each is not None]
        value = OPERATIONS[name].plain(*settings, *inputs)
        found = iter(torch.autograd.grad(value, leaves, grad, create_graph=higher, allow_unused=True))
    return [next(found) if need else None for need in needed]


def save(ctx: Any, name: str, settings: Settings, tensors: Tensors, results: Sequence[Tensor]) -> None:
    ctx.operation, ctx.settings, operation = name, settings, OPERATIONS[name]
    ctx.save_for_backward(*tensors[: operation.saved_inputs], *results[1 : 1 + operation.saved_results])
    ctx.mark_non_differentiable(*results[1:])


def only(needed: Sequence[bool], found: Tensors) -> list[Tensor | None]:
    return [found[k] if need and k < len(found) else None for k, need in enumerate(needed)]


class _Eager(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, name: str, settings: Settings, *tensors: Tensor | None) -> tuple[Tensor, ...]:
        results = OPERATIONS[name].forward(*settings, *tensors)
        save(ctx, name, settings, tensors, results)
        ctx.set_materialize_grads(False)
        # These are not saved, so the user may go on to change them in place.
        others = tensors[OPERATIONS[name].saved_inputs :]
        ctx.others = [None if each is None else each.detach() for each in others]
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: Tensor | None) -> tuple[Tensor | None, ...]:
        name, needed, saved = ctx.operation, ctx.needs_input_grad[2:], ctx.saved_tensors
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        if not torch.is_grad_enabled() and modes.reverse_only(grad):
            found = attempt(name, OPERATIONS[name].backward, ctx.settings, (grad, *saved), backward=True)
            if found is not None:
                return None, None, *only(needed, found)
        others = [each if each is None else each.clone() for each in ctx.others]
        inputs = *saved[: OPERATIONS[name].saved_inputs], *others
        return None, None, *plain_gradients(name, ctx.settings, grad, inputs, needed)
