"""The decisions, on made-up figures."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchscad._core.survey import ByBand, ByHeight, ByPlace
from torchscad.noise import _colour, _local


def bands(figures, error=0.03, ceiling=1.3, spread=1e3, is_rounded=False):
    """Of one line, from the finest level on."""
    row = torch.tensor([figures])
    errors, ceilings = (torch.as_tensor(each).expand_as(row) for each in (error, ceiling))
    return ByBand(
        row[..., None], row, errors, ceilings, *(torch.tensor([each]) for each in (True, spread, is_rounded))
    )


def from_steps(*steps):
    return [math.prod(steps[:level]) * 1.0 for level in range(len(steps) + 1)]


@pytest.mark.parametrize(
    ("figures", "rises", "is_likely", "is_clear"),
    [
        (from_steps(1.0, 1.02, 0.98, 1.5, 3, 4), False, False, False),  # white noise under a smooth signal
        (from_steps(2.6, 1.2, 1.1, 1.9, 1.8, 1.4), True, True, False),  # an EEG
        (from_steps(4.0, 2.3, 1.2, 0.8, 0.9, 1.2), True, True, True),  # a patch clamp's noise
        (from_steps(2, 2, 2, 2, 2, 2), True, False, False),  # a random walk
        (from_steps(3, 2, 1, 0.3, 1, 1), True, False, False),  # a bump of signal
        (from_steps(4, 3, 2, 1.34, 1, 1, 1), True, True, False),  # a plateau that starts too late
    ],
)
def test_colour(figures, rises, is_likely, is_clear):
    colour = _colour.find(bands(figures))
    assert (colour.rises.item(), colour.is_likely.item(), colour.is_clear.item()) == (
        rises,
        is_likely,
        is_clear,
    )


def test_levels_that_a_row_is_too_short_for_are_no_plateau():
    figures = from_steps(4.0, 2.3, 1.0, 1.0, 1.0)
    assert _colour.find(bands(figures)).is_clear
    assert not _colour.find(bands(figures, error=[0.03] * 5 + [math.inf])).is_clear


@pytest.mark.parametrize(
    ("steps", "last"),
    [((4, 1.7, 1.7, 1.7, 1.7), 2), ((1.5, 1.9, 2.4, 3, 3.8), 6)],
    ids=["a step shrinks", "only later steps are larger"],
)
def test_without_a_plateau_the_noise_ends_at_a_knee(steps, last):
    assert _colour.find(bands(from_steps(*steps))).last.item() == last


def test_most_of_a_signal_is_not_called_noise():
    assert not _colour.find(bands(from_steps(2.5, 1.1, 1, 1, 1), spread=2.0)).is_likely


def test_coloured_sigma_follows_the_figures_up_to_the_plateau():
    survey = bands([1.0, 4.0, 9.0, 10.0, 30.0, 80.0])
    assert_close(
        _colour.coloured_sigma(survey, _colour.find(survey)), torch.tensor([[10.0, 10, 10, 9, 4, 1]])
    )


@pytest.mark.parametrize(("next_step", "expected"), [(1.1, 1.1), (1.7, 1.2)])
def test_beyond_a_knee_sigma_rises_a_little_more(next_step, expected):
    survey = bands(from_steps(4, 1.7, next_step, 1.7, 1.7))
    colour = _colour.find(survey)._replace(last=torch.tensor([2]), is_plateau=torch.tensor([False]))
    assert _colour.coloured_sigma(survey, colour)[0, 0] == pytest.approx(4 * 1.7 * expected)


def test_a_group_follows_most_of_its_channels():
    yes, no = (_colour.find(bands(each)) for each in (from_steps(4, 2, 1, 1, 1), [1.0] * 6))
    rows = _colour.Colour(*map(torch.cat, zip(yes, no, yes, no, no, yes, strict=True)))
    group = _colour.of_group(rows, 3)
    assert group.is_clear.tolist() == [True] * 3 + [False] * 3
    assert group.last[:3].tolist() == [yes.last.item()] * 3


@pytest.mark.parametrize(
    ("survey", "sigma", "is_lowered"),
    [
        (bands([0.38, 0.97, 0.65, 0.70, 0.13, 0.11, 0.025, 0.012]), 0.012, True),  # a bearing
        (bands([0.38, 0.4, 0.31, 0.9]), 0.38, False),  # within chance
        (bands([0.2, 0.4, 0.5, 0.9]), 0.2, False),  # the finest level itself, without a chirp
        (bands([0.38, 0.2, 0.1], is_rounded=True), 0.38, False),
    ],
)
def test_white_noise_is_at_most_the_lowest_figure(survey, sigma, is_lowered):
    found, lowered = _colour.white_sigma(survey, torch.tensor([[0.38]]))
    assert (found.item(), lowered.item()) == (pytest.approx(sigma), is_lowered)


def groups(variances, precision=10.0):
    variance = torch.tensor([variances])
    return ByHeight(torch.ones(1, 1), torch.arange(5.0)[None], variance, torch.full_like(variance, precision))


@pytest.mark.parametrize(
    ("survey", "is_shot"),
    [
        (groups([1.0, 3, 5, 7, 9]), True),
        (groups([1.0, 3, 5, 7, 9], precision=1.0), False),  # too few values to tell
        (groups([9.0, 7, 5, 3, 1]), False),
        (groups([1.0, 9, 1, 9, 3]), False),
    ],
)
def test_shot_noise(survey, is_shot):
    assert (_local.shot_strength(survey, _local.fit_line(survey)) > 1).item() == is_shot


def test_the_line_is_not_trusted_far_beyond_the_groups():
    survey = groups([1.0, 3, 5, 7, 9])
    found = _local.sigma_at(torch.tensor([[-50.0, 1.5, 12, 1e9]]), survey, _local.fit_line(survey))
    assert_close(found.square(), torch.tensor([[0.5, 4, 25, 9000]]))


@pytest.mark.parametrize(
    ("top", "second", "swell", "is_varying"),
    [(1, 1, 3, True), (1, 1, 1.1, False), (0.3, 1, 3, False), (1, 1.6, 3, False)],
    ids=["noise", "chance", "no hiss at the top", "speech"],
)
def test_varying_noise(top, second, swell, is_varying):
    """The powers say how far the top of the spectrum and level 2 move with level 1."""
    course = torch.tensor([[1.0] * 16 + [swell] * 16])
    blocks = ByPlace(course**top, course**second, course, course, torch.full_like(course, 64))
    strength, is_alike, _ = _local.variation(blocks)
    assert ((strength > 1) & is_alike).item() == is_varying
