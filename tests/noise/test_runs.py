"""Runs of one value that noise cannot have made come back exactly, and count in no statistic."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchscad as ts
from torchscad._backends.torch import TorchBackend
from torchscad.noise import _runs

from ..support import double, mse

T = torch.arange(4000).double()
both_calls = pytest.mark.parametrize("call", [ts.denoise, ts.denoise_ensemble])


@given(st.lists(st.integers(1, 20), min_size=1, max_size=12), st.sampled_from([(1, 8), (2, 16)]))
def test_long_runs_are_those_that_counting_finds(lengths, rule):
    dims, shortest = rule
    x = torch.arange(len(lengths)).repeat_interleave(torch.tensor(lengths)).float()
    expected = list(itertools.chain(*[[length >= shortest] * length for length in lengths]))
    found = _runs.long_runs(x[(None,) * dims], TorchBackend())
    assert expected == ([False] * len(x) if found is None else found.flatten().tolist())


@both_calls
@pytest.mark.parametrize("kind", ["zeros", "null mark", "clipped"])
@pytest.mark.parametrize("is_coloured", [False, True])
def test_they_come_back_and_the_rest_is_denoised(call, kind, is_coloured):
    clean, white = 600 + 200 * torch.sin(T / 150), 8 * double(4000)
    x = clean + white + is_coloured * white.roll(1)
    is_still = {"zeros": T % 800 < 300, "null mark": (T - 900).abs() < 6, "clipped": clean > 750}[kind]
    x[is_still] = {"zeros": 0, "null mark": -99999, "clipped": 750}[kind]
    result = call(x)
    assert torch.equal(result[is_still], x[is_still])
    assert mse(result[~is_still], clean[~is_still]) < 0.35 * mse(x[~is_still], clean[~is_still])


@both_calls
def test_a_saturated_patch_of_a_picture(call):
    x = 100 + 10 * double(96, 96)
    x[20:50, 30:70] = 255
    result = call(x, axes=(0, 1))
    assert (result[20:50, 30:70] == 255).all()
    assert result[60:].std() < 3


def test_one_short_run_in_a_long_signal_that_passes_the_screen():
    x = double(200_000)
    x[12345:12355] = 0.5
    assert (ts.denoise(x)[12345:12355] == 0.5).all()


def test_the_runs_of_coarse_rounding_are_smoothed():
    clean = 6 * torch.sin(T / 200)
    x = (clean + 0.2 * double(4000)).round()
    in_runs = _runs.long_runs(x[None], TorchBackend())[0]
    assert mse(ts.denoise_ensemble(x)[in_runs], clean[in_runs]) < 0.5 * mse(x[in_runs], clean[in_runs])


def test_nan_still_spoils_its_whole_row():
    x = double(2, 1000)
    x[:, :100], x[1, 500] = 0, torch.nan
    assert ts.denoise(x).isnan().all(1).tolist() == [False, True]
