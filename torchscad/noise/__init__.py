"""Noise models. Pass one as `noise=`, or a name that is short for one.

Each takes a `factor` on the level that it finds: above 1 smooths more, and below 1 less.
"""

from ._counts import Poisson, Shot
from ._gaussian import Colored, Measured, NoiseModel, Oversampled, White

__all__ = ["Colored", "Measured", "NoiseModel", "Oversampled", "Poisson", "Shot", "White"]

_NAMES: dict[str, NoiseModel] = {
    "white": White(),
    "oversampled": Oversampled(),
    "colored": Colored(),
    "poisson": Poisson(),
    "shot": Shot(),
}
