"""Deblur a signal by proximal gradient descent, with `prox` as the proximal step."""

import sys

import numpy as np
import pywt
import torch
from matplotlib.figure import Figure

import torchscad as ts

N, GAIN, SIGMA = 512, 2.0, 0.2
torch.manual_seed(0)
clean = ts.signals.blocks(N, dtype=torch.float64)
wavelets = torch.from_numpy(np.hstack(pywt.wavedec(np.eye(N), "haar", "periodization")))
lag = (torch.arange(N)[:, None] - torch.arange(N) + N // 2) % N - N // 2
blur = GAIN * torch.softmax(-lag.double().square() / (2 * 2.0**2), 1)
blurred = blur @ clean + SIGMA * torch.randn_like(clean)
operator = blur @ wavelets
step = 1 / float(torch.linalg.matrix_norm(operator, 2)) ** 2  # the longest that is sure to go downhill

lams = torch.logspace(-2, 0.5, 26, dtype=torch.float64)[:, None]  # all are tried at once, as a batch
RULES = {
    "smooth SCAD": (lambda w, lam: ts.prox(w, lam, step=step), ts.penalty),
    "soft": (lambda w, lam: ts.threshold(w, step * lam, rule="soft"), lambda w, lam: lam * w.abs()),
}
objectives, results, before = {}, {}, (blurred / GAIN - clean).square().mean()
for name, (prox, penalty) in RULES.items():
    theta, history = torch.zeros(len(lams), N, dtype=torch.float64), []
    for _ in range(500):
        theta = prox(theta - step * (theta @ operator.T - blurred) @ operator, lams)
        history.append((theta @ operator.T - blurred).square().sum(1) / 2 + penalty(theta, lams).sum(1))
    errors = (theta @ wavelets.T - clean).square().mean(1)
    best = errors.argmin()
    objectives[name], results[name] = torch.stack(history), wavelets @ theta[best]
    print(f"{name}: best lam {lams[best, 0]:.3f}, error {before:.3f} -> {errors[best]:.3f}")

figure = Figure((9, 2.6), layout="constrained")
for axes, (name, x) in zip(
    figure.subplots(1, 3, sharey=True), ({"blurred": blurred / GAIN} | results).items(), strict=True
):
    axes.plot(clean, color="lightgrey")
    axes.plot(x, linewidth=0.8)
    axes.set_title(name)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "deblur.png", dpi=90)
