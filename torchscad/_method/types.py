"""The plan of a call, and what the steps of the method hand to each other."""

from typing import NamedTuple, Protocol

from torch import Tensor

from .._core.backend import Backend
from .._core.transform import Transform
from .._core.types import SampleMaps, Sharing
from ..noise import NoiseModel
from ..noise._estimate import Spectrum
from ..noise._gaussian import Findings, SampleNoise
from ..noise._statistics import BandStatistics
from ..rules import Rule
from ..selection import Selector


class Given(NamedTuple):
    """What is known about each row beforehand. Anything missing is estimated or selected."""

    sigma: Tensor | None = None
    """One for each row, or one for each sample."""
    lam: Tensor | None = None
    ratio: Tensor | None = None
    """λ in units of σ."""
    a: Tensor | None = None
    clean: Tensor | None = None
    """The truth, for an `Oracle`."""
    sample: Tensor | None = None
    """Noise alone, for `noise.Measured`."""
    lengths: Tensor | None = None
    band_sigma: Tensor | None = None
    """(rows, bands) or (rows, 1), for signals that the method has made itself."""
    had_hum: Tensor | None = None
    """(rows, 1): whether a hum that dwarfed the noise has been taken off."""


class Signals(NamedTuple):
    """Rows on their way through the stages, with all that is known about them."""

    x: Tensor
    given: Given
    maps: SampleMaps = SampleMaps()
    sample_noise: SampleNoise | None = None
    """What the noise model has seen in the samples."""
    first: "FirstPass | None" = None


class FirstPass:
    """The transform and the σ that the screen needed. The method takes them over, if nothing has changed."""

    def __init__(self, statistics: BandStatistics, finest: Tensor) -> None:
        self.statistics: BandStatistics | None = statistics
        self.finest = finest


class Report(NamedTuple):
    """The fields of a `Fit` or an `EnsembleFit`, as rows. A map has size 1 where it is constant."""

    denoised: Tensor
    sigma: Tensor
    risk: Tensor
    risk_error: Tensor
    band_sigma: Tensor
    level_sigma: Tensor
    sigma_map: Tensor
    removed_share: Tensor
    spikes: Tensor
    hum: Tensor | None
    findings: Findings
    choices: dict[str, Tensor]
    """λ and a, or the ensemble's weights; and the weight of a group's joint result, if it has one."""


class Undo:
    """How to take results back through a stage. Each stage overrides what it affects."""

    def signals(self, denoised: Tensor) -> Tensor:
        """The denoised signals, as they would be without this stage's change."""
        return denoised

    def risk(self, risk: Tensor) -> Tensor:
        """The risk, in the units that the signals had before this stage."""
        return risk

    def report(self, report: Report) -> Report:
        """With what this stage has found, and with `sigma_map` as it was before this stage."""
        return report


class Noise(NamedTuple):
    """The noise in the coefficients. Its variance is `sigma`² for the band, times any relative variance."""

    sigma: Tensor
    """(rows, bands), or (rows, 1) if it is the same in all."""
    whole: Tensor
    """The same, had no gaps been bridged."""
    spectrum: Spectrum | None = None
    """`sigma` in finer steps of frequency, if the ensemble's windows can have that."""


class Removal(NamedTuple):
    """What is taken off the signals, and all that its risk needs."""

    removed: Tensor
    divergence: Tensor
    """By band: the mean product of the noise and what is removed, as the rule's slope predicts it."""


class Setting(NamedTuple):
    """What all members of the ensemble have in common."""

    plan: "Plan"
    signals: Signals
    noise: Noise
    """In the bands of the lead wavelet."""
    unit: Tensor
    """The σ in whose units each `Removal.divergence` is given, so that squares cannot overflow."""
    backend: Backend


class Member(Protocol):
    """One way to denoise, whose result the ensemble blends with the others'."""

    @property
    def risk_penalty(self) -> float:
        """Added to this member's SURE, which is too low. In units of σ², for the whole signal."""

    def shrink(self, setting: Setting, lead: Removal) -> Removal:
        """Its `divergence` is (rows, 1 or 2, bands): the first chooses the weights, the last is reported."""


class Plan(NamedTuple):
    """The checked options, and all that follows from the input's shape."""

    transform: Transform
    """In an ensemble, the lead's: the longest wavelet, whose finest band holds the least signal."""
    members: tuple[Member, ...]
    """Of the ensemble, if it is one."""
    longest_window: int
    """Among the members, or 0."""
    rule: Rule
    selector: Selector
    noise: NoiseModel
    a: float | None
    """The shape, if it was given as a number."""
    omit: bool
    """Whether NaN is a gap to bridge, as under `nan_policy="omit"`."""
    channels: int
    """In a group that the DCT rotates, or 1."""
    related: int
    """In a group whose rotation is learned, or 1."""
    spikes: int
    """The width of the widest spike to take out, or 0."""
    hum: float | None
    """The frequency of the hum to take off, in cycles per sample."""
    smooth_ends: bool
    rotates_sample: bool
    """Whether the noise model's sample has channels of its own. One that all share stays as it is."""
    sharing: Sharing
    through_selection: bool
    """Whether gradients follow the choice of λ, a and the weights."""
    footprint: int
    """How many numbers the kernels hold for one signal, at most."""

    @property
    def reads_values(self) -> bool:
        """Whether the host looks at values on the way, and so waits for the device."""
        return self.related > 1 or self.noise._screens

    def detached_selection(self, value: Tensor) -> Tensor:
        """`value` as selection sees it: a constant, unless gradients are to follow the choice."""
        return value if self.through_selection else value.detach()
