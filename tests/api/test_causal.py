"""`denoise_causal` and its layer."""

import io
import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchscad as ts
from benchmarks import cases, causal, harm
from torchscad._core import causal as shared
from torchscad.nn import CausalDenoiser

from ..support import double, mse, noisy

SIGMAS = st.sampled_from([None, 1.0])


@given(
    st.integers(1, 399),
    st.lists(st.floats(width=32), min_size=1, max_size=5),
    SIGMAS,
    st.integers(1, 9),
)
@settings(max_examples=40)
def test_later_samples_change_nothing(now, later, sigma, level):
    x = noisy(400, 2, dtype=torch.float32)[1]
    changed = x.clone()
    changed[:, now:] = torch.tensor(later).repeat(400)[: 400 - now]
    results = [ts.denoise_causal(each.requires_grad_(), sigma, level=level)[:, :now] for each in (x, changed)]
    assert torch.equal(*results)
    (gradient,) = torch.autograd.grad(results[1].sum(), changed)
    assert (gradient[:, now:] == 0).all()
    assert gradient[:, :now].isfinite().all()


def in_chunks(step, x, sizes, sigma=None):
    results, state, done = [], None, 0
    for size in itertools.cycle(sizes):
        result, state = step(x[..., done : done + size], state, sigma)
        results.append(result)
        if (done := done + size) >= x.shape[-1]:
            return torch.cat(results, -1), state


@given(st.lists(st.integers(0, 200), max_size=4), SIGMAS, st.sampled_from([1, 6, 11]))
@settings(max_examples=12)
def test_chunks_of_any_size_agree(sizes, sigma, level):
    x = noisy(3000, 2)[1] * torch.linspace(1, 3, 3000)
    x[0, :40] = x[1, 900:1000:3] = torch.nan
    layer = CausalDenoiser(level)
    result, state = in_chunks(layer.step, x, [1, *sizes, 170], sigma)
    assert_close(result, layer(x, sigma), equal_nan=True, atol=1e-12, rtol=0)
    assert [each.shape for each in state] == [each.shape for each in layer.step(x[:, :1])[1]]


def test_sample_by_sample_with_a_state_that_is_saved(device):
    x, layer = noisy(150, 2)[1].to(device), CausalDenoiser()
    first, state = in_chunks(layer.step, x[:, :100], [1])
    file = io.BytesIO()
    torch.save(state, file)
    second, _ = layer.step(x[:, 100:], torch.load(io.BytesIO(file.getvalue())))
    assert_close(torch.cat([first, second], 1), ts.denoise_causal(x))


def test_tiles_change_nothing(monkeypatch):
    x, sigma = noisy(2000, 3)[1], torch.tensor([1.0, 2.0, 3.0])
    expected = ts.denoise_causal(x), ts.denoise_causal(x, sigma)
    monkeypatch.setattr("torchscad._api.causal._TILE", 700)
    assert_close((ts.denoise_causal(x), ts.denoise_causal(x, sigma)), expected)


def by_the_definition(x, sigma, level):
    """With the package's own rule, autograd for its slope, and one sample at a time."""
    x = torch.cat([x[:1].expand(1 << level), x])
    scores = settled = torch.zeros(level * len(shared.LAMS), dtype=x.dtype)
    results = []
    for count, now in enumerate(range(1 << level, len(x)), 1):
        newest = x[now].clone().requires_grad_()
        means = [(x[now + 1 - (1 << j) : now].sum() + newest) / (1 << j) for j in range(level + 1)]
        details = torch.stack(means[:-1]) - torch.stack(means[1:])
        lams = sigma * torch.outer(
            0.5 ** (torch.arange(1.0, level + 1).double() / 2), torch.tensor(shared.LAMS).double()
        )
        taken = (
            (details[:, None] - ts.smooth_scad(details[:, None].expand_as(lams), lams, shared.SHAPE))
            .cumsum(0)
            .flatten()
        )
        slopes = torch.stack([torch.autograd.grad(each, newest, retain_graph=True)[0] for each in taken])
        odds = (-settled / shared.TEMPERATURE).exp()
        results.append(x[now] - (odds * taken.detach()).sum() / (1 + odds.sum()))
        sure = (taken.detach() / sigma) ** 2 - 2 * slopes
        scores = scores * np.exp(-1 / 256) + sure.clamp_max(shared.WORST)
        settled = scores if count % shared.GROUP == 0 else settled
    return torch.stack(results)


