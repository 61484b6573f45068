"""The compiled CPU back end among threads and processes."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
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


def printed_by(code, **environment):
    command = [sys.executable, "-c", f"import torch, torchscad as ts\n{code}"]
    return subprocess.check_output(command, text=True, env=os.environ | environment).strip()


def test_numba_that_is_turned_off_is_not_used():
    printed = printed_by(
        "x = torch.randn(99); ts.denoise(x); print(ts.backend_for(x))", NUMBA_DISABLE_JIT="1"
    )
    assert printed == "torch (NUMBA_DISABLE_JIT is set)"


def test_a_thread_may_outlive_the_main_one():
    code = """if True:
        import threading
        torch.set_num_threads(2)
        x = torch.randn(8, 32768)
        expected = ts.denoise(x)

        def work():
            threading.main_thread().join()
            torch.set_num_threads(2)
            print(torch.equal(ts.denoise(x), expected))

        threading.Thread(target=work).start()
    """
    assert printed_by(code) == "True"


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_damaged_cache_fails_no_call_and_is_mended(tmp_path, monkeypatch, suffix):
    import numba

    from torchscad._backends.numba import blending, running

    def mean_of_two():
        out, rest = (
            np.empty(1),
            [np.ones((1, 1)), np.array([1.0, 2.0]), np.zeros((2, 1)), np.zeros(2), np.empty(2)],
        )
        running.kernel(blending.average.__wrapped__)(out, *rest)
        return out[0]

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert mean_of_two() == 1.5
    (damaged,) = tmp_path.rglob(f"*{suffix}")
    damaged.write_bytes(b"")
    assert mean_of_two() == 1.5
    assert damaged.stat().st_size > 0
