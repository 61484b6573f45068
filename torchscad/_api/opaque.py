"""A whole call as one `torch.library` op, so that `torch.compile` neither traces it nor drops its kernels.

The op runs the eager call. The autograd graph which that builds waits here for the backward op, under a
*ticket*: a number in a tensor that torch saves. If the graph is gone by then, the call is run again.
"""

import itertools
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends.choice import Needs, choose
from .._core import encoding, modes
from .._core.dtypes import real_dtype
from .._core.types import replaced
from .._method import outcomes
from .._method.types import Given
from ..rules import SmoothSCAD
from . import tiles
from .options import Recipe
from .planning import layout_of, plan_for

_INPUTS = ("x", "filters", *Given._fields)
_TAGS = tuple([getattr(torch.Tag, name) for name in ["cudagraph_unsafe"] if hasattr(torch.Tag, name)])
"""These ops run on the CPU or read values on the host, and a CUDA graph can replay neither."""


class _Graph(NamedTuple):
    result: Tensor
    leaves: list[Tensor]


_waiting: dict[int, _Graph] = {}
_ticket_numbers = itertools.count()


def _without_filters(recipe: Recipe) -> Recipe:
    """Learned filters go to the op as one of its tensors."""
    return replaced(recipe, filters=()) if isinstance(recipe.filters[0], Tensor) else recipe


def can_run(outcome: Any, recipe: Recipe) -> bool:
    return outcome is not outcomes.report and encoding.can_encode(_without_filters(recipe))


def run(outcome: Any, recipe: Recipe, x: Tensor, known: Given) -> Tensor:
    filters = recipe.filters[0] if isinstance(recipe.filters[0], Tensor) else None
    inputs = [
        (name, each) for name, each in zip(_INPUTS, (x, filters, *known), strict=True) if each is not None
    ]
    names = tuple([name for name, _ in inputs])
    tensors = [each for _, each in inputs]
    settings = encoding.encoded((outcome is outcomes.loss, _without_filters(recipe), names))
    return torch.ops.torchscad.call(settings, tensors, [modes.recorded(each) for each in tensors])[0]


def _eagerly(settings: str, tensors: Sequence[Tensor]) -> Tensor:
    is_loss, recipe, names = encoding.decoded(settings)
    named = dict(zip(names, tensors, strict=True))
    x = named.pop("x")
    if "filters" in named:
        recipe = replaced(recipe, filters=(named.pop("filters"),))
    outcome = outcomes.loss if is_loss else outcomes.denoised
    return tiles.through_method(outcome, plan_for(recipe, tuple(x.shape)), x, Given(**named))


def _own_hooks() -> torch.autograd.graph.saved_tensors_hooks:
    """They keep the caller's hooks, such as those of checkpointing, away from a graph within an op."""
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)


def _recorded(settings: str, tensors: Sequence[Tensor], needed: Sequence[bool]) -> _Graph:
    # The graph gets copies, since compiled code reuses the memory of the op's inputs.
    with modes.autograd_within_op(), torch.enable_grad(), _own_hooks():
        copies = [
            each.detach().clone().requires_grad_(need) for each, need in zip(tensors, needed, strict=True)
        ]
        return _Graph(_eagerly(settings, copies), list(itertools.compress(copies, needed)))


def _owned(result: Tensor) -> Tensor:
    return result.detach().clone(memory_format=torch.contiguous_format)


def _forward(settings: str, tensors: list[Tensor], needed: list[bool]) -> tuple[Tensor, Tensor]:
    number = next(_ticket_numbers)
    ticket = torch.tensor(number, device="cpu")
    if not any(needed):
        with torch.no_grad():
            return _eagerly(settings, tensors).contiguous(), ticket
    graph = _waiting[number] = _recorded(settings, tensors, needed)
    weakref.finalize(ticket.untyped_storage(), _waiting.pop, number, None)
    return _owned(graph.result), ticket


