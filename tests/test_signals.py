import numpy as np
import pytest
import pywt
import torch

from torchscad import signals


@pytest.mark.parametrize("name", ["Doppler", "HeaviSine", "Blocks", "Bumps"])
def test_equal_to_pywavelets(name):
    ours = getattr(signals, name.lower())(1025, dtype=torch.float64)[1:].numpy()
    differs = ~np.isclose(ours, pywt.data.demo_signal(name, 1024), atol=1e-7)
    assert np.flatnonzero(differs).tolist() == ([255] if name == "Blocks" else [])  # t = 1/4 is on a jump


def test_noise_follows_the_papers_convention():
    clean, noisy = signals.add_noise(signals.paper_bumps(777), 5, draws=200)
    assert noisy.shape == (200, 777)
    assert clean.var(correction=0) == pytest.approx(5)
    assert (noisy - clean).std() == pytest.approx(1, abs=0.01)
