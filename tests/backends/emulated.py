"""Run the compiled kernels thread by thread in the emulator of `../shared/gpu`, and print what it finds.

`python -m tests.backends.emulated 80` does that for sm_80. TRITON_INTERPRET must not be set.
"""

import json
import os
import sys
from unittest import mock

import numpy as np
import torch

import torchscad as ts
from benchmarks.common import DATA
from torchscad._backends import trial
from torchscad._backends.triton import descend

FOLDER = DATA.parent / "gpu"


def recording(n):
    return torch.from_numpy(np.load(DATA / "signals" / "ecg_mitbih_100.npy")[:2, :n]).float()


def real_noise():
    """It fails the screen."""
    return torch.from_numpy(np.load(DATA / "noise" / "patch_clamp_ramp.npz")["noisy"][:2, :600]).float()


def with_gradient(function, x):
    value = function(x.requires_grad_())
    return torch.cat(
        [value.flatten(), torch.autograd.grad(value.square().sum() / 2, x)[0].flatten()]
    ).detach()


def long_and_odd():
    """Its band is shared by several programs: one row has silence, and the other zeros between steps."""
    x = torch.randn(2, 34000)
    x[0, 9000:], x[1] = 0, x[1, :3400].repeat_interleave(10).roll(1)
    return with_gradient(lambda own: ts.denoise(own, wavelet="haar", level=3), x)


def training():
    layer = ts.nn.WaveletDenoiser(3)
    return with_gradient(lambda x: layer.sure_loss(x, 0.5 + torch.rand(x.shape)), torch.randn(2, 1800))


CALLS = {
    "denoise": lambda: ts.denoise(recording(1024)),
    "ensemble": lambda: ts.denoise_ensemble(recording(1024)),
    "estimate": lambda: ts.denoise(real_noise()),
    "long": long_and_odd,
    "training": training,
    "rule": lambda: with_gradient(
        lambda d: ts.sure_loss(ts.smooth_scad(d, 0.5), 1.0) / 999, torch.randn(3, 2500)
    ),
}


def main(card):
    sys.path.insert(0, str(FOLDER))
    from emulator import cost, emulated

    trial.DEVICES, trial.verdicts["triton", "cpu"], report = ("cpu",), "", {}
    descend.is_hopper = lambda _: card == "90"
    for name, call in CALLS.items():
        with mock.patch.dict(os.environ, TORCHSCAD_BACKEND="torch"):
            torch.manual_seed(0)
            expected = call()
        with emulated(int(card)) as launches:
            torch.manual_seed(0)
            found = call()
        report[name] = {
            "difference": ((found - expected).abs().max() / expected.abs().max()).item(),
            "findings": [each for launch in launches for each in launch.findings],
            "kernels": [launch.name for launch in launches],
        }
    x = torch.randn(64, 1024)
    with emulated(int(card)) as launches:
        ts.denoise(x)
    copy = 2 * x.nbytes / cost.BANDWIDTH
    copies = {"white": 0.0, "screen": 0.0}
    for launch in launches:  # on white noise, the default adds only the screen
        copies["screen" if launch.name == "screen_kernel" else "white"] += cost.seconds(launch) / copy
    print(json.dumps({"calls": report, "copies": copies, "verdict": trial.verdicts["triton", "cpu"]}))


if __name__ == "__main__":
    main(*sys.argv[1:])
