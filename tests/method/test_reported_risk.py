"""`risk` and `risk_error`, against the true error over many draws."""

from functools import partial

import pytest
import torch
from scipy.signal import lfilter
from torch.testing import assert_close

import torchscad as ts

CALLS = {"fit": ts.fit, "shifts": partial(ts.fit, shift_invariant=True), "ensemble": ts.fit_ensemble}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def doppler(n, draws):
    return [each.float() for each in ts.signals.add_noise(ts.signals.doppler(n), draws=draws)]


def true_error(fit, clean):
    return (fit.denoised - clean).square().mean(-1)


@each_call
@pytest.mark.parametrize("mode", ["symmetric", "periodization", "zero"])
def test_the_mean_is_the_true_error(call, mode):
    clean, noisy = doppler(256, 800)
    fit = call(noisy, 1.0, mode=mode)
    assert 0.87 < fit.risk.mean() / true_error(fit, clean).mean() < 1.2


@each_call
def test_the_standard_error_is_neither_too_small_nor_too_large(call):
    clean, noisy = doppler(1024, 300)
    fit = call(noisy)
    distance = (fit.risk - true_error(fit, clean)).abs() / fit.risk_error
    assert (fit.risk >= 0).all()
    assert (distance < 2).float().mean() > 0.88
    assert distance.median() > 0.25


@each_call
def test_both_scale_with_the_signal(call):
    x = doppler(512, 4)[1]
    plain = call(x)
    for scale in (2.0**-55, 2.0**50):
        scaled = call(scale * x)
        found = scaled.risk / scale**2, scaled.risk_error / scale**2
        assert_close(found, (plain.risk, plain.risk_error), atol=1e-3, rtol=0)


@each_call
@pytest.mark.parametrize("sigma", [0.0, 1e-18, 1e-25])
def test_next_to_no_noise_has_next_to_no_risk(call, sigma):
    fit = call(doppler(512, 4)[1], sigma)
    assert (fit.risk + fit.risk_error <= 2 * sigma**2).all()


def test_a_given_sigma_narrows_the_error():
    noisy = doppler(1024, 8)[1]
    assert (ts.fit(noisy, 1.0).risk_error < 0.7 * ts.fit(noisy).risk_error).all()


def test_the_least_risk_picks_a_good_wavelet():
    clean, noisy = doppler(1024, 200)
    fits = [ts.fit(noisy, wavelet=name) for name in ("haar", "db2", "sym4", "sym8")]
    errors = torch.stack([true_error(fit, clean) for fit in fits])
    chosen = errors.gather(0, torch.stack([fit.risk for fit in fits]).argmin(0, keepdim=True))
    assert chosen.mean() < 1.12 * errors.amin(0).mean()


def test_noise_that_is_kept_in_doubt_widens_the_error():
    clean = 7 * ts.signals.blocks(2048).float()
    coloured = torch.tensor(lfilter([1], [1, -0.7], torch.randn(20, 2048).numpy())).float()
    fit = ts.fit(clean + coloured)
    assert "could not tell" in fit.diagnosis().lower()
    assert ((fit.risk - true_error(fit, clean)).abs() < 2 * fit.risk_error).float().mean() > 0.8


def test_it_is_printed():
    fit = ts.fit(doppler(256, 1)[1][0])
    assert f"risk {fit.risk:.4g} ± {fit.risk_error:.2g}" in repr(fit)


@pytest.mark.parametrize("function", [ts.fit, ts.fit_ensemble])
@pytest.mark.parametrize("options", [{"sigma": 1.0}, {"noise": "white"}, {"noise": "colored"}])
def test_without_the_smoothing_its_gradient_matches_finite_differences(function, options, monkeypatch):
    monkeypatch.setattr("torchscad._core.formulas.smoothing", lambda *_: None)
    x = (7 * ts.signals.doppler(512).double() + torch.randn(2, 512).double()).requires_grad_()
    direction = torch.randn_like(x)

    def risk(values):
        return function(values, through_selection=True, **options).risk.sum()

    numeric = (risk(x + 1e-7 * direction) - risk(x - 1e-7 * direction)).item() / 2e-7
    assert (torch.autograd.grad(risk(x), x)[0] * direction).sum() == pytest.approx(numeric, rel=1e-3)


def test_coloured_noise_widens_the_error_as_its_spectrum_says(monkeypatch):
    """The variance of a mean square is 2/n times the mean of the squared spectrum."""
    monkeypatch.setattr("torchscad._method.noise_level._doubt", lambda *_: 0.0)  # σ is measured apart
    white = torch.randn(400, 4097).double()
    coloured = (white[:, 1:] + white[:, :-1]) / 2**0.5
    model = ts.noise.Measured(coloured.flatten()[: 1 << 15])
    fit = ts.fit(coloured, noise=model, lam=99.0, wavelet="sym8")
    assert fit.risk_error.mean() == pytest.approx(fit.risk.std().item(), rel=0.12)
