"""The noise in each level of a stream. It is estimated now and then, from the samples so far."""

import numpy as np
import torch
from torch import Tensor

from ..._core import views
from ..._core.backend import Backend
from ..._core.constants import constant, from_numpy
from ..._core.formulas import above_zero, divisor
from ..._core.precision import matmul
from ..._core.types import SampleMaps
from ...noise import _estimate, _excerpt, _runs

WINDOW = 1024
"""The samples that an estimate looks at."""
_INTERVAL = 512
"""There is a new estimate after every so many samples."""
_EARLY = (64, 128, 256)
"""A young stream gets these too."""
_POINTS = 1 << 14
"""The frequencies at which a level's response is summed."""
_BOLDER = 2.0
"""White noise gets its likeliest σ, up to this times the cautious one, which is low in a young stream."""
_ORDER = 4
"""The *roughness* is the size of the differences of this order, in which a smooth signal cancels."""
_RECENT = 32
"""It is followed over so many samples, to notice when the noise drops between two estimates."""
_ALLOWED = 1.6
"""σ falls once the recent roughness is under 1 over this of the usual. Chance alone seldom does that."""


def _responses(level: int) -> np.ndarray:
    """(cells, 1 + 2·level): each cell's part in the variance, in each level's, and in its covariance."""
    frequencies, cells = views.in_cells(_POINTS, 1)
    smooth, details = np.ones(_POINTS, complex), []
    for j in range(level):
        details.append(smooth * (1 - np.exp(-2j * np.pi * 2**j * frequencies)) / 2)
        smooth = smooth - details[-1]
    gains = [np.ones(_POINTS), *np.square(np.abs(details)), *np.real(details)]
    return np.transpose([np.bincount(cells, gain) / _POINTS for gain in gains])


def of_white(sigma: Tensor, level: int) -> Tensor:
    """An estimate as `follow` gives it, for a (rows, 1) σ."""
    shares = [2.0**-j for j in range(1, level + 1)]
    levels = constant((*[share**0.5 for share in shares], *shares, 0.0), sigma.dtype, sigma.device)
    return torch.cat([sigma, levels.expand(sigma.shape[0], -1)], 1)[:, None]


def _roughness(samples: Tensor) -> Tensor:
    for _ in range(_ORDER):
        samples = samples[:, 1:] - samples[:, :-1]
    return samples.abs()


def share_left(samples: Tensor, usual: Tensor) -> Tensor:
    """`Chunk.share`, from the roughness that was `usual` when the estimate for each new sample was made."""
    before = _roughness(samples[:, -usual.shape[1] - _RECENT - _ORDER : -1])
    allowed = _ALLOWED * before.unfold(1, _RECENT, 1).mean(2)
    return torch.where(allowed < usual, allowed / divisor(usual), 1)


def _estimated(windows: Tensor, lengths: Tensor, level: int, backend: Backend) -> Tensor:
    """From windows whose last `lengths` samples are the stream's."""
    weight = None
    if backend.may_hold(lengths < WINDOW):
        weight = (torch.arange(WINDOW, device=windows.device) >= WINDOW - lengths).to(windows.dtype)
    excerpt = _excerpt.of(windows, SampleMaps(weight=weight), _runs.still(windows, backend), may_repeat=True)
    estimate = _estimate.of(excerpt, backend, through_network=True)
    kind = _estimate.kind_of(estimate.belief)
    (unit, cautious), is_white = _estimate.decide(estimate, kind, (WINDOW,))
    likeliest = _estimate.decide(estimate, kind, (WINDOW,), is_sparse=True).spectrum.variances
    variances = torch.where(is_white, likeliest.minimum(_BOLDER**2 * cautious), cautious)
    responses = from_numpy(_responses, (level,), variances.dtype, variances.device)
    whole, of_levels, covariances = matmul(variances, responses).split([1, level, level], 1)
    usual = backend.median(_roughness(windows), None if weight is None else weight[:, :-_ORDER] > 0)
    spreads = above_zero(of_levels / whole).sqrt()
    return torch.cat([unit * whole.sqrt(), spreads, covariances / whole, usual[:, None]], 1)


def _estimates_by(index: Tensor) -> Tensor:
    """How many estimates a stream has had, once it has come to the sample with this index."""
    early = constant(_EARLY, index.dtype, index.device)
    return index.clamp_min(0) // _INTERVAL + (index[..., None] >= early).sum(-1)


def _index_of(number: Tensor) -> Tensor:
    """The first sample for which the estimate with this number holds."""
    early = constant((0, *_EARLY), number.dtype, number.device)[number.clamp_max(len(_EARLY))]
    return torch.where(number > len(_EARLY), (number - len(_EARLY)) * _INTERVAL, early)


def follow(
    samples: Tensor, new: int, count: Tensor, known: Tensor, last: Tensor, backend: Backend
) -> tuple[Tensor, Tensor]:
    """`Chunk.noise` with the usual roughness as a last column, and `Chunk.estimate`.

    The first estimate is the `last` one of the chunk before.
    """
    level = int(last.shape[1]) // 2 - 1
    times = torch.minimum(torch.arange(-1, new, device=samples.device), known - 1)
    numbers = _estimates_by(count + times)
    before, estimate = numbers[:, :1], numbers[:, 1:] - numbers[:, :1]
    (due,) = backend.read(estimate[:, -1])
    most = min(-(-new // _EARLY[0]), len(_EARLY) - (-new // _INTERVAL)) if due is None else int(due.max())
    if most == 0:
        return last[:, None], estimate

    indices = _index_of(before + torch.arange(1, most + 1, device=samples.device))
    starts = (indices - count).clamp(0, new) + (samples.shape[1] - new - WINDOW)
    places = starts[..., None] + torch.arange(WINDOW, device=samples.device)
    windows = samples.gather(1, places.flatten(1)).view(-1, WINDOW)
    lengths = indices.view(-1, 1)
    if due is None or due.min() == most:
        found = _estimated(windows, lengths, level, backend)
    else:  # rows that have missed samples are not all due at once
        needed = backend.indices(np.arange(most) < due[:, None], samples)
        some = _estimated(windows[needed], lengths[needed], level, backend)
        found = last.new_zeros(len(windows), last.shape[1]).index_put((needed,), some)
    return torch.cat([last[:, None], found.view(-1, most, last.shape[1])], 1), estimate
