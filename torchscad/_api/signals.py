"""The functions on signals."""

import inspect
from typing import Any, Unpack, overload

from torch import Tensor

from .._core import checks, precision, sampling
from .._core.transform import Transform
from .._core.types import SampleMaps
from .._method import outcomes
from .._method.types import Given
from ..noise._statistics import BandStatistics
from . import call, given, options, tiles
from .keywords import Array, ArrayLike, Axes, EnsembleKeywords, Keywords, Values, Wavelet
from .planning import Planned, plan_for
from .results import EnsembleFit, Fit


def like(x: ArrayLike | Tensor, result: Tensor) -> Any:
    """Tensors give tensors, and everything else NumPy arrays."""
    return result if isinstance(x, Tensor) else result.numpy(force=True)


def _run(outcome: Any, x: Any, sigma: Any, keywords: dict[str, Any], ensemble: bool) -> tuple[Any, Planned]:
    lengths = keywords.pop("lengths", None)
    chosen = options.resolve(keywords, sigma, ensemble)
    return call.run(outcome, chosen, checks.array("x", x), sigma, lengths)


def _denoised(x: Any, sigma: Any, keywords: dict[str, Any], ensemble: bool) -> Any:
    rows, planned = _run(outcomes.denoised, x, sigma, keywords, ensemble)
    return like(x, planned.layout.from_rows(rows))


def _fitted(x: Any, sigma: Any, keywords: dict[str, Any], ensemble: bool) -> Any:
    """A `Fit` or an `EnsembleFit`, from the method's report on rows."""
    report, planned = _run(outcomes.report, x, sigma, keywords, ensemble)
    layout = planned.layout
    by_signal = report.choices | {
        "sigma": report.sigma,
        "risk": report.risk,
        "risk_error": report.risk_error,
        "level_sigma": report.level_sigma,
        "removed_share": report.removed_share,
    }
    if not ensemble:
        by_signal["band_sigma"] = report.band_sigma
    return (EnsembleFit if ensemble else Fit)(
        denoised=like(x, layout.from_rows(report.denoised)),
        sigma_map=like(x, layout.from_rows(report.sigma_map).expand(layout.full)),
        spikes=like(x, layout.from_rows(report.spikes).expand(layout.full)),
        hum=None if report.hum is None else like(x, layout.from_rows(report.hum)),
        _findings={name: like(x, values) for name, values in report.findings.items()},
        _size=layout.size,
        _dims=len(layout.axes),
        _noise=type(planned.plan.noise).__name__,
        **{name: like(x, layout.unflatten_batch(values).clone()) for name, values in by_signal.items()},
    )


