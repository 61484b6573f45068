"""What `denoise` and `fit` compute. How they treat their input is in test_input.py."""

import itertools

import numpy as np
import pytest
import pywt
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchscad as ts
from benchmarks import cases
from torchscad._backends.torch import TorchBackend

from ..support import MODES, Operations, double, mse, noisy, smooth_field


@pytest.mark.parametrize("mode", MODES)
def test_equal_to_pywavelets_at_a_fixed_threshold(mode, device):
    x = double(3, 301)
    x -= x.mean(1, keepdim=True)
    low, *details = pywt.wavedec(x.numpy(), "db3", mode)
    expected = pywt.waverec([low, *(pywt.threshold(d, 0.8) for d in details)], "db3", mode)[:, :301]
    result = ts.denoise(x.to(device), wavelet="db3", mode=mode, rule="soft", lam=0.8)
    assert_close(result.cpu().numpy(), expected)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("shift_invariant", [False, True])
def test_gradients_with_given_parameters(mode, shift_invariant):
    def function(x, lam, a):
        return ts.denoise(x, wavelet="db2", level=2, mode=mode, lam=lam, a=a, shift_invariant=shift_invariant)

    leaves = [
        t.requires_grad_() for t in (double(21), torch.rand(2).double() + 0.2, torch.rand(2).double() + 2)
    ]
    assert gradcheck(function, leaves, check_forward_ad=True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": "oversampled"},
        {"noise": "colored"},
        {"noise": "poisson"},
        {"nan_policy": "omit"},
        {"channel_axis": 0},
    ],
)
def test_gradients_pass_through_the_estimate_of_sigma(options):
    x = (20 + 3 * double(2, 30)).requires_grad_()
    select = ts.selection.Sparse(15)
    assert gradcheck(
        lambda x: ts.denoise(x, wavelet="db2", select=select, through_selection=True, **options),
        x,
        check_forward_ad=True,
    )


def test_selected_parameters_count_as_constants():
    x = noisy(256)[1].requires_grad_()
    result, weights = ts.fit(x, 1.0), double(4, 256)
    fixed = ts.denoise(x, lam=result.lam.detach(), a=result.a)
    assert_close(torch.autograd.grad(result.denoised, x, weights), torch.autograd.grad(fixed, x, weights))


@pytest.mark.parametrize(
    "options", [{}, {"shift_invariant": True}, {"channel_axis": 0, "rotation": "dct"}, {"noise": "shot"}]
)
def test_fit_can_be_passed_back(options, device):
    x = (smooth_field(40, 50) + double(2, 3, 40, 50)).to(device)
    options = {"axes": (2, 3), "level": 2, **options}
    result = ts.fit(x, **options)
    assert result.sigma.shape == result.risk.shape == (2, 3)
    assert result.lam.shape == result.a.shape == result.band_sigma.shape == (2, 3, 6)
    assert_close(result.denoised, ts.denoise(x, **options))
    assert_close(result.denoised, ts.denoise(x, lam=result.lam, a=result.a, **options))


