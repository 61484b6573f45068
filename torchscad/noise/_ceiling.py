"""Decisions on whether a σ is too high: noise is at most what the quietest places allow.

A *view* is the signal through one filter, and its *figure* is the σ that its quietest places show. A *claim*
is a σ that a model proposes. Signal only ever adds to a figure, so a figure well below a claim refutes it.
"""

import math

import torch
from torch import Tensor

from .._core.formulas import above_zero, root
from .._core.survey import SHORTEST, ByBand, ByView, Survey
from ._statistics import BandStatistics

_CHANCE = 3.5
"""Standard errors by which a figure must undercut a claim."""
_MOST_CHANCE = math.log(1.6)
"""No more is allowed for chance, however short the signal. To erase it is worse than to leave its noise."""
_TOO_HIGH = 1.2
"""Real noise is never quite white, so a σ stands unless it is this many times a figure."""
_UNEVEN = 0.7
"""Noise that is claimed for some places or bands must show at least this share of it in every view."""
_HIDDEN = 2.0
"""Where a figure is this many times the claim, the view shows signal, and says nothing for the claim."""
_SHOWN = 1.4
"""True noise comes at least this near to the claim, in the view that sees least of the signal."""
_UNEVEN_IF_NAMED = 0.5
"""The same where the user has named the model, and so knows something about the noise."""
_RISES, _GOES_ON = 1.8, 1.5
"""A signal is rough if the variance grows by more than this from level 1 to level 2, and then to level 3."""
_SMOOTH, _FAR_BELOW = 30.0, 2.5
"""It is not, if the variance grows by more than the first, or if quiet places have shown a σ that is the
second times lower than the finest level's."""
_GROWTH = {1: (2.0, math.inf), 3: (8.0, 10.0), 7: (12.0, 12.0)}
"""The range in which a rough signal's variance grows from one level to the next. A level has one band in
1-D, three in 2-D and seven in 3-D."""
_ALL_SIGNAL = 0.7
"""With this share of signal in the finest level, the rest may be signal too. Sampling folds some of a rough
signal back as white noise: a quarter of a random walk's finest level."""
_LEAST_NOISE = 0.05
"""So small a share of the finest level is still taken for noise. It is too little to do harm."""
_FEWEST, _HARMLESS = 40, 0.02
"""Fewer samples cannot tell noise from signal. Their σ is held to this share of their standard deviation."""


def _most(views: ByView) -> Tensor:
    """The most noise that each figure allows."""
    allowed = views.figures.detach() * (_CHANCE * views.errors).clamp_max(_MOST_CHANCE).exp()
    return torch.where(views.errors < math.inf, allowed, math.inf)


def lowered(sigma: Tensor, views: ByView) -> Tensor:
    """A (rows, 1) σ of white noise, or the least figure among the views that refute it."""
    refutes = (_TOO_HIGH * _most(views) < sigma[..., None]).any(2, keepdim=True)
    return torch.where(refutes, views.refined.minimum(sigma[..., None]), sigma[..., None]).amin(1)


def refutes_colour(views: ByView, share: float = _UNEVEN) -> Tensor:
    """Whether any view shows too little. Figures are in units of the σ that is claimed for their band."""
    return (_most(views) < share).flatten(1).any(1)


def _typical(quiet: ByView) -> Tensor:
    """Each view's figure from its quietest quarter; or 0, which refutes nothing, if it has too few places."""
    return torch.where(quiet.errors < math.inf, quiet.figures.detach(), 0)[..., -1:]


def refutes_local_sigma(loud: ByView, quiet: ByView) -> Tensor:
    """Whether a σ for each sample is refuted, from views of where it is high and where it is low.

    Figures are in units of that σ. True noise grows alike in every view. The detail of a peak shows too
    little in some.
    """
    return (_most(loud) < _UNEVEN * _typical(quiet)).flatten(1).any(1)


