"""Wavelet transforms in one to three dimensions. Every filter operation is ptwt's."""

from . import lattice
from .filters import Filters, orthonormal_taps
from .overlap import carry_sigma
from .pyramid import MODES, Transform, default_level, max_level

__all__ = [
    "MODES",
    "Filters",
    "Transform",
    "carry_sigma",
    "default_level",
    "lattice",
    "max_level",
    "orthonormal_taps",
]
