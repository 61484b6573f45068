"""The compiled CPU back end among threads and processes."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchscad as ts

pytest.importorskip("numba", reason="Numba is optional")


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("shape", [(300, 1024), (1, 1 << 19), (1, 600, 700)])
@pytest.mark.parametrize("shift_invariant", [False, True])
def test_any_number_of_threads_gives_the_same_bits(threads, shape, shift_invariant):
    x, results = torch.randn(shape).cumsum(-1), []
    assert ts.backend_for(x) == "numba"
    for count in (1, 3):
        threads(count)
        results.append(ts.denoise(x, axes=range(1, x.ndim), shift_invariant=shift_invariant))
    assert torch.equal(*results)


def test_from_threads_and_forked_workers(threads):
    threads(2)
    batches = list(torch.randn(4, 200, 2048))
    expected = torch.stack([ts.denoise(x) for x in batches])
    with ThreadPoolExecutor(4) as pool:
        assert torch.equal(torch.stack(list(pool.map(ts.denoise, batches))), expected)
    if sys.platform == "linux":
        forked = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 120}
        loader = torch.utils.data.DataLoader(batches, batch_size=None, collate_fn=ts.denoise, **forked)
        assert torch.equal(torch.stack(list(loader)), expected)


def test_it_is_optional_and_imported_late():
    code = "import sys, torch, torchscad; assert 'numba' not in sys.modules; sys.modules['numba'] = None"
    code += "; print(torchscad.backend_for(torch.randn(99)))"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.startswith("torch (")
    assert "pip install numba" in printed


@pytest.mark.parametrize(("n", "wavelet"), [(40001, "sym4"), (1 << 18, "haar")])
def test_a_long_stationary_line_is_stored_trimmed_and_comes_out_the_same(using, threads, n, wavelet):
    threads(2)
    x, options = torch.randn(1, n).double().cumsum(1), {"wavelet": wavelet, "shift_invariant": True}
    torch.testing.assert_close(*(using(name, ts.denoise, x, **options) for name in ("numba", "torch")))
