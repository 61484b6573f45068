"""The default call removes real noise, and does not take signal for it."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from torch.testing import assert_close

import torchscad as ts
from benchmarks import cases, harm

from ..support import double, mse, noisy

T = torch.arange(2048.0).double()
both_calls = pytest.mark.parametrize("call", [ts.denoise, ts.denoise_ensemble])


def ratio(call, clean, sigma, **options):
    x = clean + sigma * double(*clean.shape)
    return mse(call(x, axes=range(clean.ndim), **options), clean) / mse(x, clean)


@pytest.mark.parametrize(("call", "mean"), [(ts.denoise, 0.7), (ts.denoise_ensemble, 0.48)])
def test_the_sweep(call, mean):
    """Its figures are pinned closely, so that a decision that is a little bolder or more timid shows."""
    outcomes = harm.sweep(call, [(16,), (200,), (1000,), (48, 48), (20, 20, 20)])
    ratios = np.array([each.ratio for each in outcomes])
    assert np.exp(np.log(ratios).mean()) == pytest.approx(mean, rel=0.01)
    assert (ratios > 1.05).sum() <= 9
    assert (ratios > 2).sum() <= 1
    assert max(each.ratio for each in outcomes if np.prod(each.shape) >= 256) < 10


@pytest.mark.parametrize(
    "clean",
    [
        torch.sin(0.55 * T).sign(),
        (T / 7.7 % 2 - 1).abs(),
        torch.sin(2.6 * T) * (1.2 + torch.sin(T / 90)),
        torch.sin(T**2 / 1400),
    ],
    ids=["square", "triangle", "swelling tone", "chirp"],
)
def test_quiet_places_keep_sigma_from_being_too_high(clean):
    x = clean + 0.003 * double(2048)
    assert ts.estimate_sigma(x) > 0.006
    assert 0.0005 < ts.fit(x).sigma < 0.0039


@both_calls
def test_a_random_walk_is_kept_and_the_diagnosis_says_so(call):
    walk = double(2048).cumsum(0)
    assert ratio(call, walk, 0.1) < 1.3 < 5 < ratio(call, walk, 0.1, noise="white")
    assert "Could not tell" in ts.fit(walk).diagnosis()


@pytest.mark.parametrize("noise", ["auto", "oversampled", "colored", "shot"])
def test_no_model_erases_a_code(noise):
    code = torch.kron(torch.randint(2, (26, 26)), torch.ones(5, 5)).double()
    assert ratio(ts.denoise_ensemble, code, 0.005, noise=noise) < 0.5


@pytest.mark.parametrize("shape", [(8192,), (128, 128)])
def test_narrow_peaks_are_not_shot_noise_and_counts_are(shape):
    marks, axes = (torch.rand(shape) < 0.01).double(), range(len(shape))
    peaks, wider = (torch.from_numpy(gaussian_filter(marks, width)) for width in (1.5, 4))
    peaks, wider = 400 * peaks / peaks.max(), 400 * wider / wider.max()
    assert "shot" not in ts.fit(peaks + 0.3 * double(*shape), axes=axes).diagnosis()
    assert "shot" in ts.fit(torch.poisson(5 + wider), axes=axes).diagnosis()


def test_a_gap_that_was_filled_with_a_line_does_not_lower_sigma():
    x = 3 * torch.sin(T / 100) + double(2048)
    x[1000:1200] = torch.linspace(x[1000].item(), x[1200].item(), 200)
    picture = 15 * double(128, 128)
    picture[:8] = torch.linspace(0, 255, 128)
    assert ts.fit(x).sigma == pytest.approx(1, rel=0.15)
    assert ts.fit(picture, axes=(0, 1)).sigma == pytest.approx(15, rel=0.15)


@both_calls
def test_short_dense_signals_are_kept(call):
    sweeping = torch.sin(1.2 * T[:50] + 8 * torch.sin(0.05 * T[:50]))
    assert ratio(call, sweeping, 0.007) < 3
    assert ratio(call, torch.sin(0.37 * T[:200]).abs(), 0.003) < 3


def test_a_smooth_texture_is_not_coloured_noise():
    field = torch.from_numpy(gaussian_filter(double(128, 128), 1.1))
    assert ratio(ts.denoise, field / field.std(), 0.03) < 2


def test_a_raw_colour_mosaic_comes_out_no_worse():
    scene = next(cases.photographs(["astronaut"], colour=True)).clean[0]
    rows, columns = np.indices(scene.shape[:2])
    raw = torch.from_numpy(scene[rows, columns, rows % 2 + columns % 2])
    assert ratio(ts.denoise_ensemble, raw, 0.02) < 1


def test_a_large_picture_is_measured_where_its_data_is():
    white, x = double(162, 162), torch.zeros(900, 900).double()
    grain = white[1:, 1:] + white[:-1, 1:] + white[1:, :-1] + white[:-1, :-1]
    x[370:531, 370:531] = grain + 9 * torch.sin(torch.arange(161) / 20)
    assert ts.fit(x, axes=(0, 1)).diagnosis().startswith("Found coloured noise")


@both_calls
@pytest.mark.parametrize("kind", ["set points", "bits", "spike train", "bursts", "labels"])
def test_clean_input_comes_back(call, kind):
    x = {
        "set points": torch.randint(4, (300,)).repeat_interleave(5) / 2,
        "bits": torch.randint(2, (1500,)),
        "spike train": torch.rand(4096) < 0.2,
        "bursts": torch.sin(1.9 * T) * (T % 400 < 150),
        "labels": torch.kron(torch.randint(5, (16, 16)), torch.ones(4, 4)),
    }[kind].double()
    assert_close(call(x, axes=range(x.ndim)), x, atol=1e-3, rtol=0)


@both_calls
@pytest.mark.parametrize("n", [16, 32])
def test_a_very_short_signal_keeps_its_peaks(call, n):
    assert ratio(call, torch.exp(-((torch.arange(n) % 11 - 5.0) ** 2) / 3).double(), 0.01) < 1.5


def test_the_patch_clamp_loses_its_noise(data):
    stored = np.load(data / "noise" / "patch_clamp_ramp.npz")
    before = np.mean((stored["noisy"] - stored["clean"]) ** 2)
    for call in ts.denoise, ts.denoise_ensemble:
        assert np.mean((call(stored["noisy"]) - stored["clean"]) ** 2) < 0.1 * before


def test_hum_does_not_make_dense_signal_look_like_a_small_noise():
    white = double(16, 4097)
    dense = white[:, 1:] + white[:, :-1]
    fit = ts.fit(dense + 100 * torch.sin(1.25 * torch.arange(4096)))
    assert "Found coloured" not in fit.diagnosis()
    assert "Found coloured" in ts.fit(dense + 100 * torch.sin(torch.arange(4096) / 300)).diagnosis()


@pytest.mark.parametrize("n", [512, 2048])
def test_real_eeg_epochs_keep_their_alpha(data, n):
    robbed = []
    for name in "EEG, eyes closed", "EEG, headband", "EEG under hum":
        x, *band = cases.dense(data, name)
        epochs = np.lib.stride_tricks.sliding_window_view(x, n, 1)[:, ::300].reshape(-1, n)
        auto, white = (
            cases.power_kept(epochs, ts.denoise_ensemble(epochs, noise=each), *band)
            for each in ("auto", "white")
        )
        robbed.extend((auto < 0.5) & (white >= 0.5))
    assert np.mean(robbed) <= 0.02


@both_calls
@pytest.mark.parametrize("name", cases.PAPER)
def test_plain_white_noise_gets_exactly_the_white_result(call, name):
    x = cases.paper_signal(name, draws=50)[1]
    assert torch.equal(call(x), call(x, noise="white"))


@settings(max_examples=5)
@given(st.integers(0, 2**31), st.sampled_from([30, 100, 700]))
def test_the_long_way_gives_the_same_result(seed, n):
    """Under `vmap` no mark can be read, so all rows get the estimate."""
    torch.manual_seed(seed)
    white, clean = double(4, n), noisy(n)[0]
    noises = white[0], white[1] + white[1].roll(1), white[2] * torch.linspace(0.2, 3, n), white[3].cumsum(0)
    x = clean + torch.stack(noises)
    assert_close(torch.vmap(ts.denoise)(x), ts.denoise(x))


def test_ties_in_the_padding_decide_nothing(using):
    x = ts.signals.bumps(1024).double() + double(40, 1024) * torch.linspace(0.05, 1, 1024) + T[:1024] / 100
    for noise in "auto", "shot":
        one, other = (
            using("torch", ts.denoise, x + nudge * double(40, 1024), noise=noise, lengths=333)
            for nudge in (0, 1e-10)
        )
        assert_close(one, other, atol=1e-6, rtol=0)


def test_a_new_layer_finds_the_noise_and_an_old_pickle_does_not():
    white, layer = double(1, 4097), ts.nn.AdaptiveDenoiser()
    x = white[:, 1:] + white[:, :-1] + 9 * torch.sin(torch.arange(4096) / 300)
    assert_close(pickle.loads(pickle.dumps(layer))(x), ts.denoise(x, noise="auto"))
    del layer._format
    assert_close(pickle.loads(pickle.dumps(layer))(x), ts.denoise(x, noise="white"))
    assert mse(ts.denoise(x, noise="auto"), ts.denoise(x, noise="white")) > 0.5


def test_a_rounded_walk_is_kept():
    walks = double(20, 3001).cumsum(1) / 5
    x = (8 * walks + 0.3 * double(20, 3001)).round() / 8
    assert ((ts.denoise(x) - walks).square().mean(1) / (x - walks).square().mean(1) > 2).sum() <= 1
