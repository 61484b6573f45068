"""Exact gradients, shared thresholds, padded batches and error bands; and traps in training code."""

import warnings
from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchscad as ts

from ..support import double, mse, noisy


@pytest.mark.parametrize(
    "call",
    [
        ts.denoise,
        partial(ts.denoise, shift_invariant=True),
        ts.denoise_ensemble,
        lambda x, **options: ts.smooth_scad(x, *ts.select_thresholds(x, 1.0, **options)),
    ],
    ids=["plain", "shift-invariant", "ensemble", "coefficients"],
)
def test_through_selection_is_the_exact_derivative(call):
    x = noisy(128, 2)[1].requires_grad_()
    exact = partial(call, through_selection=True)
    assert_close(exact(x), call(x))
    assert torch.autograd.gradcheck(exact, x, fast_mode=True)
    direction, weights = double(2, 2, 128)
    numeric = ((call(x + 1e-6 * direction) - call(x - 1e-6 * direction)) * weights).sum().item() / 2e-6
    whole, partly = ((torch.autograd.grad(f(x), x, weights)[0] * direction).sum() for f in (exact, call))
    assert whole == pytest.approx(numeric, rel=1e-5)
    assert partly != pytest.approx(numeric, rel=1e-3)


def test_share_lowers_the_error_of_short_signals():
    clean, x = noisy(128, 256)
    assert mse(ts.denoise(x, share=0), clean) <= 0.95 * mse(ts.denoise(x), clean)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_share_holds_across_tiles_and_only_along_its_axes(using, backend):
    x = noisy(1024, 3000, dtype=torch.float32)[1].view(2, 1500, 1024) * (1 + torch.rand(2, 1500, 1))
    x[1] = torch.randn(1500, 1024)
    fit = using(backend, ts.fit, x, share=1)
    ratio = fit.lam / fit.band_sigma
    assert_close(ratio, ratio[:, :1].expand_as(ratio))
    assert_close(fit.a, fit.a[:, :1].expand_as(ratio))
    assert (ratio[0, 0] - ratio[1, 0]).abs().max() > 1
    with pytest.raises(ValueError, match="share"):
        ts.denoise_chunked(x, share=1, chunk_size=1 << 16)


@pytest.mark.parametrize("call", [ts.denoise, ts.denoise_ensemble])
def test_padding_affects_nothing_and_comes_back(call):
    clean, x = (each + 1000 for each in noisy(2048, 16))
    lengths = torch.linspace(500, 2048, 16).long()
    is_padding = torch.arange(2048) >= lengths[:, None]
    result = call(x.masked_fill(is_padding, -7), lengths=lengths)
    assert (result[is_padding] == -7).all()
    assert_close(
        result[~is_padding], call(x.masked_fill(is_padding, torch.nan), lengths=lengths)[~is_padding]
    )
    alone = torch.cat([call(row[:n]) - clean[:n] for row, n in zip(x, lengths, strict=True)])
    assert mse((result - clean)[~is_padding], 0) <= 1.1 * mse(alone, 0)


@pytest.mark.parametrize("ensemble", [False, True])
@pytest.mark.parametrize("signal", [ts.signals.doppler, ts.signals.blocks])
def test_error_band_covers_and_is_narrow(signal, ensemble):
    clean, x = noisy(1024, 8, signal)
    low, high = ts.error_band(x, draws=40, ensemble=ensemble)
    assert ((low <= clean) & (clean <= high)).double().mean() >= 0.9
    assert (high - low).mean() < 6 * mse((low + high) / 2, clean) ** 0.5


def test_error_band_repeats_with_a_generator():
    x = double(256)
    first, second = (ts.error_band(x, draws=5, generator=torch.Generator().manual_seed(1)) for _ in range(2))
    assert_close(first, second)


@pytest.mark.parametrize("noise", ["white", "colored"])
def test_init_from_reproduces_a_shared_fit(noise):
    x = noisy(512, 16)[1]
    fit = ts.fit(x, level=4, share=0, noise=noise)
    layer = ts.nn.WaveletDenoiser(4, noise=noise, dtype=torch.float64).init_from(fit)
    assert_close(layer(x), fit.denoised)


