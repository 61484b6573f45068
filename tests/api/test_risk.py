import pytest
import pywt
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchscad as ts

from ..support import CONTINUOUS, Garrote, double, noisy


def doppler_details():
    clean, _ = noisy()
    return torch.cat([torch.from_numpy(b) for b in pywt.wavedec(clean.numpy(), "sym4", "periodization")[1:]])


@pytest.mark.parametrize("rule", [*CONTINUOUS, Garrote()])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("lam", [0.8, 1.5, 2.5])
def test_value_and_slopes_against_monte_carlo(rule, dtype, lam):
    draws, sigma = 400, 0.7
    theta = sigma * doppler_details()[:256]
    d = theta + sigma * (2**0.5 if dtype.is_complex else 1) * torch.randn(draws, 256, dtype=dtype)
    leaves = [torch.full((draws, 1), v, dtype=torch.float64, requires_grad=True) for v in (lam * sigma, 3.2)]
    estimate = ts.sure(d, *leaves, sigma, rule=rule)
    true = (ts.threshold(d, *leaves, rule=rule) - theta).abs().square().sum(1)
    gap = estimate - true
    for each in (gap, *torch.autograd.grad(gap.sum(), leaves, materialize_grads=True)):
        assert each.mean().abs() <= 4 * each.std() / draws**0.5


def test_adam_finds_the_least_risk():
    theta = doppler_details()
    d = theta + double(100, len(theta))
    lam = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.Adam([lam], lr=0.05)
    for _ in range(150):
        optimiser.zero_grad()
        ts.sure_loss(d[:20], lam).mean().backward()
        optimiser.step()

    def risk(lam):
        return (ts.smooth_scad(d, lam) - theta).square().mean()

    assert risk(lam) <= 1.03 * min(risk(value) for value in torch.linspace(1, 3.5, 51))


@pytest.mark.parametrize("rule", [*CONTINUOUS, Garrote()])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_loss_agrees_with_its_gradient(rule, dtype):
    leaves = [2 * torch.randn(8, dtype=dtype), *torch.tensor([0.9, 3.1, 0.8]).double().unbind()]
    leaves = [t.clone().requires_grad_() for t in leaves]
    assert gradcheck(lambda *t: ts.sure_loss(*t, rule=rule), leaves, check_forward_ad=True)
    assert gradgradcheck(lambda *t: ts.sure_loss(*t, rule=rule), leaves)


def test_the_papers_formula(device):
    d = torch.tensor([0.5, -2.0, 5.0], device=device)
    expected = (0.25 - 4) + (0.25 + 4 + 2 * 4 * torch.pi / 4) + 4
    assert ts.sure(d, 1.0, 3.0, 2.0).item() == pytest.approx(expected)
    assert ts.sure(d.requires_grad_(), 1.0, 3.0, 2.0).item() == pytest.approx(expected)


def test_limits():
    d = torch.cat([double(9), torch.zeros(1)])
    for function in (ts.sure, ts.sure_loss):
        assert function(d, 0.0, sigma=2.0).item() == pytest.approx(40)
        assert_close(function(d, 1.0, sigma=0.0), (ts.smooth_scad(d, 1.0) - d).square().sum())
        assert function(d, 1.0, sigma=torch.tensor(-1.0)).isnan()


def test_shapes():
    d = torch.randn(3, 4, 5)
    assert ts.sure(d, torch.ones(7, 1, 1, 1)).shape == (7, 3, 4)
    assert_close(ts.sure(d, 1.0, dim=(0, 2)), ts.sure(d, 1.0, dim=0).sum(1))
    assert ts.sure(torch.full((70000,), 9.0).half(), 1.0) == 70000
    with pytest.raises(ValueError, match="dim must be from -3 to 2, got 3"):
        ts.sure(d, 1.0, dim=3)
    with pytest.raises(ValueError, match="bandwidth"):
        ts.sure_loss(d, 1.0, bandwidth=0)
