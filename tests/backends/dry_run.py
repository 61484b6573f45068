"""Compile the launches of real calls for a card that is not here, and print what each build needs.

`python -m tests.backends.dry_run 90 [NAME ...]` does that for sm_90. TRITON_INTERPRET must not be set. The
calls run on the `meta` device, so each kernel is specialised just as it would be on the card.
"""

import functools
import json
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

import torchscad as ts
from torchscad._backends import trial
from torchscad._backends.triton import descend


def empty(*shape, dtype=torch.float32, grad=False):
    return torch.empty(shape, dtype=dtype, device="meta", requires_grad=grad)


def train(shape, **options):
    layer = ts.nn.WaveletDenoiser(3, device="meta", **options)
    x = empty(*shape, grad=True)
    (layer(x).sum() + layer.sure_loss(x).sum()).backward()


def rule(shape, dtype):
    d, lam = empty(*shape, dtype=dtype, grad=True), empty(shape[0], 1, grad=True)
    ts.smooth_scad(d, lam).backward(empty(*shape, dtype=dtype))
    ts.sure_loss(d, lam).sum().backward()


CALLS = {
    "first rule": lambda: ts.smooth_scad(empty(64, 300), 1.0),
    "short": lambda: ts.denoise(empty(65536, 1024), noise="white"),
    "long": lambda: ts.denoise(empty(64, 1 << 20), noise="white"),
    "images": lambda: ts.denoise(empty(256, 512, 512), axes=(1, 2), noise="white"),
    "shifted": lambda: ts.denoise(empty(16384, 1024), noise="white", shift_invariant=True, mode="periodic"),
    "lengths": lambda: [ts.denoise(empty(8, n), noise="white") for n in range(1000, 1034)],
    "rule": lambda: (rule((1024, 4096), torch.bfloat16), rule((1, 1 << 32), torch.float32)),
    "training": lambda: train((64, 1, 4096)),
    "ensemble": lambda: ts.fit_ensemble(empty(256, 1024), wavelets=("haar", "db2"), windows=(64,)),
    "places": lambda: ts.denoise(
        empty(2, 40, 40, 40, dtype=torch.half, grad=True), axes=(1, 2, 3), wavelet="haar", noise="shot",
        shift_invariant=True, nan_policy="omit", mode="constant",
    ).sum().backward(),
    "modes": lambda: [train((2, 1, 99), wavelet="db2", mode=mode)
        for mode in ("periodization", "reflect", "zero")],
}  # fmt: skip


FIRST_CALLS = "first rule", "short", "long", "images"
"""These include the builds of their trials."""


class Card:
    """As much of a driver as the compiler asks for."""

    def __init__(self, name):
        self.target = GPUTarget("cuda", int(name), 32) if name.isdecimal() else GPUTarget("hip", name, 64)

    def get_current_target(self):
        return self.target

    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0


@functools.cache
def needs(build):
    """Spilled bytes and instructions."""
    if "amdgcn" in build.asm:
        return int(re.search(r"\.private_segment_fixed_size:\s+(\d+)", build.asm["amdgcn"])[1]), None
    with tempfile.NamedTemporaryFile() as file:
        file.write(build.asm["cubin"])
        file.flush()
        dump = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", "-elf", file.name], text=True
        )
    code = next(line for line in dump.splitlines() if "PROGBITS" in line and " .text." in line)
    return int(re.search(r"STACK:(\d+)", dump)[1]), int(code.split()[2], 16) // 16


def main(card, *names):
    launches, run = [], JITFunction.run
    JITFunction.run = lambda self, *a, warmup, **k: launches.append(run(self, *a, warmup=True, **k))
    triton.runtime.driver.set_active(Card(card))
    trial.DEVICES = ("meta",)
    descend.has_tf32 = lambda _: card.isdecimal() and int(card) >= 80
    descend.is_hopper = lambda _: card == "90"
    torch.version.hip = None if card.isdecimal() else "0"
    report = {}
    for name in names or CALLS:
        launches.clear()
        trial.passed.clear()
        trial.verdicts = {} if name in FIRST_CALLS else {("triton", "meta"): ""}
        CALLS[name]()
        assert not any(trial.verdicts.values()), trial.verdicts
        report[name] = [[build.name, *needs(build), build.hash[:8]] for build in dict.fromkeys(launches)]
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