def test_starting_values_by_channel_and_by_band():
    by_band, by_channel = [1.0, 2.0, 3.0], [2.0, 4.0]
    layer = ts.nn.WaveletDenoiser(3, num_channels=2, lam=by_band, a=by_channel)
    assert_close(layer.lam, torch.tensor([by_band] * 2))
    assert_close(layer.a, torch.tensor([by_channel] * 3).T)


def test_sure_loss_with_gaps():
    clean, x = noisy(2048, 32)
    x[:, 600:1100], x[:, ::17] = torch.nan, torch.nan
    layer = ts.nn.WaveletDenoiser(5, nan_policy="omit", dtype=torch.float64)
    loss = layer.sure_loss(x, 1.0).mean()
    assert loss.item() == pytest.approx(mse((layer(x, 1.0) - clean)[x.isfinite()], 0), rel=0.2)
    assert all(each.isfinite().all() for each in torch.autograd.grad(loss, list(layer.parameters())))


def test_a_checkpoint_of_another_wavelet_is_refused():
    layer = ts.nn.WaveletDenoiser(3, wavelet="db4")
    with pytest.raises(RuntimeError, match=r"sym4.*db4"):
        layer.load_state_dict(ts.nn.WaveletDenoiser(3, lam=1.0).state_dict())
    assert_close(layer.lam, torch.full((1, 3), 2.0))


@pytest.mark.parametrize("make", [ts.nn.SmoothSCAD, partial(ts.nn.WaveletDenoiser, 2)])
def test_every_parameter_gets_a_gradient_under_the_soft_rule(make):
    layer = make(rule="soft")
    layer(torch.randn(2, 1, 64)).sum().backward()
    assert all(each.grad is not None for each in layer.parameters() if each.requires_grad)


def test_export_with_a_dynamic_length_says_what_works():
    shapes = {"x": {1: torch.export.Dim("length", min=64)}}
    with pytest.raises(Exception, match="Batch axes may be dynamic"):
        torch.export.export(ts.nn.WaveletDenoiser(2), (torch.randn(2, 256),), dynamic_shapes=shapes)


@pytest.mark.parametrize(
    "make",
    [
        ts.nn.SmoothSCAD,
        partial(ts.nn.WaveletDenoiser, 3),
        partial(ts.nn.AdaptiveDenoiser, noise="white"),
        ts.nn.AdaptiveDenoiser,
    ],
)
@pytest.mark.slow
def test_onnx(make, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    layer, path = make().eval(), str(tmp_path / "layer.onnx")
    traced, x = noisy(256, 5, dtype=torch.float32)[1][:, None].split([2, 3])
    x[1] += x[1].roll(1, -1)  # coloured noise, and noise that varies
    x[2] *= torch.linspace(0.1, 2, 256)
    shapes = ({0: torch.export.Dim("batch")},)
    torch.onnx.export(layer, (traced,), path, dynamo=True, dynamic_shapes=shapes, verbose=False)
    session = runtime.InferenceSession(path, providers=["CPUExecutionProvider"])
    (result,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
    assert_close(torch.from_numpy(result), layer(x), atol=2e-3, rtol=0)


@pytest.mark.parametrize("shape", [(20,), (256,), (4096,), (64, 64)])
def test_the_default_selects_among_no_marks(monkeypatch, shape):
    """ONNX Runtime has no `Where` for booleans. On `meta` every branch runs, as in an exported graph."""
    where, dtypes = torch.where, set()

    def recorded(*arguments):
        dtypes.add((result := where(*arguments)).dtype)
        return result

    monkeypatch.setattr(torch, "where", recorded)
    ts.denoise(torch.empty(2, *shape, device="meta"), axes=tuple(range(1, len(shape) + 1)))
    assert torch.float32 in dtypes
    assert torch.bool not in dtypes


def test_a_tall_table_is_warned_of_unless_axes_are_given():
    with pytest.warns(UserWarning, match="axes=0"):
        ts.denoise(np.ones((5000, 20)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ts.denoise(np.ones((5000, 20)), axes=-1)
        ts.denoise(np.ones((5000, 128)))
