"""The one way through `torch.compile`: a call is one `torch.library` op, and its backward pass another.

Both run the eager code, so they keep the kernels and compile at once. Nothing passes between them but
tensors. The first has no gradient, and hands on the λ/σ and a that it chose. The second applies those again
under autograd, without the inverse transform. A call that is more than that is simply run again.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends import choice
from .._core import encoding, modes
from .._core.backend import Backend
from .._core.dtypes import real_dtype
from .._core.types import replaced
from .._method import outcomes
from .._method.types import Given, Plan
from ..noise import Auto, White
from ..rules import SmoothSCAD
from . import tiles
from .options import Recipe
from .planning import Planned, layout_of, plan_for

_INPUTS = ("x", "filters", *Given._fields)
_CHOICES = ("ratio", "a")
_WARM_UP_ROWS = 2
"""Stands for a batch size that is symbolic."""


class Settings(NamedTuple):
    """All of a call but its tensors."""

    recipe: Recipe
    names: tuple[str, ...]
    """Of its tensors, among `_INPUTS`."""
    is_loss: bool
    chosen_bands: int
    """For how many bands the choices are handed on, or 0 if the backward pass must make its own."""


def _without_filters(recipe: Recipe) -> Recipe:
    """Learned filters go to the op as one of its tensors."""
    return replaced(recipe, filters=()) if isinstance(recipe.filters[0], Tensor) else recipe


def can_run(outcome: Any, recipe: Recipe) -> bool:
    is_known = outcome is outcomes.denoised or outcome is outcomes.loss
    return is_known and choice.may_use_kernels() and encoding.can_encode(_without_filters(recipe))


def _is_just_shrinking(plan: Plan, known: Given) -> bool:
    """Whether the result follows from x, σ, λ/σ and a alone, as long as the noise turns out to be white."""
    is_simple = type(plan.noise) in (White, Auto) and tiles.has_no_stages(plan, known) and plan.channels == 1
    return is_simple and not plan.members and not plan.through_selection and known.lam is None


def run(outcome: Any, recipe: Recipe, plan: Plan, x: Tensor, known: Given) -> Tensor:
    filters = recipe.filters[0] if isinstance(recipe.filters[0], Tensor) else None
    named = zip(_INPUTS, (x, filters, *known), strict=True)
    inputs = [(name, each) for name, each in named if each is not None]
    tensors = [each for _, each in inputs]
    is_loss = outcome is outcomes.loss
    hands_on = modes.recorded(*tensors) and not is_loss and _is_just_shrinking(plan, known)
    names = tuple([name for name, _ in inputs])
    settings = Settings(_without_filters(recipe), names, is_loss, len(plan.transform.shares) * hands_on)
    op = (
        torch.ops.torchscad.call
        if plan.reads_values or not choice.is_on_card(x)
        else torch.ops.torchscad.call_on_card
    )
    return op(encoding.encoded(settings), tensors)[0]


def _unpacked(settings: Settings, tensors: Sequence[Tensor]) -> tuple[Planned, Tensor, Given]:
    named = dict(zip(settings.names, tensors, strict=True))
    x, recipe = named.pop("x"), settings.recipe
    if "filters" in named:
        recipe = replaced(recipe, filters=(named.pop("filters"),))
    return plan_for(recipe, tuple(x.shape)), x, Given(**named)


def _eagerly(settings: Settings, tensors: Sequence[Tensor]) -> Tensor:
    outcome = outcomes.loss if settings.is_loss else outcomes.denoised
    return tiles.through_method(outcome, *_unpacked(settings, tensors))


def _no_choices(result: Tensor) -> tuple[Tensor, Tensor]:
    return result.new_empty(0, dtype=real_dtype(result.dtype)), result.new_empty(0, dtype=torch.bool)


def _forward(text: str, tensors: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """The result; λ/σ and a as (rows, 2, bands); and in which rows those are all that was chosen."""
    settings = encoding.decoded(text)
    with modes.autograd_within_op(), torch.no_grad():
        if not settings.chosen_bands:
            result = _eagerly(settings, tensors).contiguous()
            return result, *_no_choices(result)
        chosen = tiles.through_method(outcomes.with_choices, *_unpacked(settings, tensors))
    return chosen.denoised.contiguous(), chosen.ratio_and_a, chosen.is_plain


def _traced_forward(text: str, tensors: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    settings, x = encoding.decoded(text), tensors[0]
    layout = layout_of(settings.recipe, tuple(x.shape))
    dtype = real_dtype(x.dtype)
    result = (
        x.new_empty(layout.rows, dtype=dtype) if settings.is_loss else x.new_empty(layout.rows, *layout.shape)
    )
    if not settings.chosen_bands:
        return result, *_no_choices(result)
    choices = x.new_empty(layout.rows, len(_CHOICES), settings.chosen_bands, dtype=dtype)
    return result, choices, x.new_empty(layout.rows, dtype=torch.bool)


def _unevaluated(plan: Plan, x: Tensor, given: Given, backend: Backend) -> Tensor:
    return outcomes.denoised(plan, x, given, backend.for_gradients())


def _applied_again(
    settings: Settings, tensors: Sequence[Tensor], choices: Tensor, is_plain: Tensor
) -> Tensor:
    """A tensor with the call's gradients. Its values may be anything."""
    planned, x, known = _unpacked(settings, tensors)
    plan = planned.plan
    # Only a model that reads values can find other noise than white, so only then is the device waited for.
    if not settings.chosen_bands or (plan.reads_values and not is_plain.all()):
        return _eagerly(settings, tensors)
    chosen = {
        name: each
        for name, each in zip(_CHOICES, choices.unbind(1), strict=True)
        if name not in settings.names
    }
    white = replaced(planned, plan=replaced(plan, noise=White(factor=plan.noise.factor)))
    return tiles.through_method(_unevaluated, white, x, replaced(known, **chosen))


