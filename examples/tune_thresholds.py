"""Tune λ and a for each level with torch.optim on sure_loss, and draw the path beside the true risk."""

import sys

import pywt
import torch
from matplotlib.figure import Figure

import torchscad as ts


def details(x):
    return [torch.from_numpy(band) for band in pywt.wavedec(x.numpy(), "sym4", "periodization", level=5)[1:]]


torch.manual_seed(0)
clean, noisy = ts.signals.add_noise(ts.signals.doppler(2048), snr=7, draws=64)
bands, truth = details(noisy), details(clean)

# Logarithms keep λ above 0 and a above 1.5, below which SURE is too rough to descend on.
raw = torch.tensor([[0.5, 4.0]] * len(bands)).log().requires_grad_()
optimiser, path = torch.optim.Adam([raw], lr=0.05), []
for _ in range(200):
    lams, shapes = raw[:, 0].exp(), 1.5 + raw[:, 1].exp()
    path.append(torch.stack([lams, shapes], 1).detach())
    optimiser.zero_grad()
    sum(ts.sure_loss(d, lam, a).mean() for d, lam, a in zip(bands, lams, shapes, strict=True)).backward()
    optimiser.step()


def true_risk(k, lam, a):
    return (ts.smooth_scad(bands[k], lam, a) - truth[k]).square().sum(-1).mean(-1)


for k, (start, end) in enumerate(zip(path[0], path[-1], strict=True)):
    before, after = true_risk(k, *start), true_risk(k, *end)
    print(f"level {len(bands) - k}: lam {end[0]:.2f}, a {end[1]:.2f}, true risk {before:.0f} -> {after:.0f}")

k, lams, shapes = 2, torch.linspace(0.2, 3.5, 50), torch.linspace(1.5, 14, 40)
grid = lams[:, None, None], shapes[:, None, None, None]
surfaces = {
    "sure_loss (no clean signal)": ts.sure_loss(bands[k], *grid).mean(-1),
    "True risk": true_risk(k, *grid),
}
figure = Figure((8, 3.2), layout="constrained")
for axes, (title, surface) in zip(figure.subplots(1, 2, sharey=True), surfaces.items(), strict=True):
    figure.colorbar(axes.contourf(lams, shapes, surface, levels=20))
    axes.plot(*torch.stack(path)[:, k].T, "w.-", markersize=3)
    axes.set(title=f"{title}, level 3", xlabel="λ", ylabel="a")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "tune_thresholds.png", dpi=90)
