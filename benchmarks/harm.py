"""A sweep for harm: how often a call leaves more error than its input had, on many kinds of clean signal."""

import itertools
from typing import NamedTuple

import numpy as np
import torch

import torchscad as ts

from . import common, families

SHAPES = [(16,), (32,), (64,), (128,), (256,), (1024,), (4096,), (32, 32), (128, 128), (32, 32, 32)]
DECIBELS = (10, 20, 30, 40)
CALLS = {"denoise": ts.denoise, "The ensemble": ts.denoise_ensemble}


class Outcome(NamedTuple):
    family: str
    shape: tuple[int, ...]
    decibels: int
    ratio: float
    """The result's mean squared error over the input's."""

    def __str__(self):
        return f"{self.ratio:.1f} ({self.family}, {' x '.join(map(str, self.shape))}, {self.decibels} dB)"


def sweep(call, shapes, draws=1, seed=0, device="cpu", **options):
    """Each case is one signal, with one draw of white noise."""
    outcomes = []
    for shape in shapes:
        rng = np.random.default_rng([seed, *shape])
        cases = list(itertools.product(families.BY_DIMENSION[len(shape)], DECIBELS, range(draws)))
        clean = np.stack([family(rng, shape) for family, _, _ in cases]).reshape(len(cases), -1)
        sigma = clean.std(1, keepdims=True) * np.array([[10 ** (-decibels / 20)] for _, decibels, _ in cases])
        noise = np.where(sigma > 0, sigma, 1) * rng.normal(size=clean.shape)
        x = torch.tensor(clean + noise, dtype=torch.float32, device=device).view(-1, *shape)
        result = call(x, axes=tuple(range(1, x.ndim)), **options).flatten(1).numpy(force=True)
        ratios = np.square(result - clean).mean(1) / np.square(noise).mean(1)
        for (family, decibels, _), ratio in zip(cases, ratios, strict=True):
            outcomes.append(Outcome(family.__name__.replace("_", " "), shape, decibels, float(ratio)))
    return outcomes


def summary(outcomes):
    ratios = np.array([each.ratio for each in outcomes])
    shares = [f"{(ratios > limit).mean():.1%}" for limit in (1.05, 2, 10)]
    return [
        len(ratios),
        common.geometric_mean(ratios),
        *shares,
        str(max(outcomes, key=lambda each: each.ratio)),
    ]


def main():
    arguments = common.parser(__doc__).parse_args()
    print(common.machine(arguments.device))
    shapes, draws = ([(64,)], 1) if arguments.quick else (SHAPES, 3)
    header = ["Cases", "Geometric mean", "Over 1.05", "Over 2", "Over 10", "Worst"]
    by_call, by_shape = [], []
    for (name, call), noise in itertools.product(CALLS.items(), ("auto", "white")):
        # No constant was chosen on this seed.
        outcomes = sweep(call, shapes, draws, seed=2026, device=arguments.device, noise=noise)
        by_call.append([name, noise, *summary(outcomes)])
        for shape in shapes if (call, noise) == (ts.denoise, "auto") else ():
            by_shape.append(
                [" x ".join(map(str, shape)), *summary([o for o in outcomes if o.shape == shape])]
            )
    common.table("Error over the input's", ["Call", "noise", *header], by_call)
    common.table("The same for denoise with no options, by size", ["Shape", *header], by_shape)


if __name__ == "__main__":
    main()
