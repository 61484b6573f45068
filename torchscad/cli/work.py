"""Denoising a file's signals in pieces, so that memory stays bounded whatever their size."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .. import Fit, estimate_sigma
from .. import fit as fit_once
from .._api.chunked import chunks
from .._api.layout import Layout
from .._core import checks
from .._core.devices import best_device
from .._core.dtypes import widen
from ..noise import Auto, Measured, White
from .document import SHORTEST, Signals

PIECE = 1 << 22
"""The most samples of one signal that are denoised at once."""
_ALIKE = 0.6
"""Colours go together if their outlines correlate by more than this."""
_LEEWAY = 1.2
"""A limit on σ is itself an estimate, so a σ that exceeds it by less than this factor stands."""
_MARGIN = 16
"""A longer signal is cut into pieces that overlap by one part in this many."""


@dataclass
class Outcome:
    denoised: np.ndarray
    sigma: np.ndarray
    """For each signal, as are the next three. A signal in pieces gets their mean."""
    risk: np.ndarray
    risk_error: np.ndarray
    removed_share: np.ndarray
    spikes: np.ndarray
    model: str = ""
    findings: dict[str, np.ndarray] = field(default_factory=dict)
    """By name, for each signal. A signal in pieces gets the strongest of theirs."""
    spike_count: int = 0
    """Marked samples that touch are one spike."""
    hum_size: np.ndarray | None = None
    """With --hum: the RMS of what was taken off each signal."""
    verb: str = "denoised"


def _cuts(shape: tuple[int, ...], most: int) -> Iterator[tuple[tuple[slice, ...], ...]]:
    """What to denoise, where its inner part lies in the signal, and where in the piece."""
    counts = [1] * len(shape)
    while math.prod(shape) / math.prod(counts) > most:
        counts[max(range(len(shape)), key=lambda axis: shape[axis] / counts[axis])] += 1
    along = []
    for n, count in zip(shape, counts, strict=True):
        margin = n // count // _MARGIN
        cuts = itertools.pairwise(n * k // count for k in range(count + 1))
        spans = [(start, stop, max(0, start - margin)) for start, stop in cuts]
        along.append(
            [
                (slice(lo, stop + margin), slice(start, stop), slice(start - lo, stop - lo))
                for start, stop, lo in spans
            ]
        )
    for parts in itertools.product(*along):
        yield tuple(zip(*parts, strict=True))


class Piece(NamedTuple):
    """Indices of some signals, or of a part of each."""

    batch: tuple[slice, ...]
    outer: tuple[slice, ...]
    """Into the whole: what to work on."""
    inner: tuple[slice, ...]
    """Into the whole: what is kept of that."""
    within: tuple[Any, ...]
    """Into the piece: likewise."""
    share: float
    """Of each signal's samples, that are kept."""


