"""Finding the noise from the data, and estimates of σ that awkward signals do not mislead."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchscad as ts
from benchmarks import cases, common

from ..support import double, mse, noisy

T = torch.linspace(0, 1, 4096, dtype=torch.float64)
KINDS = {"white": 1.05, "filtered": 0.25, "AR(1)": 0.4, "varying": 0.15, "shot": 0.45}


@pytest.mark.parametrize("kind", KINDS)
def test_error_over_the_white_models(kind):
    each = cases.with_noise(cases.piecewise_smooth(), cases.made_up_noises()[kind], 2)
    ratios = [
        case.error(ts.denoise_ensemble(case.noisy, noise="auto"))
        / case.error(ts.denoise_ensemble(case.noisy))
        for case in each
    ]
    assert common.geometric_mean(ratios) <= KINDS[kind]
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
    assert np.mean(10 * np.log10(255**2 / ((result - stored["clean"]) ** 2).mean((1, 2)))) >= 32.9


def test_each_signal_gets_its_own_kind(device):
    clean, white = noisy(4096)[0], double(4096)
    rows = {
        "white": white,
        "coloured": (white + 2 * white.roll(1) + white.roll(2)) / 3,
        "varying": white * (0.2 + 2 * T),
        "shot": white * (0.02 + (clean - clean.min()) / 10).sqrt(),
    }
    x = (clean + torch.stack(list(rows.values()))).to(device)
    together = ts.denoise(x, noise="auto")
    for word, row, expected in zip(rows, x, together, strict=True):
        alone = ts.fit(row, noise="auto")
        assert alone.diagnosis().startswith(f"Found {word} noise")
        assert_close(alone.denoised, expected)
        assert ('noise="auto"' in (ts.fit(row).diagnosis() or "")) == (word != "white")
    assert "Could not tell" in ts.fit(x[0, :40], noise="auto").diagnosis()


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


def test_rounding_steps_are_noise():
    clean = 10 * torch.sin(27 * T)
    assert mse(ts.denoise_ensemble(clean.round()), clean) < 0.5 * mse(clean.round(), clean)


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
