"""The functions on signals."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._backends import precision
from .._method import formulas, noise_level, sampling
from .._method.transform import Transform
from .._method.types import Estimate, Given, Maps, Places, Plan
from ..noise import NoiseModel
from ..rules import Rule
from ..selection import Selector
from . import call, checks, given, options
from .layout import Layout
from .planning import plan_for
from .results import EnsembleFit, Fit

Axes = int | Sequence[int] | None


def like(x: Any, result: Tensor) -> Any:
    """Tensors give tensors, and everything else NumPy arrays."""
    return result if isinstance(x, Tensor) else result.numpy(force=True)


def _denoised(x: Any, estimate: Estimate, layout: Layout, _: Plan) -> Any:
    assert estimate.denoised is not None
    return like(x, layout.from_rows(estimate.denoised))


def _fields(x: Any, estimate: Estimate, layout: Layout, plan: Plan) -> dict[str, Any]:
    """The fields of a `Fit` or an `EnsembleFit`."""
    figures = {"sigma": estimate.sigma, "risk": estimate.risk, "level_sigma": estimate.level_sigma}
    if plan.ensemble:
        assert estimate.weights is not None
        shares, windows = estimate.weights.split([len(plan.transforms), len(plan.windows)], 1)
        total = shares.sum(1, keepdim=True)
        among = torch.where(total == 0, 1 / len(plan.transforms), shares / formulas.divisor(total))
        figures |= {"weights": among, "window_weights": windows}
    else:
        figures |= {"band_sigma": estimate.band_sigma, "lam": estimate.lam, "a": estimate.a}
    figures["_findings"] = estimate.findings
    fields = {
        name: like(x, layout.unflatten_batch(v).clone()) for name, v in figures.items() if v is not None
    }
    assert estimate.sigma_map is not None
    return fields | {
        "denoised": _denoised(x, estimate, layout, plan),
        "sigma_map": like(x, layout.from_rows(estimate.sigma_map).expand(layout.full)),
        "_size": layout.size,
        "_dims": len(layout.axes),
        "_noise": type(plan.noise).__name__,
    }


def denoise(
    x: Any,
    sigma: Any = None,
    *,
    wavelet: Any = "sym4",
    level: int | None = None,
    axes: Axes = None,
    mode: str = "symmetric",
    rule: str | Rule = "smooth_scad",
    select: str | Selector = "sure",
    lam: Any = None,
    a: Any = None,
    shift_invariant: bool = False,
    noise: str | NoiseModel = "white",
    channel_axis: int | None = None,
    nan_policy: str = "propagate",
    lengths: Any = None,
    share: Axes = None,
    through_selection: bool = False,
) -> Any:
    """Denoise each signal in `x` by wavelet shrinkage, with λ and a chosen for each band by SURE.

    Args:
        x: A tensor on any device, a NumPy array or a list. It is never changed.
        sigma: The noise level: `None` to estimate it for each signal, a number, or a tensor that
            broadcasts to the batch shape. One with as many axes as `x` may give a level for each sample.
        wavelet: An orthogonal wavelet, by PyWavelets' name or as its object.
        level: The number of levels. By default the most that fit, or fewer if `shift_invariant`.
        axes: The one, two or three axes that make up a signal, by default the last. All others are
            batch axes.
        mode: How the ends are extended: "symmetric", "reflect", "periodic", "periodization",
            "constant" or "zero", as in PyWavelets. Each signal's mean is taken off first.
        rule: "smooth_scad", "scad", "firm", "soft", "hard" or a `rules.Rule`.
        select: How λ and a are chosen: a name or an object from `torchscad.selection`.
        lam, a: Fixed values, as numbers or tensors that broadcast to (*batch, bands). `lam` is in the
            units of the coefficients. With `a` alone λ is selected; with `lam` alone a is the usual one.
        shift_invariant: Average over all shifts of the signal. It takes longer, and leaves less error.
        noise: "auto" finds the kind of noise from the data. Or "white", "oversampled", "colored",
            "varying", "poisson", "shot" or an object from `torchscad.noise`.
        channel_axis: A batch axis whose signals are alike, such as red, green and blue.
        nan_policy: "propagate" lets NaN or infinity spoil its own signal. "omit" leaves such samples
            as they are and denoises the rest. "raise" refuses them, and reads from the device to do so.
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
    chosen = options.single(
        wavelet=wavelet, level=level, axes=axes, mode=mode, rule=rule, select=select, lam=lam, a=a,
        shift_invariant=shift_invariant, noise=noise, channel_axis=channel_axis, nan_policy=nan_policy,
        share=share, through_selection=through_selection,
    )  # fmt: skip
    return _denoised(x, *call.run(chosen, checks.array("x", x), sigma, lengths))


