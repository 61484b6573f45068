"""Four kinds of noise that are not white, each denoised as if it were, and with the kind found."""

import sys

import torch
from matplotlib.figure import Figure
from scipy.signal import lfilter

import torchscad as ts

# Peaks on a flat line are sparse. Without that hint, the AR(1) noise is kept, as it might be dense signal.
MODELS = {'noise="white"': "white", "Auto(sparse_signal=True)": ts.noise.Auto(sparse_signal=True)}
torch.manual_seed(0)
peaks, white = ts.signals.bumps(4096, dtype=torch.float64), torch.randn(4096, dtype=torch.float64)
rate = 2 + 20 * peaks
kinds = {
    "filtered": (4 * peaks, 4 * peaks + torch.from_numpy(lfilter([0.25, 0.5, 0.5, 0.25], 1, white))),
    "AR(1)": (4 * peaks, 4 * peaks + torch.from_numpy(lfilter([0.7], [1, -0.7], white))),
    "stepping": (4 * peaks, 4 * peaks + white * torch.where(torch.arange(4096) < 1750, 0.3, 1.5)),
    "shot": (3 * rate + 200, 3 * torch.poisson(rate) + 200 + 2 * white),
}

figure = Figure((9, 6.5), layout="constrained")
for row, (kind, (clean, noisy)) in zip(figure.subplots(4, 3, sharey="row"), kinds.items(), strict=True):
    fits = {title: ts.fit_ensemble(noisy, noise=model) for title, model in MODELS.items()}
    shown = {f"{kind} noise": noisy} | {title: fit.denoised for title, fit in fits.items()}
    for axes, (title, x) in zip(row, shown.items(), strict=True):
        axes.plot(x[1400:2000], linewidth=0.6)
        axes.set(title=title, xticks=[])
    before, after = ((fit.denoised - clean).square().mean() for fit in fits.values())
    print(f"{kind}: error {before:.3f} -> {after:.3f};", list(fits.values())[-1].diagnosis())
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "noise_models.png", dpi=90)
