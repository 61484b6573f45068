"""`restore`, its operators and its layer."""

import io

import numpy as np
import pytest
import pywt
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchscad as ts
from benchmarks import cases
from benchmarks import restoring as benchmark
from torchscad._core import linear
from torchscad.operators import Blur, FourierMask, Linear, Mask

from ..support import double, mse

SOFT = torch.tensor([0.1, 0.5, 0.3, 0.1], dtype=torch.float64)
SHAPES = st.lists(st.integers(4, 9), min_size=1, max_size=3).map(tuple)


def blocks(*shape):
    """Flat boxes of different heights."""
    x = double(*[4] * len(shape))
    for axis, n in enumerate(shape):
        x = x.index_select(axis, torch.arange(n) * 4 // n)
    return x


def operator_of(kind, shape):
    if kind == "blur":
        return Blur(torch.rand([3 + axis % 2 for axis in range(len(shape))], dtype=torch.float64))
    marks = torch.rand(shape) < 0.6
    marks[tuple(slice(3) for _ in shape)] = marks[tuple(slice(-2, None) for _ in shape)] = True  # the slowest
    if kind == "linear":
        size = marks.numel()
        matrix = double(2 * size // 3, size) / size**0.5
        return Linear(lambda x: x.flatten(-len(shape)) @ matrix.T.to(x), shape)
    return Mask(marks) if kind == "mask" else FourierMask(marks)


each_kind = pytest.mark.parametrize("kind", ["blur", "mask", "fourier", "linear"])


def measured(operator, x, sigma):
    y = operator(x)
    return y + sigma * (2**0.5 if y.is_complex() else 1) * torch.randn_like(y)


@each_kind
@settings(max_examples=15)
@given(shape=SHAPES, is_complex=st.booleans())
def test_adjoints(kind, shape, is_complex):
    operator = operator_of(kind, shape)
    x = torch.randn(2, 3, *shape, dtype=torch.complex128 if is_complex else torch.float64)
    y = torch.randn_like(operator(x))
    assert_close((operator(x).conj() * y).sum(), (x.conj() * operator.adjoint(y)).sum())


@given(SHAPES, st.integers(1, 4))
@settings(max_examples=20)
def test_a_blur_is_scipys_convolution(shape, size):
    x, kernel = double(*shape), double(*[size] * len(shape))
    assert np.allclose(Blur(kernel)(x), ndimage.convolve(x.numpy(), kernel.numpy()))


def test_conjugate_gradients_solve_each_row_and_then_rest():
    root = double(6, 6)
    matrix, target = root @ root.T + torch.eye(6), double(3, 6) * torch.tensor([[1e-9], [0], [1e9]])
    assert_close(linear.solve(lambda x: x @ matrix, target, 40) @ matrix, target, atol=0, rtol=1e-8)


@each_kind
@pytest.mark.parametrize("shape", [(200,), (33, 40), (16, 17, 18)])
def test_it_beats_the_adjoint(kind, shape, device):
    shape = tuple(n // 2 for n in shape) if kind == "linear" else shape
    clean, operator = blocks(*shape).to(device), operator_of(kind, shape)
    y = measured(operator, clean, 0.02)
    before = y.clone()
    x = ts.restore(y, operator, 0.02 if kind == "linear" else None)
    plain = y / operator.kernel.sum() if kind == "blur" else operator.adjoint(y)
    assert x.shape == clean.shape
    assert x.is_complex() == (kind == "fourier")
    assert mse(x, clean) < 0.2 * mse(plain, clean)
    assert torch.equal(y, before)


def test_photographs_beat_the_best_wiener_filter():
    pictures = [case.clean[0] for case in cases.photographs(["camera", "brick"], side=96)][::2]
    for picture in pictures:
        clean, y = benchmark.blurred(picture, np.ones((7, 7)) / 49, 0.004, np.random.default_rng(0))
        wiener = benchmark.best(clean, benchmark.wiener_filters(y, np.ones((7, 7)) / 49))
        assert benchmark.decibels(ts.restore(y, Blur(np.ones((7, 7)) / 49)), clean) > wiener + 2.8


def test_nothing_wraps_around():
    ramp = torch.linspace(0, 10, 340, dtype=torch.float64)
    kernel = torch.ones(21, dtype=torch.float64) / 21
    y = Blur(kernel)(ramp)[20:-20] + 0.01 * double(300)
    assert (ts.restore(y, Blur(kernel)) - ramp[20:-20]).abs().max() < 0.2


@pytest.mark.parametrize("operator", [Blur([1.0]), Mask(np.ones(1024, bool))], ids=["kernel", "mask"])
def test_with_nothing_to_undo_it_denoises(operator):
    clean, x = ts.signals.add_noise(ts.signals.doppler(1024), draws=8)
    assert mse(ts.restore(x, operator), clean) < 1.1 * mse(ts.denoise(x), clean)
    assert_close(ts.restore(x, operator, 0.0), x, atol=1e-2, rtol=0)


def test_a_low_strength_is_not_chosen_by_chance():
    clean = 3 * blocks(500)
    y = measured(Blur(torch.ones(6) / 6), clean.expand(200, -1), 0.5)
    errors = [(each - clean).square().mean(1) for each in (ts.restore(y, Blur(torch.ones(6) / 6)), y)]
    assert (errors[0] < errors[1]).all()


@pytest.mark.parametrize("width", [2, 4])
@pytest.mark.parametrize("fault", ["outlier", "outliers", "colour"])
def test_what_the_blur_cannot_explain_is_not_amplified(width, fault):
    time, blur = torch.arange(1000), Blur(benchmark.gaussian(width, 1))
    clean, white = (time.double() / 30).sin(), double(1000)
    noise = {
        "outlier": 0.01 * white + 0.3 * (time == 500),
        "outliers": 0.01 * white + 3 * (time % 97 == 50),
        "colour": 0.05 * Blur(benchmark.gaussian(0.8, 1))(white),
    }[fault]
    y = blur(clean) + noise
    assert mse(ts.restore(y, blur), clean) < 0.55 * mse(y, clean)


@pytest.mark.parametrize(("width", "sigma"), [(0.5, 0.05), (1.5, 0.0), (1.5, 0.003)])
def test_point_sources_are_no_outliers(width, sigma):
    clean, blur = 5.0 * (torch.arange(1000) % 61 == 30).double(), Blur(benchmark.gaussian(width, 1))
    y = measured(blur, clean, sigma)
    assert mse(ts.restore(y, blur), clean) < 0.7 * mse(y, clean)


@pytest.mark.parametrize("is_mask", [True, False])
def test_every_second_sample_of_an_ecg(is_mask):
    clean = torch.from_numpy(pywt.data.ecg()).double()[:1023]
    x = clean + double(1023)
    line = torch.from_numpy(np.interp(np.arange(1023), np.arange(0, 1023, 2), x[::2]))
    if is_mask:
        restored = ts.restore(x, Mask(torch.arange(1023) % 2 == 0), 1.0)
    else:
        pooled = Linear(lambda x: torch.nn.functional.avg_pool1d(x[:, None], 1, 2)[:, 0], 1023)
        restored = ts.restore(x[::2], pooled, 1.0)
    assert not restored.requires_grad
    assert mse(restored, clean) < mse(line, clean)


def test_a_kernel_that_takes_differences():
    clean, steps = blocks(300), Blur([0.0, 1, -1])
    restored = ts.restore(measured(steps, clean, 1e-4), steps, 1e-4)
    assert (restored - clean).var() < 0.01 * clean.var()


@each_kind
def test_a_signal_depends_on_nothing_else(kind):
    operator = operator_of(kind, (300,))
    sigma = 0.1 if kind == "linear" else None
    y = measured(operator, torch.stack([blocks(300), 1e6 * blocks(300), blocks(300)]), 0.1)
    y[2] = torch.nan
    seed = torch.get_rng_state()
    together = ts.restore(y, operator, sigma)
    assert torch.equal(torch.get_rng_state(), seed)
    assert_close(together[0], ts.restore(y[0], operator, sigma), atol=1e-5, rtol=0)
    assert together[2].isnan().all()


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100])
def test_any_scale_offset_and_gain(scale):
    y = measured(Blur(SOFT), blocks(200), 0.05).float()
    expected = ts.restore(y, Blur(SOFT), strength=1.0)
    assert_close(ts.restore(scale * y, Blur(SOFT), strength=1.0) / scale, expected, atol=1e-3, rtol=0)
    assert_close(
        ts.restore(y + 1000, Blur(-4 * SOFT), strength=1.0), (expected + 1000) / -4, atol=0.01, rtol=0
    )


def test_what_is_not_known_does_not_matter():
    mask = operator_of("mask", (100,))
    y = measured(mask, blocks(100), 0.05)
    for anything in (torch.nan, torch.inf, 1e30):
        assert torch.equal(ts.restore(y.where(mask.known, anything), mask), ts.restore(y, mask))


@each_kind
def test_gradients(kind):
    operator = operator_of(kind, (24,))
    values = measured(operator, blocks(24), 0.1), torch.tensor(0.1).double(), torch.tensor(1.3).double()
    leaves = [each.requires_grad_() for each in values]
    assert gradcheck(
        lambda y, s, c: ts.restore(y, operator, s, strength=c), leaves, eps=1e-8, atol=1e-4, fast_mode=True
    )


def test_the_gradient_in_the_kernel_and_through_an_estimated_sigma():
    y, kernel = measured(Blur(SOFT), blocks(200), 0.1).requires_grad_(), SOFT.clone().requires_grad_()
    assert gradcheck(
        lambda y, k: ts.restore(y, Blur(k), strength=1.0), (y, kernel), eps=1e-8, atol=1e-4, fast_mode=True
    )
    assert torch.autograd.grad(ts.restore(y, Blur(kernel)).square().sum(), kernel)[0].isfinite().all()


@pytest.mark.parametrize("kind", ["blur", "fourier"])
def test_the_back_ends_agree(kind, using):
    operator = operator_of(kind, (20, 24))
    y = measured(operator, blocks(20, 24), 0.05)
    assert_close(ts.restore(y, operator, 0.05), using("torch", ts.restore, y, operator, 0.05))


def test_types_and_shapes():
    y = measured(Blur(SOFT), blocks(64).expand(2, 3, 64), 0.1)
    assert isinstance(ts.restore(y.numpy(), Blur(SOFT.numpy())), np.ndarray)
    assert ts.restore(y.half(), Blur(SOFT)).dtype == torch.float16
    assert ts.restore(y[:0], Blur(SOFT)).shape == (0, 3, 64)
    assert_close(ts.restore(torch.full((64,), 3.0), Blur(SOFT)), torch.full((64,), 3.0))
    by_signal = ts.restore(y, Blur(SOFT), [0.1, 0.2, 0.3], strength=[[1], [2]])
    assert_close(by_signal[1, 2], ts.restore(y[1, 2], Blur(SOFT), 0.3, strength=2))


def test_a_forward_that_takes_one_signal_and_inference_mode():
    matrix = double(30, 40)
    y = blocks(40).expand(2, 40) @ matrix.T
    expected = ts.restore(y, Linear(lambda x: x @ matrix.T, 40), 0.01, strength=1)
    with torch.inference_mode():
        matrix = matrix.clone()
        assert_close(ts.restore(y, Linear(lambda x: matrix @ x, 40), 0.01, strength=1), expected)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda y: Blur([0, 0]), "kernel is all zeros"),
        (lambda y: Blur([1, np.nan]), "kernel has NaN"),
        (lambda y: Blur(1.0), "kernel must have one to three axes"),
        (lambda y: ts.restore(y, Blur(np.ones(65))), "larger than the last axes of y"),
        (lambda y: Mask(np.zeros(64, bool)), "known is False everywhere"),
        (lambda y: FourierMask(np.full(64, 0.5)), "sampled must hold only True and False"),
        (lambda y: ts.restore(y, Mask(np.ones(63, bool))), r"y must end in the shape of known, \(63,\)"),
        (lambda y: ts.restore(y, Linear(lambda x: x[..., ::2], 64), 1), "shape of forward's result"),
        (lambda y: ts.restore(y, Linear(torch.relu, 64), 1), "not linear"),
        (lambda y: ts.restore(y, Linear(lambda x: x + 1, 64), 1), "not linear"),
        (lambda y: ts.restore(y, Linear(lambda x: x @ torch.eye(5), 64), 1), "forward must take a signal"),
        (lambda y: ts.restore(y, Linear(lambda x: x.detach(), 64), 1), "autograd"),
        (lambda y: ts.restore(y, Linear(lambda x: torch.tensor(x.numpy()), 64), 1), "autograd"),
        (lambda y: ts.restore(y, Linear(lambda x: 2 * x, 64)), "sigma must be given"),
        (lambda y: ts.restore(y, FourierMask(np.arange(64) < 9)), "sigma must be given"),
        (lambda y: ts.restore(y, Blur(SOFT), strength=0), "strength must be a finite number above 0"),
        (lambda y: ts.restore(y, Blur(SOFT), [1, 2]), "sigma must be a number, or broadcast"),
        (lambda y: ts.restore(y, SOFT), "operator must be a Blur"),
        (lambda y: ts.nn.Restorer(Blur(SOFT))(y, 1, Blur(torch.ones(2, 2))), "signals with 1 axes"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call(torch.randn(64))


def test_the_layer_starts_as_restore_and_is_stored_whole():
    y = measured(Blur(SOFT), blocks(100).expand(3, 2, 100), 0.1)
    layer = ts.nn.Restorer(Blur(SOFT), strength=2.0, dtype=torch.float64)
    sigma = torch.tensor([0.1, 0.2, 0.3])
    assert_close(layer(y, sigma), ts.restore(y, Blur(SOFT), sigma[:, None], strength=2.0))
    for parameter in layer.parameters():
        parameter.data += torch.rand_like(parameter)
    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    other = ts.nn.Restorer(Blur(SOFT), dtype=torch.float64)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert torch.equal(other(y), layer(y))


@pytest.mark.parametrize("kind", ["blur", "fourier"])
def test_sure_loss_is_the_error_of_the_measurements(kind):
    clean, operator = blocks(2000), operator_of(kind, (2000,))
    layer = ts.nn.Restorer(operator, strength=1.0)
    y = measured(operator, clean.expand(40, -1), 0.5)
    with torch.no_grad():  # the probe adds noise of its own, which makes it a little too high
        true = mse(operator(layer(y, 0.5)), operator(clean)) / (0.6 if kind == "fourier" else 1)
        assert layer.sure_loss(y, 0.5).mean() == pytest.approx(true, abs=0.04 * 0.5**2 * (1 + y.is_complex()))


@pytest.mark.parametrize("has_targets", [True, False])
def test_the_layer_trains(has_targets):
    clean = torch.stack([blocks(256) for _ in range(8)])
    y = measured(Blur(SOFT), clean, 0.2)
    layer = ts.nn.Restorer(Blur(SOFT), strength=0.4)
    before = mse(layer(y, 0.2).detach(), clean)
    optimiser = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(12):
        optimiser.zero_grad()
        loss = (layer(y, 0.2) - clean).square() if has_targets else layer.sure_loss(y, 0.2)
        loss.mean().backward()
        optimiser.step()
    assert mse(layer(y, 0.2).detach(), clean) < 0.6 * before