def pieces(layout: Layout, most: int) -> list[Piece]:
    """Of at most about so many samples, for signals that lie along the last axes."""
    found = []
    for box, (outer, inner, within) in itertools.product(
        chunks(layout, most // 4), _cuts(layout.shape, most)
    ):
        batch = tuple(box[: len(layout.batch)])
        share = math.prod(cut.stop - cut.start for cut in inner) / layout.size
        found.append(Piece(batch, (*batch, *outer), (*batch, *inner), (..., *within), share))
    return found


def are_alike(signals: Signals) -> bool:
    """Whether all colours show the same outlines, once the noise is allowed for."""
    planes = np.moveaxis(signals.values, -1 - signals.dims, 0)
    planes = planes.reshape(len(planes), -1, *planes.shape[-2:])[:, :: max(1, planes[0].size >> 24)]
    side = min(16, max(2, min(planes.shape[-2:]) // 8))
    x = checks.array("x", planes).double().nan_to_num(0, 0, 0)
    blocks = torch.nn.functional.avg_pool2d(x, side)
    covariance = torch.cov(torch.cat([blocks.diff(dim=dim).flatten(1) for dim in (-2, -1)], 1)).view(
        len(x), -1
    )
    outlines = (covariance.diagonal() - 2 * (estimate_sigma(x, axes=(2, 3)).mean(1) / side) ** 2).sqrt()
    return bool((covariance > _ALIKE * outlines * outlines[:, None]).all())


def related_axis(signals: Signals) -> int | None:
    """For `--together`: that of the columns, channels or planes; or else that of the colours."""
    batch = signals.values.shape[: signals.values.ndim - signals.dims]
    axes = [axis for axis, n in enumerate(batch) if n > 1]
    if not axes:
        return None
    return axes[-2] if signals.alike and len(axes) > 1 else axes[-1]


def _quiet(signals: Signals, span: tuple[int, int]) -> np.ndarray:
    """The samples of each line, or the rows of each image, that --noise-from names in the file's order."""
    slots = np.arange(signals.values.shape[-signals.dims]) if signals.slots is None else signals.slots
    n = len(slots)
    stretch: tuple = (..., np.sort(slots[slice(*span)]), *[slice(None)] * (signals.dims - 1))
    sample = signals.values[stretch]
    if span[1] > n or span[1] - span[0] < 2 * SHORTEST or not np.isfinite(sample).all():
        raise ValueError(
            f"--noise-from must name {2 * SHORTEST} or more of the samples 0:{n}, none missing, "
            f"got {span[0]}:{span[1]}"
        )
    return sample


def _limited(found: Fit, limit: Tensor) -> Tensor | None:
    """The σ to give each signal, or `None` if the noise that was found stays within the limit everywhere."""
    largest = found.sigma_map.nan_to_num(0).flatten(limit.ndim).amax(-1)
    if (largest < _LEEWAY * limit).all():
        return None
    return torch.minimum(found.sigma, limit)


def denoise(
    signals: Signals,
    fit: Any,
    device: torch.device | None,
    quiet: tuple[int, int] | None,
    related: int | None,
) -> Outcome:
    """Denoise with `fit`, which is `fit` or `fit_ensemble` with its options bound.

    `quiet` is the span of --noise-from, and `related` the axis of --together.
    """
    values, dims = signals.values, signals.dims
    rank = values.ndim - dims
    channel_axis = related if related is not None else rank - 1 if signals.alike else None
    layout = Layout(values.shape, tuple(range(rank, values.ndim)), channel_axis)
    dtype = widen(checks.array("x", values[(slice(0),) * values.ndim])).dtype
    out = torch.empty(values.shape, dtype=dtype).numpy()
    outcome = Outcome(
        denoised=out,
        sigma=np.zeros(layout.batch),
        risk=np.zeros(layout.batch),
        risk_error=np.zeros(layout.batch),
        removed_share=np.zeros(layout.batch),
        spikes=np.zeros(values.shape, bool),
    )
    numbers = np.arange(layout.rows).reshape(layout.batch)
    todo = pieces(layout, PIECE)
    for batch, outer, inner, within, share in tqdm(todo, "denoising", disable=len(todo) < 2):
        x = checks.array("x", values[outer]).to(device or best_device(), dtype)
        policy = "propagate" if x.isfinite().all() else "omit"
        where: dict[str, Any] = {"axes": layout.axes, "nan_policy": policy}
        model = fit.keywords["noise"]
        sigma = fit.keywords["sigma"]
        if quiet:
            model = Measured(_quiet(signals, quiet)[batch], factor=model.factor)
        elif signals.most_noise is not None and isinstance(model, Auto):
            limit = torch.as_tensor(model.factor * signals.most_noise[batch]).to(x.real)
            sigma = _limited(fit_once(x, noise=model, hum=fit.keywords["hum"], **where), limit)
            model = model if sigma is None else White()
        result = fit(x, sigma=sigma, noise=model, channel_axis=layout.channel_axis, **where)
        out[inner] = result.denoised[within].numpy(force=True)
        outcome.spikes[inner] = result.spikes[within].numpy(force=True)
        outcome.sigma[batch] += share * result.sigma.numpy(force=True)
        outcome.risk[batch] += share * result.risk.numpy(force=True)
        # The pieces' errors are independent, so they add in squares.
        outcome.risk_error[batch] = np.hypot(
            outcome.risk_error[batch], share * result.risk_error.numpy(force=True)
        )
        outcome.removed_share[batch] += share * result.removed_share.numpy(force=True)
        if result.hum is not None:
            outcome.hum_size = np.zeros(layout.batch) if outcome.hum_size is None else outcome.hum_size
            size = result.hum.abs().square().mean(-1).mul(share).sqrt().numpy(force=True)
            outcome.hum_size[batch] = np.hypot(outcome.hum_size[batch], size)
        rows = np.moveaxis(numbers[batch], channel_axis, -1) if channel_axis is not None else numbers[batch]
        for name, found in result._all_findings().items():
            np.fmax.at(outcome.findings.setdefault(name, np.zeros(layout.rows)), np.ravel(rows), found)
        outcome.model = type(model).__name__
    if outcome.spikes.any():
        from scipy import ndimage

        outcome.spike_count = sum(
            ndimage.label(each)[1] for each in outcome.spikes.reshape(-1, *layout.shape)
        )
    return outcome
