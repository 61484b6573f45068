"""How much memory the method needs for one signal, which sets the size of a tile on a device.

The factors are upper bounds on peaks that were measured, and `tests/api/test_memory.py` holds them to that.
"""

from .._method.scan import BINS, GRID
from .._method.transform import Transform
from ..noise import White
from .options import Recipe

_FOR_A_BAND = BINS + GRID[0] * GRID[1] + 40
"""Its counts, its scan and its notes."""
FOR_MAPS = 3
"""The factor for `lengths`, or a σ for each sample."""


def of(transforms: tuple[Transform, ...], windows: tuple[int, ...], recipe: Recipe, purpose: str) -> int:
    """In numbers of four bytes."""
    size, coefficients = transforms[0].size, max([sum(each.grid.sizes) for each in transforms])
    bands = (len(transforms[0].shares) + 20 * bool(windows)) * _FOR_A_BAND
    members = (2 * len(transforms) * recipe.ensemble + 2 * len(windows) + 24 * bool(windows)) * size
    if purpose == "denoise" and type(recipe.noise) is White and recipe.nan_policy != "omit":
        return 3 * coefficients + 3 * size + members + bands
    # The look at the noise is a stationary transform of its own.
    return 10 * coefficients + 24 * 2 ** len(transforms[0].shape) * size + members + 2 * bands
