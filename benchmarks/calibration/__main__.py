"""Rebuild the weights of the noise estimate from simulations. It takes about 40 minutes and 10 GB."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from torchscad.noise import _network

from .training import Recipe, calibrate

_PROCESSES = 2
RECIPES = {1: Recipe(17_000, 176, 24_000), 2: Recipe(15_000, 128, 10_000), 3: Recipe(5_000, 96, 4_000)}
"""By the number of axes. The widths fill the 1.5 MB that the weights may take."""
_QUICK = Recipe(4, 16, 20)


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
