"""σ on pure noise; the ensemble on real and made-up noise and on other signals; and the error band."""

import itertools
import math
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchscad as ts

from . import cases, common, peers
from .common import geometric_mean

MODELS = ("auto", "white", "oversampled", "colored", "shot")
MODES = ("symmetric", "reflect", "periodic", "periodization", "constant", "zero")
SHAPES = [(64,), (1024,), (65536,), (32, 32), (128, 128), (512, 512), (32, 32, 32), (64, 64, 64)]
SPARSE = ts.noise.Auto(sparse_signal=True)
RECORDED = {
    "Patch clamp": "patch_clamp_ramp",
    "Raman": "raman_bwtek_low_power",
    "Scope pulses": "scope_lecroy_pulses",
    "Micrographs": "fluorescence_fmd",
}


def ensemble(x, device, *sigma, **options):
    tensor = torch.as_tensor(x, dtype=torch.float32, device=device)
    return ts.denoise_ensemble(tensor, *sigma, axes=tuple(range(1, x.ndim)), **options).numpy(force=True)


def real_noise(folder, device, count):
    rows = []
    for name, file in RECORDED.items():
        stored = np.load(folder / "noise" / f"{file}.npz")
        noisy = stored["noisy"][:count].astype(float)
        clean = np.broadcast_to(stored["clean"], stored["noisy"].shape)[:count]
        results = [noisy, *(ensemble(noisy, device, noise=model) for model in MODELS)]
        results += [peers.bayes_shrink(noisy), peers.cycle_spun(noisy)]
        before, *after = (np.square(y - clean).reshape(len(y), -1).mean(1) for y in results)
        rows.append([name, *(geometric_mean(each / before) for each in after)])
        if noisy.ndim == 3:
            clipped = (np.square(y.clip(0, 255) - clean).mean((1, 2)) for y in results[1:])
            rows.append([f"{name}, dB", *(float(np.mean(10 * np.log10(255**2 / each))) for each in clipped)])
    common.table("Real noise: error over the input's", ["", *MODELS, "BayesShrink", "Cycle-spun"], rows)


def default_calls(folder, device, count):
    """What a user gets who passes no options."""
    calls = {
        "denoise": ts.denoise,
        "Shift-invariant": partial(ts.denoise, shift_invariant=True),
        "The ensemble": ts.denoise_ensemble,
    }
    rows = []
    for name, file in RECORDED.items():
        stored = np.load(folder / "noise" / f"{file}.npz")
        noisy = stored["noisy"][:count].astype(np.float32)
        clean = np.broadcast_to(stored["clean"], stored["noisy"].shape)[:count]
        x, axes = torch.from_numpy(noisy).to(device), tuple(range(1, noisy.ndim))
        results = [call(x, axes=axes).numpy(force=True) for call in calls.values()]
        peer, *ours = (np.square(y - clean).mean(axes) for y in [peers.bayes_shrink(noisy), *results])
        rows.append([name, *(geometric_mean(each / peer) for each in ours)])
    rows.append(["Geometric mean", *(geometric_mean([row[k] for row in rows]) for k in (1, 2, 3))])
    common.table("Real noise: error over that of BayesShrink, with no options", ["", *calls], rows)