def hides_local_sigma(loud: ByView, quiet: ByView) -> Tensor:
    """From the same views: whether the loud places hold so much detail that no noise shows there."""
    shown = loud.figures.detach()[..., -1]
    is_hidden = shown > _HIDDEN * _typical(quiet)[..., 0].clamp_min(1)
    return (2 * is_hidden.sum(1) > is_hidden.shape[1]) | (shown.amin(1) > _SHOWN)


def shows_local_sigma(loud: ByView) -> Tensor:
    """Whether every view shows just the noise that is claimed for the loud places."""
    shown = loud.figures.detach()[..., -1]
    return ((shown > _UNEVEN) & (shown < _SHOWN)).all(1)


def under_rough_signal(sigma: Tensor, survey: ByBand) -> Tensor:
    """A (rows, 1) σ, or what is left of the finest level's once a rough signal's share is taken off.

    A random walk has no quiet place, and its figures rise from the very first level. That rise is carried
    on to the finest level, as a power law on top of white noise.
    """
    figures = survey.typical
    finest = figures[:, :1]
    # The variances of levels 2 and 3, over that of level 1. The limits keep them finite.
    second = (figures[:, 1:2] / above_zero(finest)).clamp_max(1e4).square()
    has_third = figures.shape[1] > 2
    third = (figures[:, 2:3] / above_zero(finest)).clamp_max(1e8).square() if has_third else second**2

    # A ratio of variances has about three times the error of level 1's figure. Level 2 may be higher by two
    # such errors, as far as level 3 bears it out.
    chance = (6 * survey.errors[:, :1]).clamp_max(2).exp()
    second = second.maximum((second * chance).minimum(root(third * chance.sqrt())))

    # Solve 1 = noise + signal, second = noise + signal · growth, third = noise + signal · growth².
    bands_in_a_level = survey.figures.shape[2]
    growth = ((third / chance.sqrt() - second) / above_zero(second - 1)).clamp(*_GROWTH[bands_in_a_level])
    signal_share = (second - 1) / (growth - 1)
    noise_share = (1 - (signal_share / _ALL_SIGNAL).clamp(0, 1).square()).clamp_min(_LEAST_NOISE)

    is_rough = (second > _RISES) & (third * chance.sqrt() > _GOES_ON * second) & (finest > 0)
    is_rough = is_rough & (second < _SMOOTH) & (_FAR_BELOW * sigma > finest)
    return torch.where(is_rough, sigma.minimum(finest * root(noise_share)), sigma)


def if_too_short(sigma: Tensor, spread: Tensor, samples: Tensor) -> Tensor:
    """A (rows, 1) σ, held so low in a very short signal that it can do no harm to speak of."""
    return torch.where(samples[:, None] < _FEWEST, sigma.minimum(_HARMLESS * spread[:, None]), sigma)


def _excerpt(statistics: BandStatistics) -> Survey:
    """A survey of a bounded number of each row's samples."""
    return statistics.backend.survey(statistics.bands.signals, statistics.maps).excerpt()


def on_white(sigma: Tensor, statistics: BandStatistics) -> Tensor:
    """A named model's (rows, 1) σ, as far as the quietest places allow it."""
    if min(statistics.transform.shape) < SHORTEST:
        return sigma
    return lowered(sigma, _excerpt(statistics).by_view(sigma))


def on_colour(sigma: Tensor, shown: Tensor, statistics: BandStatistics) -> Tensor:
    """A named model's σ by band; or that of white noise, if the part of it that is `shown` is refuted."""
    if min(statistics.transform.shape) < SHORTEST:
        return sigma
    is_false = refutes_colour(_excerpt(statistics).by_colour(shown, statistics.transform), _UNEVEN_IF_NAMED)
    if not statistics.backend.may_hold(is_false):
        return sigma
    return torch.where(is_false[:, None], on_white(statistics.finest(), statistics), sigma)
