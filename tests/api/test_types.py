"""The annotations of the public calls agree with what they take."""

from typing import get_args

import pytest
import torch
from torch.testing import assert_close

import torchscad as ts
from torchscad._api import keywords, options


@pytest.mark.parametrize("chosen", [{"wavelets": ("db2", "haar")}, {"windows": (32,)}])
def test_wavelets_or_windows_imply_the_ensemble_everywhere(chosen):
    x = torch.randn(2, 300)
    expected = ts.denoise_ensemble(x, **chosen)
    assert_close(ts.denoise_chunked(x, device="cpu", **chosen), expected)
    assert_close(ts.nn.AdaptiveDenoiser(**chosen)(x), expected)
    assert_close(sum(ts.error_band(x, draws=2, **chosen)) / 2, expected)
    with pytest.raises(TypeError, match="denoise has no option"):
        ts.denoise(x, **chosen)


def test_the_literals_list_every_name():
    assert get_args(keywords.Mode) == options.ENDS
    for alias, module in (
        (keywords.RuleLike, ts.rules),
        (keywords.Noise, ts.noise),
        (keywords.Select, ts.selection),
    ):
        assert set(get_args(get_args(alias)[0])) == set(module._NAMES)
