"""The ensemble on related channels, on spikes, and at the ends of a trend."""

import math
from functools import partial
from pathlib import Path

import numpy as np
import torch

from . import cases, common, peers
from .common import geometric_mean
from .noise import RECORDED, ensemble

WAYS = {
    "Alone": {},
    "DCT": {"channel_axis": 0, "rotation": "dct"},
    "Learned": {"channel_axis": 0, "rotation": "learned"},
}


def with_a_bad_lead(case):
    noisy = case.noisy.copy()
    noisy[0] += 30 * case.clean.std() * np.random.default_rng(10).normal(size=noisy.shape[1])
    return cases.Case(f"{case.name}: the others beside one bad lead", case.clean, noisy)


def groups(folder, quick):
    """Each case, its noise model, and the first channel that is scored."""
    yield cases.at_10_db("64 made-up spectra", cases.mixed_spectra()), "white", 0
    if quick:
        return
    unrelated = np.stack([each / each.std() for each in cases.piecewise_smooth().values()])
    yield cases.at_10_db("6 unrelated signals", unrelated), "white", 0
    yield cases.at_10_db("10 frames of a fading picture", cases.fading_frames()), "white", 0
    if not folder.is_dir():
        return
    for name, file in ("Infrared spectra", "infrared_fermentation"), ("12-lead ECG", "ecg_12_leads"):
        case = cases.at_10_db(name, np.load(folder / "channels" / f"{file}.npy").astype(float))
        yield case, "white", 0
    yield with_a_bad_lead(case), "white", 1
    for name, file in list(RECORDED.items())[:3]:
        stored = np.load(folder / "noise" / f"{file}.npz")
        clean = np.broadcast_to(stored["clean"], stored["noisy"].shape)
        yield cases.Case(f"{name}, real noise", clean, stored["noisy"].astype(float)), "auto", 0


def related(folder, device, quick):
    rows = []
    for (name, clean, noisy), noise, first in groups(folder, quick):
        calls = [partial(ensemble, noisy, device, noise=noise, **way) for way in WAYS.values()]
        results = [noisy, *(call() for call in calls), peers.best_truncated_svd(noisy, clean)]
        before, *after = (np.square(each - clean).reshape(len(clean), -1)[first:].mean(1) for each in results)
        gains = [f"{10 * math.log10(geometric_mean(before / each)):.1f}" for each in after]
        alone, learned = common.race([calls[0], calls[2]], device, 1 if quick else 3)
        rows.append([name, " x ".join(map(str, noisy.shape)), *gains, f"{learned / alone:.1f}"])
    header = ["", "Shape", *WAYS, "Best truncated SVD", "Time, learned over alone"]
    common.table("Related channels: the gain in dB", header, rows)


def spikes(sets, device):
    rows = []
    for name, each in sets.items():
        ratios = []
        for case in each:
            spiky = cases.with_spikes(case).noisy
            results = [
                ensemble(spiky, device),
                ensemble(spiky, device, spikes=2),
                ensemble(peers.median_filter(spiky, 5 if spiky.ndim == 2 else 3), device),
                ensemble(case.noisy, device, spikes=2),
            ]
            ratios.append(np.array([*map(case.error, results)]) / case.error(ensemble(case.noisy, device)))
        rows.append([name, *(f"{geometric_mean(own):.2f} ({own.max():.2f})" for own in np.transpose(ratios))])
    header = ["", "spikes=0", "spikes=2", "A median filter first", "spikes=2, with none there"]
    common.table("Spikes: the error over that without them, and its worst case", header, rows)


def ends(device, draws, n=1024):
    rows, noise = [], np.random.default_rng(11).normal(size=(draws, n))
    for slope in 0, 0.05, 0.5:
        line, figures = slope * np.arange(n), []
        for mode in "symmetric", "smooth":
            errors = (ensemble(line + noise, device, mode=mode) - line)[:, np.r_[:8, -8:0]]
            figures += [f"{abs(errors.mean(0)).max():.2f}", f"{np.square(errors).mean():.3f}"]
        rows.append([slope, *figures])
    header = ["Slope, in σ a sample", "symmetric: bias", "Error", "smooth: bias", "Error"]
    common.table("The 8 samples at each end of a line", header, rows)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--data", type=Path, default=common.DATA, help="a folder with the recordings")
    arguments = parser.parse_args()
    device, folder, quick = arguments.device, arguments.data, arguments.quick
    torch.manual_seed(0)
    print(common.machine(device))
    related(folder, device, quick)
    smooth = [cases.at_10_db(name, np.tile(x, (8, 1))) for name, x in cases.piecewise_smooth().items()]
    sets = {"Piecewise smooth signals": smooth[:1] if quick else smooth}
    if not quick:
        sets["Photographs"] = cases.photographs()
        sets |= {"Recordings": cases.recordings(folder)} if folder.is_dir() else {}
    spikes(sets, device)
    ends(device, 4 if quick else 400)


if __name__ == "__main__":
    main()
