"""`restore`: arguments in, rows through the solver a tile at a time, and results out."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, overload

import torch
from torch import Tensor

from .. import operators
from .._backends.choice import Needs, choose
from .._core import checks, devices, precision, sampling
from .._core.backend import Backend
from .._core.constants import constant
from .._core.dtypes import real_dtype, widen
from .._core.formulas import column, divisor, power, unit_for
from .._method import outcomes
from .._method.inverse import implausible, models, rounds
from .._method.inverse.models import Data, Model
from .._method.inverse.rounds import Solver, State
from . import call, options
from .keywords import Array, ArrayLike, Values
from .signals import like

_FEWEST_FOR_SIGMA = 16
"""Samples along each axis."""
_SEEN = 1e-3
"""An operator that passes on less of a constant's power than this does not show a signal's offset."""
_COPIES = 16
"""A tile has this many times fewer samples than a chunk, since the search holds as many copies."""


def checked(operator: Any) -> operators.Operator:
    if not isinstance(operator, (operators.Blur, operators.Mask, operators.FourierMask, operators.Linear)):
        raise TypeError(
            "operator must be a Blur, Mask, FourierMask or Linear from torchscad.operators, "
            f"got {type(operator).__name__}"
        )
    return operator


def _model_for(operator: Any, y: Tensor) -> tuple[Model, Tensor, Tensor]:
    """The operator's model; y as rows; and where they were measured."""
    everywhere = torch.ones((), dtype=torch.bool, device=y.device)
    if isinstance(operator, operators.Blur):
        operator._check("y", y)
        rows = y.reshape(-1, *y.shape[-operator._dims :])
        return models.Blurred(operator, rows), rows, everywhere
    if isinstance(operator, operators.Mask):
        shape = tuple(operator.known.shape)
        operators._check_ends_in("y", y, shape, "known")
        return models.Masked(shape), y.reshape(-1, *shape), devices.beside(operator.known, y)
    if isinstance(operator, operators.FourierMask):
        sampled = devices.beside(operator.sampled, y)
        operators._check_ends_in("y", y, sampled.shape, "sampled")
        return models.Undersampled(sampled), y.reshape(-1, *sampled.shape) + 0j, sampled
    forward, zeros, measured = operator._on_rows(y)
    operators._check_ends_in("y", y, measured.shape[1:], "forward's result")
    rows = y.reshape(-1, *measured.shape[1:])
    return models.General(forward, zeros), rows + 0j if measured.is_complex() else rows, everywhere


def _sigma_of(samples: Tensor, noise: str) -> Tensor:
    keywords = {"axes": tuple(range(1, samples.ndim)), "nan_policy": "omit", "noise": noise}
    return call.run(outcomes.noise_sigma, options.resolve(keywords), samples, None, None)[0]


def _estimated_sigma(model: Model, data: Data, backend: Backend) -> Tensor:
    if isinstance(model, models.Undersampled):
        return model.sigma(data, backend)
    if isinstance(model, models.General):
        raise ValueError("sigma must be given for a Linear operator, whose measurements may be of any kind")
    shape = tuple(data.y.shape[1:])
    if min(shape) < _FEWEST_FOR_SIGMA:
        raise ValueError(f"sigma must be given, since signals of shape {shape} are too short to show it")
    samples = torch.where(data.known > 0, data.y, math.nan)
    careful = _sigma_of(samples, "auto")
    if not isinstance(model, models.Blurred):
        return careful
    # `careful` errs low, in case the finest band holds signal. The more of that band the blur has stopped,
    # the less it can, and the more a low σ amplifies noise. So σ moves to the plain figure, plus its error.
    error = sampling.ERROR * (2 ** len(shape) / divisor(data.known.flatten(1).sum(1))).sqrt()
    plain = _sigma_of(samples, "white") * (1 + error)
    return torch.maximum(careful, plain.lerp(careful, model.passed_in_finest_band()))


def _made_plausible(solver: Solver, state: State, is_estimated: bool) -> State:
    """Under a blur, outliers are mended, and an estimated σ is raised to what coloured noise needs."""
    model, backend = solver.model, solver.backend
    if not isinstance(model, models.Blurred):
        return state
    floored, threshold = solver.sigma_and_first_threshold(state)
    alpha = (floored / threshold).square()
    y = implausible.without_outliers(model, Data(state.y, state.known), state.z, floored, alpha, backend)
    data, sigma = Data(y, state.known), state.sigma.flatten()
    if is_estimated:
        sigma = implausible.raised_sigma(model, models.filled(data, backend), sigma)
    return solver.begin(data, sigma, state.strength.flatten())


class Posed(NamedTuple):
    """Some rows, without their offsets and in units of their size, so that no digit is lost."""

    solver: Solver
    state: State
    offset: Tensor
    unit: Tensor


def _offset(ones: Tensor, flat: Tensor, data: Data) -> Tensor:
    """The constant signal that fits y best, where `flat` is what is measured of `ones`."""
    seen = power(flat).flatten(1).sum(1)
    along = (flat.conj() * data.y).flatten(1).sum(1)
    is_seen = seen > _SEEN * data.known.flatten(1).sum(1)
    return is_seen * (along if ones.is_complex() else along.real) / divisor(seen)


