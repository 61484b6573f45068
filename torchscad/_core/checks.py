"""Checks of single arguments. Each error names the argument, what it was and what would do."""

import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .devices import beside, has_float64, has_values
from .dtypes import real_dtype

T = TypeVar("T")
Value = float | Tensor


def is_number(value: Any) -> bool:
    return isinstance(value, (int, float, numbers.Real)) and not isinstance(value, bool)


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf, *, above: bool = False) -> float:
    """A finite real number from `low` (or strictly `above` it) to `high`."""
    if not is_number(value):
        raise TypeError(f"{name} must be a real number, got {type(value).__name__} {value!r:.60}")
    if not ((value > low if above else value >= low) and value <= high and -math.inf < value < math.inf):
        lower = "" if low == -math.inf else f" {'above' if above else 'of at least'} {low:g}"
        upper = "" if high == math.inf else f" and at most {high:g}"
        raise ValueError(f"{name} must be a finite number{lower}{upper}, got {value!r}")
    return float(value)


def integer(name: str, value: Any, low: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise TypeError(f"{name} must be an integer, got {type(value).__name__} {value!r:.60}")
    if low is not None and int(value) < low:
        raise ValueError(f"{name} must be an integer of at least {low}, got {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, got {value!r:.60}")
    return bool(value)


def sequence(name: str, value: Any) -> Sequence[Any]:
    if not isinstance(value, (tuple, list)):
        raise TypeError(f"{name} must be a tuple or list, got {type(value).__name__} {value!r:.60}")
    if not value:
        raise ValueError(f"{name} must have at least one entry, got {value!r}")
    return value


def choice(name: str, value: Any, options: Collection[str], also: str = "") -> str:
    if not isinstance(value, str) or value not in options:
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{name} must be one of {', '.join(map(repr, options))}{also}, got {value!r:.60}")
    return value


def named(name: str, value: Any, kind: type[T], defaults: Mapping[str, T]) -> T:
    """An object of `kind`, or the default that a name stands for."""
    if isinstance(value, kind):
        return value
    return defaults[choice(name, value, defaults, f", or a {kind.__name__} object")]


def axis(name: str, value: Any, ndim: int) -> int:
    index = integer(name, value)
    if not -ndim <= index < ndim:
        fits = f"from {-ndim} to {ndim - 1}" if ndim else "an axis of an input with at least one dimension"
        raise ValueError(f"{name} must be {fits}, got {index} for an input with {ndim} dimensions")
    return index % ndim


def one_or_more(value: Any) -> Sequence[Any]:
    return value if isinstance(value, (tuple, list, range)) else [value]


def axes(name: str, value: Any, ndim: int) -> list[int]:
    """One axis, or several different ones."""
    indices = [axis(name, each, ndim) for each in one_or_more(value)]
    if not indices or len(set(indices)) < len(indices):
        raise ValueError(f"{name} must name one or more different axes, got {value!r}")
    return indices


def device(value: Any) -> torch.device:
    try:
        return torch.empty(0, device=value).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:  # it depends on the device
        reason = str(error).splitlines()[0][:100]
        raise ValueError(
            f"device must be one that is present, such as 'cpu', got {value!r}: {reason}"
        ) from None


def floating(name: str, x: Any) -> Tensor:
    """A tensor of floats or complex numbers. Integers become floats wide enough to hold them."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(x).__name__}; convert it with torch.as_tensor")
    if x.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor, got layout {x.layout}; call .to_dense() first")
    if x.is_floating_point() or x.is_complex():
        return x
    return x.to(torch.float64 if x.element_size() > 2 and has_float64(x) else torch.float32)


def array(name: str, x: Any) -> Tensor:
    """A tensor, NumPy array or list as a floating tensor, which shares its memory where it can."""
    if isinstance(x, Tensor):
        return floating(name, x)
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        floats = "" if x.dtype.kind in "fc" else ".astype(float)"  # integers cannot hold NaN
        raise TypeError(f"{name} is a masked array; pass {name}{floats}.filled(nan), with nan_policy='omit'")
    try:
        values = np.asarray(x)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} must be a tensor or a rectangular array of numbers: {error}") from None
    kind = values.dtype.kind
    if kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got {type(x).__name__} with dtype {values.dtype}")
    size = min(values.itemsize, 16 if kind == "c" else 8)  # torch has no long double
    native = np.dtype(f"{kind}{size}")
    awkward = not values.flags.writeable or any(step < 0 or step % size for step in values.strides)
    if awkward or values.dtype != native:
        values = np.array(values, dtype=native)
    # NumPy has two names for a 64-bit integer, and torch may know only one.
    return floating(name, torch.from_numpy(values.view(native)))


def scalar_or_array(name: str, value: Any) -> Any:
    """`None` and numbers as they are, and anything else as a tensor."""
    return value if value is None or is_number(value) else array(name, value)


def parameter(name: str, value: Any, like: Tensor, low: float = 0.0, *, above: bool = False) -> Tensor:
    """A number or tensor as a real tensor beside `like`. Bad entries become NaN: reading them would stall."""
    dtype = real_dtype(like.dtype)
    if not isinstance(value, (Tensor, np.ndarray, list, tuple)):
        return torch.full((), number(name, value, low, above=above), dtype=dtype, device=like.device)
    values = array(name, value)
    if values.is_complex():
        raise TypeError(f"{name} must be real, got dtype {values.dtype}")
    values = beside(values, like, dtype)
    return torch.where(values > low if above else values >= low, values, math.nan)


def fits(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Whether `shape` broadcasts to `target`."""
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(have == 1 or have == want for have, want in pairs)


def by_row(name: str, value: Any, batch: tuple[int, ...], like: Tensor, *, above: bool = False) -> Tensor:
    """A `parameter` that broadcasts to the batch, as one value for each signal."""
    values = parameter(name, value, like, above=above)
    if not fits(values.shape, batch):
        raise ValueError(
            f"{name} must be a number, or broadcast to the batch shape {batch}, got {tuple(values.shape)}"
        )
    return values.expand(batch).reshape(-1)


def broadcast(**tensors: Tensor) -> tuple[int, ...]:
    """The shape that the named tensors broadcast to."""
    try:
        return tuple(torch.broadcast_tensors(*tensors.values())[0].shape)
    except RuntimeError:
        shapes = ", ".join(f"{name} {tuple(t.shape)}" for name, t in tensors.items())
        raise ValueError(f"shapes must broadcast against each other, got {shapes}") from None


def integers(name: str, value: Any) -> Tensor:
    """An integer, or a tensor, array or list of them, as a tensor."""
    if not isinstance(value, Tensor):
        values = np.array(value)
        if values.dtype.kind not in "iu":
            raise TypeError(
                f"{name} must hold integers, got {type(value).__name__} with dtype {values.dtype}"
            )
        value = torch.from_numpy(values.astype(np.int64))
    if value.is_floating_point() or value.is_complex() or value.dtype == torch.bool:
        raise TypeError(f"{name} must hold integers, got dtype {value.dtype}")
    return value.long()


def windows(value: Any) -> tuple[int, ...]:
    lengths = tuple([integer("windows", each) for each in one_or_more(value)])
    if len(lengths) > 4 or any(length < 16 or length % 4 for length in lengths):
        raise ValueError(f"windows must be up to four multiples of 4, each at least 16, got {value!r:.60}")
    return lengths


def has_no_negatives(x: Tensor) -> bool:
    """As far as its values can be read."""
    return not has_values(x) or bool((x >= 0).all())
