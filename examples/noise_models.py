"""Four kinds of noise that are not white, each denoised as if it were, and with its own model."""

import sys

import torch
from matplotlib.figure import Figure
from scipy.signal import lfilter

import torchscad as ts

torch.manual_seed(0)
peaks, white = ts.signals.bumps(4096, dtype=torch.float64), torch.randn(4096, dtype=torch.float64)
rate = 2 + 20 * peaks
kinds = {
    "oversampled": (4 * peaks, 4 * peaks + torch.from_numpy(lfilter([0.25, 0.5, 0.5, 0.25], 1, white))),
    "colored": (4 * peaks, 4 * peaks + torch.from_numpy(lfilter([0.7], [1, -0.7], white))),
    "poisson": (rate, torch.poisson(rate)),
    "shot": (3 * rate + 200, 3 * torch.poisson(rate) + 200 + 2 * white),
}

figure = Figure((9, 6.5), layout="constrained")
for row, (model, (clean, noisy)) in zip(figure.subplots(4, 3, sharey="row"), kinds.items(), strict=True):
    results = {f'noise="{name}"': ts.denoise_ensemble(noisy, noise=name) for name in ("white", model)}
    for axes, (title, x) in zip(row, ({"input": noisy} | results).items(), strict=True):
        axes.plot(x[1400:2000], linewidth=0.6)
        axes.set(title=title, xticks=[])
    before, after = ((x - clean).square().mean() for x in results.values())
    print(f"white to {model}: error {before:.3f} -> {after:.3f}")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "noise_models.png", dpi=90)
