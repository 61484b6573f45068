"""Fitting the network to the examples, and checking its quantiles on others."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchscad._core import views
from torchscad.noise import _network
from torchscad.noise._network import BLOCKS, KINDS, SHARES, Belief

from .examples import Batch, many

_HELD_OUT = 50
"""One batch in so many is made again from the next seed, to check the quantiles on."""
_ROWS = 768
"""In each step."""
_RATE, _RATE_OF_REST = 0.012, 0.003
"""Of Muon, for the matrices of the blocks; and of Adam, for the other weights."""
_DECAY = 0.15
_FAR_BELOW = 3.0
"""In ln σ. So far below the median, σ does next to nothing, and the low quantiles need go no further."""
_LEAST_DOUBT = 0.2
"""In ln σ. It keeps the easy examples from deciding the loss."""
_JITTER = 0.1
"""Noise on the whitened features, which keeps the network from learning its examples by heart."""
_WARM_UP = 0.02
"""The share of the steps in which the rates rise. They then fall in a line to 0."""
_WHITENING, _RIDGE = 0.25, 0.05
"""Features are multiplied by their covariance to the power of minus the first, with the second added to it.
Their small differences then count, but their chance does not."""


def _cell_weights(dims: int) -> Tensor:
    """What an error in each cell counts for. Coarse cells hold little noise, but most of the signal."""
    widths = torch.tensor(views.GEOMETRY[dims].edges).diff()
    shares = torch.cartesian_prod(*[widths] * dims).reshape(-1, dims).prod(1) ** 0.3
    return shares / shares.mean()


def _quantiles(belief: Belief, batch: Batch) -> tuple[Tensor, Tensor]:
    """(quantiles, rows, cells): what was answered, and the truth."""
    truths = torch.stack([batch.sigma] * 4 + [batch.steady_sigma])
    return belief.quantiles.transpose(0, 1), truths.maximum(belief.median.detach() - _FAR_BELOW)


def loss_of(belief: Belief, batch: Batch, dims: int) -> Tensor:
    """The pinball loss, which is least at the true quantiles; and the cross-entropy of the odds."""
    answers, truths = _quantiles(belief, batch)
    shares = torch.tensor(SHARES)[:, None, None]
    errors = truths - answers
    pinball = torch.maximum(shares * errors, (shares - 1) * errors) * (shares * (1 - shares)).rsqrt()
    # A miss where the data could tell matters as much as one where it cannot, so doubt counts for less.
    doubt = (belief.high - belief.low).detach().mean(1, keepdim=True).clamp_min(0)
    has_noise = batch.kind[:, None] != KINDS.index("none")
    of_quantiles = (pinball * _cell_weights(dims) * (has_noise / (_LEAST_DOUBT + doubt))).mean()
    of_kind = functional.cross_entropy(belief.kind_scores, batch.kind)
    of_white = functional.binary_cross_entropy_with_logits(belief.white_score, batch.is_white.float())
    return of_quantiles + 0.5 * of_kind + 0.2 * of_white


def coverage(belief: Belief, batch: Batch) -> Tensor:
    """For each quantile: the share of the truths below it, among the examples that have noise."""
    answers, truths = _quantiles(belief, batch)
    return (truths < answers)[:, batch.kind != KINDS.index("none")].float().mean((1, 2))


def _first_weights(inputs: int, width: int, outputs: int) -> dict[str, Tensor]:
    def matrix(*shape: int) -> Tensor:
        return torch.randn(shape) / math.sqrt(shape[-2])

    return {
        "first": matrix(inputs, width) / 2,
        "first_bias": torch.zeros(width),
        "inner": matrix(BLOCKS, width, 2 * width),
        "inner_bias": torch.zeros(BLOCKS, 2 * width),
        "outer": matrix(BLOCKS, width, width) / 3,
        "last": matrix(width, outputs) / 10,
        "last_bias": torch.zeros(outputs),
    }


def _whitening(features: Tensor) -> tuple[Tensor, Tensor]:
    """The mean to take off, and the matrix to multiply by."""
    sample = features[:: max(1, len(features) // 50_000)].double()
    scale = sample.std(0).clamp(0.05, 1)
    variances, axes = torch.linalg.eigh(torch.cov((sample / scale).T))
    matrix = axes * (variances.clamp_min(0) + _RIDGE) ** -_WHITENING @ axes.T
    return sample.mean(0).float(), (matrix / scale[:, None]).float()


def train(examples: Batch, dims: int, width: int, steps: int, seed: int) -> dict[str, np.ndarray]:
    """Weights for `_network.apply`. The features of `examples` are overwritten, to save their memory."""
    torch.manual_seed(seed)
    mean, whitening = _whitening(examples.features)
    for part in examples.features.split(50_000):
        part.copy_((part - mean) @ whitening)
    outputs = 1 + len(KINDS) + len(SHARES) * examples.sigma.shape[1]
    first = _first_weights(len(mean), width, outputs)
    blocks = {
        name: [each.clone().requires_grad_() for each in first.pop(name)] for name in ("inner", "outer")
    }
    rest = {name: each.requires_grad_() for name, each in first.items()}
    matrices = [rest["first"], *blocks["inner"], *blocks["outer"]]
    optimisers = [
        torch.optim.Muon(matrices, _RATE, weight_decay=_DECAY),
        torch.optim.AdamW(
            [each for name, each in rest.items() if name != "first"], _RATE_OF_REST, (0.9, 0.98)
        ),
    ]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(
            each, lambda step: min((step + 1) / (_WARM_UP * steps), 1 - step / steps)
        )
        for each in optimisers
    ]

    def weights() -> dict[str, Tensor]:
        return rest | {name: torch.stack(each) for name, each in blocks.items()}

    torch.set_float32_matmul_precision("medium")  # several times as fast on a CPU that has bfloat16
    jitter = torch.randn(16 * _ROWS, len(mean))  # drawing it anew would take a third of each step
    for _ in range(steps):
        rows = torch.randint(len(examples.kind), (_ROWS,))
        some = Batch(*[each[rows] for each in examples])
        features = torch.add(some.features, jitter[torch.randperm(len(jitter))[:_ROWS]], alpha=_JITTER)
        loss_of(_network.belief_of(_network.apply(weights(), features)), some, dims).backward()
        for optimiser, schedule in zip(optimisers, schedules, strict=True):
            optimiser.step()
            optimiser.zero_grad()
            schedule.step()

    torch.set_float32_matmul_precision("highest")

    # The whitening goes into the first layer. Its bias then allows for the rounding of its matrix.
    found = {name: each.detach().half() for name, each in weights().items()}
    found["first"] = (whitening @ rest["first"].detach()).half()
    found["first_bias"] = rest["first_bias"].detach() - mean @ found["first"].float()
    return {name: each.numpy() for name, each in found.items()}


class Recipe(NamedTuple):
    mixed: int
    plain: int
    """The numbers of batches: see `examples.batch`."""
    width: int
    steps: int


def calibrate(dims: int, recipe: Recipe, seed: int) -> dict[str, np.ndarray]:
    """On one thread, so that the same seed gives the same sums."""
    torch.set_num_threads(1)
    weights = train(many(seed, dims, recipe.mixed, recipe.plain), dims, recipe.width, recipe.steps, seed)
    fresh = many(seed + 1, dims, 1 + recipe.mixed // _HELD_OUT, recipe.plain // _HELD_OUT)
    tensors = {name: torch.from_numpy(each).float() for name, each in weights.items()}
    belief = _network.belief_of(_network.apply(tensors, fresh.features))
    shares = ", ".join(f"{each:.3f}" for each in coverage(belief, fresh))
    print(
        f"{dims}-D: loss {loss_of(belief, fresh, dims):.3f}; the quantiles {_network.SHARES} cover {shares}"
    )
    return {f"{name}_{dims}d": each for name, each in weights.items()}
