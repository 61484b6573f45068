"""The measurements of each kind of operator, checked and brought to rows, with its model."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import operators
from .._core import devices
from .._core.formulas import power
from .._core.precision import without_autocast
from .._method.inverse import models, rounds

_SLOW = 1 / 8
"""In cycles per sample. Most of a scan's energy lies within this of frequency 0."""
_FAR_MORE = 10.0
"""A scan is refused if so many times as much lies where the other setting has frequency 0."""


class Measured(NamedTuple):
    model: models.Model
    rows: Tensor
    is_measured: Tensor
    """In the shape of `rows`."""
    batch: tuple[int, ...]
    axes: tuple[int, ...] | None = None
    """Where the signals' axes belong, if not last."""

    def as_signals(self, rows: Tensor) -> Tensor:
        signals = rows.reshape(self.batch + rows.shape[1:])
        return signals if self.axes is None else signals.movedim(tuple(range(-len(self.axes), 0)), self.axes)


def checked(operator: Any) -> operators.Operator:
    if not isinstance(operator, (operators.Blur, operators.Mask, operators.FourierMask, operators.Linear)):
        raise TypeError(
            "operator must be a Blur, Mask, FourierMask or Linear from torchscad.operators, "
            f"got {type(operator).__name__}"
        )
    return operator


def _as_rows(model: models.Model, y: Tensor, dims: int, is_measured: Tensor | None = None) -> Measured:
    if min(model.shape) < rounds.SHORTEST:
        raise ValueError(
            f"signals need {rounds.SHORTEST} samples on each axis, got shape {model.shape}; leave "
            "channels out of the operator, or out of a mask's axes"
        )
    batch, shape = y.shape[: y.ndim - dims], y.shape[y.ndim - dims :]
    marks = torch.ones((), dtype=torch.bool, device=y.device) if is_measured is None else is_measured
    return Measured(model, y.reshape(-1, *shape), marks.expand(y.shape).reshape(-1, *shape), tuple(batch))


def _of_a_blur(operator: operators.Blur, y: Tensor) -> Measured:
    operator._check("y", y)
    return _as_rows(models.Blurred(operator, y.reshape(-1, *y.shape[-operator._dims :])), y, operator._dims)


def _of_a_mask(operator: operators.Mask, y: Tensor) -> Measured:
    operator._check("y", y)
    last = tuple(range(-operator._dims, 0))
    known = devices.beside(operator.known, y).expand(y.shape).movedim(operator._axes, last)
    y = y.movedim(operator._axes, last)
    model = models.Masked(tuple(y.shape[-operator._dims :]))
    return _as_rows(model, y, operator._dims, known)._replace(axes=operator.axes)


def _check_centre(operator: operators.FourierMask, model: models.Undersampled, y: Tensor) -> None:
    """`y` has frequency 0 first, if the operator is right."""
    is_slow = models.frequencies(model.shape, y.device) < _SLOW
    sizes = torch.where(model.sampled & y.isfinite(), y.detach(), 0).abs()
    energy = power(sizes / sizes.amax()).reshape(-1, *model.shape).sum(0)
    near, opposite = energy[is_slow].sum(), energy[torch.fft.fftshift(is_slow)].sum()
    if opposite > _FAR_MORE * near and 2 * opposite > energy.sum():
        where = "at its corners" if operator.centered else "in its middle"
        raise ValueError(
            f"y has its energy {where}, so frequency 0 must lie there; "
            f"use FourierMask(sampled, centered={not operator.centered})"
        )


def _of_a_scan(operator: operators.FourierMask, y: Tensor) -> Measured:
    shape, dims = operator.sampled.shape, operator._dims
    if not y.is_complex() and y.shape[-dims - 1 :] in ((*shape, 2), (2, *shape)):
        raise ValueError(
            f"y must be complex, got real values of shape {tuple(y.shape)}; if the axis of 2 holds the "
            "real and imaginary parts, join them with torch.complex or torch.view_as_complex"
        )
    operators._check_ends_in("y", y, shape, "sampled")
    model = models.Undersampled(operator, y)
    y = operator._from_middle(y) + 0j
    if devices.has_values(y) and y.numel():
        _check_centre(operator, model, y)
    return _as_rows(model, y, dims, model.sampled)


def _of_a_function(operator: operators.Linear, y: Tensor) -> Measured:
    with without_autocast(y):
        forward, zeros, measured = operator._on_rows(y)
        operators._check_ends_in("y", y, measured.shape[1:], "forward's result")
        model = models.General(forward, zeros)
    return _as_rows(model, y + 0j if measured.is_complex() else y, measured.ndim - 1)


def of(operator: Any, y: Tensor) -> Measured:
    if isinstance(checked(operator), operators.Blur):
        return _of_a_blur(operator, y)
    if isinstance(operator, operators.Mask):
        return _of_a_mask(operator, y)
    if isinstance(operator, operators.FourierMask):
        return _of_a_scan(operator, y)
    return _of_a_function(operator, y)
