"""`denoise_causal`, and the same in chunks."""

import math
from typing import Any, TypeAlias, overload

import torch
from torch import Tensor

from .._backends.choice import Needs, choose
from .._core import checks, devices, modes, precision
from .._core.dtypes import real_dtype
from .._core.records import joined, rows_of
from .._method.causal import stream
from .._method.causal.stream import Settings
from ..rules import SmoothSCAD
from . import call
from .keywords import Array, ArrayLike, Values
from .options import spike_width
from .signals import like

State: TypeAlias = tuple[Tensor, ...]
"""The tensors of a `stream.State`, in the shape of the batch. A plain tuple can be saved and exported."""

_MOST_LEVELS = 12
"""The state holds 2^level samples."""
_TILE = 1 << 18
"""Samples that go through the method together on a CPU."""
_DEVICE_TILE = 1 << 21
"""More, since each tile costs a device its launches."""
_NEEDS = Needs(SmoothSCAD())
_FIRST_BLOCK = 32
"""In a state of format 1, the last block of so many samples was the unfinished one."""


def checked(level: Any, spikes: Any) -> Settings:
    return Settings(
        int(checks.number("level", checks.integer("level", level), 1, _MOST_LEVELS)),
        spike_width("spikes", spikes),
    )


def _fresh(x: Tensor, settings: Settings) -> stream.State:
    dtypes = [torch.long if name == "seen" else real_dtype(x.dtype) for name in stream.State._fields]
    pairs = zip(stream.widths(settings), dtypes, strict=True)
    return stream.State(*[x.new_zeros(x.shape[0], width, dtype=dtype) for width, dtype in pairs])


def _from_format_1(samples: Tensor, count: Tensor, sigma: Tensor | None, settings: Settings) -> stream.State:
    """That was each stream's last samples and their count. Going through them again gives all else."""
    samples, count = samples.reshape(-1, samples.shape[-1]), count.reshape(-1, 1)
    end = samples.shape[1] - _FIRST_BLOCK + count % _FIRST_BLOCK
    places = torch.arange(samples.shape[1], device=samples.device)
    seen = torch.where((places < end) & (places >= end - count), samples, math.nan)
    return _in_tiles(seen, _fresh(seen, settings), sigma, settings)[1]


def _as_rows(state: Any, x: Tensor, sigma: Tensor | None, settings: Settings) -> stream.State:
    """The caller's state, checked, with one row for each stream."""
    widths = stream.widths(settings)
    if not isinstance(state, (tuple, list)) or not all([isinstance(each, Tensor) for each in state]):  # noqa: C419
        raise TypeError(f"state must be None, or the tuple that step returned, got {type(state).__name__}")
    batch, dtype = tuple(x.shape[:-1]), real_dtype(x.dtype)
    shapes = [tuple(each.shape) for each in state]
    is_format_1 = len(shapes) == 2 and shapes[0][:-1] == shapes[1] == batch and shapes[0][-1] > widths[0]
    expected = [(*batch, width) for width in widths]
    if not (is_format_1 or shapes == expected) or state[0].device != x.device:
        raise ValueError(
            f"state must come from a step with the same batch shape, level, spikes and device: it needs "
            f"tensors of shapes {expected} on {x.device}, got {shapes}"
            + (f" on {state[0].device}" if state else "")
        )
    if is_format_1:
        return _from_format_1(state[0].to(dtype), state[1].long(), sigma, settings)
    pairs = zip(stream.State._fields, state, strict=True)
    return stream.State(
        *[
            each.reshape(-1, each.shape[-1]).to(torch.long if name == "seen" else dtype)
            for name, each in pairs
        ]
    )


def _in_tiles(
    x: Tensor, state: stream.State, sigma: Tensor | None, settings: Settings
) -> tuple[Tensor, stream.State]:
    """`stream.advance` for a few rows at a time, and for a stretch of each long one."""
    is_recorded = modes.recorded(x, sigma, *state)  # the kernel has no gradient
    backend = choose(
        _NEEDS._replace(through_selection=is_recorded), state.samples, x, sigma, *state[1:]
    ).backend
    tile = _TILE if devices.on_host(x) else _DEVICE_TILE
    if modes.tracing() or x.shape[0] * (x.shape[1] + state.samples.shape[1]) <= tile:
        return stream.advance(x, state, sigma, settings, backend)
    step = max(1, tile // (x.shape[1] + state.samples.shape[1]))
    results = []
    for first in range(0, len(x), step):
        rows, own, given = rows_of((x, state, sigma), slice(first, first + step))
        stretches = []
        for stretch in rows.split(tile, 1):
            denoised, own = stream.advance(stretch, own, given, settings, backend)
            stretches.append(denoised)
        results.append((torch.cat(stretches, 1), own))
    return joined(results)


def step(x: Tensor, state: State | None, sigma: Any, settings: Settings) -> tuple[Tensor, State]:
    """Along the last axis."""
    if x.is_complex():
        raise TypeError(f"x must be real, got {x.dtype}; pass its real and imaginary parts as two signals")
    batch = tuple(x.shape[:-1])
    rows = x.reshape(math.prod(batch), x.shape[-1])
    if sigma is not None:
        sigma = checks.by_row("sigma", sigma, batch, x)[:, None]
    with precision.without_autocast(x):
        before = _fresh(rows, settings) if state is None else _as_rows(state, x, sigma, settings)
        denoised, after = _in_tiles(rows, before, sigma, settings) if x.numel() else (rows.clone(), before)
    return denoised.reshape(x.shape), tuple([each.reshape(*batch, each.shape[1]) for each in after])


def whole(x: Tensor, sigma: Any, settings: Settings, axis: int | None) -> Tensor:
    """With no `axis`, it is the last, and a table that seems to have time first is warned of."""
    if axis is None:
        call.warn_if_time_is_elsewhere(tuple(x.shape), "axis")
    axis = checks.axis("axis", -1 if axis is None else axis, x.ndim)
    return step(x.movedim(axis, -1), None, sigma, settings)[0].movedim(-1, axis)


@overload
def denoise_causal(
    x: Tensor, sigma: Values | None = None, *, level: int = 6, axis: int | None = None, spikes: int = 0
) -> Tensor: ...
@overload
def denoise_causal(
    x: ArrayLike, sigma: Values | None = None, *, level: int = 6, axis: int | None = None, spikes: int = 0
) -> Array: ...
def denoise_causal(
    x: Tensor | ArrayLike,
    sigma: Values | None = None,
    *,
    level: int = 6,
    axis: int | None = None,
    spikes: int = 0,
) -> Tensor | Array:
    """Denoise without delay and without looking ahead: each output depends on no later sample.

    Args:
        x: Real signals, as a tensor, a NumPy array or a list. NaN and infinity stay, and are skipped.
        sigma: The level of white noise: a number, or a tensor that broadcasts to the batch shape. By default
            the noise is estimated, with its colour, from the last 1024 samples. The first 64 pass unchanged.
        level: It averages over at most 2^level samples.
        axis: That of time, by default the last.
        spikes: A jump is held back until it has lasted for more than so many samples.

    Returns:
        The denoised signals, with the shape, dtype and device of `x`. Gradients reach `x` and `sigma`.

    >>> denoise_causal(torch.randn(8, 1000)).shape
    torch.Size([8, 1000])
    """
    return like(x, whole(checks.array("x", x), sigma, checked(level, spikes), axis))
