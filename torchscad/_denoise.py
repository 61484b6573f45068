"""The functions on signals."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from . import _call, _checks, _options
from ._fit import EnsembleFit, Fit
from ._runtime import full_precision
from .noise import NoiseModel
from .noise._estimate import Evidence
from .rules import Rule
from .selection import Selector

Axes = int | Sequence[int]


def _like(x: Any, result: Tensor) -> Any:
    """Tensors give tensors, and everything else NumPy arrays."""
    return result if isinstance(x, Tensor) else result.numpy(force=True)


def _fields(
    x: Any, options: _options.Options, denoised: Tensor, figures: dict[str, Tensor]
) -> dict[str, Any]:
    layout = options.layout(tuple(denoised.shape))
    fields = {name: _like(x, value.clone()) for name, value in figures.items()}
    about = {"_size": layout.size, "_dims": len(layout.axes), "_noise": type(options.noise).__name__}
    return {"denoised": _like(x, denoised), **fields, **about}


def denoise(
    x: Any,
    sigma: Any = None,
    *,
    wavelet: Any = "sym4",
    level: int | None = None,
    axes: Axes = -1,
    mode: str = "symmetric",
    rule: str | Rule = "smooth_scad",
    select: str | Selector = "sure",
    lam: Any = None,
    a: Any = None,
    shift_invariant: bool = False,
    noise: str | NoiseModel = "white",
    channel_axis: int | None = None,
    nan_policy: str = "propagate",
) -> Any:
    """Denoise each signal in `x` by wavelet shrinkage, with λ and a chosen for each band by SURE.

    Args:
        x: A tensor on any device, a NumPy array or a list. It is never changed.
        sigma: The noise level: `None` to estimate it for each signal, a number, or a tensor that
            broadcasts to the batch shape or has ones at `axes`.
        wavelet: An orthogonal wavelet, by PyWavelets' name or as its object.
        level: The number of levels. By default the most that fit, or fewer if `shift_invariant`.
        axes: The one, two or three axes that make up a signal. All others are batch axes.
        mode: How the ends are extended: "symmetric", "reflect", "periodic", "periodization",
            "constant" or "zero", as in PyWavelets. Each signal's mean is taken off first.
        rule: "smooth_scad", "scad", "firm", "soft", "hard" or a `rules.Rule`.
        select: How λ and a are chosen: a name or an object from `torchscad.selection`.
        lam, a: Fixed values, as numbers or tensors that broadcast to (*batch, bands). `lam` is in the
            units of the coefficients. With `a` alone λ is selected; with `lam` alone a is the usual one.
        shift_invariant: Average over all shifts of the signal. It takes longer, and leaves less error.
        noise: "white", "oversampled", "colored", "poisson", "shot" or an object from `torchscad.noise`.
        channel_axis: A batch axis whose signals are alike, such as red, green and blue.
        nan_policy: "propagate" lets NaN or infinity spoil its own signal. "omit" leaves such samples
            as they are and denoises the rest. "raise" refuses them, and reads from the device to do so.

    Returns:
        The denoised signals, with the shape, dtype and device of `x`. Integers give floats, and
        anything but a tensor gives a NumPy array. Gradients reach `x`, `sigma`, `lam` and `a`;
        a selected λ/σ and a count as constants.

    >>> denoise(torch.randn(8, 1000)).shape
    torch.Size([8, 1000])
    """
    options = _options.single(
        wavelet=wavelet, level=level, axes=axes, mode=mode, rule=rule, select=select, lam=lam, a=a,
        shift_invariant=shift_invariant, noise=noise, channel_axis=channel_axis, nan_policy=nan_policy,
    )  # fmt: skip
    return _like(x, _call.run(options, _checks.array("x", x), sigma, report=False)[0])


def fit(
    x: Any,
    sigma: Any = None,
    *,
    wavelet: Any = "sym4",
    level: int | None = None,
    axes: Axes = -1,
    mode: str = "symmetric",
    rule: str | Rule = "smooth_scad",
    select: str | Selector = "sure",
    lam: Any = None,
    a: Any = None,
    shift_invariant: bool = False,
    noise: str | NoiseModel = "white",
    channel_axis: int | None = None,
    nan_policy: str = "propagate",
) -> Fit:
    """`denoise`, with the noise level, the chosen λ and a, and an estimate of the error: see `Fit`."""
    options = _options.single(
        wavelet=wavelet, level=level, axes=axes, mode=mode, rule=rule, select=select, lam=lam, a=a,
        shift_invariant=shift_invariant, noise=noise, channel_axis=channel_axis, nan_policy=nan_policy,
    )  # fmt: skip
    return Fit(**_fields(x, options, *_call.run(options, _checks.array("x", x), sigma, report=True)))


def denoise_ensemble(
    x: Any,
    sigma: Any = None,
    *,
    wavelets: Sequence[Any] = ("haar", "db2", "sym8"),
    level: int | None = None,
    axes: Axes = -1,
    mode: str = "symmetric",
    noise: str | NoiseModel = "white",
    channel_axis: int | None = None,
    nan_policy: str = "propagate",
) -> Any:
    """Denoise shift-invariantly with each of `wavelets`, and blend the results by SURE: the least error.

    The other arguments and the result are those of `denoise`. For gradients, the weights count as
    constants.
    """
    options = _options.ensemble(
        wavelets=wavelets, level=level, axes=axes, mode=mode,
        noise=noise, channel_axis=channel_axis, nan_policy=nan_policy,
    )  # fmt: skip
    return _like(x, _call.run(options, _checks.array("x", x), sigma, report=False)[0])


def fit_ensemble(
    x: Any,
    sigma: Any = None,
    *,
    wavelets: Sequence[Any] = ("haar", "db2", "sym8"),
    level: int | None = None,
    axes: Axes = -1,
    mode: str = "symmetric",
    noise: str | NoiseModel = "white",
    channel_axis: int | None = None,
    nan_policy: str = "propagate",
) -> EnsembleFit:
    """`denoise_ensemble`, with the noise level, the weights and an estimate of the error."""
    options = _options.ensemble(
        wavelets=wavelets, level=level, axes=axes, mode=mode,
        noise=noise, channel_axis=channel_axis, nan_policy=nan_policy,
    )  # fmt: skip
    return EnsembleFit(**_fields(x, options, *_call.run(options, _checks.array("x", x), sigma, report=True)))


def estimate_sigma(x: Any, *, wavelet: Any = "sym4", axes: Axes = -1) -> Any:
    """The level of white noise in each signal: the median of |d| in the finest band, over 0.6745.

    Padding and digital silence are left out. For coarsely quantised data it is at least half a step.
    For complex signals it is the level in each part. It is too high where the finest band holds signal.

    >>> estimate_sigma(torch.randn(8, 1000)).shape
    torch.Size([8])
    """
    signals = _checks.widen(_checks.array("x", x))
    options = _options.single(wavelet=wavelet, axes=axes)
    layout = options.layout(tuple(signals.shape))
    transform = options.transforms(layout)[0]
    if transform.level == 0 or layout.rows == 0:
        return _like(x, _call.run(options, signals, None, report=True)[1]["sigma"])
    transform, rows = replace(transform, level=1), layout.to_rows(signals)
    with full_precision(rows.device):
        sigma = Evidence(transform, rows, transform.forward(rows)).sigma(-1)
    return _like(x, layout.unflatten_batch(sigma))
