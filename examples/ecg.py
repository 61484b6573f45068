"""Denoise the ECG that PyWavelets ships, after adding noise."""

import sys

import numpy as np
import pywt
from matplotlib.figure import Figure

import torchscad as ts

clean = pywt.data.ecg().astype(float)
noisy = clean + 10 * np.random.default_rng(0).normal(size=clean.shape)
results = {"noisy": noisy, "denoise": ts.denoise(noisy), "denoise_ensemble": ts.denoise_ensemble(noisy)}

figure = Figure((9, 2.6), layout="constrained")
for axes, (name, x) in zip(figure.subplots(1, 3, sharey=True), results.items(), strict=True):
    before, after = np.mean((noisy - clean) ** 2), np.mean((x - clean) ** 2)
    axes.plot(x, linewidth=0.7)
    axes.set(title=f"{name}: error {after:.0f}", xlabel="sample")
    if x is not noisy:
        print(f"{name}: error {before:.1f} -> {after:.1f}")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "ecg.png", dpi=90)
