"""The annotations of the public calls agree with what they take."""

import inspect
from typing import get_args

import pytest

import torchscad as ts
from torchscad._api import keywords, options


@pytest.mark.parametrize(
    ("function", "listed"),
    [
        (ts.denoise, keywords.Keywords),
        (ts.fit, keywords.Keywords),
        (ts.denoise_ensemble, keywords.EnsembleKeywords),
        (ts.fit_ensemble, keywords.EnsembleKeywords),
    ],
)
def test_the_overloads_list_every_keyword(function, listed):
    assert set(inspect.signature(function).parameters) - {"x", "sigma"} == set(listed.__annotations__)


def test_the_literals_list_every_name():
    assert get_args(keywords.Mode) == options.ENDS
    for alias, module in (
        (keywords.RuleLike, ts.rules),
        (keywords.Noise, ts.noise),
        (keywords.Select, ts.selection),
    ):
        assert set(get_args(get_args(alias)[0])) == set(module._NAMES)
