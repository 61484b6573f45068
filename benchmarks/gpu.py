"""On a GPU: time in copies of the input, and launches, beside peers in the same run."""

from functools import partial

import torch
from torch.profiler import ProfilerActivity, profile

import torchscad as ts

from . import common, peers
from .speed import label, on, signals

SHAPES = [(1, 1024), (1024, 1024), (16384, 1024), (4096, 4096), (256, 16384), (4, 1 << 20), (16, 512, 512)]


def launches(call, device):
    if device.type != "cuda":
        return "-"
    with profile(activities=[ProfilerActivity.CUDA]) as recorded:
        common.timed(call, device)
    return sum(event.device_type == torch.autograd.DeviceType.CUDA for event in recorded.events())


def measured(title, calls, x, rounds):
    *seconds, copy = common.race([*calls.values(), x.clone], x.device, rounds)
    rows = [
        [name, 1e3 * time, time / copy, time / seconds[0], launches(call, x.device)]
        for (name, call), time in zip(calls.items(), seconds, strict=True)
    ]
    common.table(title, ["", "ms", "Copies of the input", "Over the first row", "Launches"], rows)


def denoising(x, rounds, compiled):
    calls = {
        "denoise": on(ts.denoise, x),
        "denoise under white": on(ts.denoise, x, noise="white"),
        "shift-invariant": on(ts.denoise, x, shift_invariant=True),
        "ensemble": on(ts.denoise_ensemble, x),
        "torch back end": common.using("torch", on(ts.denoise, x)),
        "Bare ptwt": partial(peers.bare_ptwt, x),
        "scikit-image, on the CPU": partial(peers.bayes_shrink, x.cpu().numpy()),
    }
    if compiled:
        torch.compiler.reset()
        calls["torch back end, compiled"] = common.using(
            "torch", on(torch.compile(ts.denoise), x, noise="white")
        )
    measured(f"{label(x.shape)}, on the back end {ts.backend_for(x, axes=-1)}", calls, x, rounds)


def training(x, rounds):
    layer = ts.nn.WaveletDenoiser(5, device=x.device)
    leaves = [x.detach().requires_grad_(), *layer.parameters()]

    def step():
        return torch.autograd.grad(layer(leaves[0]).square().mean(), leaves)

    calls = {"WaveletDenoiser": step, "torch back end": common.using("torch", step)}
    measured(f"Forward and backward at {label(x.shape)}", calls, x, rounds)


def main():
    parser = common.parser(__doc__)
    parser.set_defaults(device="cuda" if torch.cuda.is_available() else "cpu")
    arguments = parser.parse_args()
    device, quick = arguments.device, arguments.quick
    print(common.machine(device))
    for shape in [(2, 512)] if quick else SHAPES:
        denoising(signals(shape, device), 1 if quick else 7, compiled=not quick)
    training(signals((2, 512) if quick else (64, 4096), device), 1 if quick else 21)


if __name__ == "__main__":
    main()
