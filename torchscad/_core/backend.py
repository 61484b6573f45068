"""What a back end does. `torch/` is the reference, and every other one is tested against it."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from torch import Tensor

from .causal import Chunk
from .formulas import Rule
from .framing import Framing
from .scan import Search
from .transform import Transform
from .types import Analysis, Bands, CoefficientMaps, Shrinkage
from .views import Sources

RIDGE = 4.0
"""Times σ²‖w‖², it is added to a blend's SURE. That pulls the weights w towards equal ones."""


class Backend(Protocol):
    """Signals are (rows, *shape), and values by band are (rows, bands), from coarse to fine.

    No operation changes its arguments. Gradients follow all of them, unless the inputs are detached.
    """

    name: str

    def tile(self, transform: Transform, footprint: int, x: Tensor) -> int:
        """How many rows go through the method together. On the kernels, each needs `footprint` numbers."""

    def for_gradients(self) -> "Backend":
        """One whose `remove` and `shrink` need not give the right values, only the right gradients."""

    def may_hold(self, mask: Tensor) -> bool:
        """False only if nothing is marked, which lets a caller skip idle work. It waits for no device."""

    def read(self, *marks: Tensor) -> Sequence[np.ndarray | None]:
        """These on the host, or `None` for each where no value can be read. It waits for a device once.

        Several must have one shape, and may come back in the widest of their types.
        """

    def indices(self, marks: np.ndarray, like: Tensor) -> Tensor:
        """The flat places of marks that are on the host, on the device of `like`."""

    def analyse(self, transform: Transform, x: Tensor) -> Analysis:
        """The detail coefficients. NaN or infinity makes all those of its row NaN."""

    def measure(
        self, bands: Analysis, which: tuple[int, ...], band_maps: CoefficientMaps, tones: bool = False
    ) -> Tensor:
        """The noise level that each of these bands shows, from the median of its `interior`.

        With `tones`, `which` is the finest band alone, and a coarser level's figure replaces one that
        a tone has raised.
        """

    def screen(self, x: Tensor, sigma: Tensor) -> Tensor:
        """Marks the rows that are not plainly white noise of this (rows, 1) σ on a sparse signal.

        A row with NaN, or with σ = 0, is not marked. Signals have at least `screening.SPAN` samples.
        """

    def count_repeats(self, x: Tensor) -> Tensor:
        """For each row: how many samples equal the next, along the last axis."""

    def statistics(self, shape: tuple[int, ...], sources: Sources, unit: Tensor, floor: Tensor) -> Tensor:
        """(rows, statistics) of the views of signals of this shape: see `views.py`.

        Coefficients are divided by `unit`, and `floor` is added to each energy. Both are (rows, 1).
        """

    def median(self, values: Tensor, mask: Tensor | None = None, groups: Tensor | None = None) -> Tensor:
        """The median of the marked values along the last axis, or 0 if there are none. They are ≥ 0.

        With `groups`, which are (count, size) places along that axis, it is one for each group.
        """

    def order(self, values: Tensor) -> Tensor:
        """The indices that sort the last axis."""

    def count(self, bands: Bands, sigma: Tensor, band_maps: CoefficientMaps) -> Tensor:
        """(rows, bands, bins): how many coefficients have each size, in units of σ."""

    def descend(self, counts: Tensor, search: Search) -> tuple[Tensor, Tensor]:
        """The λ/σ and a with the least smoothed SURE: a scan, and then gradient steps."""

    def average(self, counts: Tensor, lams: Tensor, gains: Tensor, start: Tensor) -> Tensor:
        """The mean of the thresholds `lams`, with the weights softmax(counts @ gains + start)."""

    def cut(self, bands: Bands, shrinkage: Shrinkage) -> Tensor:
        """What the rule takes off each coefficient, with the bands side by side."""

    def remove(self, bands: Analysis, shrinkage: Shrinkage, source: Tensor | None = None) -> Tensor:
        """The inverse transform of `cut`; or, given a `source`, what that leaves of it, in its dtype."""

    def spectra(self, framing: Framing, x: Tensor) -> Tensor:
        """(rows, frequencies, frames): the Fourier transform of each frame less its mean."""

    def remove_frames(
        self, framing: Framing, spectra: Tensor, moduli: Bands, shrinkage: Shrinkage, slow: Tensor
    ) -> Tensor:
        """The signals that the rule cuts off the `moduli`, with the lowest frequencies of `slow`."""

    def synthesise(self, bands: Analysis) -> Tensor:
        """The inverse transform of these details, with no approximation."""

    def slopes(
        self, bands: Bands, shrinkage: Shrinkage, weight: Bands | None, width: Tensor | None
    ) -> Tensor:
        """Each band's weighted mean of ∂ρ/∂d, with its jumps smoothed over `width` if there is one."""

    def exact_slopes(self, bands: Bands, shrinkage: Shrinkage, weight: Bands | None, sigma: Tensor) -> Tensor:
        """`slopes` with no smoothing, and the gradient that smoothing over `BANDWIDTH`·σ gives."""

    def blend(self, removed: Tensor, divergence: Tensor, unit: Tensor) -> Tensor:
        """The weights with the least SURE for (rows, members, samples). `divergence` is in `unit`²."""

    def shrink_causally(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """What is taken off each new sample, and the next chunk's `faded`."""

    def shrink(self, rule: Rule, d: Tensor, lam: Tensor, a: Tensor) -> Tensor:
        """ρ(d), for tensors that broadcast."""

    def sure(
        self, rule: Rule, d: Tensor, lam: Tensor, a: Tensor, sigma: Tensor, dims: list[int], bandwidth: float
    ) -> Tensor:
        """SURE, summed over `dims`. A `bandwidth` of 0 leaves its jumps as they are."""
