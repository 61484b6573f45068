"""What the command can do beside denoising: --blur, --fill and --causal."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from .. import denoise_causal, fit_restore, restore
from ..operators import Blur, Mask
from .document import Signals
from .pieces import pieces
from .work import Outcome, as_tensor

_PIECE = 1 << 20
"""The most samples of one signal that are restored at once. Each piece moves the progress bar."""


def _outcome(signals: Signals, result: np.ndarray, sigma: np.ndarray | float, verb: str) -> Outcome:
    """These tasks have no estimate of their error."""
    axes = tuple(range(-signals.dims, 0))
    before = np.ma.masked_invalid(signals.values.astype(result.dtype))
    removed_share = np.ma.filled(np.ma.divide((before - result).var(axes), before.var(axes)), 0)
    unknown = np.full(signals.batch, math.nan)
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
    signals: Signals, blur: Blur, sigma: float | None, noise: Any, fills: bool, device: torch.device
) -> Outcome:
    """Missing samples stay missing, unless it `fills` them."""
    values = signals.values
    result = np.empty(values.shape, np.result_type(values, np.float32))
    mean_sigma = np.zeros(signals.batch)
    for piece in tqdm(pieces(values.shape, signals.dims, _PIECE), "deblurring"):
        y = as_tensor(values[piece.outer], device)
        fit = fit_restore(y, blur, sigma, noise=noise)
        restored = fit.restored if fills else torch.where(y.isfinite(), fit.restored, y)
        result[piece.inner] = restored[piece.within].numpy(force=True)
        mean_sigma[piece.batch] += piece.share * fit.sigma.numpy(force=True)
    return _outcome(signals, result, mean_sigma, "deblurred")


def filled(outcome: Outcome, dims: int, device: torch.device) -> Outcome:
    """The denoised samples stay as they are, and the missing ones are restored from them."""
    if np.isfinite(outcome.denoised).all():
        return outcome
    result = np.empty_like(outcome.denoised)
    for piece in tqdm(pieces(result.shape, dims, _PIECE), "filling"):
        y = as_tensor(outcome.denoised[piece.outer], device)
        # NaN marks the gaps, since a piece may have nothing else.
        everywhere = Mask(torch.ones(y.shape[-dims:], dtype=torch.bool))
        restored = torch.where(y.isfinite(), y, restore(y, everywhere, 0.0))
        result[piece.inner] = restored[piece.within].numpy(force=True)
    return replace(outcome, denoised=result)


def without_long_gaps(outcome: Outcome, signals: Signals, longest: int) -> Outcome:
    """Empty those gaps again that somewhere are longer than `longest` along every axis."""
    from scipy import ndimage

    is_missing, dims = ~np.isfinite(signals.values), signals.dims
    batch = (1,) * len(signals.batch)
    cores = ndimage.minimum_filter(is_missing, batch + (longest + 1,) * dims, mode="constant")
    neighbours = ndimage.generate_binary_structure(dims, 1).reshape(batch + (3,) * dims)
    is_long = ndimage.binary_propagation(cores, neighbours, is_missing)
    return replace(outcome, denoised=np.where(is_long, signals.values, outcome.denoised))


def causal(
    signals: Signals, sigma: float | None, level: int | None, spikes: int, device: torch.device
) -> Outcome:
    x = as_tensor(signals.values, device)
    result = denoise_causal(x, sigma, axis=-1, spikes=spikes, **{"level": level} if level else {})
    known_sigma = math.nan if sigma is None else sigma
    return _outcome(signals, result.numpy(force=True), known_sigma, "denoised causally")
