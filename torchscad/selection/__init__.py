"""Ways to choose λ and a. Pass one as `select=`, or a name that is short for one.

Bounds and grids on λ are in units of σ, and λ_U = σ√(2 ln N) for a signal of N samples.
"""

from ._base import Selector
from ._descent import SUREDescent
from ._grids import GridSURE, Oracle, SUREAverage
from ._paper import Aligned, Floor, Heuristic, OracleScale, Scheduled, Sparse, Universal

__all__ = [
    "Aligned",
    "Floor",
    "GridSURE",
    "Heuristic",
    "Oracle",
    "OracleScale",
    "SUREAverage",
    "SUREDescent",
    "Scheduled",
    "Selector",
    "Sparse",
    "Universal",
]

_NAMES: dict[str, Selector] = {
    "sure": SUREDescent(),
    "average": SUREAverage(),
    "universal": Universal(),
    "heuristic": Heuristic(),
    "oracle_scale": OracleScale(),
    "global_sure": GridSURE(),
    "level_sure": GridSURE(by_level=True),
    "floor": Floor(GridSURE(by_level=True)),
}
