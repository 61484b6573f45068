"""Wavelet denoising with the smooth SCAD rule, tuned by SURE."""

from . import _probes, bayes, nn, noise, rules, selection, signals  # noqa: F401
from ._chunked import denoise_chunked
from ._denoise import denoise, denoise_ensemble, estimate_sigma, fit, fit_ensemble
from ._fit import EnsembleFit, Fit
from ._op import smooth_scad, threshold
from ._penalty import penalty
from ._risk import sure, sure_loss
from ._select import select_thresholds

__version__ = "0.1.0"

__all__ = [
    "EnsembleFit",
    "Fit",
    "bayes",
    "denoise",
    "denoise_chunked",
    "denoise_ensemble",
    "estimate_sigma",
    "fit",
    "fit_ensemble",
    "nn",
    "noise",
    "penalty",
    "rules",
    "select_thresholds",
    "selection",
    "signals",
    "smooth_scad",
    "sure",
    "sure_loss",
    "threshold",
]
