"""What `fit` and `fit_ensemble` return, and how that prints."""

import math
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from torch import Tensor

from .._core.devices import has_values
from ..noise import _diagnosis
from .keywords import Array

A = TypeVar("A", Tensor, Array)
"""Tensors for a tensor, and NumPy arrays for any other input."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Result(Generic[A]):
    denoised: A
    sigma: A
    risk: A
    level_sigma: A
    sigma_map: A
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

    def diagnosis(self) -> str | None:
        """What `noise="auto"` found, or what contradicts another model. Reads from the device."""
        findings = None if self._findings is None else _rows(self._findings)
        if self._noise == "Auto":
            return None if findings is None else _diagnosis.of_auto(findings)
        return _diagnosis.against(self._noise, findings, _rows(self.level_sigma), self._size, self._dims)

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
        lines: list[str] = [
            f"{title}: sigma {sigma:.4g}, risk {risk:.4g}" + (f" (medians of {count})" if count > 1 else "")
        ]
        lines[0] += self._note()
        columns = {name: _typical(values) for name, values in self._columns().items()}
        lines += [*self._extra(), "level" + "".join(f"{name:>12}" for name in columns)]
        for index, row in enumerate(zip(*columns.values(), strict=True)):
            lines.append(
                f"{self.level_sigma.shape[-1] - index:5d}" + "".join(f"{value:12.4g}" for value in row)
            )
        return "\n".join([*lines, *filter(None, [self.diagnosis()])])


def _constant_map(sigma: Any, shape: tuple[int, ...]) -> Any:
    """For a pickle of format 1, which kept no axes: the batch's are taken to be the first that fit."""
    remaining, reduced = list(sigma.shape), []
    for n in shape:
        reduced.append(remaining.pop(0) if remaining[:1] == [n] else 1)
    sigma = sigma.reshape(reduced)
    return sigma.expand(shape) if isinstance(sigma, Tensor) else np.broadcast_to(sigma, shape)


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
        risk: SURE's estimate of the mean squared error per sample, likewise. NaN for the hard rule.
        sigma_map: The noise level at each sample, in the shape of `denoised`.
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
        denoised, sigma, risk, sigma_map, level_sigma: As in `Fit`.
        weights: The shares among the wavelets: (*batch, wavelets), at least 0 and summing to 1.
        window_weights: The windows' shares of the whole: (*batch, windows). The wavelets divide the rest.
    """

    weights: A
    window_weights: A

    def _extra(self) -> list[str]:
        shares = {"weights": self.weights, "window weights": self.window_weights}
        listed = {name: ", ".join(f"{each:.2f}" for each in _typical(_rows(v))) for name, v in shares.items()}
        return [f"{name} {values}" for name, values in listed.items() if values]
