"""The structure that docs/architecture.md describes."""

import re
import sys
from pathlib import Path

import torch

import torchscad as ts
from torchscad._api import options, planning

PACKAGE = Path(ts.__file__).parent


def files_with(pattern):
    paths = (
        path for path in PACKAGE.rglob("*.py") if re.search(pattern, path.read_text("utf-8"), re.MULTILINE)
    )
    return {path.relative_to(PACKAGE).as_posix() for path in paths}


def test_only_the_back_ends_know_devices_and_modes():
    asks = r"\.is_(cpu|cuda|meta)\b|device\.type|is_grad_enabled|is_compiling|\.requires_grad\b"
    found = files_with(rf"{asks}|^\s*(import|from) (ptwt|triton|numba)\b")
    assert {name.split("/")[0] for name in found} - {"cli"} == {"_backends"}


def test_private_torch_names_stand_in_one_file():
    assert files_with(r"torch\._|_C\._|_dynamo_|_current_level") == {"_backends/modes.py"}


def test_the_method_is_three_calls_away():
    depths = []

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_name == "estimate":
            depths.append(0)
            while frame.f_code is not ts.denoise.__code__:
                frame, depths[-1] = frame.f_back, depths[-1] + 1

    sys.setprofile(note)
    try:
        ts.denoise(torch.randn(99))
    finally:
        sys.setprofile(None)
    assert depths == [3]


def test_a_plan_is_built_once():
    first, second = (planning.plan_for(options.single(level=2).recipe, (3, 99))[1] for _ in range(2))
    assert first is second
    assert first in {second}
