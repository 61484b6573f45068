"""`restore` beside scikit-image and total variation. A tuned peer is tuned by the clean signal."""

import itertools
from functools import partial

import numpy as np
import pywt
import skimage
import torch
from scipy import fft, signal
from skimage import restoration

import torchscad as ts
from torchscad.operators import Blur, FourierMask, Mask

from . import cases, common

PICTURES = ("camera", "coins", "brick", "astronaut")
TV_WEIGHTS = (0.03, 0.1, 0.3, 1, 3)
"""In units of σ. The untuned one is the middle one."""


def gaussian(width, dims):
    offsets = np.indices([2 * round(3 * width) + 1] * dims) - round(3 * width)
    kernel = np.exp(-np.square(offsets / width).sum(0) / 2)
    return kernel / kernel.sum()


BLURS = {
    "Gaussian 1.6, σ = 2": (gaussian(1.6, 2), 2 / 255),
    "Box 9 x 9, σ = 0.56": (np.ones((9, 9)) / 81, 0.56 / 255),
    "Motion 9, σ = 3": (np.eye(9) / 9, 3 / 255),
    "Gaussian 0.6, σ = 10": (gaussian(0.6, 2), 10 / 255),
    "1-D: Gaussian 3, σ = 2": (gaussian(3, 1), 2 / 255),
    "1-D: box 9, σ = 5": (np.ones(9) / 9, 5 / 255),
}


def decibels(x, clean):
    return -10 * np.log10(np.mean(np.abs(x - clean) ** 2))


def best(clean, results):
    return max(decibels(x, clean) for x in results)


