"""The `hum` option."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchscad as ts
from benchmarks import cases, common
from benchmarks import hum as benchmark

from ..support import double, mse, noisy

TIME = torch.arange(2048.0).double()


def tone(frequency, phase=0.3):
    return (2 * torch.pi * frequency * TIME + phase).sin()


@given(st.floats(0.008, 0.4), st.floats(-0.018, 0.018), st.sampled_from([1e-12, 1.0, 1e12]))
@settings(max_examples=25)
def test_a_known_hum_is_found_up_to_both_ends(frequency, off, scale):
    hum = 30 * tone(frequency * (1 + off)) * torch.linspace(1, 2, 2048)
    if frequency < 0.15:
        hum = hum + 10 * tone(3 * frequency * (1 + off))
    noise = torch.randn(2048, generator=torch.Generator().manual_seed(0)).double()
    found = ts.fit(scale * (hum + noise + 500 + TIME / 20), hum=frequency).hum / scale
    assert mse(found, hum) < 0.1
    assert (found - hum).abs().max() < 2.5


def test_the_error_is_nearly_that_with_no_hum():
    (ratios,) = benchmark.errors(2048, peers=False).values()
    assert common.geometric_mean(list(ratios.values())) < 1.12
    assert max(ratios.values()) < 1.5


def test_where_there_is_none_nothing_is_taken():
    x = noisy(2048, 16)[1]
    fit = ts.fit(x, hum=0.1)
    assert (fit.hum == 0).all(1).sum() >= 15
    assert ts.fit(x).hum is None


def test_gaps_padding_dropouts_and_spikes():
    clean, x = noisy(2048, 3)
    hum = 20 * tone(0.05)
    x = x + hum
    x[0, 300:700] = x[0, 1000::7] = torch.nan
    x[1, 1500:] = 1e30
    x[2, 800:900] = 0
    x[2, 1203] += 3000
    fit = ts.fit(x, hum=0.05, nan_policy="omit", lengths=[2048, 1500, 2048], spikes=1)
    is_kept = x.isnan() | (x == 1e30) | (x == 0)
    assert_close(fit.denoised[is_kept], x[is_kept], equal_nan=True, atol=0, rtol=0)
    assert (fit.hum[is_kept] == 0).all()
    assert ((fit.hum - hum)[~is_kept]).square().mean() < 0.1
    assert fit.spikes[2, 1203]
    assert (fit.denoised - clean)[~is_kept].square().mean() < 0.6


def test_types_channels_and_the_layer(device):
    x = (noisy(2048, 4, dtype=torch.float32)[1] + 9 * tone(0.2).float()).to(device)
    expected = ts.fit(x, hum=0.2)
    assert_close(ts.nn.AdaptiveDenoiser(hum=0.2)(x), expected.denoised)
    assert_close(ts.fit_ensemble(x.T, axes=0, channel_axis=1, hum=0.2).hum.T, expected.hum)
    parts = ts.fit(torch.complex(x, x.flip(0)), hum=0.2).hum
    assert_close((parts.real, parts.imag.flip(0)), (expected.hum,) * 2, atol=1e-3, rtol=0)
    assert ts.denoise(x.half(), hum=0.2).dtype == torch.half
    assert ts.denoise(x.to("meta"), hum=0.2).is_meta


def test_gradients_match_finite_differences():
    x = (double(200) + 5 * tone(0.11)[:200]).requires_grad_()

    def call(x):
        return ts.denoise(x, lam=1.0, a=3.0, hum=0.11, through_selection=True)

    assert torch.autograd.gradcheck(call, x, atol=1e-4, fast_mode=True)


def test_the_risk_counts_what_the_fit_takes_along():
    """With λ = 0 all that changes is the hum, and what the fit takes of the noise has a closed form."""
    x = double(64, 2048)
    with_hum, without = ts.fit(x + 20 * tone(0.3), 1.0, lam=0.0, hum=0.3), ts.fit(x, 1.0, lam=0.0)
    taken = mse(with_hum.hum, 20 * tone(0.3))
    assert (with_hum.risk - without.risk).mean() == pytest.approx(float(taken), rel=0.3)


@pytest.mark.skipif(not common.DATA.is_dir(), reason="needs the recordings")
@pytest.mark.parametrize(
    ("name", "mains"), [("EEG under hum", 60), ("EEG, headband", 50), ("EEG, eyes closed", 50)]
)
def test_the_alpha_rhythm_stays(name, mains):
    x, rate, *band = cases.dense(common.DATA, name)
    x = x.astype(float)
    assert cases.power_kept(x, ts.denoise_ensemble(x, hum=mains / rate), rate, *band).min() > 0.95


def test_the_diagnosis_advises_it():
    x = np.asarray(double(2048) + 9 * tone(0.1))
    assert "hum=" in ts.fit(x).diagnosis()
    assert "tone" not in ts.fit(x, hum=0.1).diagnosis()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hum": 50}, "cycles per sample"),
        ({"hum": 0}, "between 0 and 0.5"),
        ({"hum": "mains"}, "hum must be"),
        ({"hum": 0.2, "axes": (0, 1)}, "1-D signals"),
        ({"hum": 0.05}, "10 periods, or 200 samples"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ts.denoise(torch.randn(64, 64), **options)


@pytest.mark.parametrize(
    "hum", [1000 * tone(0.0503), 10 * tone(0.1008)], ids=["overwhelming", "no fundamental"]
)
def test_awkward_hum(hum):
    x = (TIME / 90).sin() + (TIME > 1500) + 0.1 * double(4, 2048) + hum
    assert (ts.fit(x, hum=0.05).hum - hum).abs().max() < 0.2 + 0.002 * hum.max()


def test_compiled():
    x = (double(2048) + 9 * tone(0.05)).float()
    compiled = torch.compile(lambda x: ts.denoise(x, hum=0.05), backend="aot_eager", fullgraph=True)
    assert_close(compiled(x), ts.denoise(x, hum=0.05))
