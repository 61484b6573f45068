"""Clean signals with seeded noise, for the benchmarks and the tests."""

import csv
import itertools
from typing import NamedTuple

import numpy as np
import pywt
import skimage
import torch

from torchscad import signals

PAPER = {
    "Doppler": (signals.doppler, "sym4"),
    "Blocks": (signals.blocks, "haar"),
    "HeaviSine": (signals.heavisine, "sym4"),
    "Bumps": (signals.paper_bumps, "db3"),
}
PAPER_TABLE = {  # hard, soft, SCAD, smooth SCAD: Kulkarni, Pinheiro, Vidakovic and Atto, table 1
    "Doppler": (0.15513, 0.40264, 0.13505, 0.13188),
    "Blocks": (0.20078, 0.66805, 0.15286, 0.14484),
    "HeaviSine": (0.07726, 0.10477, 0.06823, 0.06571),
    "Bumps": (0.29867, 0.95999, 0.23165, 0.22799),
}
GREY = ("camera", "coins", "moon", "brick", "grass", "text", "astronaut", "coffee")
COLOUR = ("astronaut", "coffee", "chelsea", "rocket")


class Case(NamedTuple):
    name: str
    clean: np.ndarray
    noisy: np.ndarray
    """Its first axis counts stretches or draws."""

    def error(self, estimate):
        return float(np.mean(np.abs(np.asarray(estimate) - self.clean) ** 2))


def paper_signal(name, n=1024, snr=7, draws=1000, seed=0):
    clean = PAPER[name][0](n, dtype=torch.float64)
    return signals.add_noise(clean, snr, draws=draws, generator=torch.Generator().manual_seed(seed))


def at_levels(name, clean, rng):
    for decibels in (5, 15):
        sigma = clean.std(-1, keepdims=True) * 10 ** (-decibels / 20)
        yield Case(f"{name}, {decibels} dB", clean, clean + sigma * rng.normal(size=clean.shape))


def recordings(folder, length=4096, stretches=4):
    """Evenly spaced stretches of each recording's first channel, but not the two that are mostly noise."""
    rng = np.random.default_rng(0)
    for path in sorted((folder / "signals").glob("*.npy")):
        if path.stem not in ("noise_electrode_motion", "ppg_biosppy"):
            x = np.atleast_2d(np.load(path))[0].astype(float)
            starts = np.linspace(0, max(0, len(x) - length), stretches + 2)[1:-1].astype(int)
            yield from at_levels(path.stem, np.stack([x[start : start + length] for start in starts]), rng)


def demo_signals(draws=8):
    rng = np.random.default_rng(1)
    for name in pywt.data.demo_signal("list"):
        fixed = name.lower() in ("gabor", "sineoneoverx")  # these two come in one length
        clean = np.real(pywt.data.demo_signal(name, None if fixed else 2048))
        yield from at_levels(name, np.tile(clean, (draws, 1)), rng)