@overload
def denoise(x: Tensor, sigma: Values | None = None, **keywords: Unpack[Keywords]) -> Tensor: ...
@overload
def denoise(x: ArrayLike, sigma: Values | None = None, **keywords: Unpack[Keywords]) -> Array: ...
def denoise(x: Tensor | ArrayLike, sigma: Values | None = None, **keywords: Any) -> Tensor | Array:
    """Denoise each signal in `x` by wavelet shrinkage, with λ and a chosen for each band by SURE.

    Args:
        x: A tensor on any device, a NumPy array or a list. It is never changed.
        sigma: The noise level: `None` to estimate it for each signal, a number, or a tensor that
            broadcasts to the batch shape. One with as many axes as `x` may give a level for each sample.

    Keyword Args:
        wavelet: An orthogonal wavelet, by PyWavelets' name or as its object. By default "sym4".
        level: The number of levels. By default the most that fit, or fewer if `shift_invariant`.
        axes: The one, two or three axes that make up a signal, by default the last. All others are
            batch axes.
        mode: How the ends are extended: "symmetric" by default, or "reflect", "periodic",
            "periodization", "constant" or "zero", as in PyWavelets. Each signal's mean is taken off first.
            With "smooth", the ends of a 1-D signal continue their trend.
        rule: "smooth_scad" by default, or "scad", "firm", "soft", "hard" or a `rules.Rule`.
        select: How λ and a are chosen: "sure" by default, or another name
            or an object from `torchscad.selection`.
        lam, a: Fixed values, as numbers or tensors that broadcast to (*batch, bands). `lam` is in the
            units of the coefficients. With `a` alone λ is selected; with `lam` alone a is the usual one.
        shift_invariant: Average over all shifts of the signal. It takes longer, and leaves less error.
        noise: By default "auto", which finds the kind of noise from the data and reads from the device;
            or "white" if `sigma` or `lam` is given. Or "oversampled", "colored", "varying", "poisson",
            "shot" or an object from `torchscad.noise`.
        channel_axis: A batch axis whose signals are alike, such as colours, leads, spectra or frames.
        rotation: How those are combined. By default by components "learned" from each group, which is safe
            on unrelated channels, and reads from the device. The fixed "dct" needs like noise in all.
            With `lam`, a tensor for `a`, an `Oracle` or the hard rule, the default is each channel alone.
        spikes: The widest spike to remove, in samples along each axis. A true peak as narrow goes too,
            unless most signals along `channel_axis` share it.
        hum: The frequency of mains hum to take off 1-D signals, in cycles per sample, such as `50 / rate`.
            Its harmonics go too. It may be off by 2%, and may wander.
        nan_policy: By default "propagate", which lets NaN or infinity spoil its own signal. "omit" leaves
            such samples as they are and denoises the rest. "raise" refuses them, and reads from the device.
        lengths: For 1-D signals that are padded at the end: integers that broadcast to the batch shape.
            The padding affects nothing, and comes back as it was.
        share: Batch axes along which all signals get one λ/σ and one a for each band.
        through_selection: Let gradients follow the choice of λ and a, which makes them exact.

    Returns:
        The denoised signals, with the shape, dtype and device of `x`. Integers give floats, and
        anything but a tensor gives a NumPy array. Gradients reach `x`, `sigma`, `lam` and `a`;
        a selected λ/σ and a count as constants, unless `through_selection`.

    >>> denoise(torch.randn(8, 1000)).shape
    torch.Size([8, 1000])
    """
    return _denoised(x, sigma, keywords, ensemble=False)


@overload
def fit(x: Tensor, sigma: Values | None = None, **keywords: Unpack[Keywords]) -> Fit[Tensor]: ...
@overload
def fit(x: ArrayLike, sigma: Values | None = None, **keywords: Unpack[Keywords]) -> Fit[Array]: ...
def fit(x: Tensor | ArrayLike, sigma: Values | None = None, **keywords: Any) -> Fit[Any]:
    """`denoise`, with the noise level, the chosen λ and a, and an estimate of the error: see `Fit`."""
    return _fitted(x, sigma, keywords, ensemble=False)


@overload
def denoise_ensemble(
    x: Tensor, sigma: Values | None = None, **keywords: Unpack[EnsembleKeywords]
) -> Tensor: ...
@overload
def denoise_ensemble(
    x: ArrayLike, sigma: Values | None = None, **keywords: Unpack[EnsembleKeywords]
) -> Array: ...
def denoise_ensemble(x: Tensor | ArrayLike, sigma: Values | None = None, **keywords: Any) -> Tensor | Array:
    """Denoise shift-invariantly with each of `wavelets`, and blend the results by SURE: the least error.

    `wavelets` is by default ("haar", "db2", "sym8"). `windows` are the lengths of short-time Fourier
    members, which suit tones and chirps: by default (64, 512) for 1-D signals, less any that do not fit,
    unless `wavelets` is given. The other arguments and the result are those of `denoise`. For gradients
    the weights count as constants, unless `through_selection`.
    """
    return _denoised(x, sigma, keywords, ensemble=True)