def blurred(scene, kernel, sigma, rng):
    """The clean signal and the measured one. The scene goes on beyond their edges."""
    y = signal.fftconvolve(scene, kernel, "valid")
    inside = tuple(slice((k - 1) // 2, (k - 1) // 2 + n) for k, n in zip(kernel.shape, y.shape, strict=True))
    return scene[inside], y + sigma * rng.normal(size=y.shape)


def mirrored(method, y, kernel):
    """Peers that wrap around, or pad with zeros, get mirrored edges, which is worth several dB to them."""
    margins = [(3 * k, 3 * k) for k in kernel.shape]
    return method(np.pad(y, margins, "symmetric"), kernel)[tuple(slice(m, -m) for m, _ in margins)]


def wiener_filters(y, kernel):
    for balance in np.logspace(-5, 5, 31):
        yield mirrored(partial(restoration.wiener, balance=balance, clip=False), y, kernel)


def untuned_wiener(y, kernel):
    """scikit-image tunes itself only on pictures. A line gets the balance that its documentation shows."""
    if y.ndim == 1:
        return restoration.wiener(y, kernel, 0.1, clip=False)
    return restoration.unsupervised_wiener(y, kernel, clip=False, rng=0)[0]


def richardson_lucy(y, kernel, rounds):
    method = partial(restoration.richardson_lucy, num_iter=rounds, clip=False)
    return mirrored(method, y.clip(1e-6), kernel)


def total_variation(fit, start, weight, rounds=300):
    """The least ‖y - Ax‖²/2 + weight·TV(x), after Chambolle and Pock (2011). `fit(v, step)` is the prox."""
    step = 0.02 / weight
    x = ahead = start
    dual = np.zeros((x.ndim, *x.shape), x.dtype)
    for _ in range(rounds):
        dual += np.stack([np.roll(ahead, -1, axis) - ahead for axis in range(x.ndim)]) / (4 * x.ndim * step)
        dual /= np.maximum(1, np.linalg.norm(dual, axis=0) / weight)
        pull = sum(each - np.roll(each, 1, axis) for axis, each in enumerate(dual))
        x, before = fit(x + step * pull, step), x
        ahead = 2 * x - before
    return x


def deblurred_by_tv(y, kernel, weight):
    """The samples in a margin around y are unknown, and so are taken from the last iterate."""
    margins = [(k, k) for k in kernel.shape]
    wide, known = np.pad(y, margins, "symmetric"), np.pad(np.ones(y.shape, bool), margins)
    centred = np.pad(kernel, [(0, n - k) for n, k in zip(wide.shape, kernel.shape, strict=True)])
    response = fft.rfftn(np.roll(centred, [-(k // 2) for k in kernel.shape], range(y.ndim)))

    def fit(v, step):
        spectrum = (fft.rfftn(v) + step * response.conj() * fft.rfftn(wide)) / (1 + step * abs(response) ** 2)
        np.copyto(wide, fft.irfftn(spectrum * response, wide.shape), where=~known)
        return fft.irfftn(spectrum, wide.shape)

    return total_variation(fit, wide.copy(), weight)[tuple(slice(k, -k) for k in kernel.shape)]


def tv_scores(clean, method, sigma):
    scores = [decibels(method(weight * sigma), clean) for weight in TV_WEIGHTS]
    return {"TV": scores[len(scores) // 2], "TV, tuned": max(scores)}


def ours(y, operator, device):
    single = torch.complex64 if np.iscomplexobj(y) else torch.float32
    return ts.restore(torch.tensor(y, dtype=single, device=device), operator).numpy(force=True)


def blur_scores(scene, kernel, sigma, rng, device):
    clean, y = blurred(scene, kernel, sigma, rng)
    untuned = mirrored(untuned_wiener, y, kernel)
    by_rounds = {
        rounds: decibels(richardson_lucy(y, kernel, rounds), clean) for rounds in (2, 5, 15, 50, 150)
    }
    return {
        "ours": decibels(ours(y, Blur(kernel), device), clean),
        "The input": decibels(y, clean),
        "Wiener": decibels(untuned, clean),
        "Wiener, tuned": best(clean, wiener_filters(y, kernel)),
        "Richardson-Lucy": by_rounds[50],
        "Richardson-Lucy, tuned": max(by_rounds.values()),
    } | tv_scores(clean, partial(deblurred_by_tv, y, kernel), sigma)


def mask_scores(clean, share, sigma, rng, device):
    known = rng.random(clean.shape) < share
    y = known * (clean + sigma * rng.normal(size=clean.shape))
    biharmonic = restoration.inpaint_biharmonic(y, ~known)
    by_tv = partial(total_variation, lambda v, step: (v + step * y) / (1 + step * known), biharmonic)
    return {
        "ours": decibels(ours(y, Mask(known), device), clean),
        "Biharmonic": decibels(biharmonic, clean),
    } | tv_scores(clean, by_tv, max(sigma, 0.003))


def scan_scores(clean, sigma, rng, device):
    """The slowest 8% of the rows are sampled, and others at random up to 37%."""
    order = np.argsort(np.where(abs(fft.fftfreq(len(clean))) < 0.04, 0, rng.random(len(clean))))
    sampled = np.zeros(clean.shape, bool)
    sampled[order[: round(0.37 * len(clean))]] = True
    noise = rng.normal(size=clean.shape) + 1j * rng.normal(size=clean.shape)
    y = sampled * (fft.fft2(clean, norm="ortho") + sigma * noise)
    zero_filled = fft.ifft2(y, norm="ortho")

    def fit(v, step):
        return fft.ifft2((fft.fft2(v, norm="ortho") + step * y) / (1 + step * sampled), norm="ortho")

    return {
        "ours": decibels(ours(y, FourierMask(sampled), device), clean),
        "Zero filling": decibels(zero_filled, clean),
    } | tv_scores(clean, partial(total_variation, fit, zero_filled), sigma)


def gains(title, scores):
    """For each case, a list of scores by method."""
    rows = []
    for name, each in scores.items():
        peers = [peer for peer in each[0] if peer != "ours"]
        ahead = np.array([[one["ours"] - one[peer] for peer in peers] for one in each])
        rows.append([name, *(f"{column.mean():+.1f} ({column.min():+.1f})" for column in ahead.T)])
    common.table(f"{title}: our gain in dB over each, as the mean and the worst", ["", *peers], rows)


def quality(device, side, count):
    rng = np.random.default_rng(0)
    pictures = [case.clean[0] for case in cases.photographs(PICTURES[:count], side=side)][::2]
    lines = [*cases.piecewise_smooth(4 * side).values(), pywt.data.ecg()[: 4 * side]][-2 * count :]
    scenes = {2: pictures, 1: [(x - x.min()) / np.ptp(x) for x in lines]}
    by_blur = {
        name: [blur_scores(scene, kernel, sigma, rng, device) for scene in scenes[kernel.ndim]]
        for name, (kernel, sigma) in BLURS.items()
    }
    recorded = (
        list(cases.recordings(common.DATA, 4 * side, 1))[: 20 * (count > 1) : 2]
        if common.DATA.is_dir()
        else []
    )
    recorded = [(case.clean[0] - case.clean.min()) / np.ptp(case.clean) for case in recorded]
    for name in [name for name in BLURS if name.startswith("1-D") and recorded]:
        by_blur[name.replace("1-D", "Recordings")] = [
            blur_scores(x, *BLURS[name], rng, device) for x in recorded
        ]
    gains("Blurs", by_blur)
    by_mask = {
        f"{share:.0%} known, σ = {sigma}": [mask_scores(x, share, sigma / 255, rng, device) for x in pictures]
        for share, sigma in itertools.product((0.5, 0.2), (5, 0))
    }
    for name, each in {"1-D": scenes[1], "Recordings": recorded}.items():
        if each:
            by_mask[f"{name}: 50% known, σ = 2"] = [mask_scores(x, 0.5, 2 / 255, rng, device) for x in each]
    gains("Missing samples", by_mask)
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side))
    by_scan = {
        f"{name}, σ = {sigma}": [scan_scores(x, sigma / 255, rng, device) for x in each]
        for (name, each), sigma in itertools.product(
            {"Phantom": [phantom], "Photographs": pictures}.items(), (1, 5)
        )
    }
    gains("37% of the Fourier rows", by_scan)


def main():
    arguments = common.parser(__doc__).parse_args()
    device, quick = arguments.device, arguments.quick
    print(common.machine(device))
    quality(device, 32 if quick else 256, 1 if quick else len(PICTURES))


if __name__ == "__main__":
    main()
