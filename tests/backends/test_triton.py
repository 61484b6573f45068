"""Whole calls on the Triton back end: on a GPU if there is one, and otherwise in the interpreter."""

import json
import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchscad as ts
from torchscad._backends import choice, trial

from ..support import Launches, noisy, use_kernels_on_meta

pytestmark = pytest.mark.filterwarnings("ignore:(invalid value|divide by zero|overflow):RuntimeWarning")
WHITE = partial(ts.denoise, noise="white")


@pytest.fixture(autouse=True)
def kernels(gpu, monkeypatch):
    monkeypatch.setenv("TORCHSCAD_BACKEND", "triton")


def signals(gpu, n=150):
    return noisy(n, draws=2, dtype=torch.float32)[1].to(gpu)


@pytest.mark.slow
def test_a_recording_is_denoised_alike(gpu, using, data):
    x = torch.from_numpy(np.load(data / "signals" / "ecg_mitbih_100.npy")[:, :1500]).to(gpu)
    assert ts.backend_for(x) == "triton"
    assert_close(ts.denoise(x), using("torch", ts.denoise, x), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (ts.fit, {"a": 2.5, "mode": "zero", "channel_axis": 0}),
        (ts.fit, {"select": "level_sure", "noise": "colored"}),
        (ts.fit, {"nan_policy": "omit", "lengths": [150, 90], "share": 0}),
        (ts.fit, {"sigma": torch.linspace(0.5, 2, 150)[None], "level": 2}),
        (ts.fit, {"noise": "auto", "level": 2}),
        (ts.fit_ensemble, {"wavelets": ("haar", "db2"), "windows": (32,), "level": 2}),
    ],
)
def test_whole_call(gpu, using, function, options):
    x = signals(gpu)
    x[0, 40:60] = torch.nan if "nan_policy" in options else x[0, 40:60]
    x.requires_grad_()

    def outcome():
        fit = function(x, **options)
        return (
            fit.denoised,
            fit.sigma,
            fit.risk,
            torch.autograd.grad(fit.denoised.nan_to_num().square().sum() / 20, x),
        )

    assert_close(outcome(), using("torch", outcome), atol=5e-3, rtol=1e-3, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_nan_and_the_largest_values(gpu, dtype):
    x = torch.randn(3, 100, device=gpu).sign().to(dtype) * torch.finfo(dtype).max
    x[1, 7], x[2, 90] = torch.nan, torch.inf
    for result in ts.denoise(x, level=1), ts.denoise(x, level=1, lam=1e4):
        assert result[0].isfinite().all()
        assert result[1:].isnan().all()


def test_second_order_forward_mode_and_batched_gradients(gpu, using):
    layer, x = ts.nn.WaveletDenoiser(2, wavelet="db2", device=gpu), signals(gpu, 40).requires_grad_()

    def outcome():
        loss = (
            layer(x).square().sum()
            + layer.sure_loss(x).sum()
            + ts.sure_loss(ts.smooth_scad(x, 0.5), 1.0).sum()
        )
        first = torch.autograd.grad(loss, x, create_graph=True)[0]
        second = torch.autograd.grad(first.square().sum(), [x, *layer.parameters()])
        several = torch.autograd.grad(
            layer(x), x, torch.stack([x, x.flip(1)]).detach(), is_grads_batched=True
        )
        return second, several, torch.func.jvp(layer, (x,), (x.flip(1),))

    assert_close(outcome(), using("torch", outcome), atol=1e-2, rtol=1e-3)


def test_the_input_may_change_before_the_backward_pass(gpu):
    leaf = signals(gpu, 40).requires_grad_()
    x = leaf * 1
    expected = torch.autograd.grad((leaf + ts.denoise(leaf)).sum(), leaf)
    x += ts.denoise(x)
    assert_close(torch.autograd.grad(x.sum(), leaf), expected)


OF_RISK, OF_PEAKS = 75, 20
"""The launches for the risk with its error, and for restoring peaks."""


def backward_of(method):
    def step(x):
        layer = step.layer = getattr(step, "layer", None) or ts.nn.WaveletDenoiser(7, device=x.device)
        torch.autograd.grad(getattr(layer, method)(x.requires_grad_()).sum(), [x, *layer.parameters()])

    return step


@pytest.mark.parametrize(
    ("call", "shape", "most"),
    [
        (WHITE, (1024,), 10),
        (WHITE, (1 << 20,), 28),
        (lambda x: WHITE(x, axes=(1, 2)), (512, 512), 36),
        (lambda x: WHITE(x, shift_invariant=True), (1024,), 25),
        (partial(ts.fit, noise="white"), (1024,), 70 + OF_RISK),
        (backward_of("forward"), (1, 1024), 35),
        (backward_of("sure_loss"), (1, 1024), 50),
        (lambda x: ts.denoise_ensemble(x, windows=(), noise="white"), (1024,), 70 + OF_PEAKS),
    ],
)
def test_launches(gpu, monkeypatch, call, shape, most):
    assert launches(gpu, monkeypatch, call, shape) <= most


def test_launches_of_a_window(gpu, monkeypatch):
    both = launches(gpu, monkeypatch, lambda x: ts.denoise_ensemble(x, 1.0), (1024,))
    none = launches(gpu, monkeypatch, lambda x: ts.denoise_ensemble(x, 1.0, windows=()), (1024,))
    assert both - none <= 2 * 40


@pytest.mark.parametrize(
    ("call", "is_coloured", "most"),
    [
        (ts.denoise, False, 12),
        pytest.param(ts.denoise_ensemble, False, 136 + OF_PEAKS, marks=pytest.mark.slow),
        (ts.denoise, True, 73),
    ],
)
def test_launches_of_the_default_follow_the_noise(gpu, monkeypatch, call, is_coloured, most):
    """The kernels run here, since their results decide what else is launched."""
    white = torch.randn(1, 1026, device=gpu)
    x = (
        white[:, 2:]
        + is_coloured * (2 * white[:, 1:-1] + white[:, :-2])
        + 9 * torch.arange(1024, device=gpu) / 1024
    )
    call(x)
    with Launches(monkeypatch, run=True) as seen:
        call(x)
    print(len(seen.calls), *seen.calls)
    assert "screen_kernel" in seen.calls
    assert len(seen.calls) <= most


def test_hidden_copies_count_as_launches(gpu, monkeypatch):
    """Compound operations reach the counter whole where autograd is skipped, as it is within our calls."""
    x = torch.ones(3, 4)
    with torch.inference_mode(), Launches(monkeypatch) as seen:
        x.T.reshape(-1).double().reshape(2, 6)
    assert len(seen.calls) == 2


def launches(gpu, monkeypatch, call, shape):
    """On the `meta` device, a call takes none of the CPU's shortcuts."""
    use_kernels_on_meta(monkeypatch)
    x, seen = torch.empty(2, *shape, device="meta"), Launches(monkeypatch)
    call(x)
    seen.calls.clear()
    with seen:
        call(x)
    print(len(seen.calls), *seen.calls)
    assert any(name.endswith("_kernel") for name in seen.calls)
    return len(seen.calls)


def every_kernel():
    from torchscad._backends import triton as package

    modules = [
        each for each in vars(package).values() if getattr(each, "__package__", "") == package.__name__
    ]
    return {name for module in modules for name in vars(module) if name.endswith("_kernel")}


def test_the_exercises_reach_every_kernel(gpu, monkeypatch):
    seen = Launches(monkeypatch)
    trial.exercise(choice.load("triton"), str(gpu))
    assert set(seen.calls) == every_kernel()


@pytest.mark.parametrize("options", [{"lengths": 1 << 25}, {"nan_policy": "omit"}, {}])
def test_no_program_walks_a_long_band_alone(gpu, monkeypatch, options):
    from triton.runtime.jit import KernelInterface

    grids = {}
    use_kernels_on_meta(monkeypatch)

    def record(kernel, grid):
        grids[kernel.fn.__name__] = max(grid[0], grids.get(kernel.fn.__name__, 0))
        return lambda *_, **__: None

    monkeypatch.setattr(KernelInterface, "__getitem__", record)
    ts.denoise(torch.empty(1 << 26, device="meta", requires_grad=True), **options).sum().backward()
    # These look at a sample of fixed size, at the short end of the transform, or at sums.
    bounded = {
        "offset",
        "sigma",
        "split_rows",
        "merge_rows",
        "total",
        "descend",
        "screen",
        "median",
        "quantiles",
        "across",
    }
    assert "robust_kernel" in grids
    assert {name.removesuffix("_kernel") for name, programs in grids.items() if programs < 512} <= bounded


def test_the_scan_for_cards_without_tf32(gpu, monkeypatch):
    from torchscad._backends.triton import descend

    d = signals(gpu)
    expected = ts.select_thresholds(d, 1.0)
    monkeypatch.setattr(descend, "has_tf32", lambda _: False)
    assert_close(ts.select_thresholds(d, 1.0), expected, atol=1e-2, rtol=0)


def test_results_repeat(gpu):
    x = torch.randn(1, 8300, device=gpu)
    torch.use_deterministic_algorithms(True)
    try:
        assert torch.equal(ts.denoise(x, level=1), ts.denoise(x, level=1))
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.skipif(
    not hasattr(torch.compiler, "is_exporting"), reason="torch 2.6 cannot tell compiling from export"
)
@pytest.mark.parametrize("compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_compile_keeps_the_kernels_and_export_does_not(gpu, monkeypatch, compiler):
    torch.compiler.reset()
    layers = torch.nn.Sequential(
        ts.nn.WaveletDenoiser(2), ts.nn.SmoothSCAD(), ts.nn.AdaptiveDenoiser(noise="white")
    ).to(gpu)
    x = signals(gpu, 60).requires_grad_()

    def outcome(function):
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
            out = function(x)
        kept = sum(event.name.startswith("torchscad::call") for event in profile.events())
        return kept, (out, torch.autograd.grad(out.square().sum(), [x, *layers.parameters()]))

    model = torch.compile(layers, fullgraph=True, backend=compiler)
    model(x)  # tracing calls the ops too
    kept, compiled = outcome(model)
    assert kept == 2
    assert_close(compiled, outcome(layers)[1], atol=1e-3, rtol=1e-3)
    strict = compiler == "inductor"
    assert "torchscad" not in torch.export.export(layers[:2], (x.detach(),), strict=strict).graph_module.code


@pytest.mark.skipif(not torch.cuda.is_available(), reason="CUDA graphs need a GPU")
@pytest.mark.parametrize("function", [ts.denoise, ts.denoise_ensemble, WHITE])
def test_cuda_graph(gpu, function):
    x, graph = torch.randn(8, 1000, device=gpu), torch.cuda.CUDAGraph()
    function(x)
    with torch.cuda.graph(graph):
        out = function(x)
    x.normal_()
    graph.replay()
    assert_close(out, function(x))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="the interpreter would take hours")
def test_more_than_2_to_the_31_elements(gpu):
    d = torch.full((2**31 + 5,), 2.0, dtype=torch.bfloat16, device=gpu)
    assert ts.smooth_scad(d, 1.0)[[0, -1]].tolist() == [1.5, 1.5]


def report_of(module, card, pytestconfig):
    command, environment = [sys.executable, "-m", module, card], os.environ | {"TRITON_INTERPRET": "0"}
    environment.pop("TORCHSCAD_BACKEND")
    return json.loads(subprocess.check_output(command, env=environment, cwd=pytestconfig.rootpath))


@pytest.mark.parametrize("card", ["80", "90"])
@pytest.mark.slow
def test_real_calls_compile_for_a_card(card, pytestconfig):
    report = report_of("tests.backends.dry_run", card, pytestconfig)
    for call, builds in report.items():
        assert builds
        for kernel, spilled, _, _ in builds:
            assert spilled <= (184 if kernel == "descend_kernel" else 0), (call, kernel)
    first = {build[3] for build in report["short"]}
    assert len({build[3] for build in report["lengths"]} - first) <= 2
    assert len(report["first rule"]) <= 2
    assert all(len(report[call]) <= 12 for call in ("short", "long", "images"))


@pytest.mark.parametrize("card", ["80", "90"])
@pytest.mark.slow
def test_the_compiled_kernels_in_the_emulator(card, data, pytestconfig):
    """Unlike the interpreter, it finds races and bad addresses, and counts the work."""
    if not (data.parent / "gpu" / "emulator").is_dir():
        pytest.skip("the emulator in ../shared/gpu is not distributed with the project")
    report = report_of("tests.backends.emulated", card, pytestconfig)
    assert report["verdict"] == ""
    for name, call in report["calls"].items():
        assert call["findings"] == [], name
        assert call["difference"] < 5e-4, name
    assert {kernel for call in report["calls"].values() for kernel in call["kernels"]} == every_kernel()
    assert report["copies"]["white"] < 14.5
    assert 0 < report["copies"]["screen"] < 3


def test_a_compiled_layer_takes_a_second_length(gpu):
    torch.compiler.reset()
    layer = ts.nn.WaveletDenoiser(2, wavelet="db2", device=gpu)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    for n in 41, 50:
        x = signals(gpu, n)
        assert_close(compiled(x), layer(x))
