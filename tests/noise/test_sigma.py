"""σ where the truth is known: on pure noise, and on signals with none."""

import math

import pytest
import torch

import torchscad as ts

from ..support import MODES


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("wavelet", ["haar", "sym4", "db8"])
@pytest.mark.parametrize(
    "shape", [(100,), (3000,), (32, 32), (128, 128), (32, 32, 32), (64, 64, 64)], ids=str
)
def test_pure_white_noise(shape, wavelet, mode):
    x = torch.randn(max(2, min(300, 200000 // math.prod(shape))), *shape)
    sigma = ts.fit(x, axes=range(1, x.ndim), wavelet=wavelet, mode=mode, lam=1.0).sigma
    assert sigma.mean() == pytest.approx(1, rel=0.05)
    measured = min(math.prod(n // 4 for n in shape), 16384)  # at least so many coefficients
    assert sigma.log().abs().max() < 4.5 * 1.17 / math.sqrt(measured)


@pytest.mark.parametrize("noise", ["white", "auto"])
@pytest.mark.parametrize("mode", ["symmetric", "constant", "zero"])
@pytest.mark.parametrize("shape", [(200,), (4096,), (40, 40), (24, 24, 24)], ids=str)
def test_pure_white_noise_in_the_ensemble(shape, mode, noise):
    x = torch.randn(max(8, min(100, 60000 // math.prod(shape))), *shape)
    fit = ts.fit_ensemble(x, axes=range(1, x.ndim), mode=mode, noise=noise, wavelets=("sym8",), level=1)
    is_cautious = noise == "auto" and math.prod(shape) < 256  # so few samples may be a rough signal's
    assert (0.9 if is_cautious else 0.95) < fit.sigma.mean() < 1.05


@pytest.mark.parametrize("function", [ts.fit, ts.fit_ensemble])
@pytest.mark.parametrize("noise", ["white", "auto"])
@pytest.mark.parametrize(("width", "heights"), [(1, [1.0, 1, 1, 2]), (5, [1.0, -1, 1]), (2, [0.3, 1.7, 0.9])])
def test_clean_pulses_on_a_flat_line_have_no_noise(function, noise, width, heights):
    x = torch.full((4000,), 3.0)
    for number in range(24):
        x[157 * number + number**2 % 30 :][:width] += heights[number % len(heights)]
    fit = function(x, noise=noise)
    assert fit.sigma == 0
    assert torch.equal(fit.denoised, x)


def test_a_flat_line_that_flickers_is_rounded_noise():
    x = (0.3 * torch.randn(4000)).round()
    assert (x == 0).float().mean() > 0.89
    assert ts.fit(x).sigma == 0.5
