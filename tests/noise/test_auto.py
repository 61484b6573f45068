"""Finding the noise from the data, and estimates of σ that awkward signals do not mislead."""

import pickle

import numpy as np
import pytest
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

import torchscad as ts
from benchmarks import cases, common

from ..support import double, mse, noisy

T = torch.linspace(0, 1, 4096, dtype=torch.float64)
SPARSE = ts.noise.Auto(sparse_signal=True)


@pytest.mark.parametrize(
    ("kind", "model", "target"),
    [
        ("white", "auto", 1.03),
        ("filtered", "auto", 0.8),
        ("filtered", SPARSE, 0.25),
        ("AR(1)", SPARSE, 0.4),
        ("varying", "auto", 0.15),
        ("shot", "auto", 0.45),
    ],
)
def test_error_over_the_white_models(kind, model, target):
    each = cases.with_noise(cases.piecewise_smooth(), cases.made_up_noises()[kind], 2)
    ratios = [
        case.error(ts.denoise_ensemble(case.noisy, noise=model))
        / case.error(ts.denoise_ensemble(case.noisy, noise="white"))
        for case in each
    ]
    assert common.geometric_mean(ratios) <= target
    assert max(ratios) <= 2


@pytest.mark.parametrize("name", ["patch_clamp_ramp", "raman_bwtek_low_power", "scope_lecroy_pulses"])
def test_real_noise_is_near_the_best_named_model(data, name):
    stored = np.load(data / "noise" / f"{name}.npz")
    auto, *named = (
        np.mean((ts.denoise_ensemble(stored["noisy"], noise=model, windows=()) - stored["clean"]) ** 2)
        for model in ("auto", "white", "oversampled", "colored")
    )
    assert auto <= 1.1 * min(named)


def test_micrographs(data):
    stored = np.load(data / "noise" / "fluorescence_fmd.npz")
    result = ts.denoise_ensemble(stored["noisy"], noise="auto", axes=(1, 2)).clip(0, 255)
    assert np.mean(10 * np.log10(255**2 / ((result - stored["clean"]) ** 2).mean((1, 2)))) >= 32.7


def test_each_signal_gets_its_own_kind(device):
    clean, white = noisy(4096)[0], double(4096)
    rows = {
        "white": white,
        "coloured": (white + 2 * white.roll(1) + white.roll(2)) / 3,
        "varying": white * (0.2 + 2 * T),
        "shot": white * (0.02 + (clean - clean.min()) / 10).sqrt(),
    }
    x = (clean + torch.stack(list(rows.values()))).to(device)
    together = ts.denoise(x, noise=SPARSE)
    for word, row, expected in zip(rows, x, together, strict=True):
        alone = ts.fit(row, noise=SPARSE)
        assert alone.diagnosis().startswith(f"Found {word} noise")
        assert_close(alone.denoised, expected)
        assert ('noise="auto"' in (ts.fit(row, noise="white").diagnosis() or "")) == (word != "white")
    assert "Could not tell" in ts.fit(x[0, :30], noise="auto").diagnosis()


@pytest.mark.parametrize("noise", ["auto", "varying"])
def test_sigma_map_follows_the_level(noise):
    level = 0.3 + 2 * T
    found = ts.fit(noisy(4096)[0] + level * double(8, 4096), noise=noise).sigma_map
    assert (found.mean(0) / level - 1)[200:-200].abs().max() < 0.2


def test_a_sigma_for_each_sample():
    clean, level = noisy(4096)[0], torch.where(T < 0.5, 0.2, 2.0).double()
    x = clean + level * double(32, 4096)
    fit = ts.fit(x, level[None], shift_invariant=True)
    assert_close(fit.sigma_map, level.expand_as(x))
    assert mse(fit.denoised, clean) < 0.7 * mse(ts.denoise(x, 2.0, shift_invariant=True), clean)
    mild = ts.fit(x, level[None], lam=1.0)  # at the least error, chance would swamp the risk
    assert mild.risk.mean() == pytest.approx(mse(mild.denoised, clean), rel=0.05)