def fit(
    x: Any,
    sigma: Any = None,
    *,
    wavelet: Any = "sym4",
    level: int | None = None,
    axes: Axes = None,
    mode: str = "symmetric",
    rule: str | Rule = "smooth_scad",
    select: str | Selector = "sure",
    lam: Any = None,
    a: Any = None,
    shift_invariant: bool = False,
    noise: str | NoiseModel = "white",
    channel_axis: int | None = None,
    nan_policy: str = "propagate",
    lengths: Any = None,
    share: Axes = None,
    through_selection: bool = False,
) -> Fit:
    """`denoise`, with the noise level, the chosen λ and a, and an estimate of the error: see `Fit`."""
    chosen = options.single(
        wavelet=wavelet, level=level, axes=axes, mode=mode, rule=rule, select=select, lam=lam, a=a,
        shift_invariant=shift_invariant, noise=noise, channel_axis=channel_axis, nan_policy=nan_policy,
        share=share, through_selection=through_selection,
    )  # fmt: skip
    return Fit(**_fields(x, *call.run(chosen, checks.array("x", x), sigma, lengths, "report")))


def denoise_ensemble(
    x: Any,
    sigma: Any = None,
    *,
    wavelets: Sequence[Any] | None = None,
    windows: Sequence[int] | None = None,
    level: int | None = None,
    axes: Axes = None,
    mode: str = "symmetric",
    noise: str | NoiseModel = "white",
    channel_axis: int | None = None,
    nan_policy: str = "propagate",
    lengths: Any = None,
    share: Axes = None,
    through_selection: bool = False,
) -> Any:
    """Denoise shift-invariantly with each of `wavelets`, and blend the results by SURE: the least error.

    `wavelets` is by default ("haar", "db2", "sym8"). `windows` are the lengths of short-time Fourier
    members, which suit tones and chirps: by default (64, 512) for 1-D signals, less any that do not fit,
    unless `wavelets` is given. The other arguments and the result are those of `denoise`. For gradients
    the weights count as constants, unless `through_selection`.
    """
    chosen = options.ensemble(
        wavelets=wavelets, windows=windows, level=level, axes=axes, mode=mode,
        noise=noise, channel_axis=channel_axis, nan_policy=nan_policy,
        share=share, through_selection=through_selection,
    )  # fmt: skip
    return _denoised(x, *call.run(chosen, checks.array("x", x), sigma, lengths))


def fit_ensemble(
    x: Any,
    sigma: Any = None,
    *,
    wavelets: Sequence[Any] | None = None,
    windows: Sequence[int] | None = None,
    level: int | None = None,
    axes: Axes = None,
    mode: str = "symmetric",
    noise: str | NoiseModel = "white",
    channel_axis: int | None = None,
    nan_policy: str = "propagate",
    lengths: Any = None,
    share: Axes = None,
    through_selection: bool = False,
) -> EnsembleFit:
    """`denoise_ensemble`, with the noise level, the weights and an estimate of the error."""
    chosen = options.ensemble(
        wavelets=wavelets, windows=windows, level=level, axes=axes, mode=mode,
        noise=noise, channel_axis=channel_axis, nan_policy=nan_policy,
        share=share, through_selection=through_selection,
    )  # fmt: skip
    return EnsembleFit(**_fields(x, *call.run(chosen, checks.array("x", x), sigma, lengths, "report")))


def estimate_sigma(x: Any, *, wavelet: Any = "sym4", axes: Axes = -1) -> Any:
    """The level of white noise in each signal: the median of |d| in the finest band, over 0.6745.

    Padding and digital silence are left out. For coarsely quantised data it is at least half a step.
    For complex signals it is the level in each part. It is too high where all fine bands hold
    signal. Of a long signal, 16384 coefficients are looked at.

    >>> estimate_sigma(torch.randn(8, 1000)).shape
    torch.Size([8])
    """
    signals, chosen = checks.array("x", x), options.single(wavelet=wavelet, axes=axes)
    layout, plan = plan_for(chosen.recipe, tuple(signals.shape))
    if plan.transform.level == 0 or layout.rows == 0:
        return fit(x, wavelet=wavelet, axes=axes).sigma
    full = plan.transform
    transform = Transform(full.filters, full.shape, 1 + len(sampling.witnesses(full.grid)), full.mode)
    backend = call.backend_of(plan, signals, Given()).backend
    with precision.without_autocast(signals):
        bands = backend.analyse(transform, layout.to_rows(signals))
        sigma = noise_level.Evidence.of(bands, Places(), Maps(), backend).finest()
    return like(x, layout.unflatten_batch(sigma[:, 0]))


class BackendName(str):
    """The name of a back end. Printed, it also says why a faster one is not used."""

    reason = ""

    def __str__(self) -> str:
        return f"{self[:]} ({self.reason})" if self.reason else self[:]

    def __repr__(self) -> str:
        return str(self)


def backend_for(x: Any, sigma: Any = None, *, lengths: Any = None, **settings: Any) -> str:
    """The back end that `denoise(x, sigma, **settings)` would use: "triton", "numba" or "torch".

    With `ensemble=True`, `wavelets` or `windows`, the call is `denoise_ensemble`. Printing the result
    also gives the reason, where it is not the fastest.

    >>> backend_for(torch.randn(8, 1000), rule="soft") == "torch"
    True
    """
    use_ensemble = settings.pop("ensemble", "wavelets" in settings or "windows" in settings)
    signals, chosen = checks.array("x", x), options.either(use_ensemble, settings)
    layout, plan = plan_for(chosen.recipe, tuple(signals.shape))
    backend, reason, _ = call.backend_of(
        plan, signals, given.gather(chosen, signals, sigma, lengths, layout, plan)
    )
    name = BackendName(backend.name)
    name.reason = reason
    return name
