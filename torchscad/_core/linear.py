"""Linear maps that are given as functions: their adjoints, and conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from . import modes
from .formulas import column, divisor

Map = Callable[[Tensor], Tensor]
_NEEDS_TORCH = "forward must be made of torch operations, so that autograd can give its adjoint"


def adjoint(forward: Map, zeros: Tensor, y: Tensor) -> Tensor:
    """The adjoint of `forward` at `y`, by autograd. `zeros` has the shape and type of its input."""
    if torch.is_inference_mode_enabled():  # there, only `torch.func` can differentiate
        with modes.outside_inference():
            measured, backward = torch.func.vjp(forward, zeros.clone())[:2]
            return backward(_like(measured, y))[0]
    # A graph is built only if y, or a tensor within `forward`, needs one.
    has_gradients = torch.is_grad_enabled() and (y.requires_grad or forward(zeros).requires_grad)
    with torch.enable_grad():
        x = zeros.clone().requires_grad_()
        try:
            measured = forward(x)
        except RuntimeError as error:  # it has run before, on a tensor that needed no gradient
            raise ValueError(f"{_NEEDS_TORCH}: {error}") from error
    if not measured.requires_grad:
        raise ValueError(_NEEDS_TORCH)
    return torch.autograd.grad(measured, x, _like(measured, y), create_graph=has_gradients)[0]


def _like(measured: Tensor, y: Tensor) -> Tensor:
    return (y if measured.is_complex() else y.real).to(measured.dtype)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """For each row, in a shape that broadcasts against it. A complex value counts as two real ones."""
    flat_left, flat_right = (
        (torch.view_as_real(each.resolve_conj()) if each.is_complex() else each).flatten(1)
        for each in (left, right)
    )
    return column((flat_left * flat_right).sum(1), left)


def solve(matrix: Map, target: Tensor, steps: int, precondition: Map = lambda residual: residual) -> Tensor:
    """So many steps of conjugate gradients from 0 towards matrix(x) = target, for each row on its own."""
    residual = target
    direction = precondition(residual)
    size = dot(residual, direction)
    # Once a row has converged, further steps would divide one rounding error by another.
    least = torch.finfo(size.dtype).eps ** 2 * size.detach()
    solution = torch.zeros_like(target)
    for step in range(steps):
        image = matrix(direction)
        is_active = size > least
        length = is_active * size / divisor(is_active * dot(direction, image))
        solution = torch.addcmul(solution, length, direction)
        if step == steps - 1:
            break
        residual = torch.addcmul(residual, length, image, value=-1)
        descent = precondition(residual)
        previous, size = size, dot(residual, descent)
        direction = torch.addcmul(descent, is_active * size / divisor(is_active * previous), direction)
    return solution
