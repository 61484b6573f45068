"""The compiled CPU back end among threads and processes."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchscad as ts

from ..support import MODES, double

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
    assert_close(*(using(name, ts.denoise, x, **options) for name in ("numba", "torch")))


def printed_by(code, **environment):
    command = [sys.executable, "-c", f"import torch, torchscad as ts\n{code}"]
    return subprocess.check_output(command, text=True, env=os.environ | environment).strip()


@pytest.mark.slow
def test_a_cached_build_gives_the_bits_of_a_fresh_one(tmp_path):
    code = "torch.manual_seed(0); print(ts.denoise_ensemble(torch.randn(2, 2000).cumsum(1)).tolist())"
    fresh, cached = (printed_by(code, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert fresh == cached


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

    from torchscad._backends.numba import descent, running

    def mean_of_two():
        out, rest = (
            np.empty(1),
            [np.ones((1, 1)), np.array([1.0, 2.0]), np.zeros((2, 1)), np.zeros(2), np.empty(2)],
        )
        running.kernel(descent.average.__wrapped__)(out, *rest)
        return out[0]

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert mean_of_two() == 1.5
    (damaged,) = tmp_path.rglob(f"*{suffix}")
    damaged.write_bytes(b"")
    assert mean_of_two() == 1.5
    assert damaged.stat().st_size > 0


def with_gradients(function, *inputs):
    leaves = [each.clone().requires_grad_() for each in inputs]
    value = function(*leaves)
    return value, *torch.autograd.grad(value, leaves, torch.linspace(-1, 2, value.numel()).view_as(value))


@pytest.mark.parametrize(
    ("function", "shape", "lam_shape"),
    [
        (ts.smooth_scad, (5, 7, 9001), (7, 1)),
        (ts.smooth_scad, (45001, 7), (7,)),
        (ts.sure_loss, (1, 400001), ()),
        (lambda x, lam: ts.denoise(x, lam=lam, level=4, axes=(1, 2)), (1, 601, 700), (12,)),
        (lambda x, lam: ts.denoise(x, lam=lam, level=4, shift_invariant=True), (2, 70001), (4,)),
        (lambda x, lam: ts.nn.WaveletDenoiser(3).sure_loss(x * lam), (90, 4000), ()),
    ],
)
def test_large_gradients_are_the_plain_ones_with_any_number_of_threads(
    threads, using, function, shape, lam_shape
):
    inputs, results = (2 * double(*shape), 0.5 + torch.rand(lam_shape).double()), []
    for count in (1, 3):
        threads(count)
        results.append(with_gradients(function, *inputs))
    assert_close(*results, atol=0, rtol=1e-12 if function(*inputs).numel() < 100 else 0)
    assert_close(results[0], using("torch", with_gradients, function, *inputs), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("shift_invariant", [False, True])
def test_gradcheck(mode, shift_invariant):
    layer = ts.nn.WaveletDenoiser(2, wavelet="db2", mode=mode, shift_invariant=shift_invariant).double()
    x = (2 * double(1, 21)).requires_grad_()
    assert ts.backend_for(x) == "numba"
    assert gradcheck(lambda x, *_: layer(x), (x, *layer.parameters()))
    assert gradcheck(lambda x, *_: layer.sure_loss(x, 1.0), (x, *layer.parameters()))
    assert gradgradcheck(layer, x, fast_mode=True)


def test_the_gradient_of_a_sum_and_no_build_without_gradients():
    d = (2 * torch.randn(3, 700)).requires_grad_()
    even, full = (
        torch.autograd.grad(ts.smooth_scad(d, 1.0), d, ones)
        for ones in (d.new_ones(()).expand_as(d), 0 * d + 1)
    )
    assert_close(even, full, atol=0, rtol=0)
    assert (
        printed_by("import sys; ts.smooth_scad(torch.ones(9), 1.0); print('numba' in sys.modules)") == "False"
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_medians_of_every_small_size(dtype):
    from torchscad._backends.numba import BACKEND

    for n in range(1, 131):
        values = torch.rand(70, n, dtype=dtype)
        assert_close(BACKEND.median(values).numpy(), np.median(values.numpy(), 1))


@pytest.mark.parametrize("function", [lambda x: ts.smooth_scad(x, 1.0), ts.denoise])
def test_a_gradient_penalty_through_abs(using, function):
    """The gradient of `sgn` is a tensor of zeros that has no memory."""

    def penalised(x):
        (grad,) = torch.autograd.grad(function(x).abs().sum(), x, create_graph=True)
        return torch.autograd.grad(grad.square().sum(), x)

    x = double(2, 64).requires_grad_()
    assert_close(penalised(x), using("torch", penalised, x))


def test_sigma_among_gaps_does_not_hang_on_rounding(using):
    x = double(200, 33).masked_fill(torch.rand(200, 33) < 0.1, torch.nan)
    fits = (using(name, ts.fit, x, wavelet="haar", level=2, nan_policy="omit") for name in ("numba", "torch"))
    assert_close(*(fit.sigma for fit in fits))


def test_a_change_to_any_source_file_renames_the_builds():
    from torchscad._backends.numba import descent, running

    assert set(Path(running.__file__).parent.glob("*.py")) <= set(running._SOURCES)
    assert f"{running._CHECKSUM:x}" in descent.average.__qualname__
