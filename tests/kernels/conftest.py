import pytest
import torch

from torchscad import _kernels


@pytest.fixture
def gpu(monkeypatch):
    """The device that the kernels run on, after they have passed their own check there."""
    pytest.importorskip("triton", reason="the kernels need Triton")
    device = torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")
    monkeypatch.setattr(_kernels, "DEVICES", (device.type,))
    assert _kernels.load(torch.ones(1, device=device))
    return device


@pytest.fixture
def plain(monkeypatch):
    """Call a function with the kernels switched off."""

    def call(function):
        with monkeypatch.context() as patch:
            patch.setenv("TORCHSCAD_KERNELS", "0")
            return function()

    return call