def eeg_epochs(folder, device):
    """Overlapping epochs of the three EEGs, as they are and under a made-up hum of 30 times their size."""
    rows = []
    for n in 256, 512, 1024, 2048, 4096:
        robbed = []
        for name, hum in itertools.product([each for each in cases.DENSE if "EEG" in each], (0, 30)):
            x, rate, low, high = cases.dense(folder, name)
            x = np.lib.stride_tricks.sliding_window_view(x, n, 1)[:, :: max(n // 4, 200)].reshape(-1, n)
            x = x + hum * x.std(1, keepdims=True) * np.sin(2 * np.pi * 50 / rate * np.arange(n))
            kept = [
                cases.power_kept(x, ensemble(x, device, noise=each), rate, low, high)
                for each in ("auto", "white")
            ]
            robbed.extend((kept[0] < 0.5) & (kept[1] >= 0.5))
        rows.append([n, len(robbed), f"{np.mean(robbed):.1%}"])
    common.table(
        "EEG epochs that lose half their alpha under auto, and not under white",
        ["Samples", "Epochs", "Share"],
        rows,
    )


def made_up_noise(cleans, speech, device, draws):
    noises = cases.made_up_noises()
    sets = {kind: cases.with_noise(cleans, makers, draws) for kind, makers in noises.items()}
    if speech:
        sets["white, on speech"] = cases.with_noise(speech, noises["white"], draws)
    rows = []
    for kind, each in sets.items():
        errors = {
            case.name: [
                case.error(ensemble(case.noisy, device, noise=model)) for model in ("white", "auto", SPARSE)
            ]
            for case in each
        }
        rows.append([kind])
        for column in 1, 2:
            ratios = {name: own[column] / own[0] for name, own in errors.items()}
            worst = max(ratios, key=ratios.get)
            rows[-1] += [geometric_mean(list(ratios.values())), f"{ratios[worst]:.2f} ({worst})"]
    header = ["Noise", "auto", "Its worst case", "With sparse_signal", "Its worst case"]
    common.table("Made-up noise: error over that of white", header, rows)


def dense_signal(folder, device):
    rows = []
    for name in cases.DENSE:
        x, rate, low, high = cases.dense(folder, name)
        results = [ensemble(x, device, noise=model) for model in ("auto", SPARSE, "white", "colored")]
        kept = [f"{cases.power_kept(x, each, rate, low, high).min():.2f}" for each in results]
        rows.append([name, f"{low} to {high}", *kept])
    header = ["", "Band, Hz", "auto", "With sparse_signal", "white", "colored"]
    common.table("Dense signal: the power kept, in the channel that keeps least", header, rows)


def pure_noise(device, shapes, samples):
    rows, generator = [], torch.Generator().manual_seed(0)
    for shape in shapes:
        x = torch.randn(max(4, min(400, samples // math.prod(shape))), *shape, generator=generator).to(device)
        sigmas = torch.stack(
            [
                ts.fit(x, axes=range(1, x.ndim), wavelet=wavelet, mode=mode).sigma
                for wavelet, mode in itertools.product(("haar", "sym4", "sym8"), MODES)
            ]
        )
        spans = [f"{each.min():.3f} to {each.max():.3f}" for each in (sigmas.mean(1), sigmas)]
        rows.append([" x ".join(map(str, shape)), len(x), *spans])
    common.table("σ on pure white noise of σ = 1", ["Shape", "Signals", "Their mean", "Single signals"], rows)


def oscillation(sets, device, draws):
    methods = {
        "Ensemble": partial(ensemble, device=device),
        "BayesShrink": peers.bayes_shrink,
        "Spectral gate": peers.spectral_gate,
        "scipy's wiener": peers.wiener,
    }
    rows = []
    for name, cleans in sets.items():
        ratios = []
        for case in cases.with_noise(cleans, cases.made_up_noises()["white"], draws):
            base = case.error(ensemble(case.noisy, device, (case.noisy - case.clean).std(), windows=()))
            ratios.append([case.error(method(case.noisy)) / base for method in methods.values()])
        own, *others = np.transpose(ratios)
        rows.append([name, geometric_mean(own), float(own.max()), *map(geometric_mean, others)])
    header = ["", "Ensemble", "Its worst case", *list(methods)[1:]]
    common.table("Error over that of the three wavelets with σ known", header, rows)


def coverage(device, count, draws):
    rows, generator = [], torch.Generator().manual_seed(0)
    for name in cases.PAPER:
        clean, noisy = (each.float().to(device) for each in cases.paper_signal(name, 1024, draws=count))
        is_jump = (clean.diff(prepend=clean[:1]).abs() > 1).float()[None]
        is_near = torch.nn.functional.max_pool1d(is_jump, 5, 1, 2)[0] > 0
        rows.append([name])
        for use_ensemble in (False, True):
            low, high = ts.error_band(noisy, draws=draws, ensemble=use_ensemble, generator=generator)
            holds = ((low <= clean) & (clean <= high)).float()
            width = (high - low).mean() / ((low + high) / 2 - clean).square().mean().sqrt()
            rows[-1] += [f"{holds.mean():.2f}", f"{holds[:, is_near].mean():.2f}", f"{width:.1f}"]
    header = ["", "denoise: covers", "At jumps", "Width", "Ensemble: covers", "At jumps", "Width"]
    common.table("The error band at 95%, with its width in RMS errors", header, rows)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--data", type=Path, default=common.DATA, help="a folder with signals/ and noise/")
    arguments = parser.parse_args()
    device, folder, quick = arguments.device, arguments.data, arguments.quick
    warnings.filterwarnings("ignore", "Level value")
    print(common.machine(device))
    smooth, speech = cases.piecewise_smooth(), {}
    if quick:
        smooth = {"Blocks": smooth["Blocks"]}
    pure_noise(device, *((SHAPES[:1], 256) if quick else (SHAPES, 1 << 20)))
    if folder.is_dir():
        real_noise(folder, device, 1 if quick else None)
        default_calls(folder, device, 1 if quick else None)
    else:
        print(f"{folder} is absent, so the recordings are left out.")
    if folder.is_dir() and not quick:
        dense_signal(folder, device)
        eeg_epochs(folder, device)
        smooth |= cases.stretches(folder, speech=False)
        speech = cases.stretches(folder, speech=True, n=16384)
    made_up_noise(smooth, speech, device, 1 if quick else 4)
    sets = {"Chirps and decaying tones": cases.oscillating(), "Speech": speech, "Other signals": smooth}
    oscillation({name: each for name, each in sets.items() if each}, device, 1 if quick else 8)
    coverage(device, *((1, 4) if quick else (20, 100)))


if __name__ == "__main__":
    main()
