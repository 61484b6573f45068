"""`restore`: arguments in, rows through the solver a tile at a time, and results out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Literal, NamedTuple, TypeAlias, TypeVar, overload

import numpy as np
import torch
from torch import Tensor

from .. import noise as noise_models
from .. import operators
from .._backends.choice import Needs, choose
from .._core import checks, devices, modes, precision
from .._core.constants import constant
from .._core.dtypes import widen
from .._core.records import joined, rows_of
from .._method import outcomes
from .._method.inverse import detectors, rounds, solving
from .._method.inverse.models import Model, Shown
from .._method.inverse.rounds import Solver
from .._method.inverse.solving import Rows
from ..noise import Auto, NoiseModel, Poisson, Shot, White, _diagnosis
from . import call, measurements, options
from .keywords import Array, ArrayLike, Values
from .results import A
from .signals import like

T = TypeVar("T")
RestoreNoise: TypeAlias = Literal["auto", "white", "poisson", "shot"] | Auto | White | Poisson | Shot | None
NOISES = {name: noise_models._NAMES[name] for name in ("auto", "white", "poisson", "shot")}
_COPIES = 16
"""A tile has this many times fewer samples than a chunk, since the rounds hold as many copies."""


class Asked(NamedTuple):
    """The arguments beside y and the operator, as the caller gave them."""

    sigma: Any
    strength: Any
    noise: Any
    thresholds: tuple[Tensor, Tensor] | None = None
    """A layer's λ and a, by level."""


def checked_noise(noise: Any, sigma: Any = None) -> NoiseModel:
    if noise is None:
        return NOISES["auto" if sigma is None else "white"]
    model = checks.named("noise", noise, NoiseModel, NOISES)
    if not isinstance(model, (Auto, White, Poisson, Shot)):
        raise ValueError(f"noise must be 'auto', 'white', 'poisson', 'shot' or their objects, got {model!r}")
    if sigma is not None and model != White():
        raise ValueError(
            f"sigma was given, but noise={options.describe(model)} sets the level itself; drop one"
        )
    return model


def _check_counts(noise: NoiseModel, model: Model, rows: Tensor, is_measured: Tensor) -> None:
    if not noise._signal_dependent:
        return
    named = f"noise={options.describe(noise)}"
    if rows.is_complex() or not model.can_count():
        raise ValueError(f"{named} needs real y, and a kernel with no negative value; use noise='white'")
    if not model.has_samples and not detectors.is_known(noise):
        raise ValueError(f"{named} cannot be fitted under a Linear operator; give its gain and offset")
    if isinstance(noise, Poisson) and devices.has_values(rows) and ((rows < 0) & is_measured).any():
        raise ValueError(f"{named} needs counts, but y has negative values; use noise='shot'")


def _estimate(samples: Tensor, noise: NoiseModel) -> Shown:
    """Where a gradient is to follow, it goes through the estimate's network too."""
    keywords = {
        "axes": tuple(range(1, samples.ndim)),
        "nan_policy": "omit",
        "noise": Auto(sparse_signal=getattr(noise, "sparse_signal", False)),
        "through_selection": modes.recorded(samples),
    }
    return call.run(outcomes.noise_shown, options.resolve(keywords), samples, None, None)[0]


