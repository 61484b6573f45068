"""Denoise a live sensor. Each sample comes out as soon as it has gone in."""

import sys

import pywt
import torch
from matplotlib.figure import Figure

import torchscad as ts

torch.manual_seed(0)
clean = torch.from_numpy(pywt.data.ecg()).float().repeat(3)
noisy = clean + 10 * torch.randn_like(clean)
noisy[2200:2230] = torch.nan  # the link drops out


def sensor():
    """Packets of a few samples, as a serial port gives them."""
    yield from noisy.split(12)


layer, state, results = ts.nn.CausalDenoiser(), None, []
for packet in sensor():
    denoised, state = layer.step(packet, state)
    results.append(denoised)
live = torch.cat(results)
print(f"error {(noisy - clean).square().nanmean():.1f} -> {(live - clean).square().nanmean():.1f}")

figure = Figure((9, 3.6), layout="constrained")
upper, lower = figure.subplots(2, sharex=True, height_ratios=(3, 1))
upper.plot(noisy, color="0.75", linewidth=0.6, label="recorded")
upper.plot(live, linewidth=0.9, label="denoised, with no delay")
upper.legend(loc="upper left")
lower.plot(noisy - live, color="0.4", linewidth=0.6)
lower.set(ylabel="removed", xlabel="sample", xlim=(1900, 2800))
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "stream.png", dpi=90)
