"""Denoising signals of one shape, a piece at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .. import estimate_sigma, fit
from .._core import checks
from .._core.dtypes import widen
from ..noise import Auto, Measured, White
from .document import SHORTEST, Signals
from .pieces import pieces

PIECE = 1 << 22
"""The most samples of one signal that are denoised at once."""
_ALIKE = 0.6
"""Colours go together if their outlines correlate by more than this."""
_LEEWAY = 1.2
"""A limit on σ is itself an estimate, so a σ that exceeds it by less than this factor stands."""


@dataclass
class Outcome:
    """The result for signals of one shape, and what was found on the way."""

    denoised: np.ndarray
    sigma: np.ndarray
    """For each signal, as are the next three. A signal in pieces gets their mean."""
    risk: np.ndarray
    risk_error: np.ndarray
    removed_share: np.ndarray
    spikes: np.ndarray
    """Which samples were spikes."""
    model: str = ""
    """The name of the noise model's class."""
    findings: dict[str, np.ndarray] = field(default_factory=dict)
    """What the diagnosis is made from, for each signal. A signal in pieces gets the strongest of theirs."""
    hum_size: np.ndarray | None = None
    """With --hum: the RMS of what was taken off each signal."""
    verb: str = "denoised"


def are_alike(signals: Signals) -> bool:
    """Whether all colours show the same outlines, once the noise is allowed for."""
    planes = np.moveaxis(signals.values, -1 - signals.dims, 0)
    planes = planes.reshape(len(planes), -1, *planes.shape[-2:])[:, :: max(1, planes[0].size >> 24)]
    side = min(16, max(2, min(planes.shape[-2:]) // 8))
    x = checks.array("x", planes).double().nan_to_num(0, 0, 0)
    blocks = torch.nn.functional.avg_pool2d(x, side)
    steps = torch.cat([blocks.diff(dim=dim).flatten(1) for dim in (-2, -1)], 1)
    covariance = torch.cov(steps).view(len(x), -1)
    outlines = (covariance.diagonal() - 2 * (estimate_sigma(x, axes=(2, 3)).mean(1) / side) ** 2).sqrt()
    return bool((covariance > _ALIKE * outlines * outlines[:, None]).all())


def related_axis(signals: Signals) -> int | None:
    """The axis that --together joins: of the columns, channels or planes, or else of the colours."""
    axes = [axis for axis, n in enumerate(signals.batch) if n > 1]
    if not axes:
        return None
    return axes[-2] if signals.has_colours and len(axes) > 1 else axes[-1]


def _quiet(signals: Signals, span: tuple[int, int]) -> np.ndarray:
    """The samples of each line, or the rows of each image, that --noise-from names in the file's order."""
    slots = np.arange(signals.shape[0]) if signals.slots is None else signals.slots
    n = len(slots)
    stretch: tuple = (..., np.sort(slots[slice(*span)]), *[slice(None)] * (signals.dims - 1))
    sample = signals.values[stretch]
    if span[1] > n or span[1] - span[0] < 2 * SHORTEST or not np.isfinite(sample).all():
        raise ValueError(
            f"--noise-from must name {2 * SHORTEST} or more of the samples 0:{n}, none missing, "
            f"got {span[0]}:{span[1]}"
        )
    return sample


def _limited(x: Tensor, limit: Tensor, options: dict[str, Any]) -> dict[str, Any]:
    """The options, with white noise of at most `limit` if the noise that is found exceeds that anywhere."""
    found = fit(x, **{name: options[name] for name in ("noise", "hum", "axes", "nan_policy")})
    largest = found.sigma_map.nan_to_num(0).flatten(limit.ndim).amax(-1)
    if (largest < _LEEWAY * limit).all():
        return options
    return options | {"sigma": torch.minimum(found.sigma, limit), "noise": White()}


def as_tensor(values: np.ndarray, device: torch.device | str) -> Tensor:
    """In the type in which the library computes."""
    return widen(checks.array("x", values)).to(device)


def denoise(
    signals: Signals,
    method: Callable[..., Any],
    options: dict[str, Any],
    device: torch.device,
    quiet: tuple[int, int] | None = None,
    channel_axis: int | None = None,
) -> Outcome:
    """Denoise by `fit` or `fit_ensemble`, with these keywords. `quiet` is the span of --noise-from."""
    values, model = signals.values, options["noise"]
    no_values = as_tensor(values[(slice(0),) * values.ndim], "cpu")
    outcome = Outcome(
        denoised=np.empty(values.shape, no_values.numpy().dtype),
        sigma=np.zeros(signals.batch),
        risk=np.zeros(signals.batch),
        risk_error=np.zeros(signals.batch),
        removed_share=np.zeros(signals.batch),
        spikes=np.zeros(values.shape, bool),
        hum_size=np.zeros(signals.batch) if options.get("hum") else None,
    )
    numbers = np.arange(outcome.sigma.size).reshape(signals.batch)
    axes = tuple(range(len(signals.batch), values.ndim))
    todo = pieces(values.shape, signals.dims, PIECE, channel_axis)
    for batch, outer, inner, within, share in tqdm(todo, "denoising", disable=len(todo) < 2):
        x = as_tensor(values[outer], device)
        here = options | {"axes": axes, "nan_policy": "propagate" if x.isfinite().all() else "omit"}
        if quiet:
            here["noise"] = Measured(_quiet(signals, quiet)[batch], factor=model.factor)
        elif signals.most_noise is not None and isinstance(model, Auto):
            here = _limited(x, torch.as_tensor(model.factor * signals.most_noise[batch]).to(x.real), here)
        result = method(x, channel_axis=channel_axis, **here)
        outcome.denoised[inner] = result.denoised[within].numpy(force=True)
        outcome.spikes[inner] = result.spikes[within].numpy(force=True)
        outcome.sigma[batch] += share * result.sigma.numpy(force=True)
        outcome.risk[batch] += share * result.risk.numpy(force=True)
        outcome.removed_share[batch] += share * result.removed_share.numpy(force=True)
        # The pieces' errors are independent, so they add in squares.
        risk_error = share * result.risk_error.numpy(force=True)
        outcome.risk_error[batch] = np.hypot(outcome.risk_error[batch], risk_error)
        if outcome.hum_size is not None:
            size = result.hum.abs().square().mean(-1).mul(share).sqrt().numpy(force=True)
            outcome.hum_size[batch] = np.hypot(outcome.hum_size[batch], size)
        # The library lists its findings with the channels last.
        rows = np.moveaxis(numbers[batch], channel_axis, -1) if channel_axis is not None else numbers[batch]
        for name, found in result._all_findings().items():
            np.fmax.at(outcome.findings.setdefault(name, np.zeros(numbers.size)), np.ravel(rows), found)
        outcome.model = type(here["noise"]).__name__
    return outcome
