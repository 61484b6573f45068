import os
import socket
import subprocess
import sys

import pytest
import torch
from hypothesis import settings

from benchmarks.common import DATA

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# Triton reads this when it is first imported. With a GPU present, the kernels' tests run on that.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

if "PYTEST_XDIST_WORKER" in os.environ:  # workers that each take every core only wait for each other
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def using(monkeypatch):
    """Call a function with one back end."""

    def call(name, function, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setenv("TORCHSCAD_BACKEND", name)
            return function(*arguments, **options)

    return call


@pytest.fixture
def without_peaks(monkeypatch):
    """The ensemble ends with its blend."""
    monkeypatch.setattr("torchscad._method.peaks._FLOORS", {})


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the real recordings in ../shared/data are not distributed with the project")
    return DATA


@pytest.fixture
def torchrun():
    """Run a program in several processes that meet on the loopback address."""

    def run(processes, *program):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        launcher = ["-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
        place = ["--master-addr=127.0.0.1", f"--master-port={port}", "--local-addr=127.0.0.1"]
        environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
        subprocess.run(
            [sys.executable, *launcher, *place, *program], check=True, env=environment, timeout=300
        )

    return run
