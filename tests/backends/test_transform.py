import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchscad._backends.torch import blocks
from torchscad._backends.torch.pyramid import analyse, synthesise
from torchscad._method import lattice
from torchscad._method.filters import orthonormal_taps
from torchscad._method.overlap import carry_sigma
from torchscad._method.transform import Transform, max_level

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


def test_long_signals_go_in_pieces(monkeypatch):
    monkeypatch.setattr(blocks, "PIECE", 256)
    check_against_pywavelets("sym4", (3001,), "symmetric")
    check_against_pywavelets("db2", (150, 140), "periodization")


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


@pytest.mark.parametrize("wavelet", ["haar", "db2", "db3", "sym4", "sym8", "coif3", "db10"])
def test_lattice_starts_at_the_named_wavelet(wavelet):
    taps, expected = both_paths(wavelet)
    assert_close(lattice.filters_from(expected.new_tensor(lattice.angles_of(taps))), expected)


@given(st.lists(st.floats(-10, 10), max_size=6))
def test_any_angles_give_an_orthonormal_wavelet(angles):
    low, high = lattice.filters_from(torch.tensor(angles, dtype=torch.float64)).numpy()
    wavelet, x = pywt.Wavelet(filter_bank=[low, high, low[::-1], high[::-1]]), double(32).numpy()
    assert_close(pywt.idwt(*pywt.dwt(x, wavelet), wavelet), x)
    assert abs(high.sum()) < 1e-12


@pytest.mark.parametrize("shape", [(4096,), (64, 64)])
def test_band_levels_carry_to_another_wavelet(shape):
    white = double(64, *shape)
    noise = sum(weight * white.roll(k, 1) for k, weight in enumerate([1, 6, 15, 20, 15, 6, 1]))
    source, target = (
        Transform(orthonormal_taps(w), shape, 3, "periodization", True) for w in ("sym8", "haar")
    )
    measured, true = (
        torch.stack([band.std() for band in analyse(t, noise).details])[None] for t in (source, target)
    )
    assert measured[0, -1] < 0.5 * true[0, -1]  # Haar leaks far more of this noise into its finest band
    carried = carry_sigma(measured, source, target)
    assert (carried / true).log().abs().max() < 0.5 * (measured / true).log().abs().max()
    assert_close(carry_sigma(torch.ones_like(true), source, target), torch.ones_like(true))
