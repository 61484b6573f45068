"""The input table of docs/api.md, for every way to denoise."""

import functools
import inspect
import math

import numpy as np
import pytest
import pywt
import torch
from torch.testing import assert_close

import torchscad as ts
from torchscad._api import keywords

from ..support import double, mse, noisy, smooth_field

CALLS = {
    "plain": ts.denoise,
    "shift_invariant": functools.partial(ts.denoise, shift_invariant=True),
    "ensemble": ts.denoise_ensemble,
}


@pytest.fixture(params=CALLS)
def call(request):
    return CALLS[request.param]


@pytest.mark.parametrize("shape", [(31,), (2, 257), (0, 64), (2, 0, 64), (1, 1, 97)])
def test_any_shape(call, shape, device):
    x = torch.randn(shape, device=device)
    result = call(x)
    assert (result.shape, result.device) == (x.shape, x.device)
    assert result.isfinite().all()


def test_any_strides_and_the_input_is_unchanged(call):
    x = double(400, 6).T[::2, ::2]
    before = x.clone()
    assert_close(call(x), call(x.contiguous()))
    assert torch.equal(x, before)


def test_too_short(call):
    x = torch.randn(50, 60, 3)
    with pytest.warns(UserWarning, match="axis 2 has length 3") as caught:
        result = call(x)
    assert caught[0].filename == __file__
    assert torch.equal(result, x)
    assert result.data_ptr() != x.data_ptr()
    assert torch.equal(call(x, axes=0, level=0), x)


def test_level_too_high():
    with pytest.raises(ValueError, match=r"level must be at most 7 .* got 8"):
        ts.denoise(double(1024), level=8)
    with pytest.raises(ValueError, match="level must be at most 8"):
        ts.denoise_ensemble(double(1024), level=9)


def test_complex_turns_with_its_phase(call):
    clean, x = noisy()
    x, turn = x + 1j * double(4, 1024), complex(math.cos(1), math.sin(1))
    assert mse(call(x), clean) < 0.4
    assert_close(call(x * turn), call(x) * turn)
    assert_close(call(x.conj()), call(x).conj())
    assert call(x.to(torch.complex64)).dtype == torch.complex64


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_float_types(call, using, dtype, device):
    x = (500 * noisy()[1]).to(device, dtype)
    # Half types may get another back end than float32, whose rounding would then be compared too.
    name = ts.backend_for(x)
    assert_close(call(x), using(name, call, x.float()).to(dtype))
    assert mse(call(x).double(), call(x.double())) < 10**2


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int16, torch.uint16, torch.int64])
def test_integers_keep_their_values(call, dtype):
    x = (10 * noisy()[1] + 128).round() + (2**40 if dtype == torch.int64 else 0)
    result = call(x.to(dtype))
    assert_close(result, call(x.to(result.dtype)))
    assert result.is_floating_point()
    assert mse(result.double(), x) < 150


def test_numpy_and_lists(call):
    x = noisy(200)[1].numpy()
    expected = call(torch.from_numpy(x)).numpy()
    frozen = x.copy()
    frozen.flags.writeable = False
    for variant in (
        x,
        frozen,
        x.tolist(),
        x.astype(">f8"),
        x[:, ::-1].copy()[:, ::-1],
        x.astype(np.longdouble),
    ):
        assert_close(call(variant), expected)
    assert isinstance(ts.fit(x).lam, np.ndarray)
    assert isinstance(ts.estimate_sigma(x), np.ndarray)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("noise", ["white", "colored", "shot"])
def test_scale(call, scale, noise):
    x = noisy(dtype=torch.float32)[1]
    assert_close(call(x * scale, noise=noise) / scale, call(x, noise=noise), atol=1e-3, rtol=0)


@pytest.mark.parametrize("mode", ["symmetric", "zero"])
def test_offset(call, mode):
    x = noisy()[1]
    assert_close(call(x + 1e9, mode=mode) - 1e9, call(x, mode=mode), atol=1e-5, rtol=0)


@pytest.mark.parametrize("noise", ["white", "oversampled", "colored", "poisson", "shot"])
@pytest.mark.parametrize("value", [0.0, 3.7])
def test_constants(call, noise, value):
    x = torch.full((2, 300), value, requires_grad=True)
    result = call(x, noise=noise)
    result.square().sum().backward()
    assert_close(result, x)
    assert x.grad.isfinite().all()


