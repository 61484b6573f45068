"""Under `torch.compile`, a call is a few opaque ops that run the eager code."""

import pytest
import torch
from torch._dynamo.backends.common import aot_autograd
from torch._functorch.aot_autograd import make_boxed_func
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only
from torch.utils.checkpoint import checkpoint

import torchscad as ts
from torchscad._core import modes

from ..support import noisy

LAYERS = {
    "wavelet": lambda: ts.nn.WaveletDenoiser(3),
    "adaptive": ts.nn.AdaptiveDenoiser,
    "rule": ts.nn.SmoothSCAD,
}


@pytest.fixture(params=LAYERS)
def layer(request):
    pytest.importorskip("numba")
    torch.compiler.reset()
    return LAYERS[request.param]()


def batch(rows):
    return noisy(512, rows, dtype=torch.float32)[1][:, None].requires_grad_()


def gradients(result, layer, x, **options):
    return torch.autograd.grad(result.square().sum(), [x, *layer.parameters()], **options)


def test_the_graph_is_small_and_a_new_batch_size_compiles_once(layer):
    graphs = []

    def keep(graph, _):
        graphs.append(graph)
        return graph

    compiled = torch.compile(layer, backend=keep, fullgraph=True)
    for rows in (3, 4, 5, 9):
        x = batch(rows)
        assert_close(gradients(compiled(x), layer, x), gradients(layer(x), layer, x))
    assert len(graphs) == 2
    calls = [str(node.target) for node in graphs[0].graph.nodes if node.op.startswith("call")]
    assert sum("torchscad" in name for name in calls) == 1
    assert len(calls) < 40


def test_a_second_backward_pass_and_checkpointing_give_the_same_gradients(layer):
    x, compiled = batch(3), torch.compile(layer, backend="aot_eager", fullgraph=True)
    expected, result = gradients(layer(x), layer, x), compiled(x)
    assert_close(gradients(result, layer, x, retain_graph=True), expected)
    assert_close(gradients(result, layer, x), expected)
    assert_close(gradients(checkpoint(compiled, x, use_reentrant=False), layer, x), expected)


class Recorder(TorchDispatchMode):
    """The package's ops that run, with their arguments."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "torchscad":
            self.calls.append((func, args))
        return func(*args, **(kwargs or {}))


CALLS = {
    "adaptive": lambda x, _: ts.denoise(x),
    "coloured": lambda x, _: ts.denoise(x + x.roll(1, -1)),
    "sigma": lambda x, scale: ts.denoise(x, scale, noise="white"),
    "a": lambda x, scale: ts.denoise(x, a=1 + scale, noise="white"),
    "nothing removed": lambda x, _: ts.denoise(x, 0.0),
    "ensemble": lambda x, _: ts.denoise_ensemble(x, noise="white"),
    "rule": lambda x, scale: ts.smooth_scad(x, scale),
}


@pytest.mark.parametrize("name", CALLS)
def test_gradients_are_the_eager_ones_and_each_op_passes_opcheck(name):
    pytest.importorskip("numba")
    torch.compiler.reset()
    leaves = noisy(600, 3, dtype=torch.float32)[1].requires_grad_(), torch.tensor(1.3, requires_grad=True)
    recorder = Recorder()

    def recording(graph, _):
        def run(*inputs):
            with recorder:
                return graph(*inputs)

        return make_boxed_func(run)

    def step(function):
        result = function(*leaves)
        return result, torch.autograd.grad(result.square().sum(), leaves, materialize_grads=True)

    backend = aot_autograd(fw_compiler=recording, bw_compiler=recording)
    compiled = torch.compile(CALLS[name], backend=backend, fullgraph=True)
    assert_close(step(compiled), step(CALLS[name]), atol=1e-3, rtol=1e-4)
    (forward, inputs), (backward, saved) = recorder.calls
    torch.library.opcheck(forward, tree_map_only(torch.Tensor, lambda t: t.clone().requires_grad_(), inputs))
    torch.library.opcheck(backward, tree_map_only(torch.Tensor, torch.Tensor.detach, saved))


def test_a_compiled_loss_gives_sigma_no_gradient():
    layer, sigma = ts.nn.WaveletDenoiser(3), torch.ones(3, requires_grad=True)
    torch.compile(layer.sure_loss, backend="aot_eager", fullgraph=True)(batch(3), sigma).sum().backward()
    assert sigma.grad is None


def test_without_a_private_name_the_compiler_gets_plain_operations(monkeypatch):
    monkeypatch.setattr(modes, "_exclude_key", None)
    torch.compiler.reset()
    layer, x = ts.nn.SmoothSCAD(), batch(2)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    assert_close(gradients(compiled(x), layer, x), gradients(layer(x), layer, x))


def test_a_changed_option_is_not_served_by_the_old_graph():
    torch.compiler.reset()
    x = batch(2).detach()

    def call(factor, level):
        return ts.denoise(x, level=level, noise=ts.noise.White(factor=factor))

    compiled = torch.compile(call, backend="eager", fullgraph=True)
    for options in (0.5, 2), (1.5, 3), (2.5, 4):
        assert_close(compiled(*options), call(*options))


@pytest.mark.slow
def test_an_exported_graph_holds_plain_operations(layer):
    program = torch.export.export(layer, (batch(2).detach(),))
    assert not [node for node in program.graph.nodes if "torchscad" in str(node.target)]


def test_second_derivatives_where_the_compiler_allows_them(layer):
    def second(function, x):
        (first,) = torch.autograd.grad(function(x).square().sum(), x, create_graph=True)
        return torch.autograd.grad(first.square().sum(), x)

    x, layer = batch(2).double(), layer.double()
    assert_close(second(torch.compile(layer, backend="eager"), x), second(layer, x))