@pytest.mark.parametrize("in_plain_torch", [False, True])
def test_it_follows_its_definition(in_plain_torch):
    x = noisy(90, 1)[1][0]
    result = ts.denoise_causal(x.clone().requires_grad_(in_plain_torch), 0.8, level=3)
    assert_close(result, by_the_definition(x, 0.8, 3))


def test_the_kernel_matches_plain_torch():
    x = noisy(1500, 3)[1]
    x[1, 200:260:3] = torch.nan
    assert_close(
        ts.denoise_causal(x), ts.denoise_causal(x.clone().requires_grad_()), equal_nan=True, atol=1e-5, rtol=0
    )


def test_filtered_noise_is_removed():
    rough = cases.with_noise(cases.piecewise_smooth(4096), cases.made_up_noises()["filtered"], 1)
    left = [case.error(ts.denoise_causal(case.noisy)) / case.error(case.noisy) for case in rough]
    assert np.exp(np.log(left).mean()) < 0.8
    assert max(left) < 1.2


def test_a_bearings_ringing_is_kept():
    time = torch.arange(4096.0).double() % 90
    clean = 30 * (-time / 25).exp() * (2.2 * time).sin()
    assert mse(ts.denoise_causal(clean + double(4, 4096)), clean) < 1.3


@given(st.integers(1, 4), st.integers(100, 380), st.sampled_from([-1e6, 40.0]))
@settings(max_examples=15)
def test_a_glitch_does_not_reach_the_output_and_a_jump_is_only_late(width, place, height):
    x = double(400)
    glitch, jump = x.clone(), x.clone()
    glitch[place : place + width] += height
    jump[place:] += height
    layer = CausalDenoiser(spikes=width)
    assert layer(glitch).abs().max() < 5
    assert (layer(jump)[place + width :] - height).abs().max() < 8
    assert_close(in_chunks(layer.step, glitch, [7, 1, 90])[0], layer(glitch))


def test_time_first_is_warned_of_unless_an_axis_is_named():
    table = double(500, 3)
    with pytest.warns(UserWarning, match="axis"):
        CausalDenoiser()(table)
    assert_close(CausalDenoiser(axis=0)(table), ts.denoise_causal(table.T).T)


def test_gradients():
    x, sigma = noisy(120, 1)[1].requires_grad_(), torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(ts.denoise_causal, x, eps=1e-8, atol=1e-4, fast_mode=True)
    assert torch.autograd.gradcheck(ts.denoise_causal, (x, sigma), eps=1e-8, atol=1e-4, fast_mode=True)


def test_it_beats_the_best_exponential_average():
    rng = np.random.default_rng(0)
    for case in cases.at_levels("Blocks", np.tile(ts.signals.blocks(4096).double().numpy(), (2, 1)), rng):
        average = causal.best(case, causal.exponential_average, np.geomspace(0.01, 1, 20))
        assert case.error(ts.denoise_causal(case.noisy)) < 0.9 * average


def test_it_seldom_does_harm():
    outcomes = harm.sweep(lambda x, axes: ts.denoise_causal(x), [(64,), (256,), (2048,)], 2, seed=5)
    assert np.mean([each.ratio > 2 for each in outcomes]) <= 0.005
    assert max(each.ratio for each in outcomes) < 10


def test_the_start_and_clean_input_stay():
    x = noisy(500, 2)[1]
    assert torch.equal(ts.denoise_causal(x)[:, :64], x[:, :64])
    time = torch.arange(2000.0).double()
    for clean in (ts.signals.blocks(2000).double(), time, 0 * time, (0.7 * time).sin(), (time / 99).sin()):
        assert_close(ts.denoise_causal(clean), clean, atol=1e-5, rtol=0)


