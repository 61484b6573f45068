"""The survey of the noise: all that the models and the diagnosis learn from the samples.

It looks through a fixed, sharp wavelet, whichever one does the denoising. It alone knows of boundaries,
padding, gaps, silence, offsets and rounding. A *figure* is the σ that some coefficients show.
"""

from typing import NamedTuple, Protocol

from torch import Tensor

from .transform import Transform

SHORTEST = 16
"""On every axis: the length of that wavelet."""
FEWEST = 16
"""Independent coefficients in the coarsest level that has a figure."""
BLOCK = 64
"""The samples that give one figure by place."""


class ByHeight(NamedTuple):
    """The finest coefficients in groups of like height, each (rows, groups)."""

    unit: Tensor
    """(rows, 1): a typical σ. Heights and variances are in units of it."""
    height: Tensor
    """Above the survey's offset."""
    variance: Tensor
    precision: Tensor
    """Of the logarithm of the variance: one over the square of its error."""


class ByPlace(NamedTuple):
    """Figures of blocks along a 1-D signal, each over its typical one: (rows, blocks)."""

    top: Tensor
    """Of the top fifth of the frequencies."""
    second: Tensor
    """Of level 2."""
    finest: Tensor
    smooth: Tensor
    """The running median of `finest`."""
    samples: Tensor
    """How many each block measured: 0 where it tells nothing about the noise."""
    extent: tuple[Tensor, Tensor] | None = None
    """If rows may end early: (rows, 1) counts of each one's samples, and of the blocks that cover those."""


class ByBand(NamedTuple):
    figures: Tensor
    """(rows, levels, bands of a level), from the finest level on. The diagonal band is the last."""
    typical: Tensor
    """(rows, levels): the diagonal band's. In a line with no quiet places, it does not look for any."""
    errors: Tensor
    """(rows, levels): their relative standard errors. Infinite where a row is too short for a level."""
    ceilings: Tensor
    """(rows, levels): the most noise that each level can hold, allowing for chance, over its figure."""
    is_steady: Tensor
    """(rows,): whether level 2 has no quiet stretches, as it has under speech."""
    spread: Tensor
    """(rows,): the standard deviation of the signal, without any hum."""
    is_rounded: Tensor
    """(rows,): whether the samples are coarsely quantised, which puts a floor under σ."""


class ByView(NamedTuple):
    """The σ that the quietest places allow, in a few views: through filters that some signals do not pass."""

    figures: Tensor
    """(rows, views, shares): from the quietest twentieth of the places, and from the quietest quarter."""
    errors: Tensor
    """Their relative standard errors. Infinite where a view has too few places."""
    refined: Tensor
    """(rows, views, 1): from all places that are about as quiet as those. It is nearer the truth."""


class Survey(Protocol):
    """Of (rows, *shape) signals. Each part is worked out only if it is asked for."""

    @property
    def offset(self) -> Tensor:
        """(rows, 1): what was taken off each signal."""

    def excerpt(self) -> "Survey":
        """Of a bounded number of samples, drawn from wherever each row's data lies."""

    def portable(self) -> tuple[Tensor, Tensor]:
        """Samples, and weights that broadcast to them, which can be surveyed later by height and place."""

    def heights(self) -> Tensor:
        """The blurred signals, less their offsets."""

    def by_height(self) -> ByHeight: ...

    def by_place(self, expected: Tensor | None = None) -> ByPlace:
        """With `expected`, a σ for each sample: what that leaves unexplained."""

    def by_band(self) -> ByBand:
        """In units of the mean σ, if that varies by place."""

    def by_view(self, unit: Tensor) -> ByView:
        """Of white noise, in units of the mean σ if that varies by place. `unit` is a rough (rows, 1) σ."""

    def by_loudness(self, sigma: Tensor) -> tuple[ByView, ByView]:
        """In units of this σ for each sample: where it is above its mean, and where it is below."""

    def by_colour(self, sigma: Tensor, transform: Transform) -> ByView:
        """In units of this σ by band of the transform. Each view is a fine band of a short wavelet."""

    def extent(self) -> tuple[Tensor, Tensor]:
        """For each row: its standard deviation, and how many samples it has."""

    def is_clean(self) -> Tensor:
        """(rows,): whether a signal only steps between values that it holds, and does not flicker."""

    def by_frames(self, length: int) -> Tensor:
        """(rows, 2): σ in the upper half of a spectrogram, from all moduli and without the largest."""