@pytest.mark.parametrize("shift_invariant", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_risk_is_unbiased_with_periodization(shift_invariant, is_complex):
    clean, x = noisy(256, draws=1000)
    x = x + 1j * double(1000, 256) if is_complex else x
    result = ts.fit(x, 1.0, lam=2.0, mode="periodization", shift_invariant=shift_invariant)
    gap = result.risk - (result.denoised - clean).abs().square().mean(1)
    assert gap.mean().abs() < 4 * gap.std() / 1000**0.5


@pytest.mark.parametrize("shape", [(1001,), (45, 61), (20, 23, 18)])
def test_each_step_up_lowers_the_error(shape):
    clean, axes = smooth_field(*shape), tuple(range(1, len(shape) + 1))
    x = clean + double(4, *shape)
    results = x, ts.denoise(x, axes=axes), ts.denoise(x, axes=axes, shift_invariant=True)
    errors = [mse(each, clean) for each in (*results, ts.denoise_ensemble(x, axes=axes))]
    assert errors[1] < 0.35
    assert all(later < earlier for earlier, later in itertools.pairwise(errors))


@pytest.mark.parametrize("name", cases.PAPER)
@pytest.mark.parametrize("n", [1024, 777])
def test_shift_invariance_helps_with_clean_ends(name, n):
    clean, x = cases.paper_signal(name, n, draws=40)
    plain, invariant = (ts.denoise(x, shift_invariant=each) for each in (False, True))
    ends = [*range(8), *range(-8, 0)]
    assert mse(invariant, clean) < mse(plain, clean)
    assert mse(invariant[:, ends], clean[ends]) < 0.5


@pytest.mark.parametrize("shape", [(301,), (32, 37)])
@pytest.mark.parametrize(
    "function",
    [
        lambda x, **k: ts.denoise_ensemble(x, windows=(), **k),
        lambda x, **k: ts.denoise(x, shift_invariant=True, **k),
    ],
)
def test_shifted_input_gives_shifted_output(shape, function):
    x, options = (
        smooth_field(*shape) + double(*shape),
        {"axes": tuple(range(len(shape))), "mode": "periodization"},
    )
    assert_close(function(x.roll(5, -1), **options), function(x, **options).roll(5, -1))


def test_shift_invariant_is_the_mean_over_shifts():
    x, options = double(64), {"level": 3, "lam": 1.0, "mode": "periodization", "wavelet": "db2"}
    spun = torch.stack([ts.denoise(x.roll(k), **options).roll(-k) for k in range(8)]).mean(0)
    assert_close(ts.denoise(x, shift_invariant=True, **options), spun)


def test_axes_and_sigma_line_up():
    x, sigma = double(40, 3, 50, 2), torch.rand(3, 2).double() + 0.5
    result = ts.denoise(x, sigma, axes=(0, 2))
    assert_close(result[:, 2, :, 1], ts.denoise(x[:, 2, :, 1], sigma[2, 1], axes=(0, 1)))
    assert_close(result, ts.denoise(x, sigma[None, :, None], axes=(0, 2)))


@pytest.mark.parametrize("requires_grad", [False, True])
def test_tiles_change_nothing(requires_grad, monkeypatch):
    x, sigma = double(3, 7, 200).requires_grad_(requires_grad), torch.rand(7).double() + 0.5
    whole = ts.fit(x, sigma, channel_axis=0)
    monkeypatch.setenv("TORCHSCAD_BACKEND", "torch")
    monkeypatch.setattr(TorchBackend, "tile", lambda *_: 6)
    tiled = ts.fit(x, sigma, channel_axis=0)
    assert_close((tiled.denoised, tiled.lam, tiled.risk), (whole.denoised, whole.lam, whole.risk))
    assert tiled.denoised.requires_grad == requires_grad


@pytest.mark.parametrize(
    ("function", "options"),
    [
        *((ts.fit, {"noise": noise}) for noise in ("white", "oversampled", "colored", "poisson", "shot")),
        (ts.fit, {"nan_policy": "omit", "mode": "periodization", "rule": "firm"}),
        (ts.fit, {"axes": (-2, -1), "channel_axis": 1, "shift_invariant": True}),
        (ts.fit, {"select": ts.selection.Floor(ts.selection.GridSURE(points=3))}),
        (ts.fit_ensemble, {"noise": "colored"}),
    ],
)
def test_no_host_read_and_no_loop_over_signals(function, options):
    def operations(batch):
        x = torch.empty(batch, 2, 40, 64, device="meta", requires_grad=True)
        with Operations() as seen:
            function(x, **options).denoised.sum().backward()
        assert x.grad.shape == x.shape
        return seen

    operations(3)
    few, many = operations(3), operations(70000)
    assert len(many.calls) == len(few.calls)
    assert few.devices == many.devices == {"meta"}


@pytest.mark.filterwarnings("error::UserWarning")
def test_vmap():
    _, x = noisy(200)
    assert_close(torch.vmap(ts.denoise)(x), ts.denoise(x))
    sigmas = torch.tensor([0.5, 1, 2, 3]).double()
    assert_close(torch.vmap(lambda s: ts.denoise(x[0], s))(sigmas), ts.denoise(x[0].expand(4, -1), sigmas))
    each = torch.vmap(torch.func.grad(lambda x: ts.denoise(x).square().sum()))(x)
    assert_close(each, torch.func.grad(lambda x: ts.denoise(x).square().sum())(x))
    assert_close(torch.vmap(ts.denoise_ensemble)(x), ts.denoise_ensemble(x))


def test_estimate_sigma_is_the_median_rule(device):
    x = 3 * double(4, 501)
    for n in (501, 500):
        expected = np.median(np.abs(pywt.dwt(x[:, :n].numpy(), "sym4")[1]), axis=1) / 0.67448975
        assert_close(ts.estimate_sigma(x[:, :n].to(device)).cpu().numpy(), expected)
    inner = pywt.dwt(x[:, :40].numpy(), "sym4")[1][:, 3:-3]  # those that no boundary reaches
    assert_close(ts.estimate_sigma(x[:, :40]).numpy(), np.median(np.abs(inner), axis=1) / 0.67448975)
    assert_close(ts.fit(x).sigma, ts.estimate_sigma(x))
    assert ts.estimate_sigma(torch.complex(double(9000), double(9000))) == pytest.approx(1, abs=0.05)


def test_printed_fit():
    lines = str(ts.fit(noisy()[1], 1.0, level=3, lam=2.5)).splitlines()
    assert "sigma 1, risk" in lines[0]
    assert [line.split()[:1] + line.split()[2:] for line in lines[3:]] == [
        [k, "1", "2.5", "3"] for k in "321"
    ]
    assert "(0, 64)" in str(ts.fit(torch.zeros(0, 64)))
    assert "(2, 64)" in str(ts.fit(torch.zeros(2, 64, device="meta")))