def _gradients(
    function: Callable[[list[Tensor]], Tensor], tensors: list[Tensor], needed: list[bool], grad: Tensor
) -> list[Tensor]:
    """Of the needed tensors, from within an op."""
    # These hooks keep the caller's, such as those of checkpointing, away from this graph.
    own_hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    with modes.autograd_within_op(), torch.enable_grad(), own_hooks:
        inputs = [each.detach().requires_grad_(need) for each, need in zip(tensors, needed, strict=True)]
        leaves = [each for each in inputs if modes.recorded(each)]
        result = function(inputs)
        if not modes.recorded(result):
            return [each.new_zeros(each.shape) for each in leaves]
        found = torch.autograd.grad(result, leaves, grad.detach(), materialize_grads=True)
    # An op's result may share no memory with its inputs.
    is_shared = [each.untyped_storage().data_ptr() == grad.untyped_storage().data_ptr() for each in found]
    pairs = zip(found, is_shared, strict=True)
    return [each.clone().contiguous() if shared else each.contiguous() for each, shared in pairs]


def _backward(
    text: str, tensors: list[Tensor], needed: list[bool], choices: Tensor, is_plain: Tensor, grad: Tensor
) -> list[Tensor]:
    settings = encoding.decoded(text)
    return _gradients(
        lambda inputs: _applied_again(settings, inputs, choices, is_plain), tensors, needed, grad
    )


def _traced_backward(text: str, tensors: list[Tensor], needed: list[bool], *_: Tensor) -> list[Tensor]:
    return [each.new_empty(each.shape) for each, need in zip(tensors, needed, strict=True) if need]


