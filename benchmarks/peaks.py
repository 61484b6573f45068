"""The height and area that are kept of a lone peak, beside the smoothers that spectroscopists use."""

from functools import partial

import numpy as np
import torch
from scipy.fft import dct, idct
from scipy.signal import savgol_filter

import torchscad as ts

from . import common, peers

SAMPLES = 1024
PEAKS = ((4, 3), (4, 5), (12, 2), (1.5, 5))
"""The standard deviation in samples, and the height in σ."""
FULL_WIDTH = 2.355
"""At half the height, in standard deviations."""


def lone_peaks(width, height, draws):
    """The clean signals, the noisy ones, and each sample's distance from the top."""
    rng = np.random.default_rng(0)
    distance = np.abs(np.arange(SAMPLES) - rng.integers(300, 700, (draws, 1)))
    clean = height * np.exp(-((distance / width) ** 2) / 2)
    return clean, clean + rng.normal(size=clean.shape), distance


def kept(result, clean, distance, width):
    """For each draw, the share of the height, and that of the area within three standard deviations."""
    near = distance <= 3 * width
    return result[distance == 0] / clean.max(), (result * near).sum(1) / (clean * near).sum(1)


def whittaker_gains(weight):
    """Of the smoother with a penalty on second differences, which the cosine transform makes diagonal."""
    return 1 / (1 + weight * (2 - 2 * np.cos(np.pi * np.arange(SAMPLES) / SAMPLES)) ** 2)


def whittaker(x, weight=None):
    """Without a weight, each signal gets the one that generalised cross-validation picks."""
    spectra = dct(x, norm="ortho")
    gains = np.array([whittaker_gains(each) for each in ([weight] if weight else np.logspace(-1, 8, 37))])
    scores = spectra**2 @ ((1 - gains) ** 2).T / (1 - gains.mean(1)) ** 2
    return idct(spectra * gains[scores.argmin(1)], norm="ortho")


def methods(width, device):
    """Told the width, a smoother spans about twice the peak's full width, or cuts off just above the peak."""

    def ours(call, x):
        return call(torch.from_numpy(x).to(device)).numpy(force=True)

    return {
        "The input": lambda x: x,
        "Savitzky-Golay, 11 samples": partial(savgol_filter, window_length=11, polyorder=2),
        "Savitzky-Golay, told the width": partial(
            savgol_filter, window_length=int(2 * FULL_WIDTH * width) | 1, polyorder=2
        ),
        "Whittaker, cross-validated": whittaker,
        "Whittaker, told the width": partial(whittaker, weight=(width / 2) ** 4),
        "BayesShrink, sym4": peers.bayes_shrink,
        "`denoise`": partial(ours, ts.denoise),
        "`denoise_ensemble`": partial(ours, ts.denoise_ensemble),
    }


def measurements(device, draws):
    heights, areas, errors = {}, {}, {}
    for width, height in PEAKS:
        clean, noisy, distance = lone_peaks(width, height, draws)
        for name, method in methods(width, device).items():
            result = method(noisy)
            for cells, shares in zip((heights, areas), kept(result, clean, distance, width), strict=True):
                cells.setdefault(name, []).append(f"{100 * shares.mean():.0f} ± {100 * shares.std():.0f}")
            errors.setdefault(name, []).append(float(np.mean((result - clean) ** 2)))
    header = ["", *(f"{width}, {height}σ" for width, height in PEAKS)]
    titles = "Height kept, in %", "Area kept, in %", "Mean squared error of the whole signal, in σ²"
    for title, cells in zip(titles, (heights, areas, errors), strict=True):
        common.table(title, header, [[name, *row] for name, row in cells.items()])


def band_cover(device, draws):
    rows = [["All samples"], ["The top"]]
    for width, height in PEAKS:
        clean, noisy, distance = lone_peaks(width, height, draws)
        generator = torch.Generator().manual_seed(0)
        x = torch.from_numpy(noisy).float().to(device)
        low, high = (
            edge.numpy(force=True) for edge in ts.error_band(x, ensemble=True, draws=40, generator=generator)
        )
        is_inside = (low <= clean) & (clean <= high)
        rows[0].append(f"{is_inside.mean():.0%}")
        rows[1].append(f"{is_inside[distance == 0].mean():.0%}")
    header = ["", *(f"{width}, {height}σ" for width, height in PEAKS)]
    common.table("The cover of the ensemble's 95% band", header, rows)


def main():
    arguments = common.parser(__doc__).parse_args()
    print(common.machine(arguments.device))
    measurements(arguments.device, 2 if arguments.quick else 1000)
    band_cover(arguments.device, 1 if arguments.quick else 100)


if __name__ == "__main__":
    main()
