"""Denoising a file's signals in pieces, so that memory stays bounded whatever their size."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .._api import checks
from .._api.chunked import chunks
from .._api.layout import Layout
from .._api.progress import with_progress
from .._backends.devices import best_device
from .document import Signals

PIECE = 1 << 22
_MARGIN = 16
"""A longer signal is cut into pieces that overlap by one part in this many."""


@dataclass
class Outcome:
    denoised: np.ndarray
    sigma: np.ndarray
    """For each signal, as is `risk`. That of a signal in pieces is the mean over them."""
    risk: np.ndarray
    diagnosis: str | None


def _pieces(shape: tuple[int, ...]) -> Iterator[tuple[tuple[slice, ...], ...]]:
    """What to denoise, where its inner part lies in the signal, and where in the piece."""
    counts = [1] * len(shape)
    while math.prod(shape) / math.prod(counts) > PIECE:
        counts[max(range(len(shape)), key=lambda axis: shape[axis] / counts[axis])] += 1
    along = []
    for n, count in zip(shape, counts, strict=True):
        margin, cuts = n // count // _MARGIN, itertools.pairwise(n * k // count for k in range(count + 1))
        spans = [(start, stop, max(0, start - margin)) for start, stop in cuts]
        along.append(
            [
                (slice(lo, stop + margin), slice(start, stop), slice(start - lo, stop - lo))
                for start, stop, lo in spans
            ]
        )
    for parts in itertools.product(*along):
        yield tuple(zip(*parts, strict=True))


def denoise(signals: Signals, fit: Callable[..., Any], device: torch.device | None) -> Outcome:
    values, dims = signals.values, signals.dims
    rank = values.ndim - dims
    layout = Layout(values.shape, tuple(range(rank, values.ndim)), rank - 1 if signals.alike else None)
    dtype = checks.widen(checks.array("x", values[(slice(0),) * values.ndim])).dtype
    out = torch.empty(values.shape, dtype=dtype).numpy()
    outcome = Outcome(out, np.zeros(layout.batch), np.zeros(layout.batch), None)
    todo = list(itertools.product(chunks(layout, PIECE // 4), _pieces(layout.shape)))
    for box, (outer, inner, within) in with_progress(todo, "denoising") if len(todo) > 1 else todo:
        batch = box[:rank]
        x = checks.array("x", values[(*batch, *outer)]).to(device or best_device(dtype), dtype)
        policy = "propagate" if x.isfinite().all() else "omit"
        result = fit(x, axes=layout.axes, channel_axis=layout.channel_axis, nan_policy=policy)
        out[(*batch, *inner)] = result.denoised[(..., *within)].numpy(force=True)
        share = math.prod(cut.stop - cut.start for cut in inner) / layout.size
        outcome.sigma[batch] += share * result.sigma.numpy(force=True)
        outcome.risk[batch] += share * result.risk.numpy(force=True)
        outcome.diagnosis = outcome.diagnosis or result.diagnosis()
    if (np.isfinite(values) & ~np.isfinite(out)).any():
        raise ValueError(
            "its values overflow in the transform; if some stand for no value, blank them or use --missing"
        )
    return outcome
