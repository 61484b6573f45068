"""Under `torch.compile`, a call is a few opaque ops that run the eager code."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchscad as ts
from torchscad._api import opaque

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
    return noisy(256, rows, dtype=torch.float32)[1][:, None].requires_grad_()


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


def test_a_graph_that_is_never_differentiated_is_freed():
    before = len(opaque._waiting)
    result = torch.compile(ts.nn.WaveletDenoiser(3), backend="aot_eager", fullgraph=True)(batch(2))
    assert len(opaque._waiting) == before + 1
    del result
    assert len(opaque._waiting) == before


def test_a_changed_option_is_not_served_by_the_old_graph():
    torch.compiler.reset()
    x = batch(2).detach()

    def call(factor, level):
        return ts.denoise(x, level=level, noise=ts.noise.White(factor=factor))

    compiled = torch.compile(call, backend="eager", fullgraph=True)
    for options in (0.5, 2), (1.5, 3), (2.5, 4):
        assert_close(compiled(*options), call(*options))


@pytest.mark.slow
@pytest.mark.lengthy
def test_an_exported_graph_holds_plain_operations(layer):
    program = torch.export.export(layer, (batch(2).detach(),))
    assert not [node for node in program.graph.nodes if "torchscad" in str(node.target)]


def test_second_derivatives_where_the_compiler_allows_them(layer):
    def second(function, x):
        (first,) = torch.autograd.grad(function(x).square().sum(), x, create_graph=True)
        return torch.autograd.grad(first.square().sum(), x)

    x, layer = batch(2).double(), layer.double()
    assert_close(second(torch.compile(layer, backend="eager"), x), second(layer, x))
