import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from torchscad import bayes, penalty, smooth_scad

from .support import double

GRID = torch.linspace(-7, 7, 14001, dtype=torch.float64)
POINTS = torch.linspace(-6, 6, 97, dtype=torch.float64) + 0.013


@pytest.mark.parametrize("a", [1.5, 2.0, 3.0, 3.7])
def test_proximal_map_of_penalty_is_the_rule(a):
    objective = (GRID - POINTS[:, None]).square() / 2 + penalty(GRID, 1.3, a)
    assert_close(GRID[objective.argmin(1)], smooth_scad(POINTS, 1.3, a), atol=2e-3, rtol=0)


@pytest.mark.parametrize("a", [1.01, 1.5, 40.0])
def test_slope_of_penalty_is_the_generator(a):
    u = torch.linspace(1.0001, a + 1, 200, dtype=torch.float64)
    theta = smooth_scad(u, 1.0, a).requires_grad_()
    assert_close(torch.autograd.grad(penalty(theta, 1.0, a).sum(), theta)[0], bayes.generator(u, 1.0, a))


@pytest.mark.parametrize("a", [1.2, 2.0, 1 + math.pi / 2, 3.0, 3.7])
def test_mode_by_brute_force(a):
    best = GRID[bayes.log_posterior(GRID, POINTS[:, None], 1.3, a, 0.6).argmax(1)]
    assert_close(bayes.posterior_mode(POINTS, 1.3, a), best, atol=2e-3, rtol=0)
    assert_close(bayes.posterior_mode(POINTS.float(), 1.3, a), best.float(), atol=2e-3, rtol=0)


@pytest.mark.parametrize(("a", "gap"), [(3.0, 0.64), (3.7, 0.46)])
def test_mode_is_not_the_rule(a, gap):
    assert (bayes.posterior_mode(GRID, 1.0, a) - smooth_scad(GRID, 1.0, a)).max() == pytest.approx(
        gap, abs=0.01
    )


def test_paper_penalty_is_the_integral_of_h():
    r = torch.linspace(1e-12, 6, 6001, dtype=torch.float64)
    integral = torch.cumulative_trapezoid(bayes.generator(r, 1.3, 2.5), r)
    assert_close(bayes.paper_penalty(-r[1:], 1.3, 2.5), integral, atol=1e-6, rtol=0)
    assert_close(bayes.log_prior(r[1:], 1.3, 2.5, 2.0), -integral / 4, atol=1e-6, rtol=0)


@given(st.floats(1e-6, 100), st.floats(1e-3, 10), st.floats(1.01, 20))
def test_the_papers_conditions_on_h(d, lam, a):
    points = torch.tensor([d, -d, lam], dtype=torch.float64, requires_grad=True)
    h = bayes.generator(points, lam, a)
    assert h[0] == -h[1]
    assert 0 <= h[0] <= lam
    assert h[2] == lam
    assert torch.autograd.grad(h[0], points)[0].abs().max() <= math.pi / (2 * (a - 1)) * (1 + 1e-12)


FUNCTIONS = [penalty, bayes.generator, bayes.paper_penalty, bayes.log_prior, bayes.posterior_mode]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_derivatives(function, device):
    values = 3 * double(20), torch.tensor(1.1).double(), torch.tensor(3.2).double()
    leaves = [t.to(device).requires_grad_() for t in values]
    assert gradcheck(function, leaves, check_forward_ad=True)
    assert gradgradcheck(function, leaves)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("lam", [0.0, 1.0])
def test_edges(function, lam):
    leaves = [torch.tensor(v, requires_grad=True) for v in ([0.0, 1.0, -2.0, 3.0, 1e9], lam, 3.0)]
    value = function(*leaves)
    assert all(t.isfinite().all() for t in (value, *torch.autograd.grad(value.sum(), leaves)))
    assert function(torch.tensor([math.nan, 1.0]), torch.tensor([1.0, -1.0])).isnan().all()
