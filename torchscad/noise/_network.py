"""The small network that reads the noise from the statistics. `benchmarks/calibration` trains it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import glu

from .._core.constants import from_numpy
from .._core.precision import exact

FILE = Path(__file__).with_name("weights.npz")
BLOCKS = 3
LAYERS = ("first", "first_bias", "inner", "inner_bias", "outer", "last", "last_bias")
"""`inner`, its bias and `outer` have one entry for each block."""
KINDS = ("even", "shot", "varying", "none")
"""How the noise's strength changes from sample to sample, if there is any noise."""
SHARES = (0.01, 0.05, 0.5, 0.9, 0.9)
"""Of a belief's quantiles. The last is that of `Belief.steady`."""


class Belief(NamedTuple):
    """What the network makes of each row."""

    quantiles: Tensor
    """(rows, `SHARES`, cells): of ln(σ/unit) in each cell of the spectrum. Where σ changes from sample to
    sample, that is its geometric mean."""
    kind_scores: Tensor
    """(rows, `KINDS`): the logarithms of their odds, up to a constant."""
    white_score: Tensor
    """(rows,): the logarithm of the odds that the spectrum is flat."""

    @property
    def low(self) -> Tensor:
        return self.quantiles[:, 1]

    @property
    def median(self) -> Tensor:
        return self.quantiles[:, 2]

    @property
    def high(self) -> Tensor:
        return self.quantiles[:, 3]

    @property
    def steady(self) -> Tensor:
        """Of the noise together with all signal that is as steady as noise, such as an EEG or a hum."""
        return self.quantiles[:, 4]


def apply(weights: dict[str, Tensor], features: Tensor) -> Tensor:
    """Residual blocks of gated linear units, between two linear maps."""
    hidden = torch.addmm(weights["first_bias"], features, weights["first"])
    for block in range(BLOCKS):
        gated = glu(torch.addmm(weights["inner_bias"][block], hidden, weights["inner"][block]))
        hidden = torch.addmm(hidden, gated, weights["outer"][block])
    return torch.addmm(weights["last_bias"], hidden, weights["last"])


def belief_of(outputs: Tensor) -> Belief:
    scores = len(KINDS) + 1
    return Belief(outputs[:, scores:].unflatten(1, (len(SHARES), -1)), outputs[:, 1:scores], outputs[:, 0])


def _stored(name: str) -> np.ndarray:
    with np.load(FILE) as file:
        return file[name]


def infer(features: Tensor, dims: int) -> Belief:
    """With the weights that ship for signals of so many axes."""
    wide = exact(features)
    weights = {name: from_numpy(_stored, (f"{name}_{dims}d",), wide.dtype, wide.device) for name in LAYERS}
    return belief_of(apply(weights, wide).to(features.dtype))
