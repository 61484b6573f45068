"""What `fit` and `fit_ensemble` return, and how that prints."""

import math
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._backends.choice import Needs, choose
from .._core.devices import has_values
from .._core.precision import without_autocast
from .._core.records import joined, rows_of
from ..noise import _diagnosis
from ..rules import SmoothSCAD
from .keywords import Array

_DWARFED = 3
"""A risk is printed as unknown if its standard error is more than this many times as large."""
_EXAMINED = 1 << 22
"""Samples of the excerpts that are looked at together."""
A = TypeVar("A", Tensor, Array)
"""Tensors for a tensor, and NumPy arrays for any other input."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Result(Generic[A]):
    denoised: A
    sigma: A
    risk: A
    risk_error: A | None = None
    level_sigma: A
    sigma_map: A
    removed_share: A | None = None
    spikes: A | None = None
    hum: A | None = None
    together: A | None = None
    _size: int
    _dims: int
    _noise: str
    _findings: Any = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "sigma_map" not in state:
            vars(self)["sigma_map"] = _constant_map(self.sigma, tuple(self.denoised.shape))
        if "weights" in state and "window_weights" not in state:
            vars(self)["window_weights"] = state["weights"][..., :0]
        if not isinstance(self._findings, dict):
            vars(self)["_findings"] = _named_findings(self._findings)
        if self._noise == "Auto" and "too_short" in self._findings:
            vars(self)["_findings"] = _as_verdicts(self._findings)

    def __getstate__(self) -> dict[str, Any]:
        """What is stored holds no sample of the input."""
        return vars(self) | {"_findings": self._found()}

    def _found(self) -> dict[str, np.ndarray]:
        """A fit keeps an excerpt of the input, and examines it only when asked."""
        found = dict(self._findings or {})
        if excerpt := {name: found.pop(name) for name in _diagnosis.EXCERPT if name in found}:
            found |= _examined(excerpt, self._noise == "Auto")
        return {name: v.numpy(force=True) if isinstance(v, Tensor) else v for name, v in found.items()}

    def _all_findings(self) -> dict[str, np.ndarray]:
        return self._found() | _diagnosis.by_level(
            self._noise, _rows(self.level_sigma), self._size, self._dims
        )

    def diagnosis(self) -> str | None:
        """What `noise="auto"` found, or what contradicts another model. Reads from the device."""
        return _diagnosis.words(self._noise, self._all_findings())

    def _columns(self) -> dict[str, np.ndarray]:
        return {"own noise": _rows(self.level_sigma)}

    def _extra(self) -> list[str]:
        return []

    def _note(self) -> str:
        return ""

    def __repr__(self) -> str:
        title = f"{type(self).__name__} of shape {tuple(self.denoised.shape)}"
        if math.prod(self.level_sigma.shape) == 0 or (
            isinstance(self.sigma, Tensor) and not has_values(self.sigma)
        ):
            return title
        count = math.prod(self.sigma.shape)
        sigma, risk = (_typical(_rows(value[..., None]))[0] for value in (self.sigma, self.risk))
        error = None if self.risk_error is None else _typical(_rows(self.risk_error[..., None]))[0]
        medians = f" (medians of {count})" if count > 1 else ""
        lines: list[str] = [
            f"{title}: sigma {sigma:.4g}, risk {_risk_in_words(risk, error)}{medians}{self._note()}"
        ]
        columns = {name: _typical(values) for name, values in self._columns().items()}
        if self.removed_share is not None:
            lines.append(f"removed {_typical(_rows(self.removed_share[..., None]))[0]:.1%} of the variance")
        if self.spikes is not None and self.spikes.any():
            lines.append(f"took {int(self.spikes.sum())} samples for spikes")
        if self.together is not None:
            lines.append(
                f"the joint result has the weight {_typical(_rows(self.together[..., None]))[0]:.2f}"
            )
        lines += [*self._extra(), "level" + "".join(f"{name:>12}" for name in columns)]
        for index, row in enumerate(zip(*columns.values(), strict=True)):
            lines.append(
                f"{self.level_sigma.shape[-1] - index:5d}" + "".join(f"{value:12.4g}" for value in row)
            )
        return "\n".join([*lines, *filter(None, [self.diagnosis()])])


def _risk_in_words(risk: float, error: float | None) -> str:
    if error is None:
        return f"{risk:.4g}"
    return f"unknown (± {error:.2g})" if error > _DWARFED * abs(risk) else f"{risk:.4g} ± {error:.2g}"


def _constant_map(sigma: Any, shape: tuple[int, ...]) -> Any:
    """For a pickle of format 1, which kept no axes: the batch's are taken to be the first that fit."""
    remaining = list(sigma.shape)
    reduced = []
    for n in shape:
        reduced.append(remaining.pop(0) if remaining[:1] == [n] else 1)
    sigma = sigma.reshape(reduced)
    return sigma.expand(shape) if isinstance(sigma, Tensor) else np.broadcast_to(sigma, shape)