@pytest.mark.parametrize("fit", [ts.fit, ts.fit_ensemble])
@pytest.mark.parametrize("step", [1.5, 2.4, torch.pi], ids=["hum", "high tone", "odd and even"])
def test_a_tone_is_not_the_noise_level(fit, step):
    x = double(4096) + 60 * torch.cos(step * torch.arange(4096.0))
    assert fit(x).sigma == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize("period", [64, 128, 256, 1000])
def test_sampled_sigma_is_not_biased_by_a_period_or_padding(period):
    x = torch.randn(1 << 19)
    x[::period] += 6
    padded = torch.cat([x[: 1 << 16], torch.zeros(7 << 16)])
    for signal in x, padded:
        assert ts.estimate_sigma(signal) == pytest.approx(1.03, abs=0.06)


@pytest.mark.parametrize("fit", [ts.fit, ts.fit_ensemble])
@pytest.mark.parametrize("gaps", ["scattered", "every second", "blocks", "tail"])
def test_risk_and_sigma_with_half_the_samples_missing(fit, gaps):
    (clean, x), index = noisy(2048, 48), torch.arange(2048)
    missing = {
        "scattered": torch.rand(48, 2048) < 0.5,
        "every second": index % 2 == 1,
        "blocks": index // 64 % 2 == 1,
        "tail": index >= 1024,
    }[gaps].expand_as(x)
    x = x.masked_fill(missing, torch.nan)
    result = fit(x, 1.0, nan_policy="omit")
    assert result.risk.mean() == pytest.approx(mse((result.denoised - clean)[~missing], 0), rel=0.3)
    assert fit(x, nan_policy="omit").sigma.mean() == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("noise", ["poisson", "shot"])
def test_risk_of_counts_is_in_counts(noise):
    rate = 150 + 100 * torch.sin(20 * T)
    result = ts.fit(torch.poisson(rate.expand(32, -1)), noise=noise, lam=0.0)  # which removes nothing
    assert result.risk.mean() == pytest.approx(rate.mean().item(), rel=0.15)


def test_shot_noise_on_a_sharp_peak_at_any_scale():
    rate = 5 + 5000 * torch.exp(-(((T - 0.5) / 0.002) ** 2))
    x = torch.poisson(rate.expand(8, -1))
    result = ts.denoise(x, noise="shot")
    assert mse(result, rate) < mse(x, rate)
    assert_close(ts.denoise(x[:1] * 1024, noise="shot") / 1024, result[:1])


def test_rounding_steps_are_noise_where_they_flicker_or_if_white_is_named():
    clean = 10 * torch.sin(27 * T)
    still, flickering = clean.round(), (clean + 0.1 * double(4096)).round()
    assert torch.equal(ts.denoise_ensemble(still), still)
    assert mse(ts.denoise_ensemble(still, noise="white"), clean) < 0.5 * mse(still, clean)
    assert mse(ts.denoise_ensemble(flickering), clean) < 0.5 * mse(flickering, clean)


@pytest.mark.parametrize("call", [ts.denoise, ts.denoise_ensemble])
@pytest.mark.parametrize("noise", ["white", "auto"])
def test_a_huge_value_harms_only_its_neighbours(call, noise):
    x = torch.randn(4096)
    x[10] = 9.9e37
    assert call(x, noise=noise)[2000:3000].abs().max() < 3


@pytest.mark.parametrize("call", [ts.denoise, ts.denoise_ensemble])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_finite_input_gives_finite_output(call, dtype):
    x = ((T > 0.5) * 1.8 - 0.9 + 0.1 * double(4096)).clamp(-1, 1) * torch.finfo(dtype).max
    assert call(x.to(dtype)).isfinite().all()


