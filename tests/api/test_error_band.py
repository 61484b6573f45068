"""The width of the error band, where nothing is removed and so the error is the noise itself."""

import pytest
import torch
from scipy.stats import norm
from torch.testing import assert_close

import torchscad as ts

from ..support import double, noisy

WIDER = 1.15
"""Than the spread of the draws, which are of a smoother signal than the true one."""


@pytest.mark.parametrize("confidence", [0.5, 0.95])
def test_the_band_is_two_sided(confidence):
    low, high = ts.error_band(double(32), 2.0, lam=0.0, confidence=confidence, draws=1500)
    # The largest of five neighbours' estimates is taken, which adds about 1%.
    assert ((high - low) / 2).mean() == pytest.approx(WIDER * 2 * norm.interval(confidence)[1], rel=0.03)


def test_the_draws_have_the_colour_of_the_noise():
    """A huge λ leaves only the slowest sixteenth, which holds nearly four times its share of this noise."""

    def averaged(n):
        white = double(n)
        return sum(white.roll(k) for k in range(4)) / 2

    x, options = averaged(2048), {"lam": 1e3, "level": 4, "mode": "periodization"}
    low, high = ts.error_band(x, noise=ts.noise.Measured(averaged(1 << 16)), draws=400, **options)
    error = ts.denoise(torch.stack([averaged(2048) for _ in range(50)]), **options).std().item()
    assert ((high - low) / 2).mean() == pytest.approx(WIDER * 1.96 * error, rel=0.15)


@pytest.mark.parametrize("shape", [(), (4,), (4, 1)])
def test_lengths_in_any_shape_that_denoise_takes(shape):
    x = noisy(256)[1]

    def band(lengths):
        return ts.error_band(x, lengths=lengths, draws=3, generator=torch.Generator().manual_seed(0))

    low, high = band(torch.full(shape, 200))
    assert_close((low, high), band([200] * 4))
    assert torch.equal(low[:, 200:], x[:, 200:])
    assert (low < high)[:, :200].all()
