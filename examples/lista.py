"""Train an unrolled sparse solver (LISTA, by Gregor and LeCun), with smooth SCAD and with soft."""

import torch

import torchscad as ts

MEASUREMENTS, UNKNOWNS, LAYERS = 32, 64, 6
torch.manual_seed(0)
matrix = torch.nn.functional.normalize(torch.randn(UNKNOWNS, MEASUREMENTS))


def problems(count):
    sparse = torch.randn(count, UNKNOWNS) * (torch.rand(count, UNKNOWNS) < 0.08)
    return sparse @ matrix + 0.01 * torch.randn(count, MEASUREMENTS), sparse


class Unrolled(torch.nn.Module):
    """Each layer is one step of proximal gradient descent, with a matrix and thresholds of its own."""

    def __init__(self, rule):
        super().__init__()
        first = matrix.T / torch.linalg.matrix_norm(matrix, 2) ** 2
        self.weights = torch.nn.Parameter(first.repeat(LAYERS, 1, 1))
        self.shrink = torch.nn.ModuleList(
            ts.nn.SmoothSCAD(UNKNOWNS, lam=0.05, dim=-1, rule=rule) for _ in range(LAYERS)
        )

    def forward(self, measured):
        estimate = measured.new_zeros(len(measured), UNKNOWNS)
        for weight, shrink in zip(self.weights, self.shrink, strict=True):
            estimate = shrink(estimate + (measured - estimate @ matrix) @ weight)
        return estimate


def trained_error(rule, steps=400):
    model = Unrolled(rule)
    # Weight decay pulls a stored threshold to 0, which would raise λ to 0.69.
    thresholds = {"params": model.shrink.parameters(), "lr": 0.05, "weight_decay": 0}
    optimiser = torch.optim.AdamW([{"params": [model.weights]}, thresholds], lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        measured, sparse = problems(256)
        optimiser.zero_grad()
        (model(measured) - sparse).square().mean().backward()
        optimiser.step()
        schedule.step()
    measured, sparse = problems(4096)
    return (model(measured) - sparse).square().mean() / sparse.square().mean()


soft, smooth = trained_error("soft"), trained_error("smooth_scad")
print(f"relative error, from soft to smooth SCAD: {soft:.4f} -> {smooth:.4f}")
