"""`channel_axis` against the same call on channels that were rotated by hand."""

import pytest
import scipy.fft
import torch
from torch.testing import assert_close

import torchscad as ts
from torchscad._method.rotation import Rotation

from ..support import double, noisy

DCT = torch.from_numpy(scipy.fft.dct(torch.eye(3).double().numpy(), axis=0, norm="ortho"))
ROTATED = {"channel_axis": 0, "rotation": "dct"}


def colours():
    clean = noisy(512)[0] * torch.tensor([[1.0], [0.8], [0.3]])
    return clean, clean + double(3, 512)


def test_a_sigma_for_each_channel_is_rotated_and_risk_is_their_mean():
    x, sigma = colours()[1], torch.tensor([0.5, 1.0, 2.0]).double()
    ours = ts.fit(x, sigma, **ROTATED)
    by_hand = ts.fit(DCT @ x, (DCT.square() @ sigma.square()).sqrt())
    assert_close(ours.sigma, by_hand.sigma)
    assert_close(ours.denoised, DCT.T @ by_hand.denoised)
    assert_close(ours.risk, by_hand.risk.mean().expand(3))


def test_the_oracles_clean_signal_is_rotated():
    clean, x = colours()
    ours = ts.denoise(x, 1.0, **ROTATED, select=ts.selection.Oracle(clean))
    assert_close(ours, DCT.T @ ts.denoise(DCT @ x, 1.0, select=ts.selection.Oracle(DCT @ clean)))


def test_a_sample_of_each_channel_is_rotated_with_them():
    x, sample = colours()[1], double(1, 900) + 0.2 * double(3, 900)  # noise that the channels have in common
    ours = ts.denoise(x, **ROTATED, noise=ts.noise.Measured(sample))
    assert_close(ours, DCT.T @ ts.denoise(DCT @ x, noise=ts.noise.Measured(DCT @ sample)))


def test_sigma_is_rotated_back_by_the_inverse():
    fit = ts.fit(DCT.T @ (double(3, 2000) * torch.tensor([[3.0], [1.0], [0.2]])), **ROTATED)
    assert_close(fit.sigma_map[:, 0], (DCT.T.square() @ fit.sigma.square()).sqrt())


@pytest.mark.parametrize("channels", [5, 65, 128])
@pytest.mark.parametrize("is_inverse", [False, True])
def test_few_channels_and_many_get_the_same_transform(channels, is_inverse):
    matrix = torch.from_numpy(scipy.fft.dct(torch.eye(channels).double().numpy(), axis=0, norm="ortho"))
    matrix, rotation = matrix.T if is_inverse else matrix, Rotation(channels, is_inverse)
    x = torch.complex(double(channels, 7), double(channels, 7))
    assert_close(rotation.of(x), matrix.to(x.dtype) @ x)
    assert_close(rotation.of_sigma(x.abs()), (matrix.square() @ x.abs().square()).sqrt())


@pytest.mark.parametrize("options", [{}, {"rule": "hard", "select": "universal"}, {"a": torch.tensor([3.0])}])
def test_by_default_a_loud_channel_spares_a_quiet_one(options):
    units = torch.tensor([[1.0], [1e2], [1e4]])
    clean = torch.stack([make(1024) for make in (ts.signals.bumps, ts.signals.doppler, ts.signals.blocks)])
    clean = clean / clean.std(1, keepdim=True) * units
    x = clean + 0.1 * units * torch.randn(3, 1024)
    together, alone = (
        (ts.denoise(x, channel_axis=axis, **options) - clean).square().mean(1) for axis in (0, None)
    )
    assert (together <= 1.1 * alone).all()
