"""Noise models. Pass one as `noise=`, or a name that is short for one.

Each takes a `factor` on the level that it finds: above 1 smooths more, and below 1 less.
"""

from ._auto import Auto, Varying
from ._counts import Poisson, Shot
from ._gaussian import Colored, Measured, NoiseModel, Oversampled, White

__all__ = ["Auto", "Colored", "Measured", "NoiseModel", "Oversampled", "Poisson", "Shot", "Varying", "White"]

_NAMES: dict[str, NoiseModel] = {
    "auto": Auto(),
    "white": White(),
    "oversampled": Oversampled(),
    "colored": Colored(),
    "varying": Varying(),
    "poisson": Poisson(),
    "shot": Shot(),
}
