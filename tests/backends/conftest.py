import pytest
import torch

from torchscad._backends import choice, trial

KERNEL_DEVICE = torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")


@pytest.fixture
def gpu():
    """The device that the Triton kernels run on, after they have passed their own check there."""
    pytest.importorskip("triton", reason="the kernels need Triton")
    assert trial.objection("triton", str(KERNEL_DEVICE)) == ""
    return KERNEL_DEVICE


@pytest.fixture(params=choice.NAMES[1:])
def compiled(request):
    """Each compiled back end, and a device for it."""
    pytest.importorskip(request.param, reason=f"{request.param} is optional")
    device = request.getfixturevalue("gpu") if request.param == "triton" else torch.device("cpu")
    return trial.load(request.param), device
