"""How much memory the method needs for one signal, which sets the size of a tile on a device.

The factors are upper bounds on peaks that were measured, and `tests/api/test_tiles.py` holds them to that.
"""

from typing import NamedTuple

from .._core.scan import BINS, GRID
from .._core.transform import Transform

_FOR_A_BAND = BINS + GRID[0] * GRID[1] + 40
"""Its counts, its scan and its notes."""

_FOR_THE_ESTIMATE = 10_000
"""Its statistics and its network, however short the signal is."""


class Footprint(NamedTuple):
    """In numbers of four bytes, on the kernels."""

    largest: int
    """Of any one tensor."""
    simple: int
    """Of denoising under white noise, with no map of any kind."""
    full: int


def of(transforms: tuple[Transform, ...], windows: int, spikes: int, has_hum: bool) -> Footprint:
    size = transforms[0].size
    coefficients = max([sum(each.grid.sizes) for each in transforms])
    bands = (len(transforms[0].shares) + 20 * bool(windows)) * _FOR_A_BAND
    members = (2 * (len(transforms) - 1 + windows) + 26 * bool(windows)) * size
    is_ensemble = len(transforms) > 1  # its last step holds two transforms at once
    uneven = 12 * 2 ** len(transforms[0].shape) * size  # a σ for each sample takes a transform of its own
    return Footprint(
        largest=coefficients + 2 * size,
        simple=(3 + is_ensemble) * coefficients + 3 * size + members + bands,
        full=(10 + 5 * is_ensemble) * coefficients
        + uneven
        + _FOR_THE_ESTIMATE
        + members
        + 2 * bands
        + 20 * (min(spikes, 8) + has_hum) * size,
    )
