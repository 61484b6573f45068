"""The trained estimate: its statistics, its quantiles on fresh simulations, and the weights that ship."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats
from torch.testing import assert_close

import torchscad as ts
from benchmarks import cases
from benchmarks.calibration import examples, pictures, training
from benchmarks.calibration.__main__ import RECIPES
from torchscad._backends.torch import TorchBackend
from torchscad._core import overlap, views
from torchscad._core.filters import orthonormal_taps
from torchscad._core.transform import Transform
from torchscad._core.types import SampleMaps
from torchscad.noise import _estimate, _excerpt, _features, _network

from ..support import double, mse

FRESH_SEED = 77


def features_of(x):
    return _features.of(_excerpt.of(x, SampleMaps(), None, may_repeat=True), TorchBackend())


def coloured(*shape):
    white = double(*shape)
    return white + white.roll(1, -1) + 9 * torch.sin(torch.arange(shape[-1]) / 300)


@pytest.mark.parametrize("shape", [(8192,), (192, 192), (32, 32, 32)])
def test_every_view_of_white_noise_has_its_chi_squared_quantiles(shape):
    values, unit = features_of(double(24, *shape))
    entries = views.tables(shape).entries
    by_view = values[:, : len(entries) * views.PER_VIEW].unflatten(1, (len(entries), -1))
    found = (by_view + 2 * unit.log2()[..., None]).mean(0).numpy()
    for (source, _, places, group, _), own in zip(entries, found, strict=True):
        if places >= 200 and (source != views.DETAILS or len(shape) < 3):  # a volume is largely mirrored ends
            assert own[-1] == pytest.approx(0, abs=0.1)
            if source != views.PATCHES or group < 4:  # overlapping windows have fewer degrees of freedom
                expected = np.log2(stats.chi2.ppf(views.SHARES, group) / group)
                assert own[1:5] == pytest.approx(expected[1:5], abs=0.35)


@settings(max_examples=10)
@given(st.integers(0, 2**31), st.floats(1e-12, 1e12), st.floats(-1e3, 1e3))
def test_the_features_ignore_scale_and_offset(seed, scale, offset):
    torch.manual_seed(seed)
    x = coloured(2, 300)
    moved, plain = features_of(scale * (x + offset)), features_of(x)
    assert_close(moved.values, plain.values, atol=1e-5, rtol=0)
    assert_close(moved.unit, scale * plain.unit)


@pytest.mark.parametrize("wavelet", ["haar", "sym8"])
def test_a_spectrum_gives_each_band_the_sigma_that_it_has(wavelet):
    edges = np.array(views.GEOMETRY[1].edges)
    variances = np.exp(np.random.default_rng(0).normal(size=len(edges) - 1))
    gain = np.sqrt(variances[np.digitize(np.fft.rfftfreq(1 << 17), edges[1:-1])])
    noise = torch.fft.irfft(torch.fft.rfft(double(1, 1 << 17)) * torch.from_numpy(gain))
    transform = Transform(orthonormal_taps(wavelet), (1 << 17,), 4, "periodization")
    measured = [band.std() for band in TorchBackend().analyse(transform, noise).details]
    expected = torch.from_numpy(variances) @ overlap.from_cells(transform, torch.float64, noise.device)
    assert_close(torch.stack(measured), expected.sqrt(), rtol=0.03, atol=0)


@pytest.mark.parametrize(("dims", "batches"), [(1, 60), (2, 60), (3, 30)])
def test_the_quantiles_cover_as_they_claim_on_a_fresh_seed(dims, batches):
    pytest.importorskip("numba", reason="the simulation runs on its kernels")
    fresh = examples.many(FRESH_SEED, dims, batches, batches * RECIPES[dims].plain // RECIPES[dims].mixed)
    belief = _network.infer(fresh.features, dims)
    errors = 0.3 * (np.array(_network.SHARES) * (1 - np.array(_network.SHARES))) ** 0.5 * (dims / 9) ** 0.5
    assert (abs(training.coverage(belief, fresh).numpy() - _network.SHARES) < errors).all()
    # Wide quantiles would cover too, and be of no use.
    is_plain = fresh.is_white & (fresh.kind == 0) & (fresh.features[:, -6] >= 11)
    assert (belief.high - belief.low)[is_plain].median() < 0.25
    # The decision is seldom far too high.
    too_high = (_estimate.cautious(belief, (32,) * dims) - fresh.sigma).mean(1) > np.log(1.7)
    assert too_high[fresh.kind != _network.KINDS.index("none")].float().mean() < 0.05


def test_the_weights_are_small_plain_arrays():
    assert _network.FILE.stat().st_size <= 1_500_000
    with np.load(_network.FILE, allow_pickle=False) as file:
        assert set(file) == {f"{name}_{dims}d" for name in _network.LAYERS for dims in (1, 2, 3)}


def test_no_scored_picture_is_trained_on():
    assert not {*pictures.PHOTOGRAPHS} & {*cases.GREY, *cases.COLOUR, "cat", "shepp_logan_phantom"}


@pytest.mark.slow
def test_one_seed_rebuilds_the_same_weights(tmp_path, pytestconfig):
    for name in "one", "other":
        command = [sys.executable, "-m", "benchmarks.calibration", "--quick", "--output", tmp_path / name]
        subprocess.run(command, check=True, cwd=pytestconfig.rootpath)
    one, other = (dict(np.load(tmp_path / f"{name}.npz")) for name in ("one", "other"))
    assert set(one) == set(np.load(_network.FILE))
    assert_close(one, other, atol=0, rtol=0)


def test_autocast_and_reduced_products_change_nothing(device):
    x = coloured(3, 2000).float().to(device)
    expected = ts.fit(x).band_sigma
    with torch.autocast(device.type, torch.bfloat16):
        assert torch.equal(ts.fit(x).band_sigma, expected)
    torch.set_float32_matmul_precision("medium")
    try:
        assert_close(ts.fit(x).band_sigma, expected, rtol=1e-3, atol=0)
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("call", [ts.denoise, ts.denoise_ensemble])
def test_a_call_reads_from_the_device_at_most_twice(call, monkeypatch):
    reads, usual = [], TorchBackend.read
    monkeypatch.setattr(TorchBackend, "read", lambda *arguments: reads.append(1) or usual(*arguments))
    white, ramp = double(4, 3000), torch.linspace(0.1, 3, 3000)
    x = torch.stack([white[0], coloured(3000), white[2] * ramp, torch.poisson(50 * ramp.double() ** 2)])
    x[0, :100] = 0
    call(x)
    assert len(reads) == 2
    call(white)
    assert len(reads) == 3


def test_gradients_through_the_selection_follow_the_network():
    x, direction = coloured(1, 700), double(1, 700)

    def total(values):
        return ts.fit(values, through_selection=True).band_sigma.sum()

    slope = (torch.autograd.grad(total(x.requires_grad_()), x)[0] * direction).sum()
    by_differences = (total(x + 1e-7 * direction) - total(x - 1e-7 * direction)) / 2e-7
    assert_close(slope, by_differences.detach(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("cut", [0.95, 0.9, 0.8, 0.6])
def test_the_ensemble_gains_under_noise_that_an_anti_alias_filter_has_cut(cut):
    clean = 25 * ts.signals.doppler(8192).double()
    noise = signal.lfilter(signal.firwin(101, cut), 1, double(4, 8592))[:, 400:]
    x = clean + torch.from_numpy(noise / noise.std())
    assert mse(ts.denoise_ensemble(x), clean) < min(0.06, mse(ts.denoise(x), clean))


@pytest.mark.parametrize("channel_axis", [None, 0])
def test_band_passed_noise_goes(channel_axis):
    clean = 40 * (1 - (torch.arange(3000) - 1300).abs() / 1200).relu().double()
    high_passed = signal.lfilter([1, -1], [1, -0.97], double(6, 3000))
    noise = torch.from_numpy(3 * signal.lfilter(*signal.butter(3, 0.22), high_passed)) + 0.2 * double(6, 3000)
    assert mse(ts.denoise_ensemble(clean + noise, channel_axis=channel_axis), clean) < 0.25 * noise.var()


@pytest.mark.parametrize("own", [0.05, 0.2, 0.5])
def test_channels_that_share_their_noise_do_not_lose(own):
    amounts = torch.rand(2, 10, 1).double()
    clean = 2 * amounts[0] * ts.signals.blocks(2048) + 9 * amounts[1] * ts.signals.doppler(2048)
    x = clean + own * double(10, 2048) + 0.5 * double(2048)
    assert mse(ts.denoise_ensemble(x, channel_axis=0), clean) < 1.1 * mse(ts.denoise_ensemble(x), clean)


def test_complex_coloured_noise_goes():
    clean = 30 * ts.signals.doppler(4096).double() * torch.exp(2j * torch.linspace(0, 1, 4096))
    white = torch.complex(double(2, 4096), double(2, 4096))
    x = clean + white + white.roll(1, 1)
    assert mse(ts.denoise_ensemble(x), clean) < 0.2 * mse(x, clean)


def test_a_volume_loses_its_grain():
    ball = 12.0 * (
        sum((each - 19.0) ** 2 for each in torch.meshgrid(*[torch.arange(40)] * 3, indexing="ij")) < 170
    )
    noise = double(40, 40, 40)
    for axis in range(3):
        noise = (noise + noise.roll(1, axis)) / 2**0.5
    assert mse(ts.denoise_ensemble(ball + noise, axes=(0, 1, 2)), ball) < 0.5 * noise.var()