def test_a_jump_and_a_burst_are_followed_at_once():
    clean = torch.zeros(2000, dtype=torch.float64)
    clean[1000:] = 100
    clean[1500:1600] += 50 * double(100)
    result = ts.denoise_causal(clean + double(32, 2000))
    assert (result - clean)[:, 1000].abs().mean() < 1.5
    assert mse(result[:, 1500:1600], clean[1500:1600]) < 2
    assert mse(result[:, 1800:], clean[1800:]) < 0.2


def test_it_stops_soon_after_the_noise_does():
    x = torch.cat([double(2000), (torch.arange(500).double() / 20).sin()])
    assert_close(ts.denoise_causal(x)[2128:], x[2128:], atol=1e-4, rtol=0)


def test_missing_samples_stay_and_are_skipped():
    x = noisy(800, 1)[1][0]
    x[300], x[400:450], x[0] = torch.inf, torch.nan, torch.nan
    result, is_known = ts.denoise_causal(x), x.isfinite()
    assert_close(result[~is_known], x[~is_known], equal_nan=True)
    assert_close(result[is_known], ts.denoise_causal(x[is_known]))


def test_scale_offset_types_and_axes():
    x = noisy(300, 3, dtype=torch.float32)[1]
    expected = ts.denoise_causal(x)
    for scale in (2.0**-70, 2.0**100):
        assert_close(ts.denoise_causal(scale * x) / scale, expected)
    assert_close(ts.denoise_causal(x.double() + 1e6) - 1e6, ts.denoise_causal(x.double()))
    assert_close(ts.denoise_causal(x.T.numpy(), axis=0).T, expected.numpy())
    assert ts.denoise_causal(x.bfloat16()).dtype == torch.bfloat16
    assert ts.denoise_causal(x[:0]).shape == (0, 300)
    assert ts.denoise_causal(x.to("meta")).is_meta


class Step(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = CausalDenoiser(3)

    def forward(self, chunk, state):
        return self.layer.step(chunk, state)


@pytest.mark.parametrize("how", ["aot_eager", "export", pytest.param("inductor", marks=pytest.mark.slow)])
def test_a_step_compiles_and_exports(how):
    x, model = noisy(200, 2)[1], Step()
    _, state = model(x[:, :0], None)
    if how == "export":
        traced = torch.export.export(model, (x[:, :20].clone(), state)).module()
    else:
        traced = torch.compile(model, fullgraph=True, backend=how)
    result, _ = in_chunks(lambda chunk, last, _: traced(chunk.clone(), last or state), x, [20])
    assert_close(result, model.layer(x))


@pytest.mark.slow
def test_the_layer_and_its_step_run_in_onnx():
    pytest.importorskip("onnxruntime")
    x, model = noisy(600, 2, dtype=torch.float32)[1], Step().eval()
    (whole,) = torch.onnx.export(model.layer, (x,), dynamo=True, verbose=False)(x)
    assert_close(whole, model.layer(x), atol=1e-2, rtol=0)
    _, first = model(x[:, :0], None)
    program = torch.onnx.export(model, (x[:, :50].clone(), first), dynamo=True, verbose=False)

    def step(chunk, state, _):
        result, *state = program(chunk.clone(), tuple(state or first))
        return result, state

    assert_close(in_chunks(step, x, [50])[0], whole, atol=1e-2, rtol=0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: ts.denoise_causal(x, level=0), "level must be"),
        (lambda x: ts.denoise_causal(x, -1), "sigma must be"),
        (lambda x: ts.denoise_causal(x, axis=2), "axis must be"),
        (lambda x: ts.denoise_causal(x + 1j), "x must be real"),
        (lambda x: CausalDenoiser().step(x, 0.1), "state must be None"),
        (lambda x: CausalDenoiser().step(x, CausalDenoiser().step(x[:1])[1]), "same batch shape"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call(torch.randn(2, 64))


def test_a_smooth_pulse_is_seldom_held_back():
    clean = 5 * (-((torch.arange(3000.0).double() % 150 - 75) ** 2) / 18).exp()
    assert mse(ts.denoise_causal(clean + 0.1 * double(4, 3000), spikes=3), clean) < 2.5 * 0.1**2
