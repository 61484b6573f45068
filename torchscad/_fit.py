"""What `fit` and `fit_ensemble` return, and how that prints."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

_NOT_WHITE = 1.7
"""The second finest level shows this many times the finest's noise, when the noise is not white."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Result:
    denoised: Any
    sigma: Any
    risk: Any
    level_sigma: Any
    _size: int
    _dims: int
    _noise: str

    def diagnosis(self) -> str | None:
        """A warning if the levels' own estimates say that the noise is not white. Reads from the device."""
        levels = _rows(self.level_sigma)
        if self._noise not in ("White", "Poisson", "Shot") or levels.shape[1] < 2:
            return None
        # On a short signal the ratio must also lie four standard errors above 1.
        chance = 4 * math.sqrt(1.36 * (2**self._dims + 4**self._dims) / self._size)
        count = int((levels[:, -2] > max(_NOT_WHITE, math.exp(chance)) * levels[:, -1]).sum())
        if not count:
            return None
        where = f" in {count} of {len(levels)} signals" if len(levels) > 1 else ""
        return (
            f"The noise is not white{where}: level 2 shows much more of it than level 1. Too little is then "
            'removed, and risk is unreliable.\nTry noise="oversampled" or noise="colored".'
        )

    def _columns(self) -> dict[str, np.ndarray]:
        return {"own noise": _rows(self.level_sigma)}

    def _extra(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        title = f"{type(self).__name__} of shape {tuple(self.denoised.shape)}"
        if math.prod(self.level_sigma.shape) == 0 or (isinstance(self.sigma, Tensor) and self.sigma.is_meta):
            return title
        count = math.prod(self.sigma.shape)
        sigma, risk = (_typical(_rows(value[..., None]))[0] for value in (self.sigma, self.risk))
        lines = [
            f"{title}: sigma {sigma:.4g}, risk {risk:.4g}" + (f" (medians of {count})" if count > 1 else "")
        ]
        columns = {name: _typical(values) for name, values in self._columns().items()}
        lines += [*self._extra(), "level" + "".join(f"{name:>12}" for name in columns)]
        for index, row in enumerate(zip(*columns.values(), strict=True)):
            lines.append(
                f"{self.level_sigma.shape[-1] - index:5d}" + "".join(f"{value:12.4g}" for value in row)
            )
        return "\n".join([*lines, *filter(None, [self.diagnosis()])])


def _rows(values: Any) -> np.ndarray:
    array = values.numpy(force=True) if isinstance(values, Tensor) else values
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])


def _typical(rows: np.ndarray) -> np.ndarray:
    """The median of each column, without the signals that NaN spoiled."""
    return np.ma.median(np.ma.masked_invalid(rows.astype(float)), 0).filled(np.nan)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(_Result):
    """The result of `fit`. Printing it shows a table by level, and says if the noise is not white.

    Attributes:
        denoised: What `denoise` returns.
        sigma: The noise level, in the shape of the batch.
        risk: SURE's estimate of the mean squared error per sample, likewise. NaN for the hard rule.
        band_sigma: The noise level used in each band: (*batch, bands), from coarse to fine.
        lam, a: The rule's parameters, likewise. Passing them to `denoise` gives the same result.
        level_sigma: The noise level that each level shows on its own: (*batch, levels).
    """

    band_sigma: Any
    lam: Any
    a: Any

    def _columns(self) -> dict[str, np.ndarray]:
        levels = self.level_sigma.shape[-1]
        bands = {"sigma used": self.band_sigma, "lam": self.lam, "a": self.a}
        means = {name: _rows(v).reshape(-1, levels, 2**self._dims - 1).mean(2) for name, v in bands.items()}
        return super()._columns() | means


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EnsembleFit(_Result):
    """The result of `fit_ensemble`.

    Attributes:
        denoised, sigma, risk, level_sigma: As in `Fit`.
        weights: Each wavelet's share of the result: (*batch, wavelets), at least 0 and summing to 1.
    """

    weights: Any

    def _extra(self) -> list[str]:
        return ["weights " + ", ".join(f"{weight:.2f}" for weight in _typical(_rows(self.weights)))]
