"""How quiet the quietest places are, in a few views.

A *view* is a set of filters over a small window. A signal can only make small outputs of such filters rarer
than noise alone would (Anderson, 1955). So too many small ones prove that a σ is too high.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._core import modes
from ...._core.backend import Backend
from ...._core.constants import cached_tensors, constant
from ...._core.filters import orthonormal_taps
from ...._core.formulas import above_zero, root
from ...._core.overlap import carry_sigma
from ...._core.precision import matmul
from ...._core.sampling import thin
from ...._core.survey import ByView
from ...._core.transform import Transform
from ...._core.types import SampleMaps
from ..measure import in_order
from . import samples

_POLYNOMIALS = {1: ((3, 1), (6, 2), (7, 5), (13, 3)), 2: ((2, 1), (4, 2), (7, 3)), 3: ((2, 1), (4, 2))}
"""By dimension: windows, and the terms of the polynomial that is taken off each. What is left is quiet
between the edges of a square wave, along a ramp, and on a curve."""
_FRAMES = {1: ((64, 9.0), (16, 6.0)), 2: ((16, 9.0),), 3: ((8, 6.0),)}
"""Fourier frames, which are quiet beside a tone: their side, and the β of their Kaiser window. A larger β
leaks less from a tone, and blurs more frequencies together."""
_LONGEST, _SHORTEST_FRAME = 64, 8
_MOST = 1 << 12
"""About so many values are looked at in each view."""
_SHARES = (0.05, 0.25)
"""The quietest shares of them that are tested."""
_BULK, _ROUNDS = 0.9, 4
"""The share of pure noise that a refined figure rests on, and how often it is refined."""


class _View(NamedTuple):
    filters: Tensor
    """(outputs, samples of a window). Each `freedom` outputs in a row make one value."""
    emphasis: Tensor
    """(samples of a window, 1): what each counts for."""
    side: int
    freedom: int
    worth: float
    """What a value of a window that overlaps no other is worth, in independent ones."""


def _beyond_polynomials(side: int, terms: int, dims: int) -> np.ndarray:
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, side), terms), mode="complete")[0][:, terms:].T
    filters = basis
    for _ in range(dims - 1):
        filters = np.kron(filters, basis)
    return filters


def _fourier(side: int, beta: float, dims: int) -> np.ndarray:
    """A cosine and a sine for each frequency that is well above 0, and is not its own mirror image."""
    places = np.indices([side] * dims).reshape(dims, -1)
    window = np.kaiser(side + 1, beta)[:-1][places].prod(0)
    cycles = np.fft.fftfreq(side, 1 / side)[places]
    is_kept = (cycles[-1] > 1) & (cycles[-1] < side // 2 - 1) & (np.abs(cycles).max(0) > 2)
    angles = 2 * np.pi / side * cycles[:, is_kept].T @ places
    filters = np.stack([np.cos(angles), np.sin(angles)], 1).reshape(-1, side**dims) * window
    filters -= filters.sum(1, keepdims=True) * window / window.sum()  # blind to an offset
    return filters / np.linalg.norm(filters, axis=1, keepdims=True)


@modes.constant_result
def _listed(dims: int, shortest: int) -> list[tuple[list[list[float]], int, int, float]]:
    views = []
    for side, terms in _POLYNOMIALS[dims]:
        if side <= shortest:
            filters = _beyond_polynomials(side, terms, dims)
            views.append((filters.tolist(), side, len(filters), 1.0))
    for longest, beta in _FRAMES[dims]:
        if (side := min(longest, shortest // 2 * 2)) >= _SHORTEST_FRAME:
            views.append((_fourier(side, beta, dims).tolist(), side, 2, 0.5**dims))
    return views


@cached_tensors
def _views(dims: int, shortest: int, dtype: torch.dtype, device: torch.device) -> list[_View]:
    views = []
    for listed, side, freedom, worth in _listed(dims, shortest):
        filters = torch.tensor(listed, dtype=dtype, device=device)
        views.append(_View(filters, filters.square().mean(0)[:, None], side, freedom, worth))
    return views


def _below(freedom: int, value: float) -> float:
    """The distribution function of χ²."""
    half, at = (torch.tensor(each / 2, dtype=torch.float64, device="cpu") for each in (freedom, value))
    return torch.special.gammainc(half, at).item()


def _lowest(freedom: int, share: float) -> tuple[float, float]:
    """Of the mean square of so many values of unit noise: its quantile, and its mean below that."""
    low = 0.0
    high = 10.0 * freedom
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if _below(freedom, middle) < share else (low, middle)
    return low / freedom, _below(freedom + 2, low) / share


class Energies(NamedTuple):
    """Mean squares over the variance that is claimed for them: (rows, views, values)."""

    values: Tensor
    usable: Tensor
    freedoms: tuple[int, ...]
    worths: tuple[float, ...]
    """Of one value in each view, in independent ones."""


def _windows(x: Tensor, side: int, hop: int) -> Tensor:
    """(rows, windows, samples of each)."""
    dims = x.ndim - 1
    for dim in range(1, 1 + dims):
        x = samples.windows(x, dim, side, hop)
    return x.flatten(1, dims).flatten(2)


def _hop(shape: tuple[int, ...], view: _View) -> int:
    values = len(view.filters) // view.freedom
    sparse = math.ceil((math.prod([n - view.side + 1 for n in shape]) * values / _MOST) ** (1 / len(shape)))
    return max(sparse, view.side // 4, 1) | 1  # an odd hop cannot line up with an even period


def _stacked(parts: list[Tensor]) -> Tensor:
    longest = max([int(each.shape[-1]) for each in parts])
    return torch.stack([pad(each, (0, longest - each.shape[-1])) for each in parts], -2)


def energies(
    x: Tensor, relative_variance: Tensor | None, known: Tensor | None, floor: Tensor
) -> tuple[Energies, Tensor]:
    """In each view, with the mean of any relative variance there. `floor` is the variance of rounding."""
    shape = samples.shape_of(x)
    views = _views(len(shape), min(*shape, _LONGEST), x.dtype, x.device)
    maps = [samples.moves(x), *[each for each in (known, relative_variance) if each is not None]]
    joined = torch.cat(maps)
    squares = []
    means = []
    worths = []
    for view in views:
        hop = _hop(shape, view)
        windows = _windows(x, view.side, hop)
        outputs = matmul((windows - windows[..., :1]).contiguous(), view.filters.T)
        squares.append(outputs.square().view(x.shape[0], -1, view.freedom).mean(2))
        mean = matmul(_windows(joined, view.side, hop).contiguous(), view.emphasis)
        means.append(mean.expand(-1, -1, len(view.filters) // view.freedom).flatten(1))
        worths.append(view.worth * min(1.0, 2 * hop / view.side) ** len(shape))
    local = _stacked(means).unflatten(0, (len(maps), -1))

    # A window that is mostly silence says nothing about the noise beside it. But where no sound lasts for a
    # window, the silence is the rule, and the sound is signal.
    sounding, touched = local[0] > 0.5, local[0] > 0
    is_rare = 8 * sounding.sum(2, True, dtype=torch.int32) < touched.sum(2, True, dtype=torch.int32)
    usable = sounding | (is_rare & touched)
    usable = usable if known is None else usable & (local[1] > 0.9)
    values = torch.maximum(_stacked(squares), floor[:, None, None])
    values = values if relative_variance is None else values / local[-1].clamp_min(1e-12)
    return Energies(values, usable, tuple([view.freedom for view in views]), tuple(worths)), local[-1]


@modes.constant_result
def _expected(freedoms: tuple[int, ...]) -> list[list[float]]:
    """For each view: the mean of each quietest share and of the bulk, and where the bulk ends."""
    return [
        [*[_lowest(each, share)[1] for share in (*_SHARES, _BULK)], _lowest(each, _BULK)[0]]
        for each in freedoms
    ]


@cached_tensors
def _table(freedoms: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(_expected(freedoms), dtype=dtype, device=device)


def quietest(found: Energies, refine: bool = False) -> ByView:
    """The σ that the quietest values of each view allow."""
    values = torch.where(found.usable, found.values, math.inf)
    ordered = in_order(values)
    totals = ordered.nan_to_num(0, 0).cumsum(2)
    expected = _table(found.freedoms, values.dtype, values.device)
    count = found.usable.sum(2, True, dtype=torch.int32)

    def mean_of_lowest(number: Tensor) -> Tensor:
        number = number.clamp_min(1)
        return totals.gather(2, number - 1) / number

    numbers = count * constant(_SHARES, values.dtype, values.device)
    variances = mean_of_lowest(numbers.ceil().long()) / expected[:, :2]
    # By simulation, the relative error of a figure is about this, over the root of its independent values.
    spreads = tuple(
        [(1.1 / k**0.75 / math.sqrt(w),) for k, w in zip(found.freedoms, found.worths, strict=True)]
    )
    errors = constant(spreads, values.dtype, values.device) * torch.threshold(numbers, 0.5, 0).rsqrt()
    best = variances[..., :1].minimum(variances[..., 1:])
    for _ in range(_ROUNDS if refine else 0):
        # Those values that noise of this σ would mostly give. Loud places have then dropped out.
        within = (ordered <= best * expected[:, 3:]).sum(2, True, dtype=torch.int32)
        best = mean_of_lowest(within.long()) / expected[:, 2:3]
    return ByView(root(variances), errors, root(best))


def in_bands(
    x: Tensor, sigma: Tensor, source: Transform, maps: SampleMaps, floor: Tensor, backend: Backend
) -> Energies:
    """The two finest levels of two short wavelets, over what `sigma`, by band of `source`, claims."""
    usable = samples.blur(samples.moves(x), backend) > 0.5
    usable = usable if maps.known is None else usable & (samples.blur(maps.known, backend) > 0.99)
    ratios = []
    for wavelet in "haar", "db2":
        short = Transform(orthonormal_taps(wavelet), samples.shape_of(x), 2, "symmetric", True, centred=False)
        outputs = thin(samples.by_level(short, x, backend).flatten(0, 1), _MOST).unflatten(
            0, (x.shape[0], -1)
        )
        claimed = above_zero(carry_sigma(sigma, source, short))[..., None]
        ratios.append((torch.maximum(outputs.abs(), floor.sqrt()[:, None, None]) / claimed).clamp_max(1e15))
    values = torch.cat(ratios, 1).square()
    values = (
        values if maps.relative_variance is None else values / thin(maps.relative_variance, _MOST)[:, None]
    )
    # Neighbouring coefficients of coloured noise are far from independent.
    worths = (0.6 ** (x.ndim - 1),) * int(values.shape[1])
    return Energies(values, thin(usable, _MOST)[:, None].expand_as(values), (1,) * len(worths), worths)
