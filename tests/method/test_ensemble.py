import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

import torchscad as ts
from torchscad._backends.torch.blend import simplex_minimum

from ..support import double, mse, noisy


def test_weights_against_scipy():
    factor, linear = double(30, 4, 4), 2 * double(30, 4)
    quadratic = factor @ factor.mT + 0.1 * torch.eye(4)
    for a, b, w in zip(
        quadratic.numpy(), linear.numpy(), simplex_minimum(quadratic, linear).numpy(), strict=True
    ):
        expected = minimize(
            lambda w, a=a, b=b: w @ a @ w + 2 * b @ w,
            np.full(4, 0.25),
            bounds=[(0, 1)] * 4,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
            tol=1e-12,
        )
        assert np.allclose(w, expected.x, atol=1e-4)


@pytest.mark.usefixtures("without_peaks")
def test_is_the_weighted_mean_of_its_members(device):
    x = noisy()[1].to(device)
    result = ts.fit_ensemble(x, 1.0, windows=())
    options = {"shift_invariant": True, "select": "average", "a": 2.0}
    members = torch.stack([ts.denoise(x, 1.0, wavelet=w, **options) for w in ("haar", "db2", "sym8")], 2)
    assert_close(result.denoised, (members * result.weights[:, None]).sum(2))
    assert_close(result.weights.sum(1), x.new_ones(4))
    assert result.weights.min() >= 0


def test_weights_follow_the_signal():
    x = torch.stack([noisy(signal=signal)[1] for signal in (ts.signals.blocks, ts.signals.doppler)])
    assert ts.fit_ensemble(x, windows=()).weights.argmax(2).tolist() == [[0] * 4, [2] * 4]


def test_weights_are_safe_in_float32():
    x = noisy(1 << 17, draws=1)[1]
    assert_close(ts.fit_ensemble(x.float()).weights, ts.fit_ensemble(x).weights.float(), atol=0.01, rtol=0)
    assert_close(
        ts.fit_ensemble(1e30 * x.float()).weights, ts.fit_ensemble(x.float()).weights, atol=0.01, rtol=0
    )
    twins = ts.fit_ensemble(x.float(), wavelets=("db2", "db2")).weights
    assert_close(twins, torch.full((1, 2), 0.5), atol=0.01, rtol=0)


def test_risk_is_near_the_error():
    clean, x = noisy(4096, draws=100, signal=ts.signals.bumps)
    result = ts.fit_ensemble(x, 1.0, mode="periodization")
    assert result.risk.mean().item() == pytest.approx(mse(result.denoised, clean), rel=0.2)
    assert "weights" in str(result)


def test_square_wave_gets_flatter_without_overshoot(data):
    x = np.loadtxt(data / "files" / "scope_rigol_ds1102e.csv", delimiter=",", skiprows=2, usecols=(1, 2)).T
    for before, after in zip(x, ts.denoise_ensemble(x), strict=True):
        high = before > (before.max() + before.min()) / 2
        steady = np.convolve(np.abs(np.diff(high, prepend=high[0])), np.ones(9), "same") == 0
        for plateau in (high & steady, ~high & steady):
            assert after[plateau].std() < 0.8 * before[plateau].std()
        assert before.min() - 0.01 <= after.min() <= after.max() <= before.max() + 0.01


@pytest.mark.parametrize("wavelets", ["haar", (), ("haar",) * 9, ("haar", "bior2.2")])
def test_bad_wavelets(wavelets):
    with pytest.raises((TypeError, ValueError), match="wavelet"):
        ts.denoise_ensemble(double(100), wavelets=wavelets)
