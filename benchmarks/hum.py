"""The `hum` option beside a notch filter and MNE's fit, each followed by the ensemble."""

import importlib.util
import itertools
from functools import partial

import numpy as np
import pywt
import torch
from scipy import signal

import torchscad as ts

from . import cases, common

MAINS = 50
SIZES = (0, 0.03, 0.3, 3)
"""Of the hum, in units of the signal's standard deviation."""


def interference(n, rate, wanders, rng):
    """With an RMS of 1, three weaker harmonics, and 0.3% off its named frequency."""
    time = np.arange(n) / rate
    drift = wanders * np.sin(2 * np.pi * time / rng.uniform(6, 15) + rng.uniform(0, 6))
    phase = 2 * np.pi * (MAINS * (1.003 + 0.003 * drift)).cumsum() / rate
    harmonics = {k: size for k, size in {1: 1, 2: 0.1, 3: 0.3, 5: 0.1}.items() if k * MAINS < rate / 2}
    wave = sum(size * np.sin(k * phase + rng.uniform(0, 6)) for k, size in harmonics.items())
    wave = wave * (1 + 0.3 * wanders * np.sin(2 * np.pi * time / rng.uniform(4, 9)))
    return wave / wave.std()


def notched(x, rate):
    for frequency in np.arange(MAINS, 0.49 * rate, MAINS):
        x = signal.filtfilt(*signal.iirnotch(frequency, 30, rate), x)
    return x.copy()


def fitted_by_mne(x, rate):
    import mne

    frequencies = np.arange(MAINS, 0.49 * rate, MAINS)
    return mne.filter.notch_filter(x, rate, frequencies, method="spectrum_fit", verbose="error")


def signals(n):
    """Each with its rate."""
    found = {"ECG": (np.tile(pywt.data.ecg().astype(float), -(-n // 1024))[:n], 360)}
    found |= {name: (cases.piecewise_smooth(n)[name], 1000) for name in ("Blocks", "Bumps")}
    if common.DATA.is_dir():
        recordings = cases.stretches(common.DATA, False, n)
        rates = {"ecg_mitbih_100": 360, "ecg_ptb_s0010": 1000, "eeg_sleep_n2_spindles": 200}
        found |= {name: (recordings[name], rate) for name, rate in rates.items()}
    return found


def errors(n, peers=True):
    """By method: the error over that of the ensemble with no hum, in each case."""
    rng = np.random.default_rng(0)
    methods = {"`hum=`": lambda x, rate: ts.denoise_ensemble(x, hum=MAINS / rate)}
    if peers:
        methods["`iirnotch`, Q = 30"] = lambda x, rate: ts.denoise_ensemble(notched(x, rate))
    if peers and importlib.util.find_spec("mne"):
        methods["MNE's `spectrum_fit`"] = lambda x, rate: ts.denoise_ensemble(fitted_by_mne(x, rate))
    found = {name: {} for name in methods}
    for name, (clean, rate) in signals(n).items():
        noisy = clean + 0.1 * clean.std() * rng.standard_normal((2, len(clean)))
        without = np.mean((ts.denoise_ensemble(noisy) - clean) ** 2)
        for size, wanders in itertools.product(SIZES, (False, True)):
            if size == 0 and wanders:
                continue
            x = noisy + size * clean.std() * interference(len(clean), rate, wanders, rng)
            case = f"{name}, {size} times" + ", wandering" * wanders
            for method, run in methods.items():
                found[method][case] = np.mean((run(x, rate) - clean) ** 2) / without
    return found


def quality(n):
    rows = []
    for method, ratios in errors(n).items():
        worst = max(ratios, key=ratios.get)
        rows.append([method, common.geometric_mean(list(ratios.values())), f"{ratios[worst]:.3g} ({worst})"])
    common.table("Error over that with no hum", ["", "Geometric mean", "Worst"], rows)


def speed(device, shapes, rounds):
    rows = []
    for shape, rate in itertools.product(shapes, (250, 1000)):
        x = torch.randn(shape, device=device)
        humming = x + torch.from_numpy(interference(shape[1], rate, True, np.random.default_rng(0))).to(x)
        calls = [partial(ts.denoise_ensemble, humming, hum=MAINS / rate), partial(ts.denoise_ensemble, x)]
        ours, plain = common.race(calls, device, rounds)
        rows.append([" x ".join(map(str, shape)), rate, 1e3 * ours, ours / plain])
    common.table("The ensemble's time with `hum=`", ["Batch", "Rate", "ms", "Over that with no hum"], rows)


def main():
    arguments = common.parser(__doc__).parse_args()
    device, quick = arguments.device, arguments.quick
    print(common.machine(device))
    quality(512 if quick else 4096)
    speed(device, [(2, 512)] if quick else [(64, 4096), (1, 100_000), (1, 1_000_000)], 1 if quick else 3)


if __name__ == "__main__":
    main()
