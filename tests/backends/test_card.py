"""What the host does for a card, with the `meta` device standing in for one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchscad as ts
from torchscad._backends import trial
from torchscad._core import devices

from ..support import Launches, Operations, use_kernels_on_meta

pytest.importorskip("triton", reason="the kernels need Triton")
NONDETERMINISTIC = ("upsample_", "reflection_pad", "replication_pad", "avg_pool3d_backward", "aten.median")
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


@pytest.mark.parametrize("shape", [(2048,), (64, 64), (32, 32, 32)])
@pytest.mark.parametrize("call", [ts.denoise, ts.denoise_ensemble])
def test_gradients_use_only_deterministic_operations(launches, call, shape):
    x = torch.empty(2, *shape, device="meta", requires_grad=True)
    with Operations() as seen:
        call(x, noise="auto", axes=tuple(range(1, x.ndim))).sum().backward()
    assert not {str(each) for each in seen.calls if any(word in str(each) for word in NONDETERMINISTIC)}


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
