import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchscad as ts

from ..support import double

POINTS = torch.linspace(-1.2, 1.2, 41, dtype=torch.float64) + 0.003


@pytest.mark.parametrize("a", [1.1, 2.0, 3.0, 12.0])
@pytest.mark.parametrize("share", [0.02, 0.3, 0.7, 0.98])
def test_it_is_the_minimum_by_brute_force(a, share):
    step, w = share * (1 + 2 * (a - 1) / math.pi), 1.3 * a * POINTS
    grid = torch.linspace(-1.3, 1.3, 26001, dtype=torch.float64) * 1.3 * a
    best = grid[((grid - w[:, None]).square() / 2 + step * ts.penalty(grid, 1.3, a)).argmin(1)]
    assert_close(ts.prox(w, 1.3, a, step), best, atol=2e-4 * a, rtol=0)
    assert_close(ts.prox(w.float(), 1.3, a, torch.tensor(step)), best.float(), atol=2e-4 * a, rtol=0)


@given(st.floats(0, 1), st.floats(1.001, 100), st.floats(0, 0.999))
def test_it_inverts_its_closed_form(s, a, share):
    """θ = ρ(u) is the minimum for w = θ + step·h(u)."""
    step, h = share * (1 + 2 * (a - 1) / math.pi), math.cos(math.pi / 2 * s) ** 2
    theta = 1 + (a - 1) * s - h
    w = torch.tensor(theta + step * h, dtype=torch.float64)
    assert ts.prox(w, 1.0, a, step).item() == pytest.approx(theta, abs=1e-9 * a)


def test_at_step_1_it_is_the_rule_and_at_0_nothing():
    w = 2 * torch.randn(500, dtype=torch.complex128)
    assert_close(ts.prox(w, 0.8, 2.5), ts.smooth_scad(w, 0.8, 2.5))
    assert torch.equal(ts.prox(w, 0.8, step=0), w)
    assert ts.prox(w.real.half(), 0.8).dtype == torch.half


