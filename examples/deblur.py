"""Deblur a signal by proximal gradient descent, with smooth_scad as the proximal step."""

import sys

import numpy as np
import pywt
import torch
from matplotlib.figure import Figure

import torchscad as ts

N, SIGMA = 512, 0.1
torch.manual_seed(0)
clean = ts.signals.blocks(N, dtype=torch.float64)
wavelets = torch.from_numpy(np.hstack(pywt.wavedec(np.eye(N), "haar", "periodization")))
lag = (torch.arange(N)[:, None] - torch.arange(N) + N // 2) % N - N // 2
# Rows that sum to 1 give a norm of 1. `penalty` matches the rule at step size 1 only.
blur = torch.softmax(-lag.double().square() / (2 * 2.0**2), 1)
blurred = blur @ clean + SIGMA * torch.randn_like(clean)
operator = blur @ wavelets

lams = torch.logspace(-2, 0, 21, dtype=torch.float64)[:, None]  # all are tried at once, as a batch
RULES = {
    "smooth SCAD": (ts.smooth_scad, ts.penalty),
    "soft": (lambda d, lam: ts.threshold(d, lam, rule="soft"), lambda d, lam: lam * d.abs()),
}
objectives, results, before = {}, {}, (blurred - clean).square().mean()
for name, (prox, penalty) in RULES.items():
    theta, history = torch.zeros(len(lams), N, dtype=torch.float64), []
    for _ in range(500):
        theta = prox(theta - (theta @ operator.T - blurred) @ operator, lams)
        history.append((theta @ operator.T - blurred).square().sum(1) / 2 + penalty(theta, lams).sum(1))
    errors = (theta @ wavelets.T - clean).square().mean(1)
    best = errors.argmin()
    objectives[name], results[name] = torch.stack(history), wavelets @ theta[best]
    print(f"{name}: best lam {lams[best, 0]:.3f}, error {before:.3f} -> {errors[best]:.3f}")

figure = Figure((9, 2.6), layout="constrained")
for axes, (name, x) in zip(
    figure.subplots(1, 3, sharey=True), ({"blurred": blurred} | results).items(), strict=True
):
    axes.plot(clean, color="lightgrey")
    axes.plot(x, linewidth=0.8)
    axes.set_title(name)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "deblur.png", dpi=90)
