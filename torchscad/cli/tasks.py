"""What the command can do beside denoising: --blur, --fill and --causal."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .. import denoise_causal, fit_restore, restore
from .._api.layout import Layout
from .._core import checks
from .._core.devices import best_device
from .._core.dtypes import widen
from ..operators import Blur, Mask
from .document import Signals, listed
from .work import Outcome, pieces

_PIECE = 1 << 20
"""The most samples of one signal that are restored at once. Each piece moves the progress bar."""


def _in_pieces(
    values: np.ndarray, dims: int, method: Callable[[Tensor], tuple[Tensor, Tensor]], task: str,
    device: torch.device | None,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """`method` gives the result of a piece, and the σ of each of its signals. So does this, of the whole."""
    rank = values.ndim - dims
    layout = Layout(values.shape, tuple(range(rank, values.ndim)))
    result = np.empty(values.shape, np.result_type(values, np.float32))
    sigma = np.zeros(layout.batch)
    for batch, outer, inner, within, share in tqdm(pieces(layout, _PIECE), task):
        piece, noise = method(widen(checks.array("x", values[outer])).to(device or best_device()))
        result[inner] = piece[within].numpy(force=True)
        sigma[batch] += share * noise.numpy(force=True)
    return result, sigma


def _outcome(signals: Signals, result: np.ndarray, sigma: np.ndarray | float, verb: str) -> Outcome:
    """These tasks have no estimate of their error."""
    axes = tuple(range(-signals.dims, 0))
    before = np.ma.masked_invalid(signals.values.astype(result.dtype))
    removed_share = np.ma.filled(np.ma.divide((before - result).var(axes), before.var(axes)), 0)
    unknown = np.full(signals.values.shape[: -signals.dims], math.nan)
    return Outcome(
        denoised=result,
        sigma=np.broadcast_to(sigma, unknown.shape),
        risk=unknown,
        risk_error=unknown,
        removed_share=np.asarray(removed_share),
        spikes=np.zeros(result.shape, bool),
        verb=verb,
    )


def deblurred(
    signals: Signals, blur: Blur, sigma: float | None, noise: Any, fills: bool, device: torch.device | None
) -> Outcome:
    def method(y: Tensor) -> tuple[Tensor, Tensor]:
        fit = fit_restore(y, blur, sigma, noise=noise)
        return fit.restored if fills else torch.where(y.isfinite(), fit.restored, y), fit.sigma

    result, sigmas = _in_pieces(signals.values, signals.dims, method, "deblurring", device)
    return _outcome(signals, result, sigmas, "deblurred")


def _long_gaps(is_missing: np.ndarray, dims: int, longest: int) -> np.ndarray:
    """The gaps that are longer than this along every axis somewhere."""
    from scipy import ndimage

    batch = (1,) * (is_missing.ndim - dims)
    cores = ndimage.minimum_filter(is_missing, batch + (longest + 1,) * dims, mode="constant")
    neighbours = ndimage.generate_binary_structure(dims, 1).reshape(batch + (3,) * dims)
    return ndimage.binary_propagation(cores, neighbours, is_missing)


def without_long_gaps(outcome: Outcome, signals: Signals, longest: int) -> Outcome:
    is_long = _long_gaps(~np.isfinite(signals.values), signals.dims, longest)
    return replace(outcome, denoised=np.where(is_long, signals.values, outcome.denoised))


def filled(outcome: Outcome, dims: int, device: torch.device | None) -> Outcome:
    """The denoised samples stay as they are, and the missing ones are restored from them."""

    def method(y: Tensor) -> tuple[Tensor, Tensor]:
        # NaN marks the gaps, since a piece may have nothing else.
        everywhere = Mask(torch.ones(y.shape[-dims:], dtype=torch.bool))
        return torch.where(y.isfinite(), y, restore(y, everywhere, 0.0)), y.real.new_zeros(())

    if np.isfinite(outcome.denoised).all():
        return outcome
    return replace(outcome, denoised=_in_pieces(outcome.denoised, dims, method, "filling", device)[0])


def causal(
    signals: Signals, sigma: float | None, level: int | None, spikes: int, device: torch.device | None
) -> Outcome:
    if signals.dims > 1:
        raise ValueError(f"--causal needs 1-D signals, but {listed(signals.names)} has {signals.dims} axes")
    x = widen(checks.array("x", signals.values)).to(device or best_device())
    result = denoise_causal(x, sigma, axis=-1, spikes=spikes, **{"level": level} if level else {})
    return _outcome(
        signals, result.numpy(force=True), math.nan if sigma is None else sigma, "denoised causally"
    )
