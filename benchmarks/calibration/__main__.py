"""Rebuild the weights of the noise estimate from simulations. It takes about 45 minutes and 12 GB."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from torchscad.noise import _network

from .training import Recipe, calibrate

_PROCESSES = 2
RECIPES = {
    1: Recipe(mixed=17_000, plain=13_000, width=176, steps=22_000),
    2: Recipe(mixed=15_000, plain=9_000, width=128, steps=11_000),
    3: Recipe(mixed=5_000, plain=0, width=96, steps=4_000),
}
"""By the number of axes. The widths fill the 1.5 MB that the weights may take."""
_QUICK = Recipe(3, 1, 16, 20)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, help="by default the package's own file")
    parser.add_argument("--quick", action="store_true", help="a small run, to check that it works")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(_PROCESSES, multiprocessing.get_context("spawn")) as pool:
        jobs = [
            pool.submit(calibrate, dims, _QUICK if arguments.quick else recipe, arguments.seed)
            for dims, recipe in RECIPES.items()
        ]
        weights = {name: each for job in jobs for name, each in job.result().items()}
    if arguments.output or not arguments.quick:
        np.savez(arguments.output or _network.FILE, **weights)


if __name__ == "__main__":
    main()
