"""What a row's result, σ and `sigma_map` do not depend on, under every noise model."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import pad
from torch.testing import assert_close

import torchscad as ts
from torchscad import noise

from ..support import mse

N = 1500
SAMPLE = torch.sin(torch.arange(600.0).double() ** 2)
MODELS = {name: name for name in noise._NAMES} | {
    "sparse": noise.Auto(sparse_signal=True),
    "measured": noise.Measured(SAMPLE),
}
every_model = pytest.mark.parametrize("name", MODELS)
seeds, few = st.integers(0, 2**31), settings(max_examples=3)
CLEAN = 40 + 9 * torch.sin(torch.arange(N).double() / 150)


def rows(seed):
    """White, coloured, varying and shot noise."""
    white = torch.randn(4, N, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    white[1] = (white[1] + 2 * white[1].roll(1) + white[1].roll(2)) / 2
    white[2] *= torch.linspace(0.2, 3, N)
    white[3] *= (CLEAN - 30.8).sqrt() / 2
    return CLEAN + white


def figures(x, model, *sigma, function=ts.fit, **options):
    fit = function(x, *sigma, noise=model, **options)
    return fit.denoised, fit.sigma, fit.sigma_map


@every_model
@pytest.mark.parametrize(
    "options", [{}, {"nan_policy": "omit"}, {"function": ts.fit_ensemble}], ids=["fit", "gaps", "ensemble"]
)
@settings(max_examples=1)
@given(seeds)
def test_the_rest_of_the_batch(name, options, seed):
    x = rows(seed)
    x[3, 100:130] = torch.nan if "nan_policy" in options else x[3, 100:130]
    together = figures(x, MODELS[name], **options)
    for row in range(3):
        assert_close(figures(x[row], MODELS[name], **options), tuple(each[row] for each in together))


@every_model
def test_another_group_of_channels(name):
    x = torch.stack([rows(seed)[kind] for kind in (0, 2) for seed in range(3)]).view(2, 3, N)
    x[0] = CLEAN + (x[0] - CLEAN) * torch.tensor([[0.5], [1], [2]])
    beside, alone = (figures(each, MODELS[name], channel_axis=1) for each in (x, x[:1]))
    assert_close(tuple(each[:1] for each in beside), alone)


@pytest.mark.parametrize(
    "name", sorted(MODELS.keys() - {"poisson"})
)  # counts have a zero and a unit of their own
@few
@given(seeds, st.floats(-1e9, 1e9), st.integers(-40, 40))
def test_an_offset_and_the_scale(name, seed, offset, exponent):
    x, scale = rows(seed), 2.0**exponent
    model = noise.Measured(scale * SAMPLE) if name == "measured" else MODELS[name]
    denoised, *sigmas = (each / scale for each in figures(scale * (x + offset), model))
    assert_close((denoised - offset, *sigmas), figures(x, MODELS[name]), atol=1e-3, rtol=0)


@every_model
@settings(max_examples=2)
@given(seed=seeds)
def test_the_back_end(name, seed):
    pytest.importorskip("numba", reason="Numba is optional")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHSCAD_BACKEND", "torch")
        plain = figures(rows(seed), MODELS[name])
    assert_close(figures(rows(seed), MODELS[name]), plain, atol=1e-5, rtol=0)


@every_model
@few
@given(seeds, st.floats())
def test_what_the_padding_holds(name, seed, value):
    one, other = (
        figures(pad(rows(seed), (0, 500), value=each), MODELS[name], lengths=N) for each in (0, value)
    )
    assert_close((one[0][:, :N], *one[1:]), (other[0][:, :N], *other[1:]), atol=0, rtol=0)


@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"auto"}))
@pytest.mark.parametrize("padding", [37, 20000])
def test_how_much_padding_there_is(name, padding):
    """Not to rounding: the last coefficients differ, and medians sample other places.

    Plain "auto" is left to the next test, since a row at the edge of doubt may fall to either side.
    """
    x = rows(1)[: 2 if name in ("white", "oversampled", "colored", "shot") else 4]
    alone, padded = (figures(pad(x, (0, each)), MODELS[name], lengths=N, level=6) for each in (0, padding))
    # Under coloured noise, these two keep only what the quietest frequency shows, which is next to nothing.
    sure = [0, *range(2, len(x))] if name in ("shot", "varying") else slice(None)
    assert_close(padded[1][sure], alone[1][sure], rtol=0.15, atol=0)
    assert (padded[2][sure, :N] / alone[2][sure]).log().abs().mean(1).max() < 0.15
    assert mse(padded[0][:, :N], alone[0]) < 0.02 * mse(x, CLEAN)


def test_colour_is_found_in_a_row_that_is_mostly_padding():
    white = torch.randn(8, 4096).double()
    x = white + white.roll(1, 1) + 3 * torch.sin(torch.arange(4096) / 400)
    for padded, options in (pad(x, (0, 60000)), {"lengths": 4096}), (pad(x, (30000, 30000)), {}):
        assert (
            ts.fit(padded, noise="auto", **options).diagnosis().startswith("Found coloured noise in 8 of 8")
        )


@given(st.floats())
@few
def test_what_sigma_holds_in_padding_and_gaps(value):
    x, sigma = rows(0)[:2], torch.linspace(0.5, 2, N).double().repeat(2, 1)
    x[0, 300], options = torch.nan, {"lengths": [N, 900], "nan_policy": "omit", "channel_axis": 0}
    expected = figures(x, "white", sigma, **options)
    sigma[0, 300] = sigma[1, 900:] = value
    assert_close(figures(x, "white", sigma, **options), expected, equal_nan=True)
