"""`restore` on counts of photons beside Richardson-Lucy, and a sweep for harm under every operator."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
import skimage
import torch
from scipy import ndimage, signal
from skimage import restoration

import torchscad as ts
from torchscad.operators import Blur, FourierMask, Linear, Mask

from . import common, families, restoring, speed

PEAKS = (10, 300, 30_000)
SHAPES = {1: (1024,), 2: (128, 128), 3: (32, 48, 48)}
_MOST_ROUNDS = 300


def beads(rng, shape):
    points = np.zeros(shape)
    points.flat[rng.integers(points.size, size=12 * len(shape))] = rng.uniform(0.1, 1, 12 * len(shape))
    return ndimage.gaussian_filter(points, 1)


def filaments(rng, shape):
    field = ndimage.gaussian_filter(rng.normal(size=shape), 7)
    return np.exp(-((field / field.std() / 0.15) ** 2))


def photograph(rng, shape):
    return skimage.transform.resize(skimage.data.camera(), shape)


def decay(rng, shape):
    since = np.arange(shape[0]) - shape[0] // 5
    return (since >= 0) * np.exp(-abs(since) / (shape[0] / 12))


SCENES = {
    1: (beads, decay, families.classic, families.heartbeats),
    2: (beads, filaments, families.regions, photograph),
    3: (beads, filaments),
}


def best_richardson_lucy(y, kernel, clean):
    """Its score in dB at the round that the clean signal picks. It gets mirrored edges."""
    margins = [(k, k) for k in kernel.shape]
    wide, inside = np.pad(y, margins, "symmetric"), tuple(slice(k, -k) for k in kernel.shape)
    seen = signal.fftconvolve(np.ones_like(wide), np.flip(kernel), "same")
    x, scores = np.full_like(wide, wide.mean()), []
    while len(scores) < _MOST_ROUNDS and len(scores) < 10 + 1.5 * np.argmax(scores or [0]):
        ratio = wide / signal.fftconvolve(x, kernel, "same").clip(1e-9)
        x = x * signal.fftconvolve(ratio, np.flip(kernel), "same") / seen
        scores.append(restoring.decibels(x[inside], clean))
    return max(scores)


def counted(scene, kernel, peak, rng):
    """The clean rates, on a background of a hundredth of the peak or 2 counts; and their blurred counts."""
    rates = peak * (scene - scene.min()) / np.ptp(scene) + min(peak / 100, 2)
    clean, blurred = restoring.blurred(rates, kernel, 0, rng)
    return clean, rng.poisson(blurred.clip(0)).astype(float)


def quality(device, shapes):
    rng, rows, every = np.random.default_rng(0), [], []
    for dims, shape in shapes.items():
        kernel = restoring.gaussian({1: 3, 2: 1.6, 3: 1.3}[dims], dims)
        for make in SCENES[dims]:
            scene, gains = make(rng, shape), []
            for peak in PEAKS:
                clean, y = counted(scene, kernel, peak, rng)
                ours = restoring.decibels(restoring.ours(y, Blur(kernel), device), clean)
                gains.append(ours - best_richardson_lucy(y, kernel, clean))
            rows.append([f"{dims}-D {make.__name__}", *(f"{gain:+.1f}" for gain in gains)])
            every += gains
    rows.append(["Mean; worst", f"{np.mean(every):+.1f}; {np.min(every):+.1f}", "", ""])
    common.table("Counts: dB over Richardson-Lucy at its best round, by the peak", ["", *PEAKS], rows)


class Harm(NamedTuple):
    case: str
    noise: str
    ratio: float
    """The result's mean squared error over that of the input, or of its plain fill or inverse."""


