"""`denoise_causal`, and the same in chunks."""

from typing import Any, TypeAlias, overload

import torch
from torch import Tensor

from .._backends.choice import Needs, choose
from .._core import checks, modes, precision
from .._core.dtypes import real_dtype
from .._method.causal import shrinking, stream
from .._method.causal.sigma import BLOCK
from .keywords import Array, ArrayLike, Values
from .signals import like

State: TypeAlias = tuple[Tensor, Tensor]
"""Each signal's last samples, and how many it has had. A plain tuple can be saved and exported as is."""

_MOST_LEVELS = 12
_TILE = 1 << 16
"""Samples that go through the method together on a CPU, so that they stay in its cache."""
_DEVICE_TILE = 1 << 22


def checked_level(level: Any) -> int:
    return int(checks.number("level", checks.integer("level", level), 1, _MOST_LEVELS))


def _fresh(x: Tensor, kept: int) -> State:
    batch = x.shape[:-1]
    return x.new_zeros(*batch, kept, dtype=real_dtype(x.dtype)), x.new_zeros(batch, dtype=torch.long)


def _checked_state(state: Any, x: Tensor, level: int) -> State:
    if not (
        isinstance(state, (tuple, list)) and len(state) == 2 and all(isinstance(t, Tensor) for t in state)
    ):
        raise TypeError(f"state must be None, or the pair that step returned, got {type(state).__name__}")
    samples, count = state
    shape = (*x.shape[:-1], stream.history(level))
    if samples.shape != shape or count.shape != shape[:-1] or samples.device != x.device:
        raise ValueError(
            f"state must come from a step with the same batch shape, level and device: its samples need "
            f"shape {shape} on {x.device}, got {tuple(samples.shape)} on {samples.device}"
        )
    return samples.to(real_dtype(x.dtype)), count.long()


def _in_tiles(x: Tensor, state: State, sigma: Tensor | None, level: int) -> list[Tensor]:
    """`stream.advance` for a few rows at a time, and for a stretch of each long one."""
    backend = choose(Needs(shrinking.RULE, elementwise=True), state[0], x, sigma).backend
    if modes.tracing():
        return list(stream.advance(x, *state, sigma, level, backend))
    tile = _TILE if modes.eager_cpu(x) else _DEVICE_TILE
    step = max(1, tile // (x.shape[1] + state[0].shape[1]))
    results = []
    for first in range(0, len(x), step):
        rows = slice(first, first + step)
        samples, count = (each[rows] for each in state)
        stretches = []
        for stretch in x[rows].split(tile, 1):
            given = None if sigma is None else sigma[rows]
            denoised, samples, count = stream.advance(stretch, samples, count, given, level, backend)
            stretches.append(denoised)
        results.append((torch.cat(stretches, 1), samples, count))
    return [torch.cat(each) for each in zip(*results, strict=True)]


def step(
    x: Tensor, state: State | None, sigma: Any, level: int, is_last: bool = False
) -> tuple[Tensor, State]:
    """Along the last axis. A first chunk that `is_last` too needs no history, and its state is of no use."""
    if x.is_complex():
        raise TypeError(f"x must be real, got {x.dtype}; pass its real and imaginary parts as two signals")
    batch, n = tuple(x.shape[:-1]), x.shape[-1]
    if sigma is not None:
        sigma = checks.by_row("sigma", sigma, batch, x)[:, None]
    if state is None:
        state = _fresh(x, BLOCK if is_last and n <= _TILE else stream.history(level))
    else:
        state = _checked_state(state, x, level)
    if x.numel() == 0:
        return x.clone(), state
    rows = state[0].reshape(-1, state[0].shape[-1]), state[1].reshape(-1, 1)
    with precision.without_autocast(x):
        denoised, samples, count = _in_tiles(x.reshape(-1, n), rows, sigma, level)
    return denoised.reshape(x.shape), (samples.reshape(state[0].shape), count.reshape(batch))


@overload
def denoise_causal(x: Tensor, sigma: Values | None = None, *, level: int = 6, axis: int = -1) -> Tensor: ...
@overload
def denoise_causal(x: ArrayLike, sigma: Values | None = None, *, level: int = 6, axis: int = -1) -> Array: ...
def denoise_causal(
    x: Tensor | ArrayLike, sigma: Values | None = None, *, level: int = 6, axis: int = -1
) -> Tensor | Array:
    """Denoise without delay and without looking ahead: each output depends on no later sample.

    Args:
        x: Real signals, as a tensor, a NumPy array or a list. NaN and infinity stay, and are skipped.
        sigma: The level of the white noise: a number, or a tensor that broadcasts to the batch shape. By
            default it follows the last 1024 samples, and the first 64 pass unchanged.
        level: It averages over at most 2^level samples.
        axis: That of time.

    Returns:
        The denoised signals, with the shape, dtype and device of `x`. Gradients reach `x` and `sigma`.

    >>> denoise_causal(torch.randn(8, 1000)).shape
    torch.Size([8, 1000])
    """
    signals = checks.array("x", x)
    axis = checks.axis("axis", axis, signals.ndim)
    denoised, _ = step(signals.movedim(axis, -1), None, sigma, checked_level(level), is_last=True)
    return like(x, denoised.movedim(-1, axis))
