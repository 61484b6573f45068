"""The trial on first use, and falling back to plain torch."""

import subprocess
import sys
import textwrap
import warnings

import pytest
import torch
from torch.testing import assert_close

import torchscad as ts
from torchscad._backends import exercises, trial
from torchscad._backends.torch import TorchBackend
from torchscad._core import modes
from torchscad._core.constants import cached_tensors
from torchscad._core.types import Analysis

from ..support import noisy

pytestmark = pytest.mark.filterwarnings("ignore:(invalid value|divide by zero|overflow):RuntimeWarning")


@pytest.fixture
def launches(monkeypatch):
    """Each launch as (name, programs, arguments, constants). A name in `broken` fails to build."""
    from triton.runtime.jit import KernelInterface

    class Seen(list):
        broken = ()

    seen, usual = Seen(), KernelInterface.__getitem__

    def record(kernel, grid):
        def start(*arguments, **constants):
            seen.append((kernel.fn.__name__, grid[0], arguments, constants))
            if kernel.fn.__name__ in seen.broken:
                raise ZeroDivisionError("no such instruction")
            return usual(kernel, grid)(*arguments, **constants)

        return start

    monkeypatch.setattr(KernelInterface, "__getitem__", record)
    return seen


def ours(caught):
    return [str(each.message) for each in caught if "torchscad" in str(each.message)]


def test_each_operation_is_tried_once_and_only_when_it_is_used(untried, launches):
    d = torch.randn(50, device=untried, requires_grad=True)
    result = ts.smooth_scad(d, 0.5) + ts.smooth_scad(d, 0.7)
    assert [each[0] for each in launches] == ["shrink_kernel"] * 3
    result.sum().backward()
    assert [each[0] for each in launches].count("shrink_backward_kernel") == 3
    assert not trial.verdicts


def test_a_trial_has_several_rows_and_warps_and_the_dtype_in_use(untried, launches):
    ts.denoise(torch.randn(99, device=untried).half(), lam=1.0, wavelet="haar")
    for kernel in "split_rows_kernel", "merge_rows_kernel":
        _, programs, _, constants = next(each for each in launches if each[0] == kernel)
        assert programs > 1
        assert constants["num_warps"] > 1
    for kernel in "split_kernel", "merge_kernel":
        arguments = next(each for each in launches if each[0] == kernel)[2]
        assert torch.half in {each.dtype for each in arguments if torch.is_tensor(each)}
    assert not trial.verdicts


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_the_default_dtype_changes_no_exercise(dtype):
    """The plain back end stands in for the kernels: what matters is that they would be given float32."""
    setup = exercises.Setup("cpu", torch.float32, trial._usual_transform(), 300, True)

    def results():
        return [exercises.outcome(name, exercises._PLAIN, setup) for name in exercises.EXERCISES]

    expected = results()
    torch.set_default_dtype(dtype)
    try:
        found = results()
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(found, expected)


def test_a_wrong_kernel_falls_back_with_one_warning(untried, using, monkeypatch):
    from torchscad._backends.triton.ops import OPERATIONS

    right, d = OPERATIONS["shrink"], torch.randn(50, device=untried)
    wrong = right._replace(forward=lambda *arguments: [1.05 * right.forward(*arguments)[0]])
    monkeypatch.setitem(OPERATIONS, "shrink", wrong)
    with pytest.warns(RuntimeWarning, match="shrink differ") as caught:
        results = [ts.smooth_scad(d, 0.5) for _ in range(2)]
    assert len(ours(caught)) == 1
    assert_close(results, [using("torch", ts.smooth_scad, d, 0.5)] * 2)
    assert "differ" in str(ts.backend_for(d))


FAULTS = {
    "zeros": torch.zeros_like,
    "ones": torch.ones_like,
    "rows swapped": lambda result: result.roll(1, 0),
    "too large": lambda result: (
        result * 1.1 if result.is_floating_point() or result.is_complex() else ~result
    ),
}


class Wrong(TorchBackend):
    """One of its operations has a fault."""

    name = "wrong"

    def __init__(self, operation, fault):
        def spoil(result):
            if isinstance(result, Analysis):
                return result.holding(fault(result.packed))
            return tuple(map(fault, result)) if isinstance(result, tuple) else fault(result)

        right = getattr(TorchBackend(), operation)
        setattr(self, operation, lambda *arguments: spoil(right(*arguments)))


@pytest.mark.parametrize("name", exercises.EXERCISES)
def test_each_exercise_fails_a_kernel_that_is_wrong_on_purpose(name, monkeypatch):
    setup = exercises.Setup("cpu", torch.float32, trial._usual_transform(), 300, False)

    def agrees(fault):
        monkeypatch.setattr(trial, "_backends", [TorchBackend(), Wrong(name, fault)])
        return modes.in_new_thread(lambda: trial._agrees(name, setup))

    assert agrees(lambda result: result)
    assert [kind for kind, fault in FAULTS.items() if agrees(fault)] == []


