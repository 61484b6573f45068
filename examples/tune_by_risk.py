"""Tune one λ and one a for each band by gradient descent on `fit(...).risk`, with no clean signal."""

import torch

import torchscad as ts

torch.manual_seed(0)
clean, noisy = ts.signals.add_noise(ts.signals.bumps(1024), draws=32)
log_lam, log_excess = (torch.zeros(7, requires_grad=True) for _ in range(2))
optimiser = torch.optim.Adam([log_lam, log_excess], lr=0.1)


def fit():
    return ts.fit(noisy, 1.0, lam=log_lam.exp(), a=1 + log_excess.exp())


before = (fit().denoised - clean).square().mean()
for _ in range(60):
    optimiser.zero_grad()
    fit().risk.mean().backward()
    optimiser.step()

result = fit()
print(f"error {before:.3f} -> {(result.denoised - clean).square().mean():.3f}; risk {result.risk.mean():.3f}")
print("lam, from coarse to fine:", *(f"{lam:.2f}" for lam in log_lam.exp()))
