import json
import os
import subprocess
import sys

import pytest


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_compiles_without_spills(target, tmp_path, pytestconfig):
    pytest.importorskip("triton", reason="the kernels need Triton")
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "tests.kernels.build", target]
    output = subprocess.check_output(command, env=environment, cwd=pytestconfig.rootpath)
    assert json.loads(output) == [0] * 15