def test_zero_sigma(call):
    x, sigma = torch.randn(2, 300, requires_grad=True), torch.zeros(2, requires_grad=True)
    result = call(x, sigma)
    result.sum().backward()
    assert torch.equal(result, x)
    assert_close(x.grad, torch.ones_like(x))
    assert sigma.grad.isfinite().all()


@pytest.mark.parametrize("wavelet", ["haar", "sym4"])
@pytest.mark.parametrize("step", [1, 2, 4, 8])
def test_quantised(wavelet, step):
    clean = 20 * ts.signals.heavisine(8192, dtype=torch.float64) / 6
    x = ((clean + double(8192)) / step).round() * step
    error = mse(x, clean) ** 0.5
    assert 0.9 * error <= ts.estimate_sigma(x, wavelet=wavelet) <= 1.1 * max(error, step / 2)
    assert mse(ts.denoise_ensemble(x), clean) < 0.4 * mse(x, clean)
    assert mse(ts.denoise(x, wavelet=wavelet), clean) < 0.65 * mse(x, clean)


@pytest.mark.parametrize("height", [0.0, 5.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_mostly_padding(call, height, dtype):
    clean, x = noisy(dtype=dtype)
    padded = torch.nn.functional.pad(x, (3000, 5000), value=height)
    assert_close(ts.estimate_sigma(padded), ts.estimate_sigma(x), rtol=0.03, atol=0)
    assert mse(call(padded)[:, 3000:4024], clean) < 0.25


@pytest.mark.parametrize("margin", [40, 70, 100, 130])
def test_padded_image(margin):
    padded = torch.nn.functional.pad(double(60, 60), (margin,) * 4)
    assert ts.estimate_sigma(padded, axes=(0, 1)) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("wavelet", ["haar", "sym4"])
def test_clean_steps_are_not_taken_for_noise(wavelet):
    x = ts.signals.blocks()
    assert mse(ts.denoise(x, wavelet=wavelet), x) < 1e-3 * x.var()


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_nan_spoils_only_its_own_signal(call, bad, device):
    x = noisy(300)[1].to(device)
    spoiled = x.clone()
    spoiled[1, 7] = bad
    assert_close(call(spoiled)[[0, 2, 3]], call(x)[[0, 2, 3]])
    with pytest.raises(ValueError, match="nan_policy='raise'"):
        call(spoiled, nan_policy="raise")


@pytest.mark.parametrize("shape", [(2000,), (70, 60)])
@pytest.mark.parametrize("scattered", [0.0, 0.3])
def test_omit(call, shape, scattered):
    clean = smooth_field(*shape)
    x = clean + double(3, *shape)
    x[:, torch.rand(shape) < scattered] = math.nan
    x[0, : shape[0] // 2], x[1, -3:], x[2] = math.nan, -math.inf, math.nan
    result = call(x.requires_grad_(), axes=tuple(range(-len(shape), 0)), nan_policy="omit")
    known = x.isfinite()
    assert_close(result[~known], x[~known], equal_nan=True)
    assert mse(result[known], clean.expand_as(x)[known]) < (0.4 if scattered else 0.15)
    assert torch.autograd.grad(result[known].sum(), x)[0].isfinite().all()


def test_bad_entries_in_tensors_give_nan(call):
    assert call(double(2, 100), torch.tensor([1.0, -1.0])).isnan().all(1).tolist() == [False, True]
    for options in ({"lam": torch.tensor([[1.0], [-1.0]])}, {"a": torch.tensor([[2.0], [1.0]])}):
        assert ts.denoise(double(2, 100), **options).isnan().all(1).tolist() == [False, True]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"sigma": -1.0}, ValueError, "sigma.*at least 0.*-1.0"),
        ({"sigma": "auto"}, TypeError, "sigma.*'auto'"),
        ({"sigma": torch.ones(5)}, ValueError, r"sigma.*\(2,\).*got shape \(5,\)"),
        ({"lam": torch.ones(2)}, ValueError, r"lam.*\(2, 3\).*got shape \(2,\)"),
        ({"a": 1.0}, ValueError, "a must.*above 1"),
        ({"wavelet": "sym99"}, ValueError, "wavelet.*'sym99'"),
        ({"wavelet": "morl"}, ValueError, "wavelet.*'morl'"),
        ({"wavelet": 4}, TypeError, "wavelet"),
        ({"wavelet": "bior2.2"}, ValueError, "must be orthogonal"),
        ({"wavelet": pywt.Wavelet("dmey")}, ValueError, "must be orthogonal"),
        ({"level": -1}, ValueError, "level.*at least 0"),
        ({"level": 2.0}, TypeError, "level must be an integer"),
        ({"axes": 2}, ValueError, "axes must be from -2 to 1"),
        ({"axes": (1, -1)}, ValueError, "axes.*different"),
        ({"axes": ()}, ValueError, "axes must name one, two or three"),
        ({"mode": "wrap"}, ValueError, "mode.*'periodization'.*got 'wrap'"),
        ({"nan_policy": "drop"}, ValueError, "nan_policy"),
        ({"shift_invariant": "yes"}, TypeError, "shift_invariant"),
        ({"channel_axis": 1}, ValueError, "channel_axis must be a batch axis"),
        ({"x": "text"}, TypeError, "x must hold numbers"),
        ({"x": [[1, 2], [3]]}, ValueError, "x must be.*rectangular"),
        ({"x": torch.tensor(1.0)}, ValueError, "at least one dimension"),
        ({"x": np.ma.masked_less(np.arange(99.0), 3)}, TypeError, "masked"),
    ],
)
def test_errors_name_the_argument(options, error, words):
    with pytest.raises(error, match=words):
        ts.denoise(**{"x": double(2, 100), **options})


