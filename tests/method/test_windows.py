"""The ensemble's short-time Fourier members."""

import pytest
import torch
from torch.testing import assert_close

import torchscad as ts
from benchmarks import cases, common
from torchscad._api import planning
from torchscad._method import risk, windows

from ..support import double, mse

T = torch.arange(2048, dtype=torch.float64)
CHIRP = 2 * torch.sin(T**2 / 1500)


def over_wavelets(cleans):
    return [
        case.error(ts.denoise_ensemble(case.noisy))
        / case.error(ts.denoise_ensemble(case.noisy, (case.noisy - case.clean).std(), windows=()))
        for case in cases.with_noise(cleans, cases.made_up_noises()["white"], 16)
    ]


def test_oscillating_signals_gain_and_others_do_not_lose():
    assert common.geometric_mean(over_wavelets(cases.oscillating())) <= 0.35
    others = over_wavelets(cases.piecewise_smooth())
    assert common.geometric_mean(others) <= 1.02
    assert max(others) <= 1.1


def test_speech(data):
    assert common.geometric_mean(over_wavelets(cases.stretches(data, True, 16384))) <= 0.85


def test_a_chirp_does_not_raise_sigma():
    x = 2 * CHIRP + double(16, 2048)
    assert ts.estimate_sigma(x).mean() > 1.3
    for fit in ts.fit(x), ts.fit_ensemble(x), ts.fit_ensemble(x, noise="white"):
        assert fit.sigma.mean() == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.usefixtures("without_peaks")
def test_a_window_alone_has_an_unbiased_risk(monkeypatch, dtype):
    """With λ fixed and all weight on the window, `risk` rests on its divergence alone.

    Smoothing the rule's jump costs up to 0.01σ² in each part.
    """
    monkeypatch.setattr(windows, "_SELECTOR", ts.selection.SUREAverage(lams=(2.0,)))
    monkeypatch.setattr(planning, "Window", lambda framing: windows.Window(framing, risk_penalty=-1e6))
    monkeypatch.setattr(planning, "_cached_build", planning._build)
    monkeypatch.setattr(risk, "_optimism", lambda *_: 0.0)  # nothing is selected
    noise = double(800, 2048) + (1j * double(800, 2048) if dtype.is_complex else 0)
    fit = ts.fit_ensemble(CHIRP + noise, 1.0, wavelets=("sym4",), windows=(64,), mode="periodization")
    assert fit.window_weights.min() > 0.99
    assert fit.risk.mean() == pytest.approx(mse(fit.denoised, CHIRP), abs=0.01 * (1 + dtype.is_complex))


def test_windows_get_no_weight_for_fitting_noise():
    """Their SURE is too low, and without the penalty for that they get 0.4."""
    assert ts.fit_ensemble(double(100, 512), 1.0).window_weights.sum(1).mean() < 0.1


def test_the_blends_risk_and_weights():
    fit = ts.fit_ensemble(CHIRP + double(64, 2048), 1.0)
    assert fit.risk.mean() == pytest.approx(mse(fit.denoised, CHIRP), rel=0.15)
    assert_close(fit.weights.sum(1), torch.ones(64, dtype=torch.float64))
    assert fit.window_weights.sum(1).min() > 0.8


@pytest.mark.parametrize(
    ("shape", "options", "count"),
    [((999,), {}, 2), ((200,), {}, 1), ((999,), {"wavelets": ("db2",)}, 0), ((80, 80), {"axes": (0, 1)}, 0)],
)
def test_which_windows_are_members(shape, options, count):
    assert ts.fit_ensemble(double(*shape), **options).window_weights.shape == (count,)


def test_with_gaps_and_gradients():
    x = CHIRP + double(2048)
    x[700:760] = torch.nan
    result, known = ts.denoise_ensemble(x.requires_grad_(), nan_policy="omit"), x.isfinite()
    without = ts.denoise_ensemble(x, nan_policy="omit", windows=())
    assert mse(result[known], CHIRP[known]) < 0.5 * mse(without[known], CHIRP[known])
    assert torch.autograd.grad(result[known].sum(), x)[0].isfinite().all()
