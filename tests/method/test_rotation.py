"""`channel_axis` against the same call on channels that were rotated by hand."""

import scipy.fft
import torch
from torch.testing import assert_close

import torchscad as ts

from ..support import double, noisy

DCT = torch.from_numpy(scipy.fft.dct(torch.eye(3).double().numpy(), axis=0, norm="ortho"))


def colours():
    clean = noisy(512)[0] * torch.tensor([[1.0], [0.8], [0.3]])
    return clean, clean + double(3, 512)


def test_a_sigma_for_each_channel_is_rotated_and_risk_is_their_mean():
    x, sigma = colours()[1], torch.tensor([0.5, 1.0, 2.0]).double()
    ours = ts.fit(x, sigma, channel_axis=0)
    by_hand = ts.fit(DCT @ x, (DCT.square() @ sigma.square()).sqrt())
    assert_close(ours.sigma, by_hand.sigma)
    assert_close(ours.denoised, DCT.T @ by_hand.denoised)
    assert_close(ours.risk, by_hand.risk.mean().expand(3))


def test_the_oracles_clean_signal_is_rotated():
    clean, x = colours()
    ours = ts.denoise(x, 1.0, channel_axis=0, select=ts.selection.Oracle(clean))
    assert_close(ours, DCT.T @ ts.denoise(DCT @ x, 1.0, select=ts.selection.Oracle(DCT @ clean)))


def test_a_sample_of_each_channel_is_rotated_with_them():
    x, sample = colours()[1], double(1, 900) + 0.2 * double(3, 900)  # noise that the channels have in common
    ours = ts.denoise(x, channel_axis=0, noise=ts.noise.Measured(sample))
    assert_close(ours, DCT.T @ ts.denoise(DCT @ x, noise=ts.noise.Measured(DCT @ sample)))


def test_sigma_is_rotated_back_by_the_inverse():
    fit = ts.fit(DCT.T @ (double(3, 2000) * torch.tensor([[3.0], [1.0], [0.2]])), channel_axis=0)
    assert_close(fit.sigma_map[:, 0], (DCT.T.square() @ fit.sigma.square()).sqrt())
