"""The denoisers that torchscad is measured against."""

import math

import numpy as np
import ptwt
import pywt
import torch
from scipy import ndimage, signal
from skimage import restoration


def bayes_shrink(batch, wavelet="sym4", levels=None, **options):
    """scikit-image's denoiser, which takes one signal at a time."""
    options |= {"wavelet": wavelet, "wavelet_levels": levels, "method": "BayesShrink"}
    return np.stack([restoration.denoise_wavelet(x, **options) for x in batch])


def cycle_spun(batch, wavelet="sym4", levels=None):
    """The same, averaged over 16 shifts."""
    options = {"wavelet": wavelet, "wavelet_levels": levels}
    shifts = 15 if batch.ndim == 2 else 3
    spun = (
        restoration.cycle_spin(x, restoration.denoise_wavelet, shifts, func_kw=options, workers=1)
        for x in batch
    )
    return np.stack(list(spun))


def non_local_means(batch):
    def one(x):
        sigma = restoration.estimate_sigma(x)
        return restoration.denoise_nl_means(x, patch_size=5, patch_distance=6, h=0.6 * sigma, sigma=sigma)

    return np.stack([one(x) for x in batch])


def batched_pywavelets(batch, wavelet="sym4"):
    """Soft thresholding at the universal threshold, on the whole batch at once."""
    factor = math.sqrt(2 * math.log(batch[0].size)) / 0.6745

    def soft(d):
        return d - np.clip(d, -lam, lam)

    if batch.ndim == 2:
        low, *details = pywt.wavedec(batch, wavelet)
        lam = factor * np.median(np.abs(details[-1]), axis=1, keepdims=True)
        return pywt.waverec([low, *map(soft, details)], wavelet)
    low, *levels = pywt.wavedec2(batch, wavelet)
    lam = factor * np.median(np.abs(levels[-1][2]), axis=(1, 2), keepdims=True)
    return pywt.waverec2([low, *(tuple(map(soft, level)) for level in levels)], wavelet)


def bare_ptwt(batch, wavelet="sym4"):
    """A round trip with a fixed soft threshold: no noise estimate and no selection."""
    soft = torch.nn.Softshrink(3.0)
    if batch.ndim == 2:
        low, *details = ptwt.wavedec(batch, wavelet, mode="symmetric")
        return ptwt.waverec([low, *map(soft, details)], wavelet)
    low, *levels = ptwt.wavedec2(batch, wavelet, mode="symmetric")
    return ptwt.waverec2((low, *(tuple(map(soft, level)) for level in levels)), wavelet)


def learned_soft_thresholds(batch, thresholds):
    low, *details = ptwt.wavedec(batch, "sym4", mode="symmetric", level=len(thresholds))
    shrunk = [d.sign() * (d.abs() - lam).relu() for d, lam in zip(details, thresholds, strict=True)]
    return ptwt.waverec([low, *shrunk], "sym4")


def eager_formula(d, lam, a):
    """Smooth SCAD as one would write it in plain torch."""
    r = d.abs()
    s = ((r - lam) / ((a - 1) * lam)).clamp(0, 1)
    return torch.where(r > lam, d.sign() * (r - lam * torch.cos(math.pi / 2 * s) ** 2), 0.0)


def spectral_gate(batch, length=512):
    """Short-time Fourier coefficients are kept where their smoothed power is over twice the noise's."""
    frames = signal.ShortTimeFFT(signal.get_window("hann", length), length // 4, 1)
    spectra = frames.stft(batch)
    power = np.abs(spectra) ** 2
    noise = np.median(power, axis=(1, 2), keepdims=True) / math.log(2)
    is_open = ndimage.uniform_filter(power, (1, 3, 3)) > 2 * noise
    return frames.istft(spectra * is_open, k1=batch.shape[1])


def wiener(batch, size=9):
    return np.stack([signal.wiener(x, size) for x in batch])


def best_truncated_svd(batch, clean):
    """The batch's leading principal components, as many as come nearest to the clean signals."""
    flat = batch.reshape(len(batch), -1)
    means = flat.mean(1, keepdims=True)
    left, sizes, right = np.linalg.svd(flat - means, full_matrices=False)
    ranks = range(1, min(len(sizes), 20) + 1)
    results = [(means + left[:, :r] * sizes[:r] @ right[:r]).reshape(batch.shape) for r in ranks]
    return min(results, key=lambda result: np.square(result - clean).sum())


def median_filter(batch, size=5):
    return np.stack([ndimage.median_filter(x, size) for x in batch])