def step(layers, x):
    out = layers(x)
    return out, torch.autograd.grad(out.square().sum(), [x, *layers.parameters()])


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("kernel", ["split_rows", "sigma", "merge_rows", "cut_backward"])
def test_a_build_that_fails_after_the_trial_falls_back_too(untried, using, launches, kernel, compiled):
    trial.verdicts["triton", str(untried)], launches.broken = "", [f"{kernel}_kernel"]
    layer = ts.nn.WaveletDenoiser(2, wavelet="db2", device=untried)
    x = noisy(40, draws=2, dtype=torch.float32)[1].to(untried).requires_grad_()
    torch.compiler.reset()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = step(torch.compile(layer, backend="aot_eager", fullgraph=True) if compiled else layer, x)
    assert len(ours(caught)) == 1
    assert "failed to build" in ours(caught)[0]
    assert "no such instruction" in ours(caught)[0]
    assert_close(found, using("torch", step, layer, x), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("is_tried", [False, True])
@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError(),
        RuntimeError("Triton Error [CUDA]: out of memory"),
        RuntimeError("CUDA error: an illegal memory access was encountered"),
    ],
)
def test_a_failure_of_the_device_reaches_the_user(untried, monkeypatch, error, is_tried):
    from triton.runtime.jit import KernelInterface

    def fault(*_):
        raise error

    if is_tried:
        ts.smooth_scad(torch.randn(50, device=untried), 0.5)
    monkeypatch.setattr(KernelInterface, "__getitem__", fault)
    with pytest.raises(type(error)):
        ts.smooth_scad(torch.randn(50, device=untried), 0.5)
    assert not trial.verdicts


def test_a_capture_keeps_no_new_constant_and_says_what_to_do(monkeypatch):
    ramp, copied = (
        cached_tensors(lambda n: torch.arange(n)),
        cached_tensors(lambda n: torch.ones(n) @ torch.ones(n + 1)),
    )
    before = ramp(2)
    with monkeypatch.context() as patch:
        patch.setattr(modes, "capturing", lambda: True)
        captured = ramp(3)
        assert ramp(2) is before
        with pytest.raises(RuntimeError, match="make one call with the same shape"):
            copied(3)  # it fails as a copy from the host does
    assert ramp(3) is not captured


def test_a_capture_runs_no_trial(untried, launches, monkeypatch):
    monkeypatch.setattr(modes, "capturing", lambda: True)
    assert ts.smooth_scad(torch.tensor([2.0], device=untried), 1.0).tolist() == [1.5]
    assert not launches
    assert not trial.verdicts


def test_a_capture_may_mix_kernels_that_have_passed_with_plain_twins(untried, using, monkeypatch):
    x = torch.randn(2, 60, device=untried)
    expected = using("torch", ts.denoise, x)
    monkeypatch.setattr(trial, "passes", lambda name, *_: name != "analyse")
    assert_close(ts.denoise(x), expected, atol=1e-3, rtol=0)


def in_a_new_process(code):
    pytest.importorskip("triton", reason="the kernels need Triton")
    subprocess.run([sys.executable, "-c", textwrap.dedent(code)], check=True, timeout=120)


def test_the_first_run_of_a_graph_keeps_no_new_tensor():
    """With mode="reduce-overhead", torch raises if anything but the outputs outlives that run."""
    in_a_new_process("""
        import gc, torch, torchscad as ts
        from torch._dynamo.backends.common import aot_autograd
        from triton.runtime.jit import KernelInterface
        from torchscad._backends import trial

        KernelInterface.__getitem__ = lambda *_: lambda *_, **__: None
        trial.DEVICES, tried, runs = ("cpu",), [], []
        trial._agrees = lambda *_: not tried.append(torch.ones(1))

        def storages(things):
            return {each.untyped_storage().data_ptr() for each in things if type(each) is torch.Tensor}

        def alive():
            gc.collect()
            return storages(gc.get_objects())

        def checked(graph, _):
            def run(*inputs):
                before, outputs = alive(), graph(*inputs)
                runs.append(alive() - before - storages(outputs))
                return outputs
            return run

        adaptive = ts.nn.AdaptiveDenoiser(noise="white")
        layers = torch.nn.Sequential(ts.nn.WaveletDenoiser(2, shift_invariant=True), adaptive)
        backend = aot_autograd(fw_compiler=checked, bw_compiler=checked)
        compiled = torch.compile(layers, backend=backend, fullgraph=True)
        compiled(torch.randn(2, 100, requires_grad=True)).sum().backward()
        assert tried and runs == [set(), set()], runs
    """)


def test_a_trial_within_a_backward_pass_does_not_wait_for_autograd():
    """Autograd has one thread for each accelerator, and so for this stand-in."""
    in_a_new_process("""
        import os, torch
        from torch.utils.backend_registration import _setup_privateuseone_for_python_backend
        from torchscad._backends import trial

        _setup_privateuseone_for_python_backend("card")
        on_card = lambda *_: torch._C._acc.create_empty_tensor((1,), torch.float32)

        class Same(torch.autograd.Function):
            forward = backward = staticmethod(on_card)

        def differentiate(hook):
            x = on_card().requires_grad_()
            y = Same.apply(x)
            y.register_hook(hook)
            torch.autograd.grad(y, x, on_card())
            return [torch.ones(1)]

        import torchscad._backends.triton
        trial.outcome, verdicts = lambda *_: differentiate(lambda _: None), []
        differentiate(lambda _: verdicts.append(trial.passes("shrink", (), torch.ones(1))))
        assert verdicts == [True]
        os._exit(0)  # the stand-in's thread may abort an ordinary exit
    """)
