"""`spikes=w`."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchscad as ts
from benchmarks import cases

from ..support import double, mse, noisy, smooth_field


@pytest.mark.parametrize("shape", [(4096,), (96, 96), (24, 24, 24)])
def test_spikes_are_found_and_count_for_nothing(shape):
    clean, axes = smooth_field(*shape), tuple(range(len(shape)))
    x, hit = clean + 0.3 * double(*shape), torch.rand(shape) < 0.005
    spiky = x + hit * 0.3 * (8 + 52 * torch.rand(shape)) * torch.randn(shape).sign()
    plain, fit = ts.fit_ensemble(x, axes=axes), ts.fit_ensemble(spiky, axes=axes, spikes=2)
    assert not (fit.spikes & ~hit).any()
    assert fit.spikes[(spiky - x).abs() > 0.3 * 20].all()  # the volume moves by 2σ a sample
    assert mse(fit.denoised, clean) < 1.3 * mse(plain.denoised, clean)
    assert float(fit.sigma) == pytest.approx(float(plain.sigma), rel=0.04)
    assert abs(fit.risk - plain.risk) < 0.05 * 0.3**2
    assert_close(fit.denoised, ts.denoise_ensemble(spiky, axes=axes, spikes=2))


@pytest.mark.parametrize("start", [0, 300, 510])
def test_the_width_is_the_most_that_goes(start):
    x = double(512)
    x[start : start + 2] += 40
    x[100:103] += 40
    assert ts.fit(x, spikes=2).spikes.nonzero().flatten().tolist() == [start, start + 1]
    assert ts.fit(x, spikes=3).spikes[100:103].all()


def test_edges_and_thin_lines_are_no_spikes():
    x = double(64, 64)
    x[20] += 50
    x[:, 40:] += 100
    assert not ts.fit(x, axes=(0, 1), spikes=2).spikes.any()


def test_recordings_without_spikes_lose_nothing(data):
    for case in cases.recordings(data, stretches=2):
        with_it, without = (case.error(ts.denoise_ensemble(case.noisy, spikes=width)) for width in (2, 0))
        assert with_it < 1.1 * without, case.name


def test_loud_stretches_of_varying_noise_are_no_spikes():
    x = double(4096) * torch.where(torch.arange(4096) < 3000, 1, 10)
    x[500] += 15
    assert ts.fit(x, noise="auto", spikes=1).spikes.nonzero().flatten().tolist() == [500]


def test_gaps_and_padding_are_never_marked():
    x = noisy(400, draws=2)[1]
    x[0, 50], x[0, 99], x[1, 280], x[1, 350] = torch.nan, 80, 90, 90
    fit = ts.fit(x, spikes=1, nan_policy="omit", lengths=[400, 300])
    assert fit.spikes.nonzero().tolist() == [[0, 99], [1, 280]]
    assert fit.denoised[0, 50].isnan()
    assert fit.denoised[1, 350] == 90


def test_a_complex_spike_goes_and_has_no_gradient():
    x = torch.randn(600, dtype=torch.complex128)
    x[77] = 30j
    result = ts.denoise(x.requires_grad_(), spikes=1)
    assert result.abs().max() < 1
    (grad,) = torch.autograd.grad(result.abs().sum(), x)
    assert (grad == 0).nonzero().flatten().tolist() == [77]


def test_without_the_option_nothing_is_marked():
    x = double(2, 300)
    x[0, 5] = 100
    assert_close(ts.fit(x).spikes, torch.zeros(2, 300, dtype=torch.bool))


@pytest.mark.parametrize("width", [-1, 1.5, True, 1000])
def test_a_bad_width_is_refused(width):
    with pytest.raises((ValueError, TypeError), match="spikes must"):
        ts.denoise(double(300), spikes=width)


def test_the_ends_of_a_steep_line_are_no_spikes():
    assert not ts.fit(30 * torch.arange(400) + double(400), spikes=8).spikes.any()


@pytest.mark.parametrize("degrees", [20, 30, 45])
@pytest.mark.parametrize("width", [1, 2])
def test_slanted_lines_are_no_spikes_but_a_pair_of_hot_pixels_is(degrees, width):
    x, along = double(64, 64), torch.arange(4, 60)
    x[(4 + along * math.tan(math.radians(degrees)) * 0.9).long(), along] += 30
    x[55, 10:12] += 30
    assert ts.fit(x, axes=(0, 1), spikes=width).spikes.nonzero().tolist() == [[55, 10], [55, 11]]


def test_spikes_beside_a_gap_or_the_padding():
    x = double(2, 256)
    x[0, 100], x[0, 101:111], x[1, 199] = 50, torch.nan, 50
    fit = ts.fit(x, spikes=1, noise="white", nan_policy="omit", lengths=[256, 200])
    assert fit.spikes.nonzero().tolist() == [[0, 100], [1, 199]]
    assert fit.denoised[:, :200].nan_to_num().abs().max() < 1.5


@pytest.mark.parametrize(("width", "places"), [(1, [100, 102]), (2, [100, 102, 103]), (32, [3])])
def test_neighbours_go_and_what_lies_between_them_stays(width, places):
    x = double(512)
    x[places] += 50
    fit = ts.fit(x, spikes=width)
    assert fit.spikes.nonzero().flatten().tolist() == places
    assert fit.denoised.abs().max() < 1.5


def test_many_spikes_do_not_lower_sigma_or_risk():
    """What stands in their place has no noise."""
    x = double(16, 4096)
    spiky = x + 40 * (torch.arange(4096) % 16 == 0)
    plain, fit = ts.fit(x, wavelet="haar"), ts.fit(spiky, wavelet="haar", spikes=1)
    assert float(fit.sigma.mean()) == pytest.approx(float(plain.sigma.mean()), rel=0.015)
    assert abs(ts.fit(spiky, 1.0, spikes=1).risk.mean() - ts.fit(x, 1.0).risk.mean()) < 0.02


def test_a_given_sigma_says_what_is_far():
    x = double(512)
    x[100] = 20
    assert [ts.fit(x, sigma, spikes=1).spikes.sum() for sigma in (1.0, 5.0)] == [1, 0]


def test_infinity_is_no_spike():
    x = double(512)
    x[100] = torch.inf
    assert ts.denoise(x, 1.0, spikes=1).isnan().all()
