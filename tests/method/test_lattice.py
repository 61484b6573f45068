import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchscad._core.filters import orthonormal_taps
from torchscad._method import lattice

from ..support import double


@pytest.mark.parametrize("wavelet", ["haar", "db2", "db3", "sym4", "sym8", "coif3", "db10"])
def test_lattice_starts_at_the_named_wavelet(wavelet):
    taps = orthonormal_taps(wavelet)
    expected = torch.tensor(taps, dtype=torch.float64)
    assert_close(lattice.filters_from(expected.new_tensor(lattice.angles_of(taps))), expected)


@given(st.lists(st.floats(-10, 10), max_size=6))
def test_any_angles_give_an_orthonormal_wavelet(angles):
    low, high = lattice.filters_from(torch.tensor(angles, dtype=torch.float64)).numpy()
    wavelet, x = pywt.Wavelet(filter_bank=[low, high, low[::-1], high[::-1]]), double(32).numpy()
    assert_close(pywt.idwt(*pywt.dwt(x, wavelet), wavelet), x)
    assert abs(high.sum()) < 1e-12