def with_spectrum(n, power):
    """Gaussian signal, from a function of the frequency in cycles per sample."""
    return torch.fft.irfft(torch.fft.rfft(double(n)) * power(torch.fft.rfftfreq(n).double()).sqrt(), n)


@pytest.mark.parametrize("name", cases.DENSE)
def test_real_dense_signal_is_kept(data, name):
    x, *band = cases.dense(data, name)
    assert cases.power_kept(x, ts.denoise_ensemble(x, noise="auto"), *band).min() >= 0.85


def test_doubtful_colour_is_kept_and_the_way_out_is_named():
    def like_an_eeg(f):
        return 100 / (1 + (f / 0.012) ** 4) + 6 * (-f / 0.13).exp() + 5 * (-(((f - 0.08) / 0.02) ** 2)).exp()

    x = (with_spectrum(15000, like_an_eeg) + 0.7 * double(15000)).numpy()
    careful, bold = (ts.fit_ensemble(x, noise=model) for model in ("auto", SPARSE))
    assert (
        cases.power_kept(x, careful.denoised, 1, 0.064, 0.104)
        > 0.85
        > cases.power_kept(x, bold.denoised, 1, 0.064, 0.104)
    )
    assert all(words in careful.diagnosis() for words in ("EEG", "sparse_signal=True"))
    assert "Found" not in careful.diagnosis()


def test_a_resonance_is_not_the_white_noise_of_slow_lines():
    lines = 0.02 * (torch.sin(torch.arange(24000) * 0.0157) + torch.sin(torch.arange(24000) * 0.084)).double()
    x = lines + with_spectrum(24000, lambda f: (f > 0.05) * 1.0) + 0.02 * double(24000)
    fit = ts.fit_ensemble(x, noise="auto")
    assert (fit.denoised * lines).sum() / (x * lines).sum() > 0.9
    assert fit.sigma < 0.04
    assert "could not tell" in fit.diagnosis()
    assert "white noise" not in fit.diagnosis()


def test_auto_is_the_white_model_where_it_finds_white_noise():
    x = 4 * torch.sin(torch.arange(2048.0) ** 2 / 1500) + double(2048)
    auto, white = ts.fit_ensemble(x), ts.fit_ensemble(x, noise="white")
    assert auto.diagnosis() == "Found white noise."
    assert_close(auto.sigma, white.sigma)


def test_bridged_gaps_are_not_taken_for_colour():
    x = (noisy(4096, 8, ts.signals.heavisine)[1]).masked_fill(torch.rand(8, 4096) < 0.5, torch.nan)
    fit = ts.fit(x, noise=SPARSE, nan_policy="omit")
    assert "colour" not in fit.diagnosis()
    assert fit.sigma.mean() == pytest.approx(1, rel=0.1)


def test_bursts_like_speech_are_not_varying_noise():
    bursts = 12 * (torch.sin(25 * T) > 0) * with_spectrum(4096, lambda f: (-f / 0.11).exp())
    fit = ts.fit(bursts + double(4096), noise="auto")
    assert "varying" not in fit.diagnosis()
    assert fit.sigma_map.max() == fit.sigma_map.min()


def test_the_kind_is_decided_for_a_group_of_channels():
    """Once rotated, all but one of these sweeps hold only noise."""
    white = double(8, 4096)
    x = 60 * torch.sin(3 * T) + white + white.roll(1, 1)
    apart, together = (ts.denoise(x, channel_axis=axis, rotation="dct") for axis in (None, 0))
    assert mse(together, 60 * torch.sin(3 * T)) < mse(apart, 60 * torch.sin(3 * T)) < 0.1


@pytest.mark.parametrize("noise", ["auto", "shot"])
def test_sparse_counts_stay_positive(noise):
    counts = torch.poisson(0.1 + 6 * torch.exp(-(((T - 0.3) / 0.002) ** 2)))
    assert ts.denoise_ensemble(counts, noise=noise).min() >= 0


