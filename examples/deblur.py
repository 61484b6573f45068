"""Undo a camera's shake, with nothing to tune and no clean picture."""

import sys

import skimage
import torch
from matplotlib.figure import Figure

import torchscad as ts

torch.manual_seed(0)
clean = torch.from_numpy(skimage.data.camera()[60:316, 140:396]) / 255
shake = ts.operators.Blur(torch.eye(11) / 11)
blurred = shake(clean) + 0.01 * torch.randn_like(clean)

restored = ts.restore(blurred, shake)
before, after = ((x - clean).square().mean().sqrt() for x in (blurred, restored))
print(f"RMS error {before:.3f} -> {after:.3f}")

figure = Figure((9, 3.2), layout="constrained")
shown = {"clean": clean, "blurred, with noise": blurred, "restored": restored}
for axes, (title, x) in zip(figure.subplots(1, 3), shown.items(), strict=True):
    axes.imshow(x, cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "deblur.png", dpi=90)
