"""What the host does for a card, with the `meta` device standing in for one."""

import dataclasses
import inspect

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchscad as ts
from torchscad._backends import trial
from torchscad._core import devices

from ..support import Launches, Operations, use_kernels_on_meta

pytest.importorskip("triton", reason="the kernels need Triton")
NONDETERMINISTIC = (
    "upsample_", "reflection_pad", "replication_pad", "avg_pool3d_backward", "adaptive_",
    "median", "kthvalue",
    "histc", "bincount", "aten.put", "grid_sampler",
)  # fmt: skip
"""Operations whose CUDA kernel, or whose gradient's, `use_deterministic_algorithms(True)` refuses."""


@pytest.fixture
def launches(monkeypatch):
    use_kernels_on_meta(monkeypatch)
    return Launches(monkeypatch)


def test_no_kernel_gets_a_row_beyond_its_offsets(launches, monkeypatch):
    from triton.runtime.jit import KernelInterface

    rows = []

    def start(*arguments, **_):
        rows.extend(each[0].numel() for each in arguments if torch.is_tensor(each) and each.ndim > 1)

    monkeypatch.setattr(KernelInterface, "__getitem__", lambda *_: start)
    volume = torch.empty(720, 720, 720, device="meta")
    assert ts.denoise(volume, axes=(0, 1, 2), noise="auto").shape == volume.shape
    assert volume.numel() <= max(rows) < 2**31
    assert not trial.verdicts["triton", "meta"]


def on_meta(*shape):
    return torch.empty(shape, device="meta", requires_grad=True)


BLUR = ts.operators.Blur([0.25, 0.5, 0.25])
ARGUMENTS = {
    "x": lambda: on_meta(2, 1024),
    "y": lambda: on_meta(2, 1024),
    "d": lambda: on_meta(2, 1024),
    "w": lambda: on_meta(2, 1024),
    "theta": lambda: on_meta(2, 1024),
    "coefficients": lambda: [on_meta(2, 64), on_meta(2, 64), on_meta(2, 128)],
    "lam": lambda: 1.0,
    "sigma": lambda: 1.0,
    "level": lambda: 3,
    "operator": lambda: BLUR,
}
"""For each parameter that has no default. One that is missing here fails its call's test."""
PUBLIC = {name: each for name in ts.__all__ if inspect.isfunction(each := getattr(ts, name))}
PUBLIC |= {f"nn.{name}": getattr(ts.nn, name) for name in ts.nn.__all__}
ON_THE_HOST = {"backend_for", "denoise_chunked"}
"""The first computes nothing, and the second takes its input from the host."""
OPTIONS = {
    "spikes": {"spikes": 2, "channel_axis": 0},
    "gaps": {"nan_policy": "omit"},
    **{name: {"noise": name} for name in ts.noise._NAMES},
}


def required(function):
    parameters = inspect.signature(function).parameters.values()
    needed = [each for each in parameters if each.default is each.empty and each.kind < each.VAR_POSITIONAL]
    return [ARGUMENTS[each.name]() for each in needed]


def nondeterministic_in(call):
    with Operations() as seen:
        result = call()
        outputs = tree_leaves(vars(result) if dataclasses.is_dataclass(result) else result)
        if recorded := [each.sum() for each in outputs if torch.is_tensor(each) and each.requires_grad]:
            sum(recorded).backward()
    assert seen.calls
    return {str(each) for each in seen.calls if any(word in str(each) for word in NONDETERMINISTIC)}


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - ON_THE_HOST))
def test_every_public_call_uses_only_deterministic_operations(launches, name):
    function = PUBLIC[name]
    if inspect.isclass(function):
        function = function(*required(function), device="meta").forward
    arguments = required(function)
    assert not nondeterministic_in(lambda: function(*arguments))


@pytest.mark.parametrize("name", OPTIONS)
def test_so_does_every_option(launches, name):
    assert not nondeterministic_in(lambda: ts.denoise(on_meta(4, 512), **OPTIONS[name]))


@pytest.mark.parametrize("shape", [(64, 64), (32, 32, 32)])
def test_so_do_pictures_and_volumes(launches, shape):
    x = on_meta(2, *shape)
    assert not nondeterministic_in(lambda: ts.denoise_ensemble(x, axes=tuple(range(1, x.ndim))))


@pytest.mark.parametrize(
    "given",
    [{"lengths": torch.tensor([900, 800])}, {"sigma": [1.0, 2.0]}, {"lam": torch.ones(2, 1), "a": [[3.0]]}],
)
def test_arguments_on_the_host_are_copied_without_waiting(launches, given):
    copies = []

    class Copies(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if "_to_copy" in str(func) and args[0].is_cpu and result.is_meta:
                copies.append(kwargs.get("non_blocking"))
            return result

    x = torch.empty(2, 1024, device="meta")
    ts.denoise(x, noise="white", **given)  # fills the caches
    with Copies():
        ts.denoise(x, noise="white", **given)
    assert copies == [True] * len(given)


def test_an_untested_accelerator_is_no_default(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert devices.best_device() == torch.device("cpu")
