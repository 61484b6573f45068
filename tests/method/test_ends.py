"""`mode="smooth"`."""

import pytest
import torch
from torch.testing import assert_close

import torchscad as ts

from ..support import double, mse

TIME = torch.arange(512.0).double()


@pytest.mark.parametrize("function", [ts.denoise, ts.denoise_ensemble])
@pytest.mark.parametrize("clean", [0.5 * TIME, (TIME - 200).abs() * -0.3], ids=["line", "roof"])
def test_a_trend_is_not_bent_at_its_ends(function, clean):
    x, ends = clean + double(200, 512), [0, 1, 2, -3, -2, -1]
    mirrored, smooth = ((function(x, mode=mode) - clean)[:, ends].mean(0) for mode in ("symmetric", "smooth"))
    assert mirrored.abs().max() > 0.3
    assert smooth.abs().max() < 0.1


def test_each_row_ends_where_its_length_does():
    x = 0.5 * TIME + double(200, 512)
    x[:, 300:] = -1e4
    result = ts.denoise(x, mode="smooth", lengths=300)
    assert (result - 0.5 * TIME)[:, 297:300].mean(0).abs().max() < 0.1
    assert (result[:, 300:] == -1e4).all()


def test_flat_ends_lose_little():
    x = double(200, 512)
    assert mse(ts.denoise(x, mode="smooth"), 0) < 1.15 * mse(ts.denoise(x), 0)


def test_without_noise_nothing_changes():
    x = double(3, 512).cumsum(1)
    assert_close(ts.denoise(x, 0.0, mode="smooth"), x, atol=0, rtol=0)


def test_gradients_follow_the_trend_too():
    x = (0.5 * TIME[:40] + double(40)).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: ts.denoise(x, mode="smooth", lam=0.7), x)


def test_pictures_are_refused():
    with pytest.raises(ValueError, match="mode='smooth' needs 1-D"):
        ts.denoise(double(64, 64), axes=(0, 1), mode="smooth")


def test_the_ends_are_the_first_and_the_last_known_samples():
    x = 0.5 * TIME + double(200, 512)
    x[:, :40], x[:, -9:] = torch.nan, torch.nan
    result = ts.denoise(x, mode="smooth", nan_policy="omit")
    assert (result - 0.5 * TIME)[:, [40, -10]].mean(0).abs().max() < 0.1


def test_a_step_near_a_flat_end_is_no_trend():
    clean = 500.0 * (TIME > 64)
    x = clean + double(200, 512)
    smooth, mirrored = (mse(ts.denoise(x, mode=mode)[:, :8], 0) for mode in ("smooth", "symmetric"))
    assert smooth < 1.3 * mirrored


def test_rounding_still_shows_under_a_trend():
    x = (TIME / 30 + 0.1 * double(512)).round()
    assert ts.fit(x, mode="smooth").sigma == 0.5
