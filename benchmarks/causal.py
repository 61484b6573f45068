"""`denoise_causal` beside the filters that live data usually gets, each tuned by the clean signal."""

import itertools
from functools import partial

import numba
import numpy as np
import torch
from scipy import linalg, signal

import torchscad as ts

from . import cases, common, harm


def exponential_average(x, share):
    return signal.lfilter([share], [1, share - 1], x - x[:, :1]) + x[:, :1]


def kalman(x, agility):
    """The steady filter for a level and a slope, whose slope changes by `agility` times the noise."""
    moves, seen = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])
    doubt = linalg.solve_discrete_are(moves.T, seen.T, np.diag([0, agility**2]), 1)
    level, slope = doubt[:, 0] / (doubt[0, 0] + 1)
    taps = [level, slope - level], [1, level + slope - 2, 1 - level]
    return signal.lfilter(*taps, x - x[:, :1]) + x[:, :1]


@numba.njit
def one_euro(x, slowest, agility):
    """After Casiez, Roussel and Vogel (2012): the cut-off rises with the speed. Both are per sample."""
    out = x.copy()
    for row in range(len(x)):
        speed = 0.0
        for t in range(1, x.shape[1]):
            step = x[row, t] - out[row, t - 1]
            speed += 0.2 * (step - speed)
            cutoff = slowest + agility * abs(speed)
            out[row, t] = out[row, t - 1] + step * cutoff / (1 + cutoff)
    return out


def best(case, method, *grids):
    """The least error over these settings, with the signals in units of their noise."""
    sigma = (case.noisy - case.clean).std(1, keepdims=True)
    return min(case.error(sigma * method(case.noisy / sigma, *each)) for each in itertools.product(*grids))


def errors(case, device):
    x = torch.from_numpy(case.noisy).to(device)
    return {
        "Exponential average": best(case, exponential_average, np.geomspace(0.01, 1, 30)),
        "One Euro": best(case, one_euro, np.geomspace(0.005, 5, 10), np.geomspace(0.01, 3, 8)),
        "Kalman": best(case, kalman, np.geomspace(1e-4, 10, 30)),
        "`denoise_causal`": case.error(ts.denoise_causal(x).cpu()),
        "The ensemble, which looks ahead": case.error(ts.denoise_ensemble(x).cpu()),
    }


def quality(device, n):
    rng = np.random.default_rng(0)
    papers = {name: np.tile(make(n).double().numpy(), (4, 1)) for name, (make, _) in cases.PAPER.items()}
    sets = {"The paper's signals": [c for each in papers.items() for c in cases.at_levels(*each, rng)]}
    if common.DATA.is_dir():
        sets["Recordings"] = list(cases.recordings(common.DATA, n))
    rows = {}
    for each in sets.values():
        found = {case.name: errors(case, device) for case in each}
        for method in next(iter(found.values())):
            ratios = {name: error[method] / error["Exponential average"] for name, error in found.items()}
            worst = max(ratios, key=ratios.get)
            cells = common.geometric_mean(list(ratios.values())), f"{ratios[worst]:.2f} ({worst})"
            rows.setdefault(method, [method]).extend(cells)
    header = ["", *(cell for name in sets for cell in (name, "Worst"))]
    common.table("Error over the best exponential average's", header, list(rows.values())[1:])


def coloured(device, n):
    noises = cases.made_up_noises()
    rows = []
    for kind in "white", "filtered", "AR(1)":
        found = [
            [error / case.error(case.noisy) for error in errors(case, device).values()]
            for case in cases.with_noise(cases.piecewise_smooth(n), noises[kind], 2)
        ]
        rows.append([kind, *map(common.geometric_mean, zip(*found, strict=True))])
    header = ["Noise", "Exponential average", "One Euro", "Kalman", "`denoise_causal`", "The ensemble"]
    common.table("Error over the input's, on sparse signals at 6 and 14 dB", header, rows)


def sweep(device, shapes):
    outcomes = harm.sweep(lambda x, axes: ts.denoise_causal(x), shapes, 3, seed=2026, device=device)
    header = ["Cases", "Geometric mean", "Over 1.05", "Over 2", "Over 10", "Worst"]
    common.table("Error over the input's, in the sweep for harm", header, [harm.summary(outcomes)])


def speed(device, shapes, rounds):
    rows = []
    for shape in shapes:
        x = torch.randn(shape, device=device)
        array = x.numpy(force=True)
        peers = (
            partial(exponential_average, array, 0.1),
            partial(one_euro, array, 0.1, 0.1),
            partial(kalman, array, 0.1),
        )
        ours, *others = common.race(
            [partial(ts.denoise_causal, x), partial(ts.denoise_ensemble, x), *peers], device, rounds
        )
        rows.append([" x ".join(map(str, shape)), 1e3 * ours, *(ours / each for each in others)])
    header = ["Batch", "ms", "The ensemble", "Exponential average", "One Euro", "Kalman"]
    common.table("The time of denoise_causal, and that over each other's", header, rows)


def steps(device, count, rounds):
    """Runs of many steps, so that the estimates of the noise, which come now and then, count too."""
    layer, sections = ts.nn.CausalDenoiser(), signal.butter(4, 0.1, output="sos")

    def ours(samples, state):
        for sample in samples:
            _, state = layer.step(sample, state)

    def theirs(samples, state):
        for sample in samples:
            _, state = signal.sosfilt(sections, sample, zi=state)

    rows = []
    for channels in 1, 64:
        state = layer.step(torch.randn(channels, 2000, device=device))[1]
        samples = torch.randn(count, channels, 1, device=device)
        calls = [
            partial(ours, samples, state),
            partial(theirs, samples.numpy(force=True), np.zeros((len(sections), channels, 2))),
        ]
        seconds, peer = common.race(calls, device, rounds)
        rows.append([channels, 1e3 * seconds / count, seconds / peer, sum(each.nbytes for each in state)])
    common.table("A step of one sample", ["Channels", "ms", "Over `sosfilt`'s", "State, in bytes"], rows)


def main():
    arguments = common.parser(__doc__).parse_args()
    device, quick = arguments.device, arguments.quick
    print(common.machine(device))
    quality(device, 256 if quick else 4096)
    coloured(device, 256 if quick else 4096)
    sweep(device, [(64,)] if quick else [shape for shape in harm.SHAPES if len(shape) == 1])
    speed(
        device,
        [(2, 256)] if quick else [(1, 1024), (256, 1024), (64, 16384), (1, 1 << 20)],
        1 if quick else 5,
    )
    steps(device, 2 if quick else 512, 1 if quick else 5)


if __name__ == "__main__":
    main()
