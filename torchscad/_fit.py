"""Stored pickles name their classes by this module."""

from ._api.results import EnsembleFit, Fit

__all__ = ["EnsembleFit", "Fit"]
