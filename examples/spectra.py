"""Spectra of one reaction, with cosmic rays: each on its own, and together with the spikes taken out."""

import sys

import torch
from matplotlib.figure import Figure

import torchscad as ts

COUNT, N = 60, 800
torch.manual_seed(0)
centres, widths, heights = torch.rand(3, 2, 7, 1)
pure = (heights / (1 + ((torch.arange(N) - N * centres) / (3 + 9 * widths)).square())).sum(1)
left = torch.exp(-torch.linspace(0, 3, COUNT))  # the first substance turns into the second
clean = torch.stack([left, 1 - left], 1) @ pure
rays = (torch.rand(COUNT, N) < 0.004) * (1 + 2 * torch.rand(COUNT, N))
noisy = clean + 0.08 * torch.randn(COUNT, N) + rays

alone = ts.denoise_ensemble(noisy)
fit = ts.fit_ensemble(noisy, channel_axis=0, spikes=2)
before, after = ((each - clean).square().mean() for each in (alone, fit.denoised))
print(f"error {before:.5f} -> {after:.5f}; {fit.spikes.sum()} spikes found, of {(rays > 0).sum()}")

figure = Figure((9, 3.4), layout="constrained")
shown = {"recorded": noisy, "each on its own": alone, "channel_axis=0, spikes=2": fit.denoised}
for axes, (title, x) in zip(figure.subplots(1, 3, sharey=True), shown.items(), strict=True):
    axes.plot((x[::12] + torch.arange(5.0)[:, None]).T, linewidth=0.6)
    axes.set(title=title, yticks=[])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "spectra.png", dpi=90)
