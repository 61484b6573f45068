"""`restore` on counts and on wide ranges of height; measured kernels, centred scans and masks by row."""

import pickle

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.testing import assert_close

import torchscad as ts
from benchmarks import counts, restoring
from torchscad.operators import Blur, FourierMask, Linear, Mask

from ..support import double, mse

T = torch.arange(4096).double()
ROUND = restoring.gaussian(1.6, 2)


def peak(place, width=6):
    return (-((T - place) / width).square() / 2).exp()


@pytest.mark.parametrize("height", [10, 1000, 30_000])
@pytest.mark.parametrize("scene", [counts.beads, counts.filaments, counts.decay])
def test_counts_come_near_richardson_lucy_at_its_best_round(scene, height):
    rng = np.random.default_rng(1)
    shape, kernel = ((1500,), restoring.gaussian(3, 1)) if scene is counts.decay else ((80, 80), ROUND)
    clean, y = counts.counted(scene(rng, shape), kernel, height, rng)
    fit = ts.fit_restore(y, Blur(kernel))
    assert fit.diagnosis().startswith("Found shot noise")
    assert fit.restored.min() >= 0
    assert restoring.decibels(fit.restored, clean) > counts.best_richardson_lucy(y, kernel, clean) - 3


@pytest.mark.parametrize("noise", ["auto", "shot", ts.noise.Shot(gain=2.3, offset=100, read_noise=2)])
def test_a_detectors_own_units(noise):
    rng = np.random.default_rng(2)
    rates, photons = counts.counted(counts.filaments(rng, (110, 110)), ROUND, 400, rng)
    clean, y = 100 + 2.3 * rates, 100 + 2.3 * photons + 2 * rng.normal(size=photons.shape)
    fit = ts.fit_restore(y, Blur(ROUND), noise=noise)
    assert fit.restored.min() >= (100 if isinstance(noise, ts.noise.Shot) else 95)
    assert np.mean((fit.restored - clean) ** 2) < 0.5 * np.mean((y - clean) ** 2)
    bright = ndimage.convolve(rates, ROUND) > 100
    assert np.median((fit.sigma_map / (2.3 * photons**0.5 + 1e-9))[bright]) == pytest.approx(1, abs=0.15)


def test_a_clipped_spot_is_brighter_than_it_reads():
    clean = np.full((64, 64), 50.0)
    clean[16::30, 16::30] += [[3e3, 1e4], [1e5, 3e5]]
    y = np.random.default_rng(0).poisson(ndimage.convolve(clean, ROUND)).clip(0, 2000)
    x = ts.restore(y, Blur(ROUND))
    assert (x[46, 16::30] > 5 * 2000).all()
    assert x[31:, 31:].sum() == pytest.approx(clean[31:, 31:].sum(), rel=0.25)


def test_each_row_gets_the_rounds_that_suit_it():
    blur, clean = Blur.gaussian(3), 5 + 900 * peak(1000, 60) + 300 * peak(3000)
    y = torch.stack(
        [torch.poisson(blur(clean)), blur(clean) + 4 * double(4096), torch.poisson(blur(3 * clean))]
    )
    fit = ts.fit_restore(y, blur)
    assert fit.diagnosis().startswith("Found white noise in 1 of 3 signals; shot noise")
    assert_close(fit.restored, torch.stack([ts.restore(row, blur) for row in y]), atol=1e-3, rtol=1e-5)
    assert_close(pickle.loads(pickle.dumps(fit)).sigma_map, fit.sigma_map)


@pytest.mark.parametrize(
    "operator", [Mask(T % 3 > 0), Linear(lambda x: 5 * Blur.gaussian(4)(x)[..., ::2], 4096)]
)
def test_counts_under_other_operators(operator):
    clean = 1 + 200 * peak(1000, 40) + 20 * peak(3000, 90)
    x = ts.restore(torch.poisson(operator(clean)), operator, noise="poisson")
    assert x.min() >= 0
    assert mse(x, clean) < 0.3 * clean.mean()


