import dataclasses
from importlib.util import find_spec
from unittest import mock

import pytest
import torch

from torchscad._backends import choice, trial

KERNEL_DEVICE = torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")


@pytest.fixture(autouse=True, scope="session")
def quicker_interpreter():
    """Most of its time goes on patching Triton for each helper, and on overflow checks that it ignores."""
    if find_spec("triton") is None:
        yield
        return
    from triton.runtime import interpreter

    patch, launch, patched = interpreter._patch_lang, interpreter.GridExecutor.__call__, set()

    builder = interpreter.interpreter_builder

    def patch_once(function):
        if function.__module__ not in patched:
            patched.add(function.__module__)
            return patch(function)

    def launch_afresh(*arguments, **options):
        patched.clear()
        return launch(*arguments, **options)

    with (
        mock.patch.object(interpreter, "_patch_lang", patch_once),
        mock.patch.object(builder, "options", dataclasses.replace(builder.options, sanitize_overflow=False)),
        mock.patch.object(interpreter.GridExecutor, "__call__", launch_afresh),
    ):
        yield


@pytest.fixture
def gpu(monkeypatch):
    """The Triton kernels' device. With no trial, a wrong kernel cannot hide behind its plain twin."""
    pytest.importorskip("triton", reason="the kernels need Triton")
    monkeypatch.setattr(trial, "verdicts", {("triton", str(KERNEL_DEVICE)): ""})
    monkeypatch.setattr(trial, "failed_to_build", reraise)
    return KERNEL_DEVICE


@pytest.fixture
def untried(monkeypatch):
    """That device, as a new process finds it."""
    pytest.importorskip("triton", reason="the kernels need Triton")
    monkeypatch.setattr(trial, "verdicts", {})
    monkeypatch.setattr(trial, "passed", set())
    monkeypatch.setenv("TORCHSCAD_BACKEND", "triton")
    return KERNEL_DEVICE


def reraise(device, error):
    raise error


@pytest.fixture(params=choice.NAMES[1:])
def compiled(request):
    """Each compiled back end, and a device for it."""
    device = request.getfixturevalue("gpu") if request.param == "triton" else torch.device("cpu")
    if "not installed" in (reason := choice.objection(request.param, str(device))):
        pytest.skip(reason)
    return choice.load(request.param), device
