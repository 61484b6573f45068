"""Shrinkage of the one-sided Haar transform (Renaud, Starck and Murtagh, 2005): what the back ends share.

Each *candidate* shrinks the levels up to one of them at one λ. They are weighed by their recent SURE.
"""

from typing import NamedTuple

from torch import Tensor

LAMS = (1.0, 2.0, 3.0)
"""In units of a level's noise."""
SHAPE = 3.5
"""The rule's a."""
GROUP = 4
"""The weights are brought up to date after so many samples."""
MEMORY = 256
"""A sample's SURE fades by 1/e over so many samples."""
TEMPERATURE = 8.0
"""A candidate whose summed SURE is higher by so many σ² gets 1/e of the weight."""
WORST = 50.0
"""In σ². One sample's SURE counts for no more, so that one jump does not rule a candidate out."""
LEAST_SIGMA = 1e-30
"""Less is no noise. Dividing by it twice, as a gradient does, could overflow."""


class Chunk(NamedTuple):
    """The next samples of some streams, with all that shrinking them needs."""

    samples: Tensor
    """(rows, earlier + new). At least 2^level earlier ones come first."""
    seen: Tensor
    """(rows, 1): how many samples each stream has had before."""
    known: Tensor
    """(rows, 1): how many of the new ones are there. The rest is padding."""
    noise: Tensor
    """(rows, estimates, 1 + 2·level): σ; each level's noise over σ; and the covariance of that noise with
    the newest sample's, over σ²."""
    estimate: Tensor
    """(rows, new): which of those holds for each sample."""
    share: Tensor
    """(rows, new): the share of that σ that is taken."""
    faded: Tensor
    """(rows, 2·candidates): each candidate's faded SURE, and the same as it was when the weights were last
    brought up to date."""

    @property
    def level(self) -> int:
        return int(self.noise.shape[2]) // 2
