"""What torch is doing around a call. All our uses of its private names are here.

Where one of them is missing, the answer is the one that rules out every shortcut.
"""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils._pytree import tree_map as tree_map
from torch.utils._pytree import tree_map_only as tree_map_only

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
NOTHING = contextlib.nullcontext()


def _private(path: str) -> Any:
    found: Any = torch
    for name in path.split("."):
        found = getattr(found, name, None)
    return found


_mode_count = _private("_C._len_torch_dispatch_stack")
_mode = _private("_C._get_dispatch_mode")
_tracers = _private("_C._TorchDispatchModeKey.FAKE"), _private("_C._TorchDispatchModeKey.PROXY")
_transforms_active = _private("_C._are_functorch_transforms_active")
_transform_stack = _private("_C._functorch.get_interpreter_stack")
_forward_transform = _private("_C._functorch.TransformType.Jvp")
_is_batched = _private("_C._functorch.is_legacy_batchedtensor")
_without_transforms = _private("_C._DisableFuncTorch")
_below_autograd = _private("_C._AutoDispatchBelowADInplaceOrView")
_exclude_key = _private("_C._SetExcludeDispatchKeyGuard")
_autograd_keys = [
    _private(f"_C.DispatchKey.{key}")
    for key in ("AutogradFunctionality", "ADInplaceOrView", "Conjugate", "Negative", "ZeroTensor")
]
"""A dispatch mode turns the last three off too, and the gradients of complex numbers rest on them."""
_jit_tracing = _private("_C._is_tracing") or torch.jit.is_tracing
_SEES_TRACERS = all(each is not None for each in (_mode_count, _mode, *_tracers))


def constant_result(function: F) -> F:
    """`torch.compiler.assume_constant_result`, less importing the compiler, which takes seconds.

    If torch ignores the mark, it traces the function or breaks the graph there.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


compiling = torch.compiler.is_dynamo_compiling
"""Whether `torch.compile` or a strict `torch.export` is reading this code."""


@constant_result
def exporting() -> bool:
    """Within `compiling`: whether the graph may leave Python, and so must hold plain operations."""
    return getattr(torch.compiler, "is_exporting", lambda: True)()


def tracing() -> bool:
    """Whether the call is being recorded as a graph."""
    if compiling() or _jit_tracing() or not _SEES_TRACERS:
        return True
    return _mode_count() > 0 and any(_mode(key) is not None for key in _tracers)


def transformed() -> bool:
    """Whether `vmap`, `grad` or another transform of `torch.func` is running."""
    return _transforms_active is None or _transforms_active()


@constant_result
def _can_differentiate_within_op() -> bool:
    """If not, the compiler gets plain operations."""
    return all(each is not None for each in (_exclude_key, *_autograd_keys))


def plainly_compiling() -> bool:
    """Whether `torch.compile` is reading this code, with at most ordinary backward passes to follow."""
    if not compiling() or exporting() or transformed() or not _can_differentiate_within_op():
        return False
    return getattr(forward_ad, "_current_level", 0) < 0


def fixed(number: float) -> float:
    """A number that Dynamo may have left symbolic, as a constant. Another value then compiles anew."""
    return torch.fx.experimental.symbolic_shapes.guard_scalar(number) if compiling() else number


def capturing() -> bool:
    """Whether a CUDA graph is being captured."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def nested_forward_mode() -> bool:
    """Whether one forward-mode transform runs inside another."""
    if _transform_stack is None or _forward_transform is None:
        return True
    return sum(layer.key() == _forward_transform for layer in _transform_stack() or ()) > 1


def reverse_only(*tensors: Tensor | None) -> bool:
    """Whether these are plain memory, which at most ordinary backward passes will follow."""
    if tracing() or transformed() or _is_batched is None:
        return False
    duals = getattr(forward_ad, "_current_level", 0) >= 0
    for tensor in tensors:
        if tensor is None:
            continue
        if type(tensor) not in (Tensor, torch.nn.Parameter) or _is_batched(tensor):
            return False
        if duals and forward_ad.unpack_dual(tensor).tangent is not None:
            return False
    return True


