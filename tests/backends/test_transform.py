import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchscad._backends.torch.pyramid import analyse, synthesise
from torchscad._core.filters import orthonormal_taps
from torchscad._core.transform import Transform, max_level

from ..support import MODES, double


def round_trip(transform, x):
    bands = analyse(transform, x)
    return synthesise(bands, bands.details.__getitem__)


def both_paths(wavelet):
    """Taps take the block products on the CPU, and a tensor takes ptwt's direct call."""
    taps = orthonormal_taps(wavelet)
    return taps, torch.tensor(taps, dtype=torch.float64)


def check_against_pywavelets(wavelet, shape, mode, device="cpu"):
    x, axes = double(2, *shape), range(1, len(shape) + 1)
    x -= x.mean(tuple(axes), keepdim=True)
    level = pywt.dwtn_max_level(shape, wavelet)
    assert max_level(min(shape), pywt.Wavelet(wavelet).dec_len, False) == level
    low, *levels = pywt.wavedecn(x.numpy(), wavelet, mode, level, axes)
    keys = ["da", "ad", "dd"] if len(shape) == 2 else sorted(levels[0])
    back = pywt.waverecn([0 * low, *levels], wavelet, mode, axes)[(slice(None), *map(slice, shape))]
    for filters in both_paths(wavelet):
        transform = Transform(filters.to(device) if torch.is_tensor(filters) else filters, shape, level, mode)
        details = analyse(transform, x.to(device)).details
        assert_close([band.cpu().numpy() for band in details], [each[key] for each in levels for key in keys])
        assert_close(round_trip(transform, x.to(device)).cpu().numpy(), back)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("wavelet", "shape"),
    [("sym4", (1031,)), ("haar", (512,)), ("db3", (45, 52)), ("sym8", (70, 61)), ("db2", (13, 16, 15))],
)
def test_equal_to_pywavelets(wavelet, shape, mode, device):
    check_against_pywavelets(wavelet, shape, mode, device)


@given(st.sampled_from(["haar", "db2", "db3", "sym4", "coif2"]), st.integers(22, 700), st.sampled_from(MODES))
def test_any_length(wavelet, n, mode):
    check_against_pywavelets(wavelet, (n,), mode)


@pytest.mark.parametrize("shape", [(256,), (32, 48), (16, 16, 24)])
@pytest.mark.parametrize("wavelet", ["haar", "db3"])
def test_stationary_equal_to_pywavelets(shape, wavelet):
    x, level = double(1, *shape), 6 if len(shape) == 1 else 3
    low, *levels = pywt.swtn(x[0].numpy(), wavelet, level, trim_approx=True)
    keys = ["da", "ad", "dd"] if len(shape) == 2 else sorted(levels[0])
    for filters in both_paths(wavelet):
        transform = Transform(filters, shape, level, "periodization", True)
        details = analyse(transform, x).details
        assert_close([band[0].numpy() for band in details], [each[key] for each in levels for key in keys])
        assert_close(round_trip(transform, x)[0].numpy(), pywt.iswtn([0 * low, *levels], wavelet))


@pytest.mark.parametrize("mode", MODES)
def test_stationary_paths_agree_at_odd_sizes(mode):
    x = double(2, 53, 37)
    fast, direct = (Transform(f, (53, 37), 3, mode, True) for f in both_paths("db2"))
    assert_close(analyse(fast, x).details, analyse(direct, x).details)
    assert_close(round_trip(fast, x), round_trip(direct, x))
