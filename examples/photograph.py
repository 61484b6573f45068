"""Denoise a colour photograph, with its channels one by one and together."""

import sys

import numpy as np
import skimage
from matplotlib.figure import Figure

import torchscad as ts

clean = skimage.data.astronaut()[20:212, 130:322] / 255
noisy = clean + 30 / 255 * np.random.default_rng(0).normal(size=clean.shape)
results = {
    "noisy": noisy,
    "one by one": ts.denoise_ensemble(noisy, axes=(0, 1)),
    "channel_axis=2": ts.denoise_ensemble(noisy, axes=(0, 1), channel_axis=2),
}

figure = Figure((7, 2.6), layout="constrained")
for axes, (name, x) in zip(figure.subplots(1, 3), results.items(), strict=True):
    before, after = np.mean((noisy - clean) ** 2), np.mean((x - clean) ** 2)
    axes.imshow(x.clip(0, 1))
    axes.set(title=f"{name}: {-10 * np.log10(after):.1f} dB", xticks=[], yticks=[])
    if x is not noisy:
        print(f"{name}: error {before:.4f} -> {after:.4f}")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "photograph.png", dpi=90)