def _traced_forward(settings: str, tensors: list[Tensor], needed: list[bool]) -> tuple[Tensor, Tensor]:
    is_loss, recipe, _ = encoding.decoded(settings)
    x = tensors[0]
    layout = layout_of(recipe, tuple(tensors[0].shape))
    ticket = torch.empty((), dtype=torch.int64, device="cpu")
    if is_loss:
        return x.new_empty(layout.rows, dtype=real_dtype(x.dtype)), ticket
    return x.new_empty(layout.rows, *layout.shape), ticket


def _backward(
    settings: str, tensors: list[Tensor], needed: list[bool], ticket: Tensor, grad: Tensor
) -> list[Tensor]:
    graph = _waiting.pop(int(ticket), None) or _recorded(settings, tensors, needed)
    if graph.result.grad_fn is None:
        return [each.new_zeros(each.shape) for each in graph.leaves]
    with modes.autograd_within_op():
        found = torch.autograd.grad(graph.result, graph.leaves, grad.detach(), materialize_grads=True)
    return [_owned(each) for each in found]


def _traced_backward(
    settings: str, tensors: list[Tensor], needed: list[bool], ticket: Tensor, grad: Tensor
) -> list[Tensor]:
    return [each.new_empty(each.shape) for each, need in zip(tensors, needed, strict=True) if need]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.settings, tensors, ctx.needed = inputs
    ctx.save_for_backward(output[1], *tensors)


def _differentiate(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Any, ...]:
    ticket, *tensors = ctx.saved_tensors
    if modes.recorded(*tensors):  # a second derivative is to follow, which no op can give
        leaves = list(itertools.compress(tensors, ctx.needed))
        result = _eagerly(ctx.settings, tensors)
        found = iter(torch.autograd.grad(result, leaves, grad, create_graph=True, materialize_grads=True))
    else:
        found = iter(torch.ops.torchscad.call_gradients(ctx.settings, tensors, ctx.needed, ticket, grad))
    return None, [next(found) if need else None for need in ctx.needed], None


def _shrink(d: Tensor, lam: Tensor, a: Tensor) -> Tensor:
    rule = SmoothSCAD()
    return choose(Needs(rule), d, lam, a).backend.shrink(rule, d, lam, a).contiguous()


def _traced_shrink(d: Tensor, lam: Tensor, a: Tensor) -> Tensor:
    return d.new_empty(torch.broadcast_shapes(d.shape, lam.shape, a.shape))


def _shrink_backward(tensors: list[Tensor], grad: Tensor) -> list[Tensor]:
    """The rule is cheaper to run again than its input is to copy, so no graph waits for this."""
    with modes.autograd_within_op(), torch.enable_grad(), _own_hooks():
        leaves = [each.detach().requires_grad_() for each in tensors]
        found = torch.autograd.grad(_shrink(*leaves), leaves, grad.detach())
    return [each.contiguous() for each in found]


def _traced_shrink_backward(tensors: list[Tensor], grad: Tensor) -> list[Tensor]:
    return [each.new_empty(each.shape) for each in tensors]


def _save_inputs(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _differentiate_shrink(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
    tensors = list(ctx.saved_tensors)
    if modes.recorded(*tensors):
        leaves = [each if modes.recorded(each) else each.detach().requires_grad_() for each in tensors]
        return torch.autograd.grad(_shrink(*leaves), leaves, grad, create_graph=True)
    return tuple(torch.ops.torchscad.shrink_gradients(tensors, grad))


def _define(name: str, function: Any, traced: Any) -> Any:
    options: dict[str, Any] = {"tags": _TAGS} if _TAGS else {}
    op = torch.library.custom_op(f"torchscad::{name}", function, mutates_args=(), **options)
    op.register_fake(traced)
    return op


_define("call", _forward, _traced_forward).register_autograd(_differentiate, setup_context=_save)
_define("call_gradients", _backward, _traced_backward)
shrink = _define("shrink", _shrink, _traced_shrink)
shrink.register_autograd(_differentiate_shrink, setup_context=_save_inputs)
_define("shrink_gradients", _shrink_backward, _traced_shrink_backward)