def photographs(names=GREY, colour=False, side=256):
    """The centres of scikit-image's photographs, from 0 to 1, with σ = 15 and 30 of 255."""
    rng = np.random.default_rng(2)
    for name in names:
        image = skimage.img_as_float(getattr(skimage.data, name)())
        image = skimage.color.rgb2gray(image) if image.ndim == 3 and not colour else image
        top, left = (max(0, (n - side) // 2) for n in image.shape[:2])
        clean = image[None, top : top + side, left : left + side]
        for sigma in (15, 30):
            yield Case(f"{name}, σ = {sigma}", clean, clean + sigma / 255 * rng.normal(size=clean.shape))


def published(folder, draws=100):
    """The 14 cells of Xing, Carbonetto and Stephens (2021), each with its 20 methods' mean squared errors."""
    rng = np.random.default_rng(3)
    with (folder / "reference" / "smash_paper_scores.csv").open() as file:
        rows = list(csv.DictReader(file))
    for name, clean in np.load(folder / "reference" / "smash_paper_signals.npz").items():
        for snr in (1, 3):
            cell = [row for row in rows if row["signal"] == name and float(row["snr"]) == snr]
            errors = {row["method"]: float(row["mise_mean"]) * np.mean(clean**2) / 1e4 for row in cell}
            noisy = clean + clean.std(ddof=1) / snr * rng.normal(size=(draws, len(clean)))
            yield Case(f"{name}, SNR {snr}", clean, noisy), errors


def noise_kinds(name, n=4096, draws=16):
    """One of the paper's signals under each kind of noise."""
    from scipy.signal import lfilter

    rng = np.random.default_rng(4)
    clean = paper_signal(name, n, draws=1)[0].numpy()
    rate = 2 + 98 * (clean - clean.min()) / np.ptp(clean)
    white = rng.normal(size=(draws, n))
    counts = rng.poisson(rate, size=(draws, n)).astype(float)
    return {
        "white": Case(name, clean, clean + white),
        "AR(1)": Case(name, clean, clean + lfilter([(1 - 0.7**2) ** 0.5], [1, -0.7], white)),
        "counts": Case(name, rate, counts),
        "detector": Case(name, 3 * rate + 200, 3 * counts + 200 + 2 * white),
    }


def complex_signal(name, n=1024, draws=50):
    """One of the paper's signals with a slowly turning phase, and σ = 1 in each part."""
    rng = np.random.default_rng(5)
    clean = paper_signal(name, n, draws=1)[0].numpy() * np.exp(1j * (0.7 + 2 * np.linspace(0, 1, n)))
    return Case(name, clean, clean + rng.normal(size=(draws, n)) + 1j * rng.normal(size=(draws, n)))


def _filtered(taps, poles=(1,)):
    from scipy.signal import lfilter

    return lambda white, _: lfilter(taps, poles, np.concatenate([white[:, ::-1], white], 1))[
        :, white.shape[1] :
    ]


def _butterworth(order, cutoff):
    from scipy.signal import butter

    return _filtered(*butter(order, cutoff))


def _along(profile):
    return lambda white, _: white * profile(np.linspace(0, 1, white.shape[1]))


def made_up_noises():
    """By kind: functions from white noise and the clean signal to noise of any level."""
    return {
        "white": [lambda white, _: white],
        "filtered": [
            _butterworth(4, 0.25),
            _butterworth(2, 0.4),
            _butterworth(8, 0.15),
            _filtered(np.ones(4)),
        ],
        "AR(1)": [_filtered([1], [1, -0.5]), _filtered([1], [1, -0.7]), _filtered([1], [1, -0.85])],
        "varying": [
            _along(lambda t: 0.2 + 1.8 * t),
            _along(lambda t: np.where(t < 0.6, 1, 4)),
            _along(lambda t: 1 + 4 * np.exp(-(((t - 0.4) / 0.15) ** 2))),
        ],
        "shot": [lambda white, clean: white * np.sqrt(0.02 + (clean - clean.min()) / np.ptp(clean))],
    }


def piecewise_smooth(n=2048):
    names = ("Blocks", "Bumps", "HeaviSine", "Doppler", "Piece-Regular", "Piece-Polynomial")
    return {name: pywt.data.demo_signal(name, n) for name in names}


def stretches(folder, speech, n=4096):
    """The middle of each recording that is mostly signal: the speech, or the others."""
    found = {}
    for path in sorted((folder / "signals").glob("*.npy")):
        if path.stem not in ("noise_electrode_motion", "ppg_biosppy") and ("speech" in path.stem) == speech:
            x = np.atleast_2d(np.load(path))[0].astype(float)
            found[path.stem] = x[max(0, len(x) - n) // 2 :][:n]
    return found


def with_noise(cleans, noises, draws=4):
    """Each signal under each noise, at 6 and 14 dB."""
    rng = np.random.default_rng(6)
    for (name, clean), (number, make), decibels in itertools.product(
        cleans.items(), enumerate(noises), (6, 14)
    ):
        noise = make(rng.normal(size=(draws, len(clean))), clean)
        yield Case(
            f"{name}, {decibels} dB, noise {number + 1}",
            clean,
            clean + noise / noise.std() * clean.std() * 10 ** (-decibels / 20),
        )


def oscillating(n=4096):
    """Chirps and decaying tones."""
    t = np.arange(n) / n
    found = {name: pywt.data.demo_signal(name, n) for name in ("LinChirp", "TwoChirp", "QuadChirp", "Chirps")}
    modes = (0.031, 1.0, 3), (0.083, 0.7, 6), (0.17, 0.5, 4), (0.29, 0.6, 9)
    found["Decay"] = sum(size * np.exp(-rate * t) * np.cos(2 * np.pi * f * n * t) for f, size, rate in modes)
    since = np.arange(n) % 700
    found["Knocks"] = np.exp(-since / 120) * (np.sin(0.7 * since) + 0.6 * np.sin(1.9 * since))
    return found


DENSE = {
    "EEG, eyes closed": ("dense/eeg_eyes_closed.npy", 125, 8, 13),
    "EEG, headband": ("dense/eeg_muse.npy", 256, 8, 13),
    "EEG under hum": ("noise/eeg_openbci_hum.npz", 250, 8, 13),
    "Walking": ("dense/walking.npy", 100, 2, 10),
}
"""Real signals that look like coloured noise: the file, its rate, and the band in Hz that must stay."""


def dense(folder, name):
    file, *band = DENSE[name]
    stored = np.load(folder / file)
    return np.atleast_2d(stored["noisy"] if file.endswith(".npz") else stored), *band


def power_kept(x, result, rate, low, high):
    frequencies = np.fft.rfftfreq(x.shape[-1], 1 / rate)
    band, window = (frequencies >= low) & (frequencies <= high), np.hanning(x.shape[-1])
    spectra = (np.fft.rfft((each - x.mean(-1, keepdims=True)) * window) for each in (result, x))
    after, before = ((abs(each[..., band]) ** 2).sum(-1) for each in spectra)
    return after / before


def at_10_db(name, clean, seed=7):
    """Each entry of the first axis gets white noise 10 dB below its own variance."""
    sigma = clean.std(tuple(range(1, clean.ndim)), keepdims=True) * 10**-0.5
    return Case(name, clean, clean + sigma * np.random.default_rng(seed).normal(size=clean.shape))


def mixed_spectra(count=64, n=1024, seed=8):
    """Three substances of eight peaks each, whose amounts drift from one spectrum to the next."""
    rng, places = np.random.default_rng(seed), np.arange(n)
    centres, widths, heights = (rng.uniform(*span, (3, 8, 1)) for span in ((0, n), (3, 20), (0.2, 1)))
    pure = (heights / (1 + ((places - centres) / widths) ** 2)).sum(1)
    return (1.2 + np.sin(np.linspace(0, 3, count)[:, None] * [1, 2, 3] + [0, 2, 4])) @ pure


def fading_frames(side=128):
    picture = skimage.img_as_float(skimage.data.camera())[100 : 100 + side, 180 : 180 + side]
    return np.exp(-np.arange(10) / 10)[:, None, None] * picture


def with_spikes(case, share=0.005, seed=9):
    """Spikes of 8σ to 60σ, up or down, on this share of the samples."""
    rng, shape = np.random.default_rng(seed), case.noisy.shape
    sigma = (case.noisy - case.clean).std(tuple(range(1, len(shape))), keepdims=True)
    spikes = sigma * rng.uniform(8, 60, shape) * rng.choice([-1, 1], shape) * (rng.random(shape) < share)
    return Case(case.name, case.clean, case.noisy + spikes)