def _posed(solver: Solver, y: Tensor, measured: Tensor, sigma: Tensor | None, strength: Tensor) -> Posed:
    model = solver.model
    is_known = measured & y.isfinite()
    known = is_known.to(real_dtype(y.dtype))
    y = torch.where(is_known, y, 0)
    # A power of 2 changes no digit, so the noise is measured on the same rounded values.
    unit = unit_for(y.abs().flatten(1).amax(1)).log2().floor().exp2()
    data = Data(y / column(unit, y), known)
    noise = _estimated_sigma(model, data, solver.backend) if sigma is None else sigma / unit
    ones = model.ones(y)
    flat = known * model.measure(ones)
    offset = _offset(ones, flat, data)
    state = solver.begin(Data(data.y - column(offset, y) * flat, known), noise, strength)
    return Posed(solver, _made_plausible(solver, state, sigma is None), offset, unit)


def restored(posed: Posed) -> Tensor:
    """A row in which nothing was measured is NaN."""
    solver, state, offset, unit = posed
    z = solver.run(state).z
    x = solver.model.result(z + column(offset, z)) * column(unit, z)
    return torch.where(column(state.known.flatten(1).amax(1) > 0, x), x, math.nan)


def _at_best_strength(posed: Posed) -> Tensor:
    with torch.no_grad():
        strength = posed.solver.best_strength(posed.state)
    return restored(posed._replace(state=posed.state._replace(strength=strength)))


def noise_sigma(posed: Posed) -> Tensor:
    return posed.state.sigma.flatten() * posed.unit


def risk(posed: Posed) -> Tensor:
    solver, state, _, unit = posed
    pair, probe = solver.with_probe(state)
    return solver.sure(solver.run(pair), probe) * unit.square()


def run(
    outcome: Callable[[Posed], Tensor], y: Tensor, operator: Any, sigma: Any, strength: Any,
    thresholds: tuple[Tensor, Tensor] | None = None, is_by_item: bool = False,
) -> Tensor:  # fmt: skip
    """An outcome of each signal, in the shape of the batch. `thresholds` are λ and a by level.

    With `is_by_item`, as in a layer, a σ of shape (B,) goes with the first axis.
    """
    with precision.without_autocast(y):
        model, rows, measured = _model_for(checked(operator), widen(y))
        if min(model.shape) < rounds.SHORTEST:
            raise ValueError(
                f"signals need {rounds.SHORTEST} samples on each axis, got shape {model.shape}; leave "
                "channels out of the operator, and if each has gaps of its own, put NaN there"
            )
        batch = tuple(y.shape[: y.ndim - rows.ndim + 1])
        sigma = checks.scalar_or_array("sigma", sigma)
        if is_by_item and isinstance(sigma, Tensor) and sigma.ndim == 1:
            sigma = sigma.view(-1, *[1] * (len(batch) - 1)) if batch else sigma.squeeze()
        usual = rounds.usual(len(model.shape))
        sigma = None if sigma is None else checks.by_row("sigma", sigma, batch, rows)
        strength = checks.by_row(
            "strength", usual.strength if strength is None else strength, batch, rows, above=True
        )
        if thresholds is None:
            lam = constant(usual.lams, strength.dtype, rows.device)
            thresholds = lam, torch.full_like(lam, usual.a)
        lam, a = (each.to(strength.dtype) for each in thresholds)
        # If the operator's own tensors need gradients, a measurement through it shows that.
        ones = model.ones(rows)
        backend = choose(
            Needs(rounds.RULE), ones.real, rows, model.measure(ones), sigma, strength, lam, a
        ).backend
        solver = Solver(model, lam, a, backend)

        count = len(rows)
        if count == 0:  # one made-up row gives the result's shape and type
            rows, sigma, strength = rows.new_ones(1, *rows.shape[1:]), lam[:1], lam[:1]
        step = max(1, devices.chunk_size(y.device) // _COPIES // math.prod(model.shape))
        tiles = [slice(start, start + step) for start in range(0, len(rows), step)]
        results = [
            outcome(_posed(solver, rows[cut], measured, None if sigma is None else sigma[cut], strength[cut]))
            for cut in tiles
        ]
        result = torch.cat(results)[:count]
    return result.reshape(batch + result.shape[1:])


def in_dtype_of(x: Tensor, y: Tensor) -> Tensor:
    """Half types are computed in float32."""
    return x.to(y.dtype) if x.is_complex() == y.is_complex() else x


@overload
def restore(
    y: Tensor, operator: operators.Operator, sigma: Values | None = None, *, strength: Values | None = None
) -> Tensor: ...
@overload
def restore(
    y: ArrayLike, operator: operators.Operator, sigma: Values | None = None, *, strength: Values | None = None
) -> Array: ...
def restore(
    y: Tensor | ArrayLike,
    operator: operators.Operator,
    sigma: Values | None = None,
    *,
    strength: Values | None = None,
) -> Tensor | Array:
    """Recover x from y = operator(x) + white noise: undo a blur, fill gaps, or complete a scan.

    Args:
        y: The measurements, with any batch axes in front. NaN or infinity counts as not measured.
        operator: One of `torchscad.operators`.
        sigma: The noise in `y`, in each part if complex: a number, a tensor that broadcasts to the batch
            shape, or `None` to estimate it. `Linear` needs it.
        strength: How far smoothness counts against the measurements, likewise. By default it is chosen
            for each signal by SURE, which takes about ten times as long.

    Returns:
        The signals, on the device of `y`; a NumPy array for anything but a tensor. Gradients reach `y`,
        `sigma`, `strength` and the operator's tensors. A chosen strength counts as a constant.

    >>> from torchscad.operators import Blur
    >>> restore(torch.randn(2, 100), Blur([0.25, 0.5, 0.25])).shape
    torch.Size([2, 100])
    """
    measurements = checks.array("y", y)
    x = run(_at_best_strength if strength is None else restored, measurements, operator, sigma, strength)
    return like(y, in_dtype_of(x, measurements))
