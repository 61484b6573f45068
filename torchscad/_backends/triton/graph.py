"""Under `torch.compile`, each operation and its backward pass is one `torch.library` op.

Tracing also runs the trial and fills the caches. A CUDA graph's first run may then keep nothing new.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core import modes
from ..._core.encoding import decoded, encoded
from .. import autograd, trial
from ..autograd import Settings, Tensors
from . import ops
from .launching import shapes_only
from .table import OPERATIONS

_SLOTS = 8
"""The most tensors that an op takes."""


def _padded(tensors: Tensors) -> list[Tensor | None]:
    return [*tensors, *[None] * (_SLOTS - len(tensors))]


def _forward(name: str, text: str, count: int, *slots: Any) -> list[Tensor]:
    settings = decoded(text)
    tensors = slots[:count]
    operation = OPERATIONS[name]
    with torch.no_grad():
        results = ops.attempt(name, operation.forward, settings, tensors)
        if results is not None:
            return results
        with shapes_only():
            results = operation.forward(*settings, *tensors)
        results[0].copy_(operation.plain(*settings, *tensors))
    if operation.saves_slopes and len(results) > 1:
        needed = [True] + [False] * (count - 1)
        results[1].copy_(_plain_gradients(name, settings, torch.ones_like(results[0]), tensors, needed)[0])
    return results


def _plain_gradients(
    name: str, settings: Settings, grad: Tensor, inputs: Tensors, needed: Sequence[bool]
) -> list[Any]:
    with modes.autograd_within_op(), torch.no_grad():
        detached = [None if each is None else each.detach() for each in inputs]
        return autograd.plain_gradients(OPERATIONS[name], settings, grad, detached, needed)


def _traced_forward(name: str, text: str, count: int, *slots: Any) -> list[Tensor]:
    settings = decoded(text)
    tensors = slots[:count]
    operation = OPERATIONS[name]
    trial.passes(name, settings, tensors[0])
    with shapes_only():
        results = operation.forward(*settings, *tensors)
        # A backward graph may come from torch's cache, and is then never traced.
        if (
            any(each is not None and each.requires_grad for each in tensors)
            and len(results) > operation.saved_results
        ):
            trial.passes(name, settings, results[0], backward=True)
            saved = *tensors[: operation.saved_inputs], *results[1 : 1 + operation.saved_results]
            operation.backward(*settings, results[0], *saved)
    return results


def _unshared(grads: Tensors, needed: Sequence[bool]) -> list[Tensor]:
    """The needed ones. An op's results may share no memory, as those after the first may do."""
    first = [each for each in autograd.only(needed[:1], grads) if each is not None]
    others = [each for each in autograd.only([False, *needed[1:]], grads) if each is not None]
    return first + [each.clone(memory_format=torch.contiguous_format) for each in others]


def _backward(name: str, text: str, count: int, needed: list[bool], *slots: Any) -> list[Tensor]:
    """`slots` holds the gradient, and what was saved."""
    settings = decoded(text)
    tensors = slots[:count]
    operation = OPERATIONS[name]
    found = ops.attempt(name, operation.backward, settings, tensors, backward=True)
    if found is not None:
        return _unshared(found, needed)
    with shapes_only():
        found = operation.backward(*settings, *tensors)
    # The inputs that were not saved enter linearly, so zeros give the same gradients.
    linear = [None if each is None else torch.zeros_like(each) for each in found[operation.saved_inputs :]]
    inputs = *tensors[1 : 1 + operation.saved_inputs], *linear
    plain = _plain_gradients(name, settings, tensors[0], inputs, needed[: len(inputs)])
    return [
        room.copy_(each)
        for room, each in zip(_unshared(found, needed), _unshared(plain, needed), strict=True)
    ]


def _traced_backward(name: str, text: str, count: int, needed: list[bool], *slots: Any) -> list[Tensor]:
    with shapes_only():
        return _unshared(OPERATIONS[name].backward(*decoded(text), *slots[:count]), needed)


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.operation, ctx.text = inputs[:2]
    autograd.save(ctx, OPERATIONS[ctx.operation], inputs[3:], output)


def _differentiate(ctx: Any, grads: list[Tensor]) -> tuple[Tensor | None, ...]:
    name = ctx.operation
    needed = list(ctx.needs_input_grad[3:])
    tensors = (grads[0], *ctx.saved_tensors)
    needed += [False] * (_SLOTS - len(needed))
    operation = OPERATIONS[name]
    if operation.saves_slopes:
        return None, None, None, *autograd.only(needed, operation.backward(*decoded(ctx.text), *tensors))
    # An input beyond the saved ones is added to the result, and so gets its gradient as it is.
    added = [need and 0 < operation.saved_inputs <= k for k, need in enumerate(needed)]
    computed = [need and not is_added for need, is_added in zip(needed, added, strict=True)]
    found = iter(torch.ops.torchscad.gradients(name, ctx.text, len(tensors), computed, *_padded(tensors)))
    input_grads = [next(found) if computed[k] else grads[0] if added[k] else None for k in range(_SLOTS)]
    return None, None, None, *input_grads


def _define(name: str, function: Any, arguments: str) -> Any:
    slots = ", ".join(f"Tensor? t{k}" for k in range(_SLOTS))
    schema = f"(str name, str settings, int count, {arguments}{slots}) -> Tensor[]"
    return torch.library.custom_op(f"torchscad::{name}", function, mutates_args=(), schema=schema)


_kernels = _define("kernels", _forward, "")
_kernels.register_fake(_traced_forward)
_kernels.register_autograd(_differentiate, setup_context=_save)
_define("gradients", _backward, "bool[] needed, ").register_fake(_traced_backward)


def run(name: str, settings: Settings, *tensors: Tensor | None) -> Sequence[Tensor]:
    """An operation's results, in a graph or not."""
    if modes.tracing():
        text = encoded(settings)
        return torch.ops.torchscad.kernels(name, text, len(tensors), *_padded(tensors))
    return (ops.run_recorded if modes.recorded(*tensors) else ops.run_directly)(name, settings, *tensors)
