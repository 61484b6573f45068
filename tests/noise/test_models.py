import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchscad as ts
from benchmarks import cases
from benchmarks.common import geometric_mean
from torchscad import noise

from ..api.test_input import call  # noqa: F401
from ..support import double, mse, noisy, smooth_field

# ruff: noqa: F811


@pytest.mark.parametrize(
    ("kind", "model", "target"),
    [
        ("AR(1)", "colored", 0.30),
        ("white", "colored", 1.10),
        ("counts", "poisson", 0.35),
        ("detector", "shot", 0.45),
        ("detector", noise.Shot(gain=3), 0.45),
        ("detector", noise.Shot(offset=200, read_noise=2), 0.45),
        ("detector", noise.Shot(gain=3, offset=200, read_noise=2), 0.45),
        ("white", "shot", 1.10),
    ],
)
def test_error_over_the_white_model(call, kind, model, target):
    each = [cases.noise_kinds(name, draws=6)[kind] for name in cases.PAPER]
    assert (
        geometric_mean(
            [c.error(call(c.noisy, noise=model)) / c.error(call(c.noisy, noise="white")) for c in each]
        )
        <= target
    )


@pytest.mark.parametrize("rate", [0.2, 3.0, 50.0])
def test_counts_stay_positive_and_keep_their_total(call, rate):
    clean = rate * ts.signals.bumps(4096, dtype=torch.float64)
    counts = torch.poisson(clean)
    result = call(counts.long(), noise="poisson")
    assert result.min() >= 0
    assert result.sum() == pytest.approx(counts.sum())
    assert mse(result, clean) < 0.7 * mse(counts, clean)


def test_negative_counts_give_nan():
    x = torch.ones(2, 100)
    x[1, 5] = -0.1
    assert ts.denoise(x, noise="poisson").isnan().all(1).tolist() == [False, True]


def test_shot_transform_is_undone_exactly():
    x = torch.from_numpy(cases.noise_kinds("Bumps")["detector"].noisy)
    x[:, 100] = -500  # far below the detector's offset
    assert_close(ts.denoise(x, lam=0.0, noise="shot"), x)


def test_shot_gradient():
    x = (torch.linspace(5, 90, 80).double() * (1 + 0.1 * double(80))).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: ts.denoise(x, lam=3.0, wavelet="db2", noise="shot"), x)


def test_measured_levels():
    def coloured(*shape):
        white = double(*shape)
        return white + white.roll(1, -1) + white.roll(2, -1)

    clean, scale = noisy(4096)[0], torch.tensor([[0.5], [1.0]])
    x, model = clean + scale * coloured(2, 4096), noise.Measured(scale * coloured(2, 2000))
    result = ts.fit(x, noise=model)
    assert_close(result.sigma, 3**0.5 * scale[:, 0].double(), rtol=0.1, atol=0)
    assert_close(result.band_sigma[:, -4], 3 * scale[:, 0].double(), rtol=0.15, atol=0)
    for function in (ts.denoise, ts.denoise_ensemble):
        assert mse(function(x, noise=model), clean) < 0.3 * mse(function(x, noise="white"), clean)


