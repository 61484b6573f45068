"""Train a small 1-D classifier with and without a WaveletDenoiser in front, on several seeds."""

import torch
from torch import nn

import torchscad as ts

SHAPES = ts.signals.doppler, ts.signals.blocks, ts.signals.heavisine, ts.signals.bumps
CLEAN = torch.stack([ts.signals.add_noise(shape(256), snr=0.3)[0] for shape in SHAPES])
CLEAN -= CLEAN.mean(1, keepdim=True)


def examples(count):
    """Each of the four signals at a random shift, in noise three times its variance."""
    labels, shifts = torch.randint(4, (count,)), torch.randint(256, (count, 1))
    x = CLEAN[labels].gather(1, (torch.arange(256) + shifts) % 256)
    return (x + torch.randn_like(x))[:, None], labels


def accuracy(front, seed):
    torch.manual_seed(seed)
    (x, labels), (test_x, test_labels) = examples(256), examples(1000)
    convolutions = nn.Conv1d(1, 16, 9, 2), nn.ReLU(), nn.Conv1d(16, 16, 9, 2), nn.ReLU()
    model = nn.Sequential(front, *convolutions, nn.AdaptiveMaxPool1d(1), nn.Flatten(), nn.Linear(16, 4))
    optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(150):
        rows = torch.randint(len(x), (64,))
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(x[rows]), labels[rows]).backward()
        optimiser.step()
    return (model(test_x).argmax(1) == test_labels).float().mean()


for name, front in (("without", nn.Identity), ("with", lambda: ts.nn.WaveletDenoiser(3))):
    scores = torch.stack([accuracy(front(), seed) for seed in range(4)])
    print(f"{name} the layer: accuracy {scores.mean():.3f} +- {scores.std():.3f} over {len(scores)} seeds")
