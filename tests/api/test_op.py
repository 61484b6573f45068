import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.func import grad, hessian, jacfwd, jacrev, vmap
from torch.testing import assert_close

from benchmarks.peers import eager_formula
from torchscad import rules, smooth_scad
from torchscad._backends.torch import rule

from ..support import double


def inputs(dtype=torch.float64, device="cpu"):
    d = 3 * torch.randn(3, 2, 5, dtype=dtype)
    lam, a = torch.rand(3, 1, 1).double() + 0.5, torch.rand(2, 1).double() + 2
    return [t.to(device).requires_grad_() for t in (d, lam, a)]


def test_closed_form_values(device):
    d = torch.tensor([0.0, 1.0, -1.5, 2.0, 3.0, -7.0, math.inf], device=device)
    expected = [0, 0, -1.5 + math.cos(math.pi / 8) ** 2, 1.5, 3, -7, math.inf]
    assert_close(smooth_scad(d, 1.0), d.new_tensor(expected))


@given(st.floats(-1e6, 1e6), st.floats(0, 1e3), st.floats(1.001, 50))
def test_is_odd_and_exact_at_both_ends(d, lam, a):
    plus, minus = smooth_scad(torch.tensor([d, -d], dtype=torch.float64), lam, a).tolist()
    assert plus == -minus
    assert abs(plus) <= abs(d)
    if abs(d) <= lam:
        assert plus == 0
    if abs(d) >= a * lam * (1 + 1e-9) and lam > 1e-300:
        assert plus == d


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("keep", [True, False])
def test_derivatives_against_finite_differences(dtype, keep, device):
    def function(d, lam, a):
        return rule.shrink(rules.SmoothSCAD(), d, lam, a, keep)

    arguments = inputs(dtype, device)
    assert gradcheck(function, arguments, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(function, arguments, check_fwd_over_rev=True)


@pytest.mark.parametrize("outer", [jacfwd, jacrev])
@pytest.mark.parametrize("inner", [jacfwd, jacrev])
def test_every_nesting_gives_the_second_derivative(outer, inner):
    point = torch.tensor([1.7, 1.0, 3.0], dtype=torch.float64)
    expected = hessian(lambda p: eager_formula(*p))(point)
    assert expected.abs().min() > 0.01
    assert_close(outer(inner(lambda p: smooth_scad(*p)))(point), expected)


def test_dual_numbers_without_grad_mode():
    d = 3 * double(20)
    with torch.no_grad(), forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(
            smooth_scad(forward_ad.make_dual(d, torch.ones_like(d)), 1.0)
        ).tangent
    assert_close(tangent, grad(lambda d: eager_formula(d, 1.0, 3.0).sum())(d))


def test_vmap_over_any_argument():
    d, lam = 3 * double(4, 6), torch.rand(6).double()
    assert_close(vmap(smooth_scad, (1, 0), 1)(d, lam), smooth_scad(d, lam))
    assert_close(vmap(smooth_scad, (None, 0))(d, lam), smooth_scad(d, lam[:, None, None]))
    each = vmap(grad(lambda lam, d: smooth_scad(d, lam).sum()), (0, 1))(lam, d)
    assert_close(each, grad(lambda lam: eager_formula(d, lam, 3.0).sum())(lam))


@pytest.mark.parametrize("shape", [(), (7, 1), (300,), (7, 300)])
def test_tiles_equal_the_formula(shape, monkeypatch):
    monkeypatch.setattr(rule, "PIECE", 128)
    leaves = [
        t.requires_grad_()
        for t in (3 * double(7, 300), torch.rand(shape).double() + 0.3, double(()) ** 2 + 2)
    ]
    ours, theirs, weights = smooth_scad(*leaves), eager_formula(*leaves), double(7, 300)
    assert_close(ours, theirs)
    assert_close(torch.autograd.grad(ours, leaves, weights), torch.autograd.grad(theirs, leaves, weights))


def test_saves_only_its_inputs():
    arguments, saved = inputs(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        smooth_scad(*arguments)
    assert [t.data_ptr() for t in saved if t.numel() > 3] == [arguments[0].data_ptr()]


@pytest.mark.parametrize("create_graph", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_zero_threshold_is_the_identity(create_graph, dtype):
    d = torch.tensor([0.0, 1e-20, -2.0], dtype=dtype, requires_grad=True)
    lam = torch.zeros((), requires_grad=True)
    out = smooth_scad(d, lam)
    in_d, in_lam = torch.autograd.grad(out, (d, lam), torch.ones_like(d), create_graph=create_graph)
    assert torch.equal(out, d)
    assert_close(in_d, torch.ones_like(d))
    assert in_lam == 0


def test_infinite_coefficients_have_finite_gradients():
    leaves = [torch.tensor(v, requires_grad=True) for v in ([math.inf, -math.inf], 1.0, 3.0)]
    grads = torch.autograd.grad(smooth_scad(*leaves), leaves, torch.ones(2))
    assert [g.tolist() for g in grads] == [[1, 1], 0, 0]


def test_complex_keeps_its_phase():
    d = 3 * torch.randn(50, dtype=torch.complex128)
    assert_close(smooth_scad(d, 1.0), torch.polar(eager_formula(d.abs(), 1.0, 3.0), d.angle()))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_types_are_computed_in_float32(dtype, device):
    d = (3 * torch.randn(500, device=device)).to(dtype).requires_grad_()
    out = smooth_scad(d, torch.tensor([1.01], device=device))
    out.sum().backward()
    assert_close(out, eager_formula(d.float(), 1.01, 3.0).to(dtype))
    assert d.grad.dtype == dtype


def test_bad_entries_give_nan_where_they_apply(device):
    d = torch.tensor([[0.1], [9.0]], device=device)
    out = smooth_scad(d, d.new_tensor([1, -1, 1, 0]), d.new_tensor([3, 3, 1, 0.5]))
    assert out.isnan().tolist() == [[False, True, True, True]] * 2


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((torch.ones(3), -1.0), ValueError, "lam.*at least 0.*-1"),
        ((torch.ones(3), math.nan), ValueError, "lam.*nan"),
        ((torch.ones(3), 1.0, 1.0), ValueError, "a must.*above 1"),
        ((torch.ones(3), "1"), TypeError, "lam.*str"),
        ((torch.ones(3), torch.ones(2)), ValueError, r"d \(3,\), lam \(2,\)"),
        ((torch.ones(3), torch.ones(3) * 1j), TypeError, "lam must be real"),
        (([1.0], 1.0), TypeError, "d must be a tensor"),
    ],
)
def test_bad_arguments(arguments, error, words):
    with pytest.raises(error, match=words):
        smooth_scad(*arguments)


def test_compiles_with_gradients():
    arguments = inputs()
    compiled = torch.compile(smooth_scad, fullgraph=True, backend="aot_eager")(*arguments)
    expected = torch.autograd.grad(smooth_scad(*arguments).sum(), arguments)
    assert_close(torch.autograd.grad(compiled.sum(), arguments), expected)


def test_a_tangent_in_one_threshold_keeps_the_type():
    d, lam = torch.tensor([0.2, 0.7, 1.2, 3.0]), torch.tensor(0.5)
    assert torch.func.jacfwd(lambda each: smooth_scad(d, each))(lam).dtype == torch.float32


@pytest.mark.parametrize("backend", ["", "torch"])
def test_vmap_over_a_backward_pass(using, backend):
    d, vectors = torch.randn(2, 64, requires_grad=True), torch.randn(3, 2, 64)
    result = using(backend, smooth_scad, d, 1.0)

    def gradient(vector):
        return torch.autograd.grad(result, d, vector, retain_graph=True)[0]

    assert_close(torch.vmap(gradient)(vectors), torch.stack([*map(gradient, vectors)]))
