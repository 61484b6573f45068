"""Time and memory, as ratios to peers in the same run."""

import itertools
import math
import tracemalloc
from functools import partial

import numpy as np
import torch
from skimage.restoration import denoise_wavelet
from torch.profiler import ProfilerActivity, profile

import torchscad as ts

from . import common, peers

SHAPES = [(1, 1024), (1024, 1024), (256, 16384), (4, 1 << 20), (16, 512, 512)]


def signals(shape, device):
    clean = ts.signals.add_noise(ts.signals.doppler(shape[-1]))[0]
    return (clean + torch.randn(shape)).to(device)


def on(function, x, **options):
    return partial(function, x, axes=tuple(range(1, x.ndim)), **options)


def label(shape):
    return " x ".join(map(str, shape))


def in_bursts(calls, x, rounds, plain_too=0):
    """Seconds per call. Short calls are timed many at a time, as a loop over signals would run them.

    The first `plain_too` are then timed on the torch back end.
    """
    count = max(1, 50_000 // x.numel())
    bursts = [lambda call=call: [call() for _ in range(count)] for call in calls]
    bursts += [common.using("torch", burst) for burst in bursts[:plain_too]]
    return common.race(bursts, x.device, rounds) / count


def denoising(shapes, device, rounds):
    rows = []
    for shape in shapes:
        x = signals(shape, device)
        host = x.cpu().numpy()
        others = (
            partial(peers.bayes_shrink, host),
            partial(peers.batched_pywavelets, host),
            partial(peers.bare_ptwt, x),
        )
        calls = [on(ts.denoise, x), on(ts.denoise, x, noise="white"), *others]
        ours, white, *theirs, plain, plain_white = in_bursts(calls, x, rounds, 2)
        by_back_end = {ts.backend_for(x, axes=-1): (ours, white), "torch": (plain, plain_white)}
        for name, (default, named) in by_back_end.items():
            rows.append(
                [label(shape), name, 1e3 * default, default / named, *(each / default for each in theirs)]
            )
    header = [
        "Batch",
        "Back end",
        "denoise, ms",
        "Over white",
        "scikit-image",
        "Batched PyWavelets",
        "Bare ptwt",
    ]
    common.table("denoise: a peer's time over ours", header, rows)


def estimated(shapes, device, rounds):
    """Rows that fail the screen get the estimate: all under coloured noise, and most real recordings."""
    batches = {}
    for shape in shapes:
        x = signals(shape, device)
        batches[f"{label(shape)}, coloured"] = x + x.roll(1, -1)
    for name in ("patch_clamp_ramp", "scope_lecroy_pulses") if common.DATA.is_dir() and rounds > 1 else ():
        x = torch.from_numpy(np.load(common.DATA / "noise" / f"{name}.npz")["noisy"]).float().to(device)
        x = x.repeat(-(-256 // len(x)), 1)
        batches[f"{label(x.shape)}, {name}"] = x
    rows = []
    for name, x in batches.items():
        array = x.numpy(force=True)
        calls = [on(ts.denoise, x, noise="white"), on(ts.denoise, x), on(ts.denoise_ensemble, x)]
        white, default, ensemble, peer = in_bursts(
            [*calls, lambda array=array: [denoise_wavelet(row, wavelet="sym4") for row in array]], x, rounds
        )
        rows.append([name, 1e3 * default, default / white, default / peer, ensemble / white])
    header = ["Batch", "denoise, ms", 'Over `"white"`', "Over scikit-image", 'The ensemble over `"white"`']
    common.table("Where the noise is estimated", header, rows)


def shift_invariant(shapes, device, rounds):
    rows = []
    for shape in shapes:
        x = signals(shape, device)
        calls = [
            on(ts.denoise_ensemble, x, windows=()),
            on(ts.denoise_ensemble, x),
            on(ts.denoise_ensemble, x, noise="white"),
            on(ts.denoise, x),
            on(ts.denoise, x, shift_invariant=True),
            partial(peers.cycle_spun, x.cpu().numpy()),
        ]
        wavelets, ensemble, white, plain, invariant, spun, slow_wavelets, slow_ensemble = in_bursts(
            calls, x, rounds, 2
        )
        ratios = [spun / invariant, spun / ensemble, invariant / plain, ensemble / plain, ensemble / white]
        rows.append([label(shape), *ratios, slow_wavelets / wavelets, slow_ensemble / slow_wavelets])
    header = [
        "Batch",
        "cycle_spin / shift-invariant",
        "cycle_spin / ensemble",
        "Shift-invariant / plain",
        "Ensemble / plain",
        "Ensemble / under white",
        "Wavelets: torch / fastest",
        "Torch: ensemble / wavelets",
    ]
    common.table("Ratios of times, with cycle_spin over 16 shifts", header, rows)


def saved_bytes(function, leaves):
    storages = {}

    def pack(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        function(*leaves)
    return sum(storages.values())


def rule(shape, device, rounds, compiled):
    d, grad = 3 * torch.randn(shape, device=device), torch.randn(shape, device=device)
    leaves = [
        t.requires_grad_() for t in (d, *(torch.full((shape[0], 1), v, device=device) for v in (1.0, 3.0)))
    ]
    functions = {"smooth_scad": ts.smooth_scad, "Eager formula": peers.eager_formula}
    if compiled:
        functions["Compiled formula"] = torch.compile(peers.eager_formula)
    calls = [lambda f=f: torch.autograd.grad(f(*leaves), leaves, grad) for f in functions.values()]
    *seconds, copy = common.race([*calls, d.detach().clone], device, rounds)
    # A copy moves 2 tensors; the two passes move 5.
    rows = [
        [name, time / seconds[0], 2.5 * copy / time, saved_bytes(function, leaves) / d.nbytes]
        for (name, function), time in zip(functions.items(), seconds, strict=True)
    ]
    header = ["", "Time over smooth_scad's", "Share of a copy's bandwidth", "Saved for backward, in inputs"]
    common.table(f"The rule, forward and backward in d, λ and a, at {label(shape)}", header, rows)


def training(device, rounds, batch=64, n=4096):
    def step(function, *leaves):
        grad = torch.randn_like(function())
        return lambda: torch.autograd.grad(function(), leaves, grad)

    x, features = signals((batch, n), device), 2 * torch.randn(batch, 64, n // 4, device=device)
    x.requires_grad_(), features.requires_grad_()
    layer, activation = ts.nn.WaveletDenoiser(5, device=device), ts.nn.SmoothSCAD(64, device=device)
    prelu, thresholds = torch.nn.PReLU(64, device=device), torch.ones(5, device=device, requires_grad=True)
    bare = step(lambda: peers.learned_soft_thresholds(x, thresholds), x, thresholds)
    pairs = {
        f"WaveletDenoiser(5) at {label(x.shape)}, over bare ptwt with learned soft thresholds": (
            step(lambda: layer(x), x, *layer.parameters()),
            bare,
        ),
        "Its sure_loss, over the same": (step(lambda: layer.sure_loss(x), x, *layer.parameters()), bare),
        f"SmoothSCAD(64) at {label(features.shape)}, over PReLU": (
            step(lambda: activation(features), features, *activation.parameters()),
            step(lambda: prelu(features), features, prelu.weight),
        ),
        "penalty there, over an L1 norm": (
            step(lambda: ts.penalty(features, 1.0).sum(), features),
            step(lambda: features.abs().sum(), features),
        ),
    }
    rows = []
    for name, (ours, theirs) in pairs.items():
        own, plain, peer = common.race([ours, common.using("torch", ours), theirs], device, rounds)
        rows.append([name, 1e3 * own, own / peer, plain / peer])
    common.table("Forward and backward", ["", "ms", "Our time over theirs", "On the torch back end"], rows)


def peak_bytes(call, device):
    """The most that torch holds during a call, plus the most that NumPy does, beyond what both still hold."""
    call()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        result = call()
        return torch.cuda.max_memory_allocated(device) - torch.cuda.memory_allocated(device)
    tracemalloc.start()
    result = call()
    kept, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del result
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recorded:
        result = call()  # noqa: F841
    events = [event for event in recorded.profiler.kineto_results.events() if event.name() == "[memory]"]
    held = list(itertools.accumulate(event.nbytes() for event in sorted(events, key=lambda e: e.start_ns())))
    return max(held) - held[-1] + most - kept


def growth(shapes, device, rounds):
    rows = []
    for shape, axis in shapes:
        larger = tuple(n * 10 if i == axis else n for i, n in enumerate(shape))
        small, large = signals(shape, device), signals(larger, device)
        seconds = common.race([on(ts.denoise, small), on(ts.denoise, large)], device, rounds)
        memory = [peak_bytes(on(ts.denoise, x), device) / x.nbytes for x in (small, large)]
        rows.append([f"{label(shape)} to {label(larger)}", seconds[1] / seconds[0], *memory])
    header = ["Ten times the input", "Time grows by", "Peak memory before", "Peak memory after"]
    common.table("Growth, and peak memory beyond input and output, in inputs", header, rows)


def main():
    arguments = common.parser(__doc__).parse_args()
    device, quick = arguments.device, arguments.quick
    print(common.machine(device))
    shapes, rounds = ([(2, 512), (2, 64, 64)], 1) if quick else (SHAPES, 11)
    denoising(shapes + [(4096, 4096)] * (device.type == "cuda" and not quick), device, rounds)
    estimated(
        shapes if quick else [(1, 1024), (4096, 64), (256, 1024), (64, 16384), (4, 512, 512)],
        device,
        math.ceil(rounds / 3),
    )
    shift_invariant(
        shapes if quick else [(1, 1024), (256, 1024), (64, 16384), (1, 1 << 20), (4, 512, 512)],
        device,
        math.ceil(rounds / 3),
    )
    rule((8, 64) if quick else (1024, 4096), device, rounds, compiled=not quick)
    training(device, rounds, *((2, 256) if quick else ()))
    growing = [
        ((1024, 1024), 0),
        ((256, 16384), 0),
        ((4, 1 << 20), 1),
        ((1, 1 << 20), 1),
        ((16, 512, 512), 0),
    ]
    growth([((2, 512), 0)] if quick else growing, device, math.ceil(rounds / 3))


if __name__ == "__main__":
    main()