@overload
def fit_ensemble(
    x: Tensor, sigma: Values | None = None, **keywords: Unpack[EnsembleKeywords]
) -> EnsembleFit[Tensor]: ...
@overload
def fit_ensemble(
    x: ArrayLike, sigma: Values | None = None, **keywords: Unpack[EnsembleKeywords]
) -> EnsembleFit[Array]: ...
def fit_ensemble(x: Tensor | ArrayLike, sigma: Values | None = None, **keywords: Any) -> EnsembleFit[Any]:
    """`denoise_ensemble`, with the noise level, the weights and an estimate of the error."""
    return _fitted(x, sigma, keywords, ensemble=True)


def _show_options(function: Any, ensemble: bool) -> None:
    """`help`, `inspect.signature` and a notebook's completion list each keyword in place of `**keywords`."""
    signature = inspect.signature(function)
    *first, _ = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in options.defaults(ensemble).items()
    ]
    function.__signature__ = inspect.Signature([*first, *keywords])


for _function in denoise, fit, denoise_ensemble, fit_ensemble:
    _show_options(_function, ensemble=_function in (denoise_ensemble, fit_ensemble))


@overload
def estimate_sigma(x: Tensor, *, wavelet: Wavelet = "sym4", axes: Axes = -1) -> Tensor: ...
@overload
def estimate_sigma(x: ArrayLike, *, wavelet: Wavelet = "sym4", axes: Axes = -1) -> Array: ...
def estimate_sigma(x: Tensor | ArrayLike, *, wavelet: Wavelet = "sym4", axes: Axes = -1) -> Tensor | Array:
    """The level of white noise in each signal: the median of |d| in the finest band, over 0.6745.

    Padding and digital silence are left out. For coarsely quantised data it is at least half a step.
    For complex signals it is the level in each part. It is too high where all fine bands hold
    signal. Of a long signal, 16384 coefficients are looked at.

    >>> estimate_sigma(torch.randn(8, 1000)).shape
    torch.Size([8])
    """
    signals = checks.array("x", x)
    chosen = options.resolve({"wavelet": wavelet, "axes": axes, "noise": "white"})
    planned = plan_for(chosen.recipe, tuple(signals.shape))
    layout, plan, _ = planned
    if plan.transform.level == 0 or layout.rows == 0:
        return fit(x, wavelet=wavelet, axes=axes).sigma
    full = plan.transform
    transform = Transform(full.filters, full.shape, 1 + len(sampling.reference_bands(full)), full.mode)
    backend = tiles.backend_of(planned, signals, Given()).backend
    with precision.without_autocast(signals):
        sigma = BandStatistics.of(transform, layout.to_rows(signals), SampleMaps(), backend).finest()
    return like(x, layout.unflatten_batch(sigma[:, 0]))


class BackendName(str):
    """The name of a back end. Printed, it also says why a faster one is not used."""

    reason = ""

    def __str__(self) -> str:
        return f"{self[:]} ({self.reason})" if self.reason else self[:]

    def __repr__(self) -> str:
        return str(self)


def backend_for(
    x: Tensor | ArrayLike,
    sigma: Values | None = None,
    *,
    lengths: Values | None = None,
    ensemble: bool | None = None,
    **settings: Any,
) -> str:
    """The back end that `denoise(x, sigma, **settings)` would use: "triton", "numba" or "torch".

    With `ensemble=True`, `wavelets` or `windows`, the call is `denoise_ensemble`. Printing the result
    also gives the reason, where it is not the fastest.

    >>> backend_for(torch.randn(8, 1000), rule="soft") == "torch"
    True
    """
    signals = checks.array("x", x)
    chosen = options.resolve(settings, sigma, ensemble)
    planned = plan_for(chosen.recipe, tuple(signals.shape))
    layout, plan, _ = planned
    backend, reason, _ = tiles.backend_of(
        planned, signals, given.gather(chosen, signals, sigma, lengths, layout, plan)
    )
    name = BackendName(backend.name)
    name.reason = reason
    return name