@pytest.mark.parametrize("has_targets", [True, False])
def test_the_layer_runs_and_trains_the_rounds_on_counts(has_targets):
    blur, clean = Blur.gaussian(2), 20 + 15 * torch.sin(T[:200] / 12)
    y = torch.poisson(clean.expand(4, -1))
    layer = ts.nn.Restorer(blur, strength=0.3, noise="poisson", dtype=torch.float64)
    assert_close(layer(y), ts.restore(y, blur, strength=0.3, noise="poisson"))
    before, optimiser = mse(layer(y), clean), torch.optim.Adam(layer.parameters(), 0.3)
    for _ in range(5):
        optimiser.zero_grad()
        ((layer(y) - clean).square() if has_targets else layer.sure_loss(y)).mean().backward()
        optimiser.step()
    assert mse(layer(y), clean) < 0.6 * before


@pytest.mark.parametrize("operator", [Blur.gaussian(2), Mask(T % 10 > 0)], ids=["blur", "mask"])
@pytest.mark.parametrize("height", [1e3, 1e5, 9.9e37])
def test_a_weak_peak_does_not_depend_on_a_strong_one_far_away(operator, height):
    weak, noise = sum(10 * peak(place) for place in range(2000, 4000, 150)), double(4096)
    strong = height * (T == 301) if height > 1e30 else operator(height * peak(300))
    alone, beside = (ts.restore(operator(weak) + noise + each, operator)[1900:] for each in (0, strong))
    assert mse(beside, alone) < 0.2 * mse(alone, weak[1900:])


def test_beads_under_white_noise_stay_round_and_high():
    clean = np.zeros((72, 72))
    clean[12::24, 12::24] = 6000
    clean = ndimage.gaussian_filter(clean, 1)
    y = ndimage.convolve(clean, ROUND) + 5 * np.random.default_rng(0).normal(size=clean.shape)
    fit = ts.fit_restore(y, Blur(ROUND))
    assert fit.diagnosis() == "Found white noise."
    assert fit.sigma == pytest.approx(5, rel=0.15)
    assert fit.restored[12::24, 12::24].mean() == pytest.approx(clean.max(), rel=0.25)
    assert np.mean((fit.restored - clean) ** 2) < 0.1 * np.mean((y - clean) ** 2)


@pytest.mark.parametrize("sigma", [0.1, 0.01, 0.001])
def test_under_a_running_sum_the_error_falls_with_the_noise(sigma):
    clean = ts.signals.bumps(400).double()
    x = ts.restore(clean.cumsum(0) + sigma * double(400), Linear(lambda x: x.cumsum(-1), 400), sigma)
    assert mse(x, clean) < 2 * sigma**2  # what plain differences leave


def test_the_sweep():
    ratios = np.array([each.ratio for each in counts.sweep([(300,), (48, 48)])])
    assert (ratios > 2).mean() <= 0.01
    assert np.exp(np.log(ratios).mean()) < 0.4


