"""What `torch.compile` costs and keeps: the first step with an empty cache, and the steps after it."""

import os
import tempfile

import torch

import torchscad as ts

from . import common, speed


def step(layer, x):
    """Forward and backward, in the input and the parameters."""
    return lambda: torch.autograd.grad(layer(x).square().sum(), [x, *layer.parameters()])


def main():
    arguments = common.parser(__doc__).parse_args()
    device, (batch, n) = arguments.device, (4, 256) if arguments.quick else (64, 4096)
    print(common.machine(device))
    x = speed.signals((batch, 1, n), device).requires_grad_()
    layers = {
        "Conv1d and GELU": torch.nn.Sequential(torch.nn.Conv1d(1, 1, 9, padding=4), torch.nn.GELU()),
        "WaveletDenoiser(5)": ts.nn.WaveletDenoiser(5),
        "AdaptiveDenoiser()": ts.nn.AdaptiveDenoiser(),
        "SmoothSCAD()": ts.nn.SmoothSCAD(),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = folder
        for name, layer in layers.items():
            step(layer.to(device), x)()  # the eager call's own builds do not count
            compiled = torch.compile(
                layer, fullgraph=True, backend="aot_eager" if arguments.quick else "inductor"
            )
            first = common.timed(step(compiled, x), device)[1]
            later, eager = common.race(
                [step(compiled, x), step(layer, x)], device, 2 if arguments.quick else 41
            )
            rows.append([name, first, first / rows[0][1] if rows else 1.0, later / eager])
    header = ["Layer", "First step, s", "Over the first row's", "Later steps, over eager"]
    common.table(f"A compiled training step at {speed.label(x.shape)}", header, rows)


if __name__ == "__main__":
    main()