def _traced_on_card(text: str, tensors: list[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """A CUDA graph's first run may keep nothing new, so a small real call fills the caches first."""
    settings, x = encoding.decoded(text), tensors[0]
    axes = layout_of(settings.recipe, tuple(x.shape)).axes
    full = [int(n) if axis in axes or isinstance(n, int) else _WARM_UP_ROWS for axis, n in enumerate(x.shape)]
    rows = layout_of(settings.recipe, tuple(full)).rows
    shapes = [
        full
        if name == "x"
        else [*map(int, each.shape)]
        if name == "filters"
        else [rows, *map(int, each.shape[1:])]
        for name, each in zip(settings.names, tensors, strict=True)
    ]
    kinds = [(each.dtype, each.device) for each in tensors]
    needed = modes.want_gradients(tensors)

    def warm_up() -> None:
        pairs = zip(shapes, kinds, strict=True)
        real = [torch.full(shape, 2, dtype=dtype, device=device) for shape, (dtype, device) in pairs]
        result, choices, is_plain = _forward(text, real)
        if any(needed):
            _backward(text, real, needed, choices, is_plain, result)

    modes.in_new_thread(warm_up)
    return _traced_forward(text, tensors)


def _higher_order(
    function: Callable[[], Tensor], tensors: Sequence[Tensor], needed: list[bool], grad: Tensor
) -> Any:
    """Gradients that can be differentiated again, which no op can give."""
    leaves = [each for each, need in zip(tensors, needed, strict=True) if need]
    return torch.autograd.grad(function(), leaves, grad, create_graph=True, materialize_grads=True)


def _spread(found: Sequence[Tensor], needed: list[bool]) -> list[Tensor | None]:
    remaining = iter(found)
    return [next(remaining) if need else None for need in needed]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, Tensor]) -> None:
    ctx.text, tensors = inputs
    ctx.needed = modes.want_gradients(tensors)
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(*output[1:], *tensors)


def _differentiate_with(name: str) -> Callable[..., tuple[Any, ...]]:
    def differentiate(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Any, ...]:
        choices, is_plain, *tensors = ctx.saved_tensors
        if modes.recorded(*tensors):
            found = _higher_order(
                lambda: _eagerly(encoding.decoded(ctx.text), tensors), tensors, ctx.needed, grad
            )
        else:
            found = getattr(torch.ops.torchscad, name)(ctx.text, tensors, ctx.needed, choices, is_plain, grad)
        return None, _spread(found, ctx.needed)

    return differentiate


def _rule(tensors: Sequence[Tensor], for_gradients: bool = False) -> Tensor:
    rule = SmoothSCAD()
    backend = choice.choose(choice.Needs(rule), *tensors).backend
    return (backend.for_gradients() if for_gradients else backend).shrink(rule, *tensors)


def _shrink(d: Tensor, lam: Tensor, a: Tensor) -> Tensor:
    with torch.no_grad():
        return _rule((d, lam, a)).contiguous()


def _traced_shrink(d: Tensor, lam: Tensor, a: Tensor) -> Tensor:
    return d.new_empty(torch.broadcast_shapes(d.shape, lam.shape, a.shape))


def _shrink_backward(tensors: list[Tensor], needed: list[bool], grad: Tensor) -> list[Tensor]:
    return _gradients(lambda inputs: _rule(inputs, for_gradients=True), tensors, needed, grad)


def _save_inputs(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _differentiate_shrink(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    tensors, needed = list(ctx.saved_tensors), list(ctx.needs_input_grad)
    if modes.recorded(*tensors):
        return tuple(_spread(_higher_order(lambda: _rule(tensors), tensors, needed, grad), needed))
    return tuple(_spread(torch.ops.torchscad.shrink_gradients(tensors, needed, grad), needed))


def _define(name: str, function: Any, traced: Any, is_replayable: bool = False) -> Any:
    """A CUDA graph can replay neither work on the CPU, nor a call that reads values on the host."""
    is_tagged = not is_replayable and hasattr(torch.Tag, "cudagraph_unsafe")
    options: dict[str, Any] = {"tags": (torch.Tag.cudagraph_unsafe,)} if is_tagged else {}
    op = torch.library.custom_op(f"torchscad::{name}", function, mutates_args=(), **options)
    op.register_fake(traced)
    return op


for _name, _traced, _is_replayable in (
    ("call", _traced_forward, False),
    ("call_on_card", _traced_on_card, True),
):
    _define(f"{_name}_gradients", _backward, _traced_backward, _is_replayable)
    _define(_name, _forward, _traced, _is_replayable).register_autograd(
        _differentiate_with(f"{_name}_gradients"), setup_context=_save
    )
shrink = _define("shrink", _shrink, _traced_shrink)
shrink.register_autograd(_differentiate_shrink, setup_context=_save_inputs)
_define(
    "shrink_gradients", _shrink_backward, lambda tensors, needed, _: _traced_backward("", tensors, needed)
)