@pytest.mark.parametrize("huge", [1e6, 9.9e37])
def test_a_huge_count_moves_no_others(huge):
    x = torch.poisson(torch.full((4096,), 10.0))
    plain, x[300] = ts.denoise(x, noise="poisson", level=4), huge
    assert (ts.denoise(x, noise="poisson", level=4) - plain)[2000:3000].mean().abs() < 0.005


@pytest.mark.parametrize("function", [ts.fit, ts.fit_ensemble])
def test_removed_share(function):
    x = noisy(500, draws=2)[1]
    fit = function(x)
    assert_close(fit.removed_share, (x - fit.denoised).var(1) / x.var(1))
    assert f"removed {fit.removed_share.mean():.1%} of the variance" in str(fit)
    x[0, 9], x[1, 400:] = torch.nan, 1e9
    fit = function(1e200 * x, nan_policy="omit", lengths=[500, 400])
    for row, known in enumerate([x[0].isfinite(), torch.arange(500) < 400]):
        assert_close(
            fit.removed_share[row], (x - fit.denoised / 1e200)[row, known].var() / x[row, known].var()
        )


def test_a_pickled_fit_has_its_diagnosis_and_no_sample_of_the_input():
    x = double(4096) * (0.2 + 2 * T)
    fit = ts.fit(x, noise="white")
    assert "varying" in fit.diagnosis()
    assert pickle.loads(pickle.dumps(fit)).diagnosis() == fit.diagnosis()
    assert x[:9].numpy().tobytes() not in pickle.dumps(fit)


@pytest.mark.parametrize("cut", [0.005, 0.02])
def test_white_noise_behind_a_high_pass_filter_is_still_removed(cut):
    x = with_spectrum(16384, lambda f: 1 / (1 + (cut / (f + 1e-9)) ** 4))
    fit = ts.fit(x, noise="auto")
    assert fit.sigma / x.std() > 0.95
    assert fit.diagnosis() == "Found white noise."


@pytest.mark.parametrize("period", [32, 50])
def test_clean_pulses_are_not_coloured_noise(period):
    x = torch.zeros(4096)
    x[::period], x[:: 2 * period] = 1, 2
    assert torch.equal(ts.denoise(x, noise="auto"), x)


def test_the_floor_under_counts_moves_with_them():
    x = torch.poisson(torch.full((256,), 0.3)).double().requires_grad_()
    assert torch.autograd.grad(ts.denoise(x, noise="auto").sum(), x)[0].mean() == pytest.approx(1)


def test_bridges_move_noise_to_the_coarse_bands_under_auto_as_under_white():
    x = double(8, 4096).masked_fill(torch.rand(8, 4096) < 0.4, torch.nan)
    auto, white = (
        ts.fit(x, noise=noise, nan_policy="omit").band_sigma.mean(0) for noise in ("auto", "white")
    )
    assert auto[-1] < 0.75 < 1.2 < white[0]
    assert torch.allclose(auto, white, rtol=0.1)


@pytest.mark.parametrize("padding", [500, 100000])
def test_varying_noise_is_followed_whatever_the_padding(padding):
    x = double(2, 1500) * torch.linspace(0.3, 2, 1500)
    alone, padded = ts.fit(x, noise="auto"), ts.fit(pad(x, (0, padding)), noise="auto", lengths=1500)
    assert "varying" in padded.diagnosis()
    assert (padded.sigma_map[:, :1500] / alone.sigma_map).log().abs().mean() < 0.03


def test_tiny_values_in_float64():
    white = double(4096)
    x = 5 * torch.sin(3 * T) + white + white.roll(1)
    assert torch.allclose(ts.denoise(1e-40 * x, noise="auto") * 1e40, ts.denoise(x, noise="auto"))


def test_a_dead_channel_has_nothing_removed():
    x = double(3, 1024) * torch.tensor([[1], [1], [0]])
    assert ts.fit(x, channel_axis=0).removed_share[2] == 0
    assert ts.fit(x, lengths=[1, 0, 9]).removed_share.tolist() == [0, 0, 0]
