"""Where SURE misleads, members of the ensemble are ruled out."""

import pytest
import torch

import torchscad as ts

from ..support import double, mse

T = torch.arange(4096, dtype=torch.float64)


def test_the_steps_of_rounding_are_smoothed_and_not_kept():
    """SURE prefers the members that keep them, which leaves five times the error."""
    clean = 6 * torch.sin(2 * torch.pi * (T / 300 + torch.rand(8, 1)))
    rounded = clean.round()
    assert mse(ts.denoise_ensemble(rounded, noise="white"), clean) < 0.04 * mse(rounded, clean)


@pytest.mark.parametrize("step", [0.5, 2.3])
def test_hum_that_was_measured_as_noise_is_removed(step):
    """A window sees a steady tone as signal, and would keep over half of the error."""

    def noise(n):
        return double(8, n) + 2 * torch.sin(step * torch.arange(n))

    clean = 5 * ts.signals.heavisine(len(T), dtype=torch.float64)
    x = clean + noise(len(T))
    assert mse(ts.denoise_ensemble(x, noise=ts.noise.Measured(noise(8192))), clean) < 0.05 * mse(x, clean)