def test_independent_of_batch_seed_and_modes(call, device):
    x = noisy(333, dtype=torch.float32)[1].to(device)
    x[0] *= 1e6
    state = torch.get_rng_state()
    with torch.inference_mode():
        expected = call(x)
    assert torch.equal(torch.get_rng_state(), state)
    assert_close(call(x[2]), expected[2], atol=1e-3, rtol=0)
    with torch.autocast(device.type):
        assert torch.equal(call(x), expected)
    assert not call(x).is_inference()
    tracked = call(x.requires_grad_())
    tracked.sum().backward()
    assert_close(tracked[1:], expected[1:], atol=1e-3, rtol=0)


def test_quantised_without_long_flat_stretches():
    clean = 12 * torch.sin(torch.arange(1200, dtype=torch.float64) / 75)
    x = (clean + 0.15 * double(1200)).round()
    assert ts.estimate_sigma(x, wavelet="sym8") == pytest.approx(0.5)
    assert mse(ts.denoise_ensemble(x), clean) < 0.2 * mse(x, clean)


def test_a_selectors_name_and_its_object_act_alike():
    x = torch.randn(256)
    named, built = (ts.denoise(x, lam=1.0, select=each) for each in ("sure", ts.selection.SUREDescent()))
    assert torch.equal(named, built)


def test_the_advice_on_masked_integers_works():
    x = np.ma.array(np.arange(256) % 7, mask=np.arange(256) == 5)
    with pytest.raises(TypeError, match=r"x\.astype\(float\)\.filled"):
        ts.denoise(x, nan_policy="omit")
    assert np.isnan(ts.denoise(x.astype(float).filled(np.nan), nan_policy="omit")).sum() == 1


@pytest.mark.parametrize("call", [ts.denoise, ts.fit, ts.denoise_ensemble, ts.fit_ensemble])
def test_the_signature_shows_every_option_with_a_default_that_changes_nothing(call):
    options = list(inspect.signature(call).parameters.values())[2:]
    declared = keywords.EnsembleKeywords if "ensemble" in call.__name__ else keywords.Keywords
    assert {each.name for each in options} == set(declared.__annotations__)
    x = double(600)
    plain, spelt_out = call(x), call(x, **{each.name: each.default for each in options})
    assert torch.equal(*[getattr(each, "denoised", each) for each in (plain, spelt_out)])
    with pytest.raises(TypeError, match="no option 'axis'; did you mean 'axes'"):
        call(x, axis=0)


@pytest.mark.parametrize("code", np.typecodes["AllInteger"])
def test_every_integer_type_of_numpy(code):
    x = np.random.default_rng(0).integers(0, 100, 200)
    np.testing.assert_allclose(ts.denoise(x.astype(code), 9.0), ts.denoise(x.astype(float), 9.0), atol=1e-2)
