"""Which back end is used, and that a call leaves torch as it found it."""

import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchscad as ts

from ..support import noisy


@pytest.mark.parametrize(
    ("options", "dtype", "words"),
    [
        ({"rule": "soft"}, torch.float32, "smooth SCAD"),
        ({}, torch.float64, "float64"),
        ({"ensemble": True}, torch.complex64, "complex64"),
        ({"through_selection": True}, torch.float32, "selection"),
    ],
)
def test_it_says_why_not(gpu, using, options, dtype, words):
    name = using("triton", ts.backend_for, torch.zeros(2, 99, dtype=dtype, device=gpu), **options)
    assert name == "torch"
    assert words in f"{name}"


def test_the_environment_decides(gpu, using):
    x = torch.zeros(2, 99, device=gpu)
    assert [using(name, ts.backend_for, x) for name in ("triton", "torch")] == ["triton", "torch"]
    assert str(using("triton", ts.backend_for, x)) == "triton"
    with pytest.raises(ValueError, match=r"TORCHSCAD_BACKEND must be.*'cuda'"):
        using("cuda", ts.denoise, x)


def run(code):
    subprocess.run([sys.executable, "-c", f"import sys, torch\n{code}"], check=True)


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="these flags came with torch 2.9")
def test_inherited_precision_flags_stay_inherited():
    run(
        "import torchscad as ts\n"
        "torch.backends.fp32_precision = 'tf32'\n"
        "ts.fit_ensemble(torch.randn(256, requires_grad=True), through_selection=True)\n"
        "torch.backends.fp32_precision = 'ieee'\n"
        "assert torch.backends.mkldnn.matmul.fp32_precision == 'ieee'\n"
        "assert not {'triton', 'numba'} & set(sys.modules)"
    )


class Products(TorchDispatchMode):
    """The types in which products and convolutions are done."""

    def __init__(self):
        super().__init__()
        self.dtypes = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if any(word in func.__name__ for word in ("mm", "convolution")) and "cummax" not in func.__name__:
            self.dtypes.add(args[0].dtype)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(("device", "precision"), [("meta", "high"), ("cpu", "medium")])
@pytest.mark.parametrize("function", [ts.fit, ts.fit_ensemble])
def test_nothing_is_left_to_reduced_precision(using, device, precision, function):
    """`meta` stands for a card, where "high" allows TF32."""
    x = torch.randn(3, 600, device=device, requires_grad=True)
    torch.set_float32_matmul_precision(precision)
    try:
        with Products() as seen:
            using("torch", function, x, channel_axis=0, noise="auto").denoised.sum().backward()
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen.dtypes == {torch.float64}


def test_without_torchs_private_names(monkeypatch):
    from torchscad._core import modes

    x = noisy(200)[1].requires_grad_()

    def outcome():
        result = ts.denoise(x)
        curvature = torch.func.jacfwd(torch.func.jacfwd(lambda d: ts.smooth_scad(d, 1.0)))(x.new_tensor(1.7))
        return result, torch.autograd.grad(result.square().sum(), x), torch.vmap(ts.denoise)(x), curvature

    expected = outcome()
    for name in (
        "_transforms_active",
        "_transform_stack",
        "_is_batched",
        "_without_transforms",
        "_SEES_TRACERS",
    ):
        monkeypatch.setattr(modes, name, None)
        assert_close(outcome(), expected)


def test_a_large_result_is_an_ordinary_tensor(using):
    result = using("torch", ts.denoise, torch.randn(5000, 1024))
    assert result.resize_(5001, 1024).shape == (5001, 1024)