@pytest.mark.parametrize("shape", [(3, 900), (3, 48, 50), (3, 20, 20, 20)])
@pytest.mark.parametrize("model", ["oversampled", "colored", "poisson", "shot", "measured"])
def test_every_model_in_every_dimension(call, shape, model):
    clean = 30 + 3 * smooth_field(*shape[1:])
    x = torch.poisson(clean.expand(shape)).requires_grad_()
    model = noise.Measured(6 * double(*shape[1:])) if model == "measured" else model
    result = call(x, axes=tuple(range(1, len(shape))), noise=model, channel_axis=0)
    assert mse(result, clean) < 0.3 * mse(x, clean)
    assert torch.autograd.grad(result.square().sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("model", [noise.White, noise.Oversampled, noise.Colored, noise.Poisson, noise.Shot])
def test_factor(model):
    x = 50 + noisy()[1]
    assert_close(ts.fit(x, noise=model(factor=1.5)).band_sigma, 1.5 * ts.fit(x, noise=model()).band_sigma)


def test_oversampled_recording(data):
    x = np.load(data / "signals" / "ppg_biosppy.npy").astype(float)
    frequency = np.fft.rfftfreq(len(x), 1e-3)
    before, after = (
        np.fft.rfft((v - x.mean()) * np.hanning(len(x)))
        for v in (x, ts.denoise_ensemble(x, noise="oversampled"))
    )

    def kept(band):
        return np.linalg.norm(after[band]) / np.linalg.norm(before[band])

    assert kept(frequency > 25) <= 0.15
    assert kept((frequency >= 0.5) & (frequency <= 8)) >= 0.98
    for function in (ts.fit, ts.fit_ensemble):
        assert all(word in str(function(x, noise="white")) for word in ("not white", "unreliable", "auto"))
        assert "not white" not in str(function(x, noise="oversampled"))


@pytest.mark.parametrize("n", [64, 256, 4096])
def test_no_diagnosis_on_white_noise(n):
    assert ts.fit(noisy(n, draws=200, signal=ts.signals.heavisine)[1], noise="white").diagnosis() is None


def test_complex_beats_its_parts():
    def ratio(case):
        parts = ts.denoise(case.noisy.real) + 1j * ts.denoise(case.noisy.imag)
        return case.error(ts.denoise(case.noisy)) / case.error(parts)

    assert geometric_mean([ratio(cases.complex_signal(name)) for name in cases.PAPER]) <= 0.95


def test_channel_axis_is_a_dct_around_the_plain_call():
    from scipy.fft import dct, idct

    x = double(2, 4, 200).numpy()
    expected = idct(ts.denoise(dct(x, axis=1, norm="ortho"), 1.0), axis=1, norm="ortho")
    assert_close(ts.denoise(x, 1.0, channel_axis=1, rotation="dct"), expected)
    assert_close(
        ts.denoise(x.transpose(1, 2, 0), 1.0, axes=1, channel_axis=0, rotation="dct"),
        expected.transpose(1, 2, 0),
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        *(
            (lambda m=m: {"noise": m, "sigma": 1.0}, f"sigma.*noise='{m}'")
            for m in ("poisson", "shot", "colored", "oversampled")
        ),
        (lambda: {"noise": noise.White(factor=2), "sigma": 1.0}, "sigma.*factor=2"),
        (lambda: {"noise": "poisson", "x": double(99) + 1j}, "'poisson' needs real x"),
        (lambda: {"noise": "pink"}, "noise must be one of"),
        (lambda: {"noise": noise.Measured(double(5))}, "sample must be at least"),
        (lambda: {"noise": noise.Measured(double(3, 99))}, "sample must be one signal"),
        (lambda: {"noise": noise.Shot(read_noise=2)}, "needs offset"),
        (lambda: {"noise": noise.Colored(factor=-1)}, "factor"),
    ],
)
def test_refusals(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ts.denoise(**{"x": double(2, 100), **make()})


def test_colored_caps_the_growth_of_sigma(monkeypatch):
    """A tone in level 3 raises its median far more than any filter's slope would."""
    monkeypatch.setattr("torchscad.noise._gaussian._ABOVE_STEADY", 1e9)  # the estimate would cap it too
    x = double(8192) + 9 * torch.sin(0.58 * torch.arange(8192))
    fit = ts.fit(x, noise=noise.Colored(growth=1.2), wavelet="sym8")
    third, second, finest = fit.band_sigma[-3:]
    assert fit.level_sigma[-3] > 5 * second
    assert third == pytest.approx(1.2 * second**2 / finest)


def test_the_sigma_map_of_counts_is_the_root_of_their_rate():
    rate = torch.tensor([[9.0], [400.0]]).expand(2, 2048)
    found = ts.fit(torch.poisson(rate), noise="poisson").sigma_map.mean(1)
    assert_close(found, torch.tensor([3.0, 20.0]), rtol=0.03, atol=0)
