"""A fast MRI scan measures only some rows of the picture's spectrum. Restore the picture from them."""

import sys

import skimage
import torch
from matplotlib.figure import Figure

import torchscad as ts

N = 200
torch.manual_seed(0)
phantom = torch.from_numpy(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (N, N))).float()
clean = phantom * torch.exp(1j * torch.linspace(-1, 1, N))  # a scanner's field gives each pixel a phase
rows = (torch.fft.fftfreq(N).abs() < 0.04) | (torch.rand(N) < 0.3)
scanner = ts.operators.FourierMask(rows[:, None].expand(N, N))
spectrum = scanner(clean + 0.01 * torch.randn_like(clean))

zero_filled, restored = scanner.adjoint(spectrum), ts.restore(spectrum, scanner)
before, after = ((x - clean).abs().square().mean().sqrt() for x in (zero_filled, restored))
print(f"{rows.float().mean():.0%} of the rows: RMS error {before:.3f} -> {after:.3f}")

figure = Figure((9, 3.2), layout="constrained")
shown = {"clean": clean, "zeros for the missing rows": zero_filled, "restored": restored}
for axes, (title, x) in zip(figure.subplots(1, 3), shown.items(), strict=True):
    axes.imshow(x.abs(), cmap="gray", vmin=0, vmax=0.6)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "mri.png", dpi=90)
