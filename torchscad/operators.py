"""What happened to a signal on its way to the measurements, for `restore` to undo.

Each operator A is linear. `A(x)` applies it and `A.adjoint(y)` its adjoint. Leading axes are the batch.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ._core import checks, devices, linear, responses
from ._core.dtypes import real_dtype, widen
from ._core.transform import sources

__all__ = ["Blur", "FourierMask", "Linear", "Mask", "Operator"]

_MOST_AXES = 3
_TRIAL_ROWS = 3
"""Made-up signals on which a `Linear` function is checked."""
_NONLINEAR = 1e-3
"""A relative error above this is no rounding."""


def _pattern(name: str, values: Any) -> Tensor:
    pattern = checks.array(name, values)
    if not 1 <= pattern.ndim <= _MOST_AXES or pattern.numel() == 0:
        raise ValueError(
            f"{name} must have one to three axes, as one signal does, got shape {tuple(pattern.shape)}"
        )
    return pattern


def _mask(name: str, marks: Tensor) -> Tensor:
    marks = marks.detach()
    if devices.has_values(marks) and not ((marks == 0) | (marks == 1)).all():
        raise ValueError(f"{name} must hold only True and False, or 1 and 0; weights are not supported")
    if devices.has_values(marks) and not marks.any():
        raise ValueError(f"{name} is False everywhere, so nothing was measured; mark what was with True")
    return marks != 0


class Operator:
    """The base of the four operators. For one of your own, use `Linear`."""

    _dims: int
    """How many of the last axes make up a signal."""

    def __call__(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-self._dims, 0))


def _check_ends_in(name: str, values: Tensor, shape: Sequence[int], whose: str) -> None:
    if values.shape[-len(shape) :] != tuple(shape):
        raise ValueError(
            f"{name} must end in the shape of {whose}, {tuple(shape)}, got {tuple(values.shape)}"
        )


class Blur(Operator):
    """Convolution with `kernel` over the last `kernel.ndim` axes.

    `center` is the kernel's sample that stays in place, with an index for each axis. `None` is `size // 2`.
    The kernel may be uneven, and need not sum to 1. Nothing wraps around: calling it mirrors the edges,
    and `restore` assumes nothing about what lies beyond them.

    >>> Blur([0.25, 0.5, 0.25])(torch.tensor([0.0, 0.0, 4.0, 0.0])).round().abs()
    tensor([0., 1., 2., 1.])
    """

    center: tuple[int, ...] | None = None

    def __init__(self, kernel: Any, center: int | Sequence[int] | None = None) -> None:
        self.kernel = _pattern("kernel", kernel)
        self._dims = self.kernel.ndim
        if center is not None:
            self.center = tuple([checks.integer("center", each) for each in checks.one_or_more(center)])
            sizes = tuple(self.kernel.shape)
            if len(self.center) != self._dims or not all(
                0 <= c < k for c, k in zip(self.center, sizes, strict=True)
            ):
                raise ValueError(
                    f"center must be the index of a sample in the kernel's shape {sizes}, got {center}"
                )
        if self.kernel.is_complex():
            raise TypeError(
                f"kernel must be real, got dtype {self.kernel.dtype}; use Linear for a complex one"
            )
        if devices.has_values(self.kernel) and not self.kernel.isfinite().all():
            raise ValueError("kernel has NaN or infinity; it must hold finite numbers")
        if devices.has_values(self.kernel) and not self.kernel.any():
            raise ValueError("kernel is all zeros, which leaves nothing to restore; it needs another value")

    @classmethod
    def measured(cls, kernel: Any) -> "Blur":
        """From a response as an instrument saves it, or a picture of a bead.

        Its background is taken off. It is then cropped, centred on its peak, and made to sum to 1.

        >>> Blur.measured([7, 7, 7, 9, 13, 9] + [7] * 30).kernel.tolist()
        [0.2, 0.6, 0.2]
        """
        plain = cls(kernel).kernel
        cleaned = responses.cleaned(plain.double().numpy(force=True))
        return cls(torch.from_numpy(cleaned.kernel).to(plain.device), cleaned.center)

    @classmethod
    def gaussian(cls, widths: float | Sequence[float]) -> "Blur":
        """With a standard deviation in samples for each axis. One of 0 leaves its axis as it is.

        >>> Blur.gaussian((2, 0.5))
        Blur(kernel of shape (17, 5))
        """
        checked = [checks.number("widths", each) for each in checks.one_or_more(widths)]
        if not 1 <= len(checked) <= _MOST_AXES:
            raise ValueError(f"widths must have a number for each of one to three axes, got {widths!r}")
        return cls(responses.gaussian(checked))

    @property
    def _center(self) -> tuple[int, ...]:
        return self.center or tuple([k // 2 for k in self.kernel.shape])

    def _check(self, name: str, values: Tensor) -> None:
        sizes = self.kernel.shape
        if values.ndim < len(sizes) or any(
            k > n for k, n in zip(sizes[::-1], values.shape[::-1], strict=False)
        ):
            raise ValueError(
                f"kernel has shape {tuple(sizes)}, which is larger than the last axes of {name}, of shape "
                f"{tuple(values.shape)}; crop the kernel"
            )

    def _response(self, shape: Sequence[int], like: Tensor) -> Tensor:
        """The half spectrum of the kernel on a circle of this shape."""
        kernel = devices.beside(self.kernel, like, real_dtype(like.dtype))
        padding = [side for k, n in zip(kernel.shape[::-1], shape[::-1], strict=True) for side in (0, n - k)]
        centred = torch.nn.functional.pad(kernel, padding).roll([-each for each in self._center], self._axes)
        return torch.fft.rfftn(centred)

    def __call__(self, x: Tensor) -> Tensor:
        x = checks.floating("x", x)
        self._check("x", x)
        if x.is_complex():
            return torch.complex(self(x.real), self(x.imag))
        wide = widen(x)
        for axis, k in zip(self._axes, self.kernel.shape, strict=True):
            wide = wide.index_select(
                axis, sources(x.shape[axis], -k, x.shape[axis] + k, "symmetric", x.device)
            )
        shape = wide.shape[-self._dims :]
        blurred = torch.fft.irfftn(torch.fft.rfftn(wide, shape) * self._response(shape, x), shape)
        return blurred[(..., *[slice(k, -k) for k in self.kernel.shape])].to(x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        y = checks.floating("y", y)
        return linear.adjoint(self, torch.zeros_like(y), y)

    def __repr__(self) -> str:
        return f"Blur(kernel of shape {tuple(self.kernel.shape)})"


class Mask(Operator):
    """Samples are missing. y is x where `known` is True, over the last `known.ndim` axes.

    Elsewhere y may hold anything, and calling the operator gives 0. With `axes`, only those axes of `known`
    make up a signal. Its others are batch axes, so that each signal has gaps of its own.
    """

    axes: tuple[int, ...] | None = None

    def __init__(self, known: Any, axes: int | Sequence[int] | None = None) -> None:
        self.known = _mask(
            "known", _pattern("known", known) if axes is None else checks.array("known", known)
        )
        if axes is not None:
            self.axes = tuple(
                sorted(axis - self.known.ndim for axis in checks.axes("axes", axes, self.known.ndim))
            )
        self._dims = self.known.ndim if self.axes is None else len(self.axes)
        if not 1 <= self._dims <= _MOST_AXES:
            raise ValueError(f"axes must name one, two or three axes, got {axes!r}")

    @property
    def _axes(self) -> tuple[int, ...]:
        return self.axes or super()._axes

    def _check(self, name: str, values: Tensor) -> None:
        """A batch axis of `known` may have one entry for all."""
        sizes = self.known.shape
        fits = values.ndim >= len(sizes) and all(
            sizes[axis] == values.shape[axis] or (sizes[axis] == 1 and axis not in self._axes)
            for axis in range(-len(sizes), 0)
        )
        if not fits:
            _check_ends_in(name, values, sizes, "known")

    def __call__(self, x: Tensor) -> Tensor:
        self._check("x", checks.floating("x", x))
        return torch.where(devices.beside(self.known, x), x, 0)

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    def __repr__(self) -> str:
        axes = "" if self.axes is None else f", axes={self.axes}"
        return f"Mask(known of shape {tuple(self.known.shape)}{axes})"


class FourierMask(Operator):
    """Frequencies are missing, as in a fast MRI scan: y = sampled * fftn(x, norm="ortho").

    Frequency 0 comes first. With `centered=True` it lies in the middle of y and of `sampled`, and so does the
    origin of x: y = sampled * fftshift(fftn(ifftshift(x))), as scanners and fastMRI have it.
    """

    centered: bool = False

    def __init__(self, sampled: Any, centered: bool = False) -> None:
        self.sampled = _mask("sampled", _pattern("sampled", sampled))
        self.centered = checks.flag("centered", centered)
        self._dims = self.sampled.ndim

    def _masked(self, spectrum: Tensor) -> Tensor:
        return torch.where(devices.beside(self.sampled, spectrum), spectrum, 0)

    def _sampled_beside(self, y: Tensor) -> Tensor:
        """On the device of `y`, in the order of the FFT."""
        return self._from_middle(devices.beside(self.sampled, y))

    def _from_middle(self, values: Tensor) -> Tensor:
        return torch.fft.ifftshift(values, self._axes) if self.centered else values

    def _to_middle(self, values: Tensor) -> Tensor:
        return torch.fft.fftshift(values, self._axes) if self.centered else values

    def __call__(self, x: Tensor) -> Tensor:
        _check_ends_in("x", checks.floating("x", x), self.sampled.shape, "sampled")
        spectrum = torch.fft.fftn(self._from_middle(widen(x)), dim=self._axes, norm="ortho")
        return self._masked(self._to_middle(spectrum))

    def adjoint(self, y: Tensor) -> Tensor:
        _check_ends_in("y", checks.floating("y", y), self.sampled.shape, "sampled")
        spectrum = self._from_middle(self._masked(widen(y)))
        return self._to_middle(torch.fft.ifftn(spectrum, dim=self._axes, norm="ortho"))

    def __repr__(self) -> str:
        return f"FourierMask(sampled of shape {tuple(self.sampled.shape)}{', centered=True' * self.centered})"


class Linear(Operator):
    """Any linear torch function of signals of this `shape`. Autograd gives its adjoint.

    It is called on a batch of signals if it can take one, and otherwise on each in turn.
    """

    def __init__(self, forward: Callable[[Tensor], Tensor], shape: int | Sequence[int]) -> None:
        if not callable(forward):
            raise TypeError(f"forward must be a function of a tensor, got {type(forward).__name__}")
        self.forward = forward
        self.shape = tuple([checks.integer("shape", n, 1) for n in checks.one_or_more(shape)])
        self._dims = len(self.shape)
        if not 1 <= self._dims <= _MOST_AXES:
            raise ValueError(f"shape must have one to three axes, got {self.shape}")

    def _in_turn(self, rows: Tensor) -> Tensor:
        return torch.stack([self.forward(row) for row in rows])

    def _on_rows(self, like: Tensor) -> tuple[linear.Map, Tensor, Tensor]:
        """`forward` as a function of rows; a row of zeros of the type that it takes; and its result."""
        failure: Exception | None = None
        for dtype in dict.fromkeys([widen(like).dtype, real_dtype(like.dtype)]):
            count = _TRIAL_ROWS * torch.Size(self.shape).numel()
            trial = torch.arange(count, device=like.device).square().sin().view(-1, *self.shape).to(dtype)
            for function in (self.forward, self._in_turn):
                try:
                    measured = function(trial)
                    alone = function(trial[1:2])
                except (RuntimeError, IndexError, ValueError, TypeError) as error:
                    failure = error
                    continue
                if not isinstance(measured, Tensor):
                    raise TypeError(f"forward must return a tensor, got {type(measured).__name__}")
                if measured.shape == (_TRIAL_ROWS, *alone.shape[1:]) and _is_close(measured[1:2], alone):
                    _check_linear(function, trial, measured)
                    return function, torch.zeros_like(trial[:1]), measured[:1]
        raise ValueError(
            f"forward must take a signal of shape {self.shape} and dtype {widen(like).dtype} "
            f"on {like.device}, and always give the same result for it; {failure or 'it gave different ones'}"
        ) from failure

    def __call__(self, x: Tensor) -> Tensor:
        _check_ends_in("x", checks.floating("x", x), self.shape, "a signal")
        measured = self._on_rows(x)[0](x.reshape(-1, *self.shape))
        return measured.reshape(x.shape[: -self._dims] + measured.shape[1:])

    def adjoint(self, y: Tensor) -> Tensor:
        function, zeros, measured = self._on_rows(checks.floating("y", y))
        _check_ends_in("y", y, measured.shape[1:], "forward's result")
        rows = y.reshape(-1, *measured.shape[1:])
        x = linear.adjoint(function, zeros.expand(len(rows), *self.shape), rows)
        return x.reshape(y.shape[: 1 - measured.ndim] + self.shape)

    def __repr__(self) -> str:
        return f"Linear({getattr(self.forward, '__name__', 'forward')}, {self.shape})"


def _is_close(found: Tensor, expected: Tensor) -> bool:
    return bool((found - expected).norm() <= _NONLINEAR * expected.norm())


def _check_linear(function: linear.Map, trial: Tensor, measured: Tensor) -> None:
    if not measured.any():
        raise ValueError("forward gives only zeros, which leaves nothing to restore")
    # The factors are large and of both signs, so that a clip or an absolute value shows.
    mixed = function(30 * trial[:1] - 70 * trial[1:2])
    if not _is_close(mixed, 30 * measured[:1] - 70 * measured[1:2]):
        raise ValueError(
            "forward is not linear: forward(a*x + b*z) differs from a*forward(x) + b*forward(z); "
            "take any offset off y, and leave it out of forward"
        )
