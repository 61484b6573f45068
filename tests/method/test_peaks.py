"""The ensemble gives lone peaks their height back."""

import pytest
import torch
from torch.testing import assert_close

import torchscad as ts

N, TOP = 1024, 517
DISTANCE = (torch.arange(N) - TOP).abs()


def peak(width, height):
    return height * torch.exp(-(DISTANCE / width).square() / 2)


@pytest.mark.parametrize(
    ("width", "height", "kept_height", "kept_area"),
    [(4, 3, 0.75, 0.82), (4, 5, 0.90, 0.93), (12, 2, 0.82, 0.92), (1.5, 5, 0.72, 0.78)],
)
def test_height_and_area(width, height, kept_height, kept_area):
    clean = peak(width, height)
    mean = ts.denoise_ensemble(clean + torch.randn(500, N)).mean(0)
    near = 3 * width >= DISTANCE
    assert kept_height < mean[TOP] / height < 1
    assert kept_area < mean[near].sum() / clean[near].sum() < 1


@pytest.mark.parametrize("case", ["gaps", "channels", "complex", "varying", "oversampled", "shot"])
def test_under_other_options(case):
    x = peak(4, 4) + torch.randn(64, 2, N)
    options = {}
    if case == "gaps":
        x[..., 100:200] = torch.nan
        options = {"nan_policy": "omit"}
    elif case == "channels":
        options = {"channel_axis": 1}
    elif case == "complex":
        x = torch.complex(x, torch.randn_like(x))
    else:
        options = {"noise": case}
    assert 0.83 < ts.denoise_ensemble(x, **options)[..., TOP].real.mean() / 4 < 1


def test_a_spot_in_a_picture(request):
    line = torch.exp(-((torch.arange(64) - 30) / 1.5).square() / 2)
    noisy = 4 * line * line[:, None] + torch.randn(48, 64, 64)
    given_back = ts.denoise_ensemble(noisy, axes=(1, 2))[:, 30, 30].mean()
    request.getfixturevalue("without_peaks")
    assert 1.15 * ts.denoise_ensemble(noisy, axes=(1, 2))[:, 30, 30].mean() < given_back < 4


def test_pure_noise_gets_next_to_nothing_back():
    assert ts.denoise_ensemble(torch.randn(64, N)).square().mean() < 0.02


def test_a_narrow_peak_in_all_channels_is_no_spike():
    x = torch.randn(8, N)
    x[:, 300] += 20
    x[2, 700] += 20
    fit = ts.fit_ensemble(x, channel_axis=0, spikes=2)
    assert fit.spikes.nonzero().tolist() == [[2, 700]]
    assert_close(fit.denoised[:, 300], torch.full((8,), 20.0), atol=3, rtol=0)
    assert ts.fit_ensemble(x, spikes=2).spikes[:, 300].all()


def test_a_spike_on_a_shared_peak_still_goes():
    x = torch.randn(8, N)
    x[:, 300] += 10
    x[2, 300] += 200
    assert ts.fit_ensemble(x, channel_axis=0, spikes=2).spikes.nonzero().tolist() == [[2, 300]]


@pytest.mark.parametrize(
    ("heights", "spikes"),
    [
        ([300, 300, 12, 12, 12, 12], [0, 1]),
        ([20, -20, 20, -20], [0, 1, 2, 3]),
        ([20, 20, torch.nan, torch.nan], []),
        ([-60, -40, -25, -15, -10], []),
    ],
)
def test_what_counts_as_shared(heights, spikes):
    x = torch.randn(len(heights), 512)
    x[:, 300] += torch.tensor(heights)
    fit = ts.fit(x, channel_axis=0, spikes=2, nan_policy="omit")
    assert fit.spikes[:, 300].nonzero().flatten().tolist() == spikes
