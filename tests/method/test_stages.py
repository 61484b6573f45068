"""Padding, gaps and shared thresholds."""

import gc

import pytest
import torch
from torch.testing import assert_close

import torchscad as ts

from ..support import double, noisy


@pytest.mark.parametrize("function", [ts.denoise, ts.denoise_ensemble])
def test_padding_and_gaps_both_come_back_as_they_were(function):
    x = noisy(300, draws=2)[1]
    x[0, 50], x[0, 250], x[1, 7] = torch.nan, torch.inf, -torch.inf
    result = function(x, nan_policy="omit", lengths=[200, 280])
    left_alone = ~x.isfinite() | (torch.arange(300) >= torch.tensor([[200], [280]]))
    assert_close(result[left_alone], x[left_alone], atol=0, rtol=0, equal_nan=True)
    assert result[~left_alone].isfinite().all()
    assert (result != x)[~left_alone].all()


@pytest.mark.parametrize("function", [ts.denoise, ts.denoise_ensemble])
@pytest.mark.parametrize("sigma", [None, 1.0])
def test_a_spoiled_signal_leaves_the_gradients_of_those_it_shares_with(function, sigma):
    x = noisy(200)[1]
    x[0, 3] = torch.nan
    x.requires_grad_()
    grad = torch.autograd.grad(function(x, sigma, share=0, through_selection=True)[1:].square().sum(), x)[0]
    assert grad[1:].isfinite().all()
    assert grad[1:].abs().min() > 0


@pytest.mark.parametrize(("n", "noise"), [(1 << 17, "white"), (1 << 18, "auto")])
def test_caches_keep_nothing_that_grows_with_the_signal(using, n, noise):
    def held_after(n):
        x = double(n)
        x[5] = torch.nan
        using(
            "torch", ts.denoise_ensemble, x, nan_policy="omit", wavelets=("haar",), windows=(64,), noise=noise
        )
        del x
        gc.collect()
        storages = [
            each.untyped_storage() for each in gc.get_objects() if type(each) is torch.Tensor and each.is_cpu
        ]
        return sum({each.data_ptr(): each.nbytes() for each in storages}.values())

    before = held_after(n)
    assert held_after(n + 1000) - before < 8 * n / 2  # half of the input's bytes
