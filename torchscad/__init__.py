"""Wavelet denoising with the smooth SCAD rule, tuned by SURE."""

from . import bayes, nn, noise, operators, rules, selection, signals
from ._api.causal import denoise_causal
from ._api.chunked import denoise_chunked
from ._api.coefficients import select_thresholds, smooth_scad, sure, sure_loss, threshold
from ._api.decomposition import denoise_coefficients
from ._api.error_band import error_band
from ._api.penalty import penalty, prox
from ._api.restoring import RestoreFit, fit_restore, restore
from ._api.results import EnsembleFit, Fit
from ._api.signals import backend_for, denoise, denoise_ensemble, estimate_sigma, fit, fit_ensemble

__version__ = "0.1.0"

__all__ = [
    "EnsembleFit",
    "Fit",
    "RestoreFit",
    "backend_for",
    "bayes",
    "denoise",
    "denoise_causal",
    "denoise_chunked",
    "denoise_coefficients",
    "denoise_ensemble",
    "error_band",
    "estimate_sigma",
    "fit",
    "fit_ensemble",
    "fit_restore",
    "nn",
    "noise",
    "operators",
    "penalty",
    "prox",
    "restore",
    "rules",
    "select_thresholds",
    "selection",
    "signals",
    "smooth_scad",
    "sure",
    "sure_loss",
    "threshold",
]