def with_memory(grad: Tensor) -> Tensor:
    """Autograd may pass zeros that have no memory for a kernel to read."""
    is_zero = getattr(grad, "_is_zerotensor", None)
    return grad.clone() if is_zero is None or is_zero() else grad


def recorded(*tensors: Tensor | None) -> bool:
    """Whether autograd records what is done with these."""
    for each in tensors:  # a small call asks this often, and a generator takes three times as long
        if each is not None and each.requires_grad:
            return torch.is_grad_enabled()
    return False


def want_gradients(tensors: list[Tensor]) -> list[bool]:
    """For each, whether or not a graph is being recorded now."""
    return [each.requires_grad for each in tensors]


def concrete(*tensors: Tensor | None) -> bool:
    """Whether nothing differentiates, batches or traces these, so that NumPy or `out=` may stand in."""
    return reverse_only(*tensors) and not recorded(*tensors)


def eager_cpu(x: Tensor) -> bool:
    """Whether tiles and block products pay off for `x`. Under `vmap`, their backward pass would loop."""
    return x.is_cpu and not tracing() and not transformed()


def free_to_read(x: Tensor) -> bool:
    """Whether Python can look at the values without waiting for a device or spoiling a graph."""
    return x.is_cpu and reverse_only(x)


def can_read(x: Tensor) -> bool:
    """Whether Python can look at the values at all, if need be after waiting for a device."""
    return reverse_only(x) and not x.is_meta and not (x.is_cuda and capturing())


def can_keep_tensors() -> bool:
    """Whether a tensor that is built `apart` can serve later calls."""
    return not tracing() and _without_transforms is not None


def _plain() -> contextlib.ExitStack:
    stack = contextlib.ExitStack()
    stack.enter_context(torch.inference_mode(False))
    stack.enter_context(torch.no_grad())
    return stack


def apart() -> contextlib.ExitStack:
    """Leave the caller's modes, which would otherwise stick to what is built here."""
    stack = _plain()
    if _without_transforms is not None:
        stack.enter_context(_without_transforms())
    return stack


def in_new_thread(work: Callable[[], T]) -> T:
    """A new thread has none of the caller's modes, hooks or tracers."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run).start()  # unlike a pool's, it also starts once the main thread has ended
    return outcome.result()


def autograd_within_op() -> contextlib.ExitStack:
    """torch turns autograd and lazy conjugates off while an op runs. This turns them on again."""
    stack = contextlib.ExitStack()
    for key in _autograd_keys:
        stack.enter_context(_exclude_key(key, False))
    return stack


def without_bookkeeping(skip: bool) -> contextlib.AbstractContextManager[Any]:
    """Where nothing is recorded, skipping autograd's notes on views saves up to a sixth of a small call."""
    if not skip or _below_autograd is None or getattr(forward_ad, "_current_level", 0) >= 0:
        return NOTHING
    return _below_autograd()


def outside_inference() -> contextlib.AbstractContextManager[Any]:
    """Older releases of `torch.func.grad` give zeros under `inference_mode`."""
    if compiling() or not torch.is_inference_mode_enabled():
        return NOTHING
    return _plain()


def must_stay_dynamic(size: Any) -> bool:
    """Whether `torch.export` was told that this size must be free to change. If unknown, no."""
    if compiling() or not isinstance(size, torch.SymInt):
        return False
    try:
        for tracked in size.node.shape_env.tracked_fakes:
            constraints = getattr(tracked.symbolic_context, "constraint_sizes", None) or ()
            for axis, constraint in enumerate(constraints):
                traced_size = tracked.fake.shape[axis]
                is_same = (
                    isinstance(traced_size, torch.SymInt)
                    and traced_size.node.expr in size.node.expr.free_symbols
                )
                if is_same and constraint is not None and not constraint.warn_only:
                    return True
    except (AttributeError, TypeError):
        pass
    return False