def _with_range(rng, clean, factor):
    """With one spot that is `factor` times as high as the rest."""
    spot = np.zeros(clean.shape)
    spot[tuple(rng.integers(n // 4, 3 * n // 4) for n in clean.shape)] = 1
    spot = ndimage.gaussian_filter(spot, 2)
    return (clean - clean.min()) / np.ptp(clean) + (factor - 1) * spot / spot.max()


def _problems(rng, shape):
    """By name: an operator, and what a user would take for the signal without `restore`."""
    dims = len(shape)
    known = rng.random(shape) < 0.6
    nearest = tuple(ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True))
    rows = (
        (rng.random(shape[0]) < 0.4) | (abs(np.fft.fftfreq(shape[0])) < 0.06) | (np.arange(shape[0]) % 9 == 0)
    )
    scan = FourierMask(np.broadcast_to(rows.reshape(-1, *[1] * (dims - 1)), shape).copy())
    pairs = Linear(lambda x: (x[..., ::2] + x[..., 1::2]) / 2, shape)
    return {
        "Gaussian blur": (Blur.gaussian([rng.uniform(0.8, 3)] * dims), lambda y: y),
        "box blur": (Blur(np.ones([5] * dims) / 5**dims), lambda y: y),
        "mask": (Mask(known), lambda y: y[nearest]),
        "scan": (scan, scan.adjoint),
        "binning": (pairs, lambda y: y.repeat_interleave(2, -1)),
    }


def sweep(shapes, seed=0):
    outcomes = []
    kinds = (families.peaks, families.regions, families.power_law, families.smooth_field, families.tones)
    for shape, family, factor in itertools.product(shapes, kinds, (1, 1000)):
        rng = np.random.default_rng([seed, *shape, factor, kinds.index(family)])
        scene = _with_range(rng, family(rng, shape), factor)
        for name, (operator, plain) in _problems(rng, shape).items():
            for noise in ("white", "coloured", "counts")[: 1 if name in ("scan", "binning") else 3]:
                clean = torch.from_numpy(scene * 10 ** rng.uniform(1, 3) + 1)
                y = operator(clean)
                white = torch.from_numpy(rng.normal(size=(2, *y.shape)))
                white = torch.complex(*white) if y.is_complex() else white[0]
                sigma = 10 ** rng.uniform(-0.7, 0.5)
                if noise == "counts":
                    y = torch.from_numpy(rng.poisson(y.clamp_min(0))).double()
                else:
                    y = y + sigma * (white + white.roll(1, -1) / 2 if noise == "coloured" else white)
                y = operator._masked(y) if name == "scan" else y
                single = y.to(torch.complex64 if y.is_complex() else torch.float32)
                x = ts.restore(single, operator, sigma if name == "binning" else None)
                ratio = (x - clean).abs().square().mean() / (plain(y) - clean).abs().square().mean()
                outcomes.append(
                    Harm(f"{name}, {family.__name__}, {shape}, range {factor}", noise, float(ratio))
                )
    return outcomes


def harm(shapes):
    outcomes, rows = sweep(shapes, seed=2026), []
    for noise in "white", "coloured", "counts":
        own = [each for each in outcomes if each.noise == noise]
        ratios, worst = np.array([each.ratio for each in own]), max(own, key=lambda each: each.ratio)
        shares = [f"{(ratios > limit).mean():.1%}" for limit in (1.05, 2)]
        rows.append(
            [noise, len(own), common.geometric_mean(ratios), *shares, f"{worst.ratio:.1f} ({worst.case})"]
        )
    common.table(
        "Error over the input's", ["Noise", "Cases", "Geometric mean", "Over 1.05", "Over 2", "Worst"], rows
    )


def cost(device, shapes, rounds):
    rng, rows = np.random.default_rng(0), []
    for shape in shapes:
        kernel = restoring.gaussian(1.6, len(shape)).astype("f4")
        scene = filaments(rng, tuple(n + len(kernel) - 1 for n in shape))
        _, y = counted(scene, kernel, 300, rng)
        white = restoring.blurred(300 * scene, kernel, 3, rng)[1]
        inputs = [torch.tensor(each, dtype=torch.float32, device=device) for each in (y, white)]
        calls = [partial(ts.restore, each, Blur(kernel)) for each in inputs]
        peer = partial(restoration.richardson_lucy, y.astype("f4"), kernel, 30, clip=False)
        *ours, theirs = common.race([*calls, peer], device, rounds)
        memory = speed.peak_bytes(calls[0], device) / inputs[0].nbytes
        rows.append([speed.label(shape), ours[0], *(each / theirs for each in ours), memory])
    header = [
        "Shape",
        "Seconds on counts",
        "Over Richardson-Lucy's",
        "The same under white noise",
        "Memory, in inputs",
    ]
    common.table("The default call, beside 30 rounds of scikit-image's Richardson-Lucy", header, rows)


def main():
    arguments = common.parser(__doc__).parse_args()
    device, quick = arguments.device, arguments.quick
    print(common.machine(device))
    quality(device, {1: (128,)} if quick else SHAPES)
    harm([(256,)] if quick else [(256,), (2048,), (64, 64), (24, 24, 32)])
    cost(device, [(32, 32)] if quick else [(512, 512), (1619, 1619), (32, 64, 64)], 1)


if __name__ == "__main__":
    main()
