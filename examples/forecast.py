"""Denoising a series before a forecast leaks the answer, unless it is causal.

The series is a random walk under noise. Its next change can be foreseen only as far as the last sample's
noise can be told from the walk, so no honest forecast beats a Kalman filter.
"""

import torch

import torchscad as ts

N, STEP = 20_000, 0.3
torch.manual_seed(0)
series = (STEP * torch.randn(N, dtype=torch.float64)).cumsum(0) + torch.randn(N)
next_change = series.diff()


def score(level):
    """R² of the next change on the second half, by a line that was fitted on the first."""
    feature = (level - series)[:-1]
    train, test = slice(N // 2), slice(N // 2, None)
    slope = feature[train] @ next_change[train] / feature[train].square().sum()
    return float(1 - (next_change[test] - slope * feature[test]).var() / next_change[test].var())


gain = (STEP * (STEP**2 + 4) ** 0.5 - STEP**2) / 2
kalman = series.tolist()
for t in range(1, N):
    kalman[t] = kalman[t - 1] + gain * (kalman[t] - kalman[t - 1])

scores = {
    "the best possible": score(torch.tensor(kalman)),
    "denoise, before the split": score(ts.denoise(series)),
    "denoise_causal": score(ts.denoise_causal(series)),
}
for name, value in scores.items():
    print(f"{name}: R² {value:.2f}")
