"""Measure the peaks of a noisy spectrum, and report how sure the result is."""

import sys

import torch
from matplotlib.figure import Figure

import torchscad as ts

torch.manual_seed(0)
N, REPEATS = 2048, 100
centres = torch.tensor([300, 700, 1100, 1500, 1800])
widths = torch.tensor([4.0, 2.0, 12.0, 6.0, 3.0])
heights = torch.tensor([3.0, 6.0, 2.0, 10.0, 5.0])
distance = (torch.arange(N) - centres[:, None]) / widths[:, None]
clean = (heights[:, None] * torch.exp(-distance.square() / 2)).sum(0)
noisy = clean + torch.randn(REPEATS, N)

fit = ts.fit_ensemble(noisy)
print(f"The first spectrum's mean squared error is about {fit.risk[0]:.3f} ± {fit.risk_error[0]:.3f}")

near = (distance.abs() <= 3).float()
true_areas = near @ clean
for peak, centre in enumerate(centres):
    height = fit.denoised[:, centre]
    area = fit.denoised @ near[peak]
    print(
        f"peak at {centre:4}: height {height.mean():.1f} ± {height.std():.1f} of {heights[peak]:.0f},"
        f" area {area.mean():.0f} ± {area.std():.0f} of {true_areas[peak]:.0f}"
    )
before, after = ((x[:, centres] - heights).square().mean().sqrt() for x in (noisy, fit.denoised))
print(f"RMS error of the heights {before:.2f} -> {after:.2f}")

low, high = ts.error_band(noisy[0], ensemble=True)
figure = Figure((9, 3.4), layout="constrained")
axes = figure.subplots()
axes.plot(noisy[0], color="0.8", linewidth=0.5, label="recorded")
axes.fill_between(range(N), low, high, alpha=0.4, label="95% band")
axes.plot(fit.denoised[0], linewidth=1, label="denoised")
axes.plot(centres, heights, "k_", label="true heights")
axes.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "peak_areas.png", dpi=90)
