"""The idea in one picture: transform, shrink the details, and transform back."""

import sys

import ptwt
import torch
from matplotlib.figure import Figure

import torchscad as ts

torch.manual_seed(0)
clean, noisy = ts.signals.add_noise(ts.signals.doppler(1024), snr=25)
before = ptwt.wavedec(noisy, "sym4", level=5, mode="symmetric")
after = ts.denoise_coefficients(before)
denoised = ptwt.waverec(after, "sym4")
print(f"error {(noisy - clean).square().mean():.2f} -> {(denoised - clean).square().mean():.2f}")

figure = Figure((9, 5), layout="constrained")
(first, last), (second, third) = figure.subplots(2, 2, sharex=True, sharey="row", height_ratios=[1, 2])
for axes, x, title in (first, noisy, "1. A noisy signal"), (last, denoised, "4. Transformed back"):
    axes.plot(x, linewidth=0.6)
    axes.set(title=title, yticks=[])
for axes, (_, *details), title in (second, before, "2. Its details"), (third, after, "3. Shrunk"):
    for row, band in enumerate(details):
        axes.vlines(torch.linspace(0, 1023, len(band)), -row, band.clamp(-12, 12) / 25 - row, linewidth=0.9)
    axes.set(title=title, yticks=range(0, -5, -1), yticklabels=[f"level {5 - row}" for row in range(5)])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "shrinkage.png", dpi=90)