@pytest.mark.parametrize("step", [0.4, 1.0, 1.9])
def test_derivatives_in_all_four(step, device):
    values = 2 * double(20), *(torch.tensor(each).double() for each in (1.1, 3.2, step))
    leaves = [each.to(device).requires_grad_() for each in values]
    assert gradcheck(ts.prox, leaves, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(ts.prox, leaves)


@pytest.mark.parametrize("lam", [0.0, 1.0])
def test_edges(lam):
    leaves = [torch.tensor(v, requires_grad=True) for v in ([0.0, 0.5, -3.0, 1e30, math.inf], lam, 3.0, 0.5)]
    value = ts.prox(*leaves)
    assert value.tolist() == pytest.approx([0, 0 if lam else 0.5, -3, 1e30, math.inf])
    assert all(each.isfinite().all() for each in torch.autograd.grad(value[:4].sum(), leaves))
    assert ts.prox(torch.tensor([math.nan, 9.0]), 1.0, step=torch.tensor([0.5, -1.0])).isnan().all()


@pytest.mark.parametrize("wrap", [float, torch.tensor])
def test_a_step_that_is_too_large_is_refused(wrap):
    with pytest.raises(ValueError, match=r"step must be below .* 2.273 at a = 3, got 2.3"):
        ts.prox(double(5), 1.0, step=wrap(2.3))


def test_where_it_cannot_be_read_that_step_gives_nan():
    result = torch.vmap(lambda step: ts.prox(POINTS, 1.0, step=step))(torch.tensor([0.5, 2.3]))
    assert_close(result[0], ts.prox(POINTS, 1.0, step=0.5))
    assert result[1].isnan().all()


@pytest.mark.parametrize("a", [1.001, 3.0, 500.0])
def test_penalty_keeps_its_digits_in_float32(a):
    theta = torch.cat([torch.zeros(1), torch.logspace(-6, 0.1, 300) * a])
    assert_close(ts.penalty(theta, 1.0, a), ts.penalty(theta.double(), 1.0, a).float(), atol=0, rtol=2e-4)


def test_near_the_largest_step_in_float32():
    step = 0.9999 * (1 + 4 / math.pi)
    w = 2 - (1 - step) / 2 + torch.linspace(-2e-3, 2e-3, 100)  # where the map is steepest
    assert_close(ts.prox(w, 1.0, step=step), ts.prox(w.double(), 1.0, step=step).float(), atol=3e-3, rtol=0)


def test_compiled_with_a_step_that_changes():
    compiled = torch.compile(lambda w, step: ts.prox(w, 1.0, step=step), backend="eager", fullgraph=True)
    for step in 0.5, 0.7, 1.5:
        assert_close(compiled(3 * POINTS, step), ts.prox(3 * POINTS, 1.0, step=step))


def test_proximal_gradient_descent_falls_at_every_step():
    matrix, y, lams = 2 * double(30, 60), 9 * double(30), torch.logspace(-1, 1, 5).double()[:, None]
    step = 1 / float(torch.linalg.matrix_norm(matrix, 2)) ** 2
    theta, objectives = torch.zeros(5, 60, dtype=torch.float64), []
    for _ in range(200):
        theta = ts.prox(theta - step * (theta @ matrix.T - y) @ matrix, lams, step=step)
        objectives.append((theta @ matrix.T - y).square().sum(1) / 2 + ts.penalty(theta, lams).sum(1))
    assert (torch.stack(objectives).diff(dim=0) <= 1e-10).all()
    assert (objectives[-1] < objectives[0]).all()


OTHER_RULES = pytest.mark.parametrize("rule", ["scad", "firm", "soft"])


@OTHER_RULES
@pytest.mark.parametrize("step", [0.1, 1.0, 2.6])
def test_another_rules_step_is_the_minimum_by_brute_force(rule, step):
    w, grid = 6 * POINTS, torch.linspace(-8, 8, 32001, dtype=torch.float64)
    costs = (grid - w[:, None]).square() / 2 + step * ts.penalty(grid, 1.3, rule=rule)
    assert_close(ts.prox(w, 1.3, step=step, rule=rule), grid[costs.argmin(1)], atol=6e-4, rtol=0)


@OTHER_RULES
def test_at_step_1_another_rules_step_is_that_rule(rule):
    w = 3 * torch.randn(300, dtype=torch.complex128)
    assert_close(ts.prox(w, 0.8, 2.5, rule=rule), ts.threshold(w, 0.8, 2.5, rule=rule))
    leaves = [each.requires_grad_() for each in (3 * double(20), *torch.tensor([1.1, 3.2, 0.7]).double())]
    assert gradcheck(lambda *each: ts.prox(*each, rule=rule) + ts.penalty(*each[:3], rule=rule), leaves)


def test_the_published_penalties():
    """Fan and Li (2001), and Zhang (2010), at λ = 2."""
    theta = torch.tensor([1.0, -5.0, 50.0]).double()
    scad = [2, (2 * 3.7 * 2 * 5 - 25 - 4) / (2 * 2.7), 4 * 4.7 / 2]
    assert ts.penalty(theta, 2.0, rule="scad").tolist() == pytest.approx(scad)
    assert ts.penalty(theta, 2.0, rule="firm").tolist() == pytest.approx([2 - 1 / 6, 10 - 25 / 6, 6])
    assert ts.penalty(theta, 2.0, rule="soft").tolist() == [2, 10, 100]


def test_other_rules_have_limits_of_their_own():
    with pytest.raises(ValueError, match=r"step must be below a - 1 = 2.7"):
        ts.prox(double(5), 1.0, step=2.8, rule="scad")
    with pytest.raises(ValueError, match=r"rule must be .* got 'hard'"):
        ts.penalty(double(5), 1.0, rule="hard")
