import pytest
import pywt
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchscad as ts

from .support import CONTINUOUS, RULES, Garrote, OwnFirm, double, mse, noisy


def test_equal_to_pywavelets(device):
    d = torch.cat([4 * double(500), torch.tensor([1.5, -1.5, 4.5])])
    expected = {
        "soft": pywt.threshold(d.numpy(), 1.5, "soft"),
        "hard": pywt.threshold(d.numpy(), 1.5, "hard"),
        "firm": pywt.threshold_firm(d.numpy(), 1.5, 4.5),
        Garrote(): pywt.threshold(d.numpy(), 1.5, "garrote"),
    }
    for rule, values in expected.items():
        assert_close(ts.threshold(d.to(device), 1.5, rule=rule).cpu(), torch.from_numpy(values))


def test_scad_is_fan_and_lis():
    d, a = torch.linspace(0, 5, 101, dtype=torch.float64), 3.7
    expected = torch.where(d <= 2, (d - 1).relu(), torch.where(d <= a, ((a - 1) * d - a) / (a - 2), d))
    assert_close(ts.threshold(-d, 1.0, rule="scad"), -expected)


@pytest.mark.parametrize("rule", [*RULES, Garrote()])
def test_gradients(rule):
    leaves = [
        t.requires_grad_() for t in (3 * double(12), torch.tensor(0.9).double(), torch.tensor(3.3).double())
    ]
    assert gradcheck(lambda *t: ts.threshold(*t, rule=rule), leaves, check_forward_ad=True)


@pytest.mark.parametrize("rule", [*RULES, Garrote(), OwnFirm()])
@pytest.mark.parametrize("lam", [0.0, 1.0])
@pytest.mark.parametrize("excess", [1e-6, 1.0])
def test_finite_at_every_edge(rule, lam, excess, device):
    a = (2 if rule == "scad" else 1) + excess
    points = [0, lam, -lam, 2 * lam, a * lam, -a * lam, 1, lam * (1 + excess / 2)]
    leaves = [torch.tensor(v, device=device, requires_grad=True) for v in (points, lam, a)]
    for function in [ts.threshold] if rule == "hard" else [ts.threshold, ts.sure, ts.sure_loss]:
        value = function(*leaves, rule=rule)
        grads = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
        assert all(t.isfinite().all() for t in (value, *grads))


def test_soft_threshold_can_learn_from_zero():
    lam = torch.zeros((), requires_grad=True)
    ts.threshold(torch.tensor([2.0, 5.0]), lam, rule="soft").sum().backward()
    assert lam.grad == -2


def test_own_rule_gets_sure_and_selection():
    d = 2 * double(200)
    assert_close(ts.sure_loss(d, 1.0, rule=OwnFirm()), ts.sure_loss(d, 1.0, rule="firm"))
    _, x = noisy()
    with torch.inference_mode():
        own = ts.denoise(x, rule=OwnFirm())
    assert_close(own, ts.denoise(x, rule="firm"))


@pytest.mark.parametrize("rule", [*CONTINUOUS, Garrote()])
def test_every_rule_denoises(rule):
    clean, x = noisy(draws=20)
    assert mse(ts.denoise(x, rule=rule), clean) < 0.18


def test_hard_rule_has_no_sure():
    x = double(256)
    for call in (
        lambda: ts.sure(x, 1.0, rule="hard"),
        lambda: ts.sure_loss(x, 1.0, rule="hard"),
        lambda: ts.denoise(x, rule="hard"),
        lambda: ts.nn.WaveletDenoiser(2, rule="hard").sure_loss(x),
    ):
        with pytest.raises(ValueError, match="discontinuous"):
            call()
    assert ts.fit(x, rule="hard", select="universal").risk.isnan()


def test_bad_rules():
    with pytest.raises(ValueError, match=r"rule must be one of 'smooth_scad'.*got 'mcp'"):
        ts.threshold(torch.ones(2), 1.0, rule="mcp")
    with pytest.raises(ValueError, match=r"a must.*above 2"):
        ts.threshold(torch.ones(2), 1.0, 2.0, rule="scad")


def test_a_rule_that_jumps_has_no_sure():
    class Jumps(ts.rules.Rule):
        def generator(self, r, lam, a):
            return lam / 2 + 0 * r

    with pytest.raises(ValueError, match="discontinuous"):
        ts.sure(torch.randn(99), 1.0, rule=Jumps())


def test_a_subclass_does_not_inherit_formulas_that_it_changed():
    class Changed(ts.rules.SmoothSCAD):
        generator = Garrote.generator

    d = 2 * torch.randn(999)
    torch.testing.assert_close(ts.sure(d, 1.0, rule=Changed()), ts.sure(d, 1.0, rule=Garrote()))
