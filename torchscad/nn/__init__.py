"""Layers."""

from ._causal import CausalDenoiser
from ._denoisers import AdaptiveDenoiser, WaveletDenoiser
from ._restorer import Restorer
from ._thresholds import SmoothSCAD

__all__ = ["AdaptiveDenoiser", "CausalDenoiser", "Restorer", "SmoothSCAD", "WaveletDenoiser"]

for _name in __all__:  # pickles then name this module, and not a private one that may move
    globals()[_name].__module__ = __name__
