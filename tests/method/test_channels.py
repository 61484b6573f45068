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