def _examined(excerpt: dict[str, Any], is_auto: bool) -> dict[str, Tensor]:
    """What `_diagnosis.examine` finds, a few rows at a time."""
    tensors = {name: torch.as_tensor(values) for name, values in excerpt.items()}
    samples = tensors["samples"]
    if not has_values(samples):
        return {}
    backend = choose(Needs(SmoothSCAD()), samples).backend
    step = max(1, _EXAMINED // samples[0].numel())
    with without_autocast(samples):
        tiles = [rows_of(tensors, slice(at, at + step)) for at in range(0, len(samples), step)]
        return joined([_diagnosis.examine(tile, is_auto, backend) for tile in tiles])


def _named_findings(columns: Any) -> dict[str, np.ndarray]:
    """For a pickle of format 2 or 1. It kept two strengths and a code for the colour, or nothing."""
    if columns is None:
        return {}
    shot, varying, *colour = _rows(columns).T
    found = {"shot": shot, "varying": varying}
    for code in colour:
        found |= {"coloured": code == 1, "unclear": code == 2, "too_short": np.isnan(code)}
    return found


def _as_verdicts(found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For a pickle of format 4 or less. It kept strengths for two findings, and had two more doubts."""
    verdicts = {name: found[name] > 0 for name in _diagnosis.VERDICTS if name in found}
    verdicts |= {name: found[name] > 1 for name in ("shot", "varying")}
    doubts = [found[name] > 0 for name in ("unsure", "lowered", "too_short") if name in found]
    return verdicts | {"unsure": np.any(doubts, 0)}


def _rows(values: Any) -> np.ndarray:
    array = values.numpy(force=True) if isinstance(values, Tensor) else values
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])


def _typical(rows: np.ndarray) -> np.ndarray:
    """The median of each column, without the signals that NaN spoiled."""
    return np.ma.median(np.ma.masked_invalid(rows.astype(float)), 0).filled(np.nan)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(_Result[A]):
    """The result of `fit`. Printing it shows a table by level, and its `diagnosis()`.

    Attributes:
        denoised: What `denoise` returns.
        sigma: The noise level, in the shape of the batch.
        risk: An estimate of the mean squared error per sample, likewise. NaN for the hard rule.
        risk_error: Its standard error, with that of an estimated `sigma` in it.
        sigma_map: The noise level at each sample, in the shape of `denoised`.
        removed_share: The variance of what was removed, over the input's, in the shape of the batch.
        spikes: True at the samples that were taken for spikes, in the shape of `denoised`.
        hum: What was taken off as hum, in the shape of `denoised`. `None` without that option.
        together: With `rotation="learned"`, the weight of the joint result, in the shape of the batch.
        band_sigma: The noise level used in each band: (*batch, bands), from coarse to fine.
        lam, a: The rule's parameters, likewise. `lam` is in the signal's units, where a layer's is in
            units of σ. Passing them to `denoise` gives the same result.
        level_sigma: The noise level that each level shows on its own: (*batch, levels).
    """

    band_sigma: A
    lam: A
    a: A

    def _columns(self) -> dict[str, np.ndarray]:
        levels = self.level_sigma.shape[-1]
        bands = {"sigma used": self.band_sigma, "lam": self.lam, "a": self.a}
        means = {name: _rows(v).reshape(-1, levels, 2**self._dims - 1).mean(2) for name, v in bands.items()}
        return super()._columns() | means

    def _note(self) -> str:
        return ", with lam in the signal's units"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EnsembleFit(_Result[A]):
    """The result of `fit_ensemble`.

    Attributes:
        denoised, sigma, risk, risk_error, sigma_map, removed_share, spikes, hum, together, level_sigma: As
            in `Fit`.
        weights: The shares among the wavelets: (*batch, wavelets), at least 0 and summing to 1.
        window_weights: The windows' shares of the whole: (*batch, windows). The wavelets divide the rest.
    """

    weights: A
    window_weights: A

    def _extra(self) -> list[str]:
        shares = {"weights": self.weights, "window weights": self.window_weights}
        listed = {name: ", ".join(f"{each:.2f}" for each in _typical(_rows(v))) for name, v in shares.items()}
        return [f"{name} {values}" for name, values in listed.items() if values]
