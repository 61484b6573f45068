"""A small restoration network with and without a WaveletDenoiser, at noise levels that it never saw.

The layer measures the noise of each input, so the network behind it meets much the same task at any level.
"""

import torch
from torch import nn

import torchscad as ts

SHAPES = ts.signals.doppler, ts.signals.blocks, ts.signals.heavisine, ts.signals.bumps
CLEAN = torch.stack([ts.signals.add_noise(shape(512))[0] for shape in SHAPES])
TRAINED_AT, TESTED_AT = 0.5, (0.15, 0.5, 1.5)


def examples(count, sigma):
    """The four signals at random shifts and heights."""
    kinds, shifts = torch.randint(4, (count,)), torch.randint(512, (count, 1))
    clean = (0.5 + torch.rand(count, 1)) * CLEAN[kinds].gather(1, (torch.arange(512) + shifts) % 512)
    return clean[:, None], (clean + sigma * torch.randn_like(clean))[:, None]


class Restorer(nn.Module):
    def __init__(self, front):
        super().__init__()
        self.front = front
        self.correction = nn.Sequential(
            nn.Conv1d(1, 16, 9, padding=4),
            nn.ReLU(),
            nn.Conv1d(16, 16, 5, padding=2),
            nn.ReLU(),
            nn.Conv1d(16, 1, 5, padding=2),
        )

    def forward(self, x):
        x = self.front(x)
        return x + self.correction(x)


def errors(front):
    torch.manual_seed(0)
    model = Restorer(front)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 300)
    for _ in range(300):
        clean, noisy = examples(16, TRAINED_AT)
        optimiser.zero_grad()
        nn.functional.mse_loss(model(noisy), clean).backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        return [nn.functional.mse_loss(model(x), clean) for clean, x in (examples(256, s) for s in TESTED_AT)]


without, with_layer = (
    errors(nn.Identity()),
    errors(ts.nn.WaveletDenoiser(5, wavelet="db2", shift_invariant=True)),
)
for sigma, before, after in zip(TESTED_AT, without, with_layer, strict=True):
    print(
        f"sigma {sigma}: error {before:.4f} -> {after:.4f} with the layer, "
        f"{10 * (before / after).log10():.1f} dB"
    )