@pytest.mark.parametrize("shape", [(900,), (41, 50), (21, 30, 30)])
def test_a_measured_kernel(shape):
    true = Blur.gaussian([1.5] * len(shape))
    spot = torch.zeros(shape).double()
    spot[tuple(n // 3 + 1 for n in shape)] = 1
    found = Blur.measured(100 + torch.poisson(3e5 * true(spot).relu()) + 2 * double(*shape))
    assert found.kernel.sum() == pytest.approx(1)
    assert max(found.kernel.shape) <= 30
    assert_close(found(spot), true(spot), atol=0.03 * true.kernel.max(), rtol=0)


@pytest.mark.parametrize("kernel", [np.ones(4), np.ones((7, 7)), np.eye(9), [1, 2, 1], ROUND])
def test_a_clean_kernel_is_its_own_measurement(kernel):
    x = double(*[30] * np.ndim(kernel))
    assert_close(Blur.measured(kernel)(x), Blur(kernel / np.sum(kernel))(x), atol=2e-3, rtol=0)


@pytest.mark.parametrize("center", [0, 2, 6])
def test_a_kernels_center(center):
    kernel, clean = torch.rand(7).double() + 0.2, ts.signals.blocks(500).double()
    blur = Blur(kernel, center)
    assert np.allclose(blur(clean)[10:-10], np.convolve(clean, kernel)[center:][10:490])
    assert mse(ts.restore(blur(clean) + 0.01 * double(500), blur), clean) < 0.01 * clean.var()


@pytest.mark.parametrize("shape", [(48, 48), (45, 51)])
def test_a_centred_scan(shape):
    clean = torch.from_numpy(ndimage.gaussian_filter(double(*shape), 4) > 0).double()
    sampled = (torch.rand(shape[0], 1) < 0.4) | (torch.fft.fftfreq(shape[0])[:, None].abs() < 0.08)
    sampled = torch.fft.fftshift(sampled.expand(shape))
    y = sampled * torch.fft.fftshift(torch.fft.fft2(torch.fft.ifftshift(clean), norm="ortho"))
    scan = FourierMask(sampled, centered=True)
    assert_close(scan(clean), y)
    assert mse(ts.restore(y, scan, 0.01), clean) < 0.5 * mse(scan.adjoint(y), clean)
    with pytest.raises(ValueError, match="centered=True"):
        ts.restore(y, FourierMask(sampled))
    with pytest.raises(ValueError, match="centered=False"):
        ts.restore(torch.fft.ifftshift(y), FourierMask(torch.fft.ifftshift(sampled), centered=True))
    for parts in torch.view_as_real(y), torch.stack([y.real, y.imag]):
        with pytest.raises(ValueError, match="real and imaginary parts"):
            ts.restore(parts, scan)


def test_a_mask_for_each_signal_along_any_axis():
    y, known = ts.signals.heavisine(300) + 0.1 * double(2, 3, 300), torch.rand(3, 300) < 0.6
    expected = ts.restore(y.where(known, torch.nan), Mask(torch.ones(300, dtype=torch.bool)))
    assert_close(ts.restore(y, Mask(known, axes=-1)), expected)
    fit = ts.fit_restore(y.mT, Mask(known.T, axes=0))
    assert_close(fit.restored, expected.mT)
    assert (fit.sigma.shape, fit.sigma_map.shape) == ((2, 3), (2, 300, 3))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda y: ts.restore(y, Blur([1, 1]), noise="poisson"), "negative values; use noise='shot'"),
        (lambda y: ts.restore(y.abs(), Blur([1, -0.5]), noise="poisson"), "no negative value"),
        (lambda y: ts.restore(y, Blur([1, 1]), 1.0, noise="shot"), "sigma was given"),
        (lambda y: ts.restore(y, Blur([1, 1]), noise="colored"), "noise must be one of"),
        (lambda y: ts.restore(y, Linear(lambda x: 2 * x, 64), noise="shot"), "give its gain and offset"),
        (lambda y: Blur([1, 1], center=2), "center must be the index"),
        (lambda y: Blur.gaussian([1, -1]), "widths"),
        (lambda y: Blur.measured([-1, -2]), "kernel must be a peak"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call(torch.randn(64))


@pytest.mark.parametrize("noise", ["auto", "poisson"])
def test_dark_constant_and_dim_frames(noise):
    frames = torch.stack(
        [torch.zeros(48, 48), torch.full((48, 48), 7.0), torch.poisson(torch.full((48, 48), 0.01))]
    )
    dark, constant, dim = ts.restore(frames, Blur.gaussian((1.5, 1.5)), noise=noise)
    assert dark.abs().max() < 0.01
    assert (constant - 7).abs().max() < 0.2
    assert dim.abs().max() < 2
