import math

import pytest
import torch
from torch.testing import assert_close

import torchscad as ts
from torchscad import _fused, _kernels, _shrink
from torchscad._bands import Bands
from torchscad._transform import Transform
from torchscad.selection import _bins

from ..support import Operations, noisy

pytestmark = pytest.mark.filterwarnings("ignore:(invalid value|divide by zero):RuntimeWarning")


def value_and_gradients(d, lam, a, keep):
    leaves = [t.detach().requires_grad_() for t in (d, lam, a)]
    out = _fused.shrink(*leaves, keep)
    weights = torch.linspace(-1, 2, out.shape[-1], device=d.device).to(out.dtype).expand_as(out)
    return out, *torch.autograd.grad(out, leaves, weights)


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("shape", [(), (3, 1, 1), (5, 1), (211,), (2, 1, 1, 1)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_rule_at_odd_sizes_and_strides(gpu, plain, keep, shape, dtype):
    d = (3 * torch.randn(422, 5, 3, device=gpu)).to(dtype).permute(2, 1, 0)[..., ::2]
    arguments = d, torch.rand(shape, device=gpu) + 0.5, torch.tensor(2.5, device=gpu), keep
    tolerance = max(1e-4, torch.finfo(dtype).eps)
    assert_close(
        value_and_gradients(*arguments),
        plain(lambda: value_and_gradients(*arguments)),
        atol=1e-4,
        rtol=tolerance,
    )


@pytest.mark.parametrize("keep", [True, False])
def test_rule_at_its_edges(gpu, plain, keep):
    d = torch.tensor([[0, 1, -1, 2, 3, 1e30, math.inf, -math.inf]] * 5, device=gpu)
    d[4, 0] = math.nan
    lam, a = d.new_tensor([[1, 0, math.nan, 1, 1], [3, 3, 3, math.nan, 3]])[..., None]
    ours, theirs = value_and_gradients(d, lam, a, keep), plain(lambda: value_and_gradients(d, lam, a, keep))
    assert_close(ours, theirs, equal_nan=True)


def test_bands(gpu, plain):
    bands = Bands([3 * torch.randn(n, 4, device=gpu).T for n in (7, 1025, 4099)], (0.125, 0.25, 0.5))
    bands.details[1][0, 3], bands.details[2][1, :5], bands.details[0][2, 1] = math.nan, 0, math.inf
    sigma = torch.tensor([[1], [0], [2], [math.nan]], device=gpu).expand(4, 3)
    assert_close(
        _bins.histogram(bands, sigma), plain(lambda: _bins.histogram(bands, sigma)), atol=1e-3, rtol=1e-4
    )
    arguments = ts.rules.SmoothSCAD(), bands, sigma, 2 + torch.rand(4, 3, device=gpu)
    assert_close(_shrink.remove(*arguments), plain(lambda: _shrink.remove(*arguments)), equal_nan=True)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"a": 2.5},
        {"shift_invariant": True},
        {"axes": (0, 1), "wavelet": "haar"},
        {"select": ts.selection.SUREDescent(steps=0)},
    ],
)
def test_whole_call(gpu, plain, options):
    x = noisy(333, dtype=torch.float32)[1].to(gpu)
    ours, theirs = ts.fit(x, **options), plain(lambda: ts.fit(x, **options))
    assert_close(ours.denoised, theirs.denoised, atol=2e-3, rtol=0)
    assert_close((ours.lam, ours.a), (theirs.lam, theirs.a), atol=0.02, rtol=0)


@pytest.mark.parametrize("level", [1, 7])
def test_launches_between_the_transforms(gpu, monkeypatch, level):
    x, seen, marks = torch.randn(2, 1024, device=gpu), Operations(), []
    ts.denoise(x, 1.0, level=level)
    forward, inverse = Transform.forward, Transform.inverse
    monkeypatch.setattr(Transform, "forward", lambda *a: (forward(*a), marks.append(len(seen.calls)))[0])
    monkeypatch.setattr(Transform, "inverse", lambda *a: (marks.append(len(seen.calls)), inverse(*a))[1])
    for module in vars(_kernels.load(x)).values():
        monkeypatch.setattr(module, "launch", lambda kernel, *a, **k: seen.calls.append(kernel))
    with seen:
        ts.denoise(x, 1.0, level=level)
    between = seen.calls[marks[0] : marks[1]]
    launches = [op for op in between if not getattr(op, "is_view", False) and "empty" not in str(op)]
    assert sum(hasattr(op, "arg_names") for op in launches) == 4
    assert len(launches) <= 10


@pytest.mark.parametrize(
    ("fault", "words"), [(lambda d, *_: d + 1, "differ"), (lambda *_: 1 / 0, "failed to build")]
)
def test_faulty_kernels_fall_back_with_one_warning(gpu, plain, monkeypatch, fault, words):
    d = torch.randn(50, device=gpu)
    monkeypatch.setattr(_kernels.load(d).rule, "forward", fault)
    monkeypatch.setattr(_kernels, "_verdicts", {})
    with pytest.warns(RuntimeWarning, match=words) as caught:
        results = [ts.smooth_scad(d, 0.5) for _ in range(2)]
    assert sum("torchscad" in str(each.message) for each in caught) == 1
    assert_close(results, [plain(lambda: ts.smooth_scad(d, 0.5))] * 2)


def test_running_out_of_memory_reaches_the_user(gpu, monkeypatch):
    def fault(*_):
        raise torch.OutOfMemoryError

    d = torch.randn(50, device=gpu)
    monkeypatch.setattr(_kernels.load(d).rule, "forward", fault)
    monkeypatch.setattr(_kernels, "_verdicts", {})
    with pytest.raises(torch.OutOfMemoryError):
        ts.smooth_scad(d, 0.5)


def test_results_repeat(gpu):
    x = torch.randn(2, 5000, device=gpu)
    torch.use_deterministic_algorithms(True)
    try:
        assert torch.equal(ts.denoise(x, level=2), ts.denoise(x, level=2))
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="CUDA graphs need a GPU")
def test_cuda_graph(gpu):
    x, graph = torch.randn(8, 1000, device=gpu), torch.cuda.CUDAGraph()
    ts.denoise(x)
    with torch.cuda.graph(graph):
        out = ts.denoise(x)
    x.normal_()
    graph.replay()
    assert_close(out, ts.denoise(x))
