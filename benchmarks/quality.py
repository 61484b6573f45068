"""Errors beside scikit-image and beside published scores, with the noise level estimated."""

import itertools
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchscad as ts

from . import cases, common, peers
from .common import geometric_mean

WAVELETS = ("haar", "db2", "sym4", "sym8")


def ours(device, **shared):
    def run(function, x, **options):
        axes = (1, 2) if x.ndim > 2 else -1
        return function(torch.from_numpy(x).to(device), **{"axes": axes} | shared | options).numpy(force=True)

    return {
        "denoise": partial(run, ts.denoise),
        "shift-invariant": partial(run, ts.denoise, shift_invariant=True),
        "ensemble": partial(run, ts.denoise_ensemble),
    }


def measure(method, each):
    """Each case's error, and the seconds for all."""
    method(each[0].noisy)
    errors, seconds = common.timed(lambda: [case.error(method(case.noisy)) for case in each])
    return np.array(errors), seconds


def at_its_best(name, peer, each, levels):
    """The one wavelet and depth that do best on this set, chosen with the clean signals."""
    settings = list(itertools.product(WAVELETS, levels))
    trials = [measure(partial(peer, wavelet=w, levels=j), each) for w, j in settings]
    best = min(range(len(trials)), key=lambda k: geometric_mean(trials[k][0]))
    return {f"{name}, best ({settings[best][0]}, {settings[best][1] or 'default'} levels)": trials[best]}


def comparison(title, each, device, levels):
    results = {
        f"BayesShrink, {w}": measure(partial(peers.bayes_shrink, wavelet=w), each) for w in ("sym4", "sym8")
    }
    results |= at_its_best("BayesShrink", peers.bayes_shrink, each, levels)
    results |= at_its_best("Cycle-spun", peers.cycle_spun, each, levels)
    best = list(results.values())[-1][0]
    if each[0].noisy.ndim > 2:
        results["Non-local means"] = measure(peers.non_local_means, each)
    results |= {name: measure(method, each) for name, method in ours(device).items()}
    base, unit = results["BayesShrink, sym4"]
    rows = [
        [
            name,
            f"{geometric_mean(errors / base):.2f}",
            f"{max(errors / base):.2f} ({each[np.argmax(errors / base)].name})",
            f"{np.mean(10 * np.log10(best / errors)):+.2f}",
            f"{np.count_nonzero(errors > best)} of {len(each)}",
            f"{seconds / unit:.2g}",
        ]
        for name, (errors, seconds) in results.items()
    ]
    header = ["Method", "Error", "Worst case", "dB over best cycle-spun", "Cases lost to it", "Time"]
    common.table(f"{title}: error and time over the first row's", header, rows)
    lost = results["ensemble"][0] / best
    print(
        "\nThe ensemble loses on:",
        "; ".join(f"{c.name} ({r:.2f})" for c, r in zip(each, lost, strict=True) if r > 1) or "none",
    )


def published(folder, device, draws):
    ensemble, rows, every = ours(device, mode="periodization")["ensemble"], [], []
    for case, others in cases.published(folder, draws):
        error, best = case.error(ensemble(case.noisy)), min(others, key=others.get)
        rows.append([case.name, error / others["smash.s8"], error / others[best], best])
        every.append({name: other / error for name, other in others.items()})
    rows.append(["Geometric mean", *(geometric_mean([row[k] for row in rows]) for k in (1, 2)), ""])
    common.table(
        "The ensemble on the published cells",
        ["Cell", "Over smash.s8", "Over the best of 20", "Which is"],
        rows,
    )
    means = {name: geometric_mean([cell[name] for cell in every]) for name in every[0]}
    print(
        "\nEach method's error over the ensemble's:",
        ", ".join(f"{n} {means[n]:.2f}" for n in sorted(means, key=means.get)),
    )


def noise_models(device, draws):
    kinds, rows = [cases.noise_kinds(name, draws=draws) for name in cases.PAPER], []
    methods = ours(device).values()
    pairs = [("AR(1)", "colored"), ("counts", "poisson"), ("detector", "shot")]
    for kind, model in pairs + [("white", model) for model in ("oversampled", "colored", "shot")]:
        each = [cases_of[kind] for cases_of in kinds]
        ratios = [
            measure(partial(m, noise=model), each)[0] / measure(partial(m, noise="white"), each)[0]
            for m in methods
        ]
        rows.append([f"`{model}` over `white`, on {kind} noise", *map(geometric_mean, ratios)])
    each = [cases.complex_signal(name, draws=draws) for name in cases.PAPER]
    ratios = [
        measure(m, each)[0] / measure(lambda x, m=m: m(x.real) + 1j * m(x.imag), each)[0] for m in methods
    ]
    rows.append(["Complex, over its parts one by one", *map(geometric_mean, ratios)])
    each = list(cases.photographs(cases.COLOUR[:draws], colour=True))
    ycbcr = measure(partial(peers.bayes_shrink, channel_axis=-1, convert2ycbcr=True), each)[0]
    together = [measure(partial(m, channel_axis=3), each)[0] for m in methods]
    rows.append(["`channel_axis` over scikit-image's YCbCr", *(geometric_mean(e / ycbcr) for e in together)])
    alone = [measure(m, each)[0] for m in methods]
    rows.append(
        [
            "`channel_axis` over colours one by one",
            *(geometric_mean(e / a) for e, a in zip(together, alone, strict=True)),
        ]
    )
    common.table("Ratios of errors for other noise and other data", ["", *ours(device)], rows)


def electrode_motion(folder, device):
    motion = np.load(folder / "signals" / "noise_electrode_motion.npy").astype(float)
    clean = np.load(folder / "signals" / "ecg_mitbih_100.npy")[:1, :14400].astype(float)
    motion *= clean.std() / motion[:14400].std() / 2
    case = cases.Case("ECG", clean, clean + motion[:14400])
    models = {name: name for name in ("white", "oversampled", "colored")} | {
        "Measured": ts.noise.Measured(motion[14400:])
    }
    row = [
        case.error(ours(device)["ensemble"](case.noisy, noise=m)) / case.error(case.noisy)
        for m in models.values()
    ]
    common.table(
        "Electrode motion on an ECG at 6 dB: the ensemble's error over the input's", list(models), [row]
    )


def main():
    parser = common.parser(__doc__)
    parser.add_argument(
        "--data", type=Path, default=common.DATA, help="a folder with signals/ and reference/"
    )
    arguments = parser.parse_args()
    device, folder, quick = arguments.device, arguments.data, arguments.quick
    warnings.filterwarnings("ignore", "Level value")
    print(common.machine(device))
    if folder.is_dir():
        comparison(
            "Recordings", list(cases.recordings(folder))[: 1 if quick else None], device, (None, 4, 6, 8)
        )
        published(folder, device, 1 if quick else 100)
        electrode_motion(folder, device)
    else:
        print(f"{folder} is absent, so the recordings and the published scores are left out.")
    if not quick:
        comparison("PyWavelets' demo signals", list(cases.demo_signals(draws=4)), device, (None, 4, 6))
    comparison(
        "Photographs",
        list(cases.photographs(side=64))[:1] if quick else list(cases.photographs()),
        device,
        (None, 3, 4, 5),
    )
    noise_models(device, 1 if quick else 16)


if __name__ == "__main__":
    main()