def run(outcome: Callable[[Solver, Rows], T], measured: measurements.Measured, asked: Asked) -> T:
    """An outcome of each signal, as rows."""
    model, rows, is_measured, batch, _ = measured
    noise = checked_noise(asked.noise, asked.sigma)
    _check_counts(noise, model, rows, is_measured)
    usual = rounds.usual(len(model.shape))
    sigma = None if asked.sigma is None else checks.by_row("sigma", asked.sigma, batch, rows)
    strength = usual.strength if asked.strength is None else asked.strength
    strength = checks.by_row("strength", strength, batch, rows, above=True)
    lam = constant(usual.lams, strength.dtype, rows.device)
    lam, a = (each.to(strength.dtype) for each in asked.thresholds or (lam, torch.full_like(lam, usual.a)))

    count = len(rows)
    if count == 0:  # one made-up row gives the result's shape and type
        rows, sigma, strength, noise = rows.new_ones(1, *rows.shape[1:]), lam[:1], lam[:1], White()
        is_measured = torch.ones_like(rows, dtype=torch.bool)
    step = max(1, devices.chunk_size(rows.device) // _COPIES // math.prod(model.shape))
    with precision.without_autocast(rows):
        # If the operator's own tensors need gradients, a measurement through it shows that.
        ones = model.ones(rows)
        backend = choose(
            Needs(rounds.RULE), ones.real, rows, model.measure(ones), sigma, strength, lam, a
        ).backend
        solver = Solver(model, lam, a, backend)
        results = []
        for start in range(0, len(rows), step):
            tile = rows_of((rows, is_measured, sigma, strength), slice(start, start + step))
            posed = solving.posed(solver, *tile, noise, partial(_estimate, noise=noise))
            results.append(solving.by_kind(outcome, solver, *posed))
    return rows_of(joined(results), slice(count))


def in_dtype_of(x: Tensor, y: Tensor) -> Tensor:
    """Half types are computed in float32."""
    return x.to(y.dtype) if x.is_complex() == y.is_complex() else x


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RestoreFit(Generic[A]):
    """The result of `fit_restore`.

    Attributes:
        restored: What `restore` returns.
        sigma: The noise level of the measurements, in the shape of the batch. For counts, its RMS.
        sigma_map: The noise level at each measurement, in the shape of `y`.
        strength: The strength that was used, in the shape of the batch.
    """

    restored: A
    sigma: A
    sigma_map: A
    strength: A
    _is_counts: A
    _is_found: bool
    """Whether the kind of noise was found from the data."""

    def diagnosis(self) -> str | None:
        """Which kind of noise was found, or `None` if it was named."""
        listed = _diagnosis.kinds_in({"shot": np.array(self._is_counts.tolist(), bool)})
        return f"Found {'; '.join(listed)}." if self._is_found and listed else None

    def __repr__(self) -> str:
        title = f"RestoreFit of shape {tuple(self.restored.shape)}"
        if math.prod(self.sigma.shape) == 0:
            return title
        sigma, strength = (np.nanmedian(each.tolist()) for each in (self.sigma, self.strength))
        return "\n".join(
            filter(None, [f"{title}: sigma {sigma:.4g}, strength {strength:.3g}", self.diagnosis()])
        )


@overload
def fit_restore(
    y: Tensor, operator: operators.Operator, sigma: Values | None = None, *, strength: Values | None = None,
    noise: RestoreNoise = None,
) -> RestoreFit[Tensor]: ...  # fmt: skip
@overload
def fit_restore(
    y: ArrayLike, operator: operators.Operator, sigma: Values | None = None, *,
    strength: Values | None = None, noise: RestoreNoise = None,
) -> RestoreFit[Array]: ...  # fmt: skip
def fit_restore(
    y: Tensor | ArrayLike, operator: operators.Operator, sigma: Values | None = None, *,
    strength: Values | None = None, noise: RestoreNoise = None,
) -> RestoreFit[Any]:  # fmt: skip
    """`restore`, with the noise and the strength that it used: see `RestoreFit`."""
    values = checks.array("y", y)
    measured = measurements.of(operator, widen(values))
    found = run(solving.restored, measured, Asked(sigma, strength, noise))
    sigma_map = found.sigma_map.expand(measured.rows.shape)
    return RestoreFit(
        restored=like(y, in_dtype_of(measured.as_signals(found.x), values)),
        sigma=like(y, found.sigma.reshape(measured.batch)),
        sigma_map=like(y, measured.as_signals(sigma_map)),
        strength=like(y, found.strength.reshape(measured.batch)),
        _is_counts=like(y, found.is_shot),
        _is_found=isinstance(checked_noise(noise, sigma), Auto),
    )


@overload
def restore(
    y: Tensor, operator: operators.Operator, sigma: Values | None = None, *, strength: Values | None = None,
    noise: RestoreNoise = None,
) -> Tensor: ...  # fmt: skip
@overload
def restore(
    y: ArrayLike, operator: operators.Operator, sigma: Values | None = None, *,
    strength: Values | None = None, noise: RestoreNoise = None,
) -> Array: ...  # fmt: skip
def restore(
    y: Tensor | ArrayLike, operator: operators.Operator, sigma: Values | None = None, *,
    strength: Values | None = None, noise: RestoreNoise = None,
) -> Tensor | Array:  # fmt: skip
    """Recover x from y = operator(x) + noise: undo a blur, fill gaps, or complete a scan.

    Args:
        y: The measurements, with any batch axes in front. NaN or infinity counts as not measured.
        operator: One of `torchscad.operators`.
        sigma: The level of white noise in `y`, in each part if complex: a number, a tensor that broadcasts
            to the batch shape, or `None` to estimate it. `Linear` needs it, unless `y` holds counts.
        strength: How far smoothness counts against the measurements, likewise. By default 1.2 for
            lines, and 0.4 for pictures and volumes.
        noise: By default "auto", which tells white noise from shot noise; or "white" if `sigma` is given.
            Or "poisson" for counts, "shot" for a detector's own units, or their objects in `torchscad.noise`.

    Returns:
        The signals, on the device of `y`; a NumPy array for anything but a tensor. Gradients reach `y`,
        `sigma`, `strength` and the operator's tensors. A fitted detector counts as a constant.

    >>> from torchscad.operators import Blur
    >>> restore(torch.randn(2, 100), Blur([0.25, 0.5, 0.25])).shape
    torch.Size([2, 100])
    """
    return fit_restore(y, operator, sigma, strength=strength, noise=noise).restored
