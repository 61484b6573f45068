"""`rotation="learned"`."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchscad as ts
from benchmarks import cases, related
from torchscad._backends.torch import TorchBackend
from torchscad._method import components

from ..support import double, mse

LEARNED = {"channel_axis": 0, "rotation": "learned"}


def spectra(count=24, n=512, sigma=0.1):
    clean = torch.from_numpy(cases.mixed_spectra(count, n))
    return clean, clean + sigma * double(count, n)


def gain(clean, x, function=ts.denoise_ensemble, scored=slice(None), **options):
    """In dB, over each channel alone."""
    alone, learned = (function(x, **options, **way)[scored] for way in ({}, LEARNED))
    return 10 * math.log10(mse(alone, clean[scored]) / mse(learned, clean[scored]))


def tensors(case):
    return torch.tensor(case.clean), torch.tensor(case.noisy)


@pytest.mark.parametrize(("file", "least"), [("infrared_fermentation", 8), ("ecg_12_leads", 1.4)])
def test_real_channels_gain(data, file, least):
    clean = np.load(data / "channels" / f"{file}.npy").astype(float)
    sigma = np.sqrt(clean.var(1).mean() / 10)
    case = cases.Case(file, clean, clean + sigma * np.random.default_rng(0).normal(size=clean.shape))
    assert gain(*tensors(case)) > least
    assert gain(*tensors(related.with_a_bad_lead(case)), scored=slice(1, None)) > 0


@pytest.mark.parametrize("file", ["patch_clamp_ramp", "raman_bwtek_low_power", "scope_lecroy_pulses"])
def test_on_real_noise_it_is_near_the_better_of_the_dct_and_each_alone(data, file):
    stored = np.load(data / "noise" / f"{file}.npz")
    x, clean = torch.tensor(stored["noisy"]).double(), torch.tensor(stored["clean"])
    alone, dct, learned = (
        mse(ts.denoise_ensemble(x, noise="auto", **way), clean) for way in related.WAYS.values()
    )
    assert 10 * math.log10(learned / min(alone, dct)) < 0.6


def test_frames_of_a_fading_picture_gain():
    assert gain(*tensors(cases.at_10_db("", cases.fading_frames(64))), axes=(1, 2)) > 4


def test_unrelated_channels_lose_nothing():
    clean = np.stack(list(cases.piecewise_smooth().values()))
    clean, x = tensors(cases.at_10_db("", clean / clean.std(1, keepdims=True)))
    assert gain(clean, x) > -0.2
    assert ts.fit_ensemble(x, **LEARNED).together.max() < 0.3


def test_a_peak_that_one_channel_has_stays_in_it_alone():
    clean, x = spectra(64)
    peak = torch.exp(-((torch.arange(512) - 300) / 3).square()).double()
    x[5] += peak
    change = (ts.denoise_ensemble(x, **LEARNED) - clean)[:, 300]
    assert change[5] > 0.7
    assert change[torch.arange(64) != 5].abs().max() < 0.15


def test_noise_that_the_channels_share_is_removed_and_shared_texture_is_kept():
    clean, x = spectra(6, 2048)
    assert gain(clean, x + 0.1 * double(2048)) > 0
    grass = torch.from_numpy(next(cases.photographs(["grass"], side=96)).clean).expand(10, -1, -1)
    assert gain(grass, grass + 0.06 * double(10, 96, 96), axes=(1, 2)) > 2
    assert gain(grass, grass + 0.06 * double(10, 96, 96), axes=(1, 2), noise="white") > 5


@pytest.mark.parametrize("function", [ts.fit, ts.fit_ensemble])
def test_risk_is_near_the_true_error(function):
    clean = spectra(12)[0]
    x = clean + 0.1 * double(40, 12, 512)
    alone, learned = function(x, 0.1), function(x, 0.1, channel_axis=1, rotation="learned")
    misses = [abs(fit.risk.mean() - mse(fit.denoised, clean)) for fit in (alone, learned)]
    assert max(misses) < 0.025 * 0.1**2


@pytest.mark.parametrize(("count", "n", "least"), [(2, 1024, 1), (600, 64, 4), (10_000, 32, 2)])
def test_few_and_many_channels(count, n, least):
    clean = (0.5 + torch.rand(count, 1)) * ts.signals.bumps(n).double()
    assert gain(clean, clean + 0.3 * double(count, n), ts.denoise, sigma=0.3, axes=1) > least


def test_complex_channels_with_phases_of_their_own():
    clean = spectra()[0] * torch.exp(1j * 6 * torch.rand(24, 1))
    assert gain(clean, clean + 0.14 * torch.randn_like(clean)) > 3


@pytest.mark.parametrize("noise", [*ts.noise._NAMES, "measured"])
def test_every_noise_model(noise):
    clean = 30 * spectra()[0] + 5
    is_counted = noise in ("poisson", "shot", "auto")
    x = torch.poisson(clean) if is_counted else clean + 5 * double(24, 512)
    model = ts.noise.Measured(5 * double(24, 300)) if noise == "measured" else noise
    assert gain(clean, x, noise=model) > 3


def test_gaps_and_lengths():
    clean, x = spectra()
    lengths = torch.randint(400, 513, (24,))
    x[torch.rand(x.shape) < 0.02], x[3, 100:200] = torch.nan, torch.nan
    known = x.isfinite() & (torch.arange(512) < lengths[:, None])
    options = {"nan_policy": "omit", "lengths": lengths}
    assert gain(clean, x, scored=known, **options) > 2.5
    result = ts.denoise_ensemble(x, **options, **LEARNED)
    assert_close(result[~known], x[~known], atol=0, rtol=0, equal_nan=True)


def test_a_spoiled_or_constant_channel_keeps_to_itself():
    x = spectra()[1]
    x[0, 9], x[1] = torch.nan, 7.0
    result = ts.denoise(x, **LEARNED)
    assert result[0].isnan().all()
    assert (result[1] == 7).all()
    assert mse(result[2:], ts.denoise(x[2:], **LEARNED)) < 1e-4


def test_groups_are_apart_and_each_channels_units_do_not_matter():
    x, other = spectra(8)[1], double(8, 512)
    scale, offset = torch.logspace(-6, 6, 8).double()[:, None], 100 * double(8, 1)
    both = ts.fit(torch.stack([other, (x + offset) * scale], 1), **LEARNED)
    own = ts.fit(x, **LEARNED)
    assert_close(both.denoised[:, 1] / scale - offset, own.denoised)
    assert_close(both.together[:, 1], own.together)
    assert_close(own.denoised, ts.denoise(x, **LEARNED))
    assert_close(own.lam, ts.fit(x).lam)


def test_gradients_are_those_of_a_map_that_keeps_offsets():
    x = spectra(8, 256)[1].requires_grad_()
    result = ts.denoise(x, 0.1, **LEARNED)
    (grad,) = torch.autograd.grad(result[2, 100], x)
    assert_close(grad.sum(1), torch.eye(8)[2].double())
    assert (grad.abs().sum(1) > 0.05).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rotation": "pca", "channel_axis": 0}, "rotation must"),
        (LEARNED | {"rule": "hard", "select": "universal"}, "rotation='dct'"),
        (LEARNED | {"lam": 1.0}, "takes no lam"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        ts.denoise(double(3, 256), **options)


def test_a_thin_stack_is_sent_to_channel_axis():
    with pytest.warns(UserWarning, match="axis 0 has length 10.*channel_axis"):
        ts.denoise(double(10, 32, 32), axes=(0, 1, 2))


def test_with_sigma_given_shared_noise_goes_and_shared_white_signal_stays():
    clean, shared, own = spectra(12, 2048)[0], 0.1 * double(2048), 0.1 * double(12, 2048)
    assert gain(clean, clean + shared + own, sigma=0.1 * 2**0.5) > 0
    assert gain(clean + shared, clean + shared + own, sigma=0.1) > 5


def test_a_stranger_among_related_channels_loses_next_to_nothing():
    clean = torch.stack([ts.signals.doppler(2048)] + [ts.signals.bumps(2048)] * 20).double()
    clean = clean / clean.std(1, keepdim=True)
    x = clean + 0.316 * double(21, 2048)
    assert gain(clean, x, scored=0) > -0.3
    assert gain(clean, x, scored=slice(1, None)) > 7


def test_power_steps_find_what_the_full_decomposition_does(monkeypatch):
    clean, x = spectra(300, 400)
    quick = ts.denoise(x, **LEARNED | {"noise": "white"})
    monkeypatch.setattr(components, "_EXACT", 1000)
    assert mse(quick, ts.denoise(x, **LEARNED | {"noise": "white"})) < 0.01 * mse(quick, clean)


def test_risk_counts_the_noise_in_the_directions_of_many_short_channels():
    clean = double(400, 3) @ double(3, 64)
    fit = ts.fit(clean + double(400, 64), 1.0, axes=1, mode="periodization", select="universal", **LEARNED)
    assert float(fit.risk.mean()) == pytest.approx(mse(fit.denoised, clean), rel=0.2)
    assert mse(fit.denoised, clean) < 0.25


@pytest.mark.parametrize("scale", [1e-23, 1e20])
def test_where_a_variance_would_overflow_each_is_alone(scale):
    x = spectra()[1].float() * scale
    assert_close(ts.denoise(x, **LEARNED), ts.denoise(x), atol=1e-5 * scale, rtol=0)


@pytest.mark.parametrize("function", [ts.fit, ts.fit_ensemble])
def test_a_large_group_goes_through_the_method_in_tiles(function, monkeypatch, using):
    x = spectra(7, 300)[1]
    x[2, 40:44] = torch.nan
    options = LEARNED | {"noise": "auto", "nan_policy": "omit"}
    whole = using("torch", function, x, **options)
    monkeypatch.setattr(TorchBackend, "tile", lambda *_: 3)
    tiled = using("torch", function, x, **options)
    assert_close((tiled.denoised, tiled.risk), (whole.denoised, whole.risk), equal_nan=True)
