"""How far `risk`, `risk_error` and `error_band` can be trusted, against the true error."""

import itertools
from functools import partial

import numpy as np
import torch

import torchscad as ts

from . import cases, common

MODES = ("periodization", "symmetric", "reflect", "periodic", "constant", "zero", "smooth")
CALLS = {
    "`fit`": ts.fit,
    "shift-invariant": partial(ts.fit, shift_invariant=True),
    "`fit_ensemble`": ts.fit_ensemble,
}
NINE = [
    *(
        partial(ts.fit, wavelet=wavelet, shift_invariant=invariant)
        for wavelet in ("haar", "db2", "sym4", "sym8")
        for invariant in (False, True)
    ),
    ts.fit_ensemble,
]


def true_error(fit, clean):
    return (fit.denoised - clean).square().flatten(1).mean(1)


def paper_signals(n, draws, device):
    """Clean and noisy, with σ = 1."""
    pairs = [cases.paper_signal(name, n, draws=draws, seed=seed) for seed, name in enumerate(cases.PAPER)]
    return [(clean.float().to(device), noisy.float().to(device)) for clean, noisy in pairs]


def span(values, style=".2f"):
    return f"{min(values):{style}} to {max(values):{style}}"


def bias(device, samples):
    rows = []
    for name, call in ({"λ = 2.5σ": partial(ts.fit, lam=2.5)} | CALLS).items():
        rows.append([name])
        for n in (256, 1024, 4096):
            ratios = []
            for (clean, noisy), mode in itertools.product(
                paper_signals(n, max(2, samples // n), device), MODES
            ):
                fit = call(noisy, 1.0, mode=mode)
                ratios.append((fit.risk.mean() / true_error(fit, clean).mean()).item())
            rows[-1].append(span(ratios))
    common.table("Mean `risk` over the true error, with σ known", ["", "256 samples", "1024", "4096"], rows)


def error_bars(device, draws, folder):
    sets = {f"The paper's signals, {n}": paper_signals(n, draws, device) for n in (256, 1024, 4096)}
    others = {"Photographs": cases.photographs(side=128)}
    others |= {"Recordings": cases.recordings(folder)} if folder.is_dir() else {}
    for kind in ("AR(1)", "detector"):
        others[f"{kind} noise"] = [
            cases.noise_kinds(name, draws=draws // 4 + 1)[kind] for name in cases.PAPER
        ]
    for name, each in others.items():
        sets[name] = [[torch.tensor(x, device=device).float() for x in case[1:]] for case in each]
    rows = []
    for name, pairs in sets.items():
        rows.append([name])
        for call in CALLS.values():
            distances = []
            for clean, noisy in pairs:
                fit = call(noisy, axes=tuple(range(1, noisy.ndim)))
                distances.append((fit.risk - true_error(fit, clean)).abs() / fit.risk_error)
            distance = torch.cat(distances)
            rows[-1].append(f"{(distance < 2).float().mean():.0%}; {distance.median():.2f}")
    title = "Draws with the true error within 2 `risk_error`; and their median distance, with σ estimated"
    common.table(title, ["", *CALLS], rows)


def choosing(device, draws):
    rows = []
    for n in (256, 1024, 4096):
        rows.append([n])
        for clean, noisy in paper_signals(n, draws, device):
            fits = [call(noisy) for call in NINE]
            errors = torch.stack([true_error(fit, clean) for fit in fits])
            chosen = errors.gather(0, torch.stack([fit.risk for fit in fits]).argmin(0, keepdim=True))
            rows[-1].append((chosen.mean() / errors.amin(0).mean()).item())
    common.table(
        "The error of the setting with the least `risk`, over the best of nine", ["N", *cases.PAPER], rows
    )


def cost(device, rounds):
    rows = []
    for shape in ((1, 1024), (256, 1024), (16, 16384)):
        x = torch.randn(shape, device=device)
        calls = ts.denoise, ts.fit, ts.denoise_ensemble, ts.fit_ensemble
        seconds = common.race([partial(call, x) for call in calls], device, rounds)
        rows.append([" x ".join(map(str, shape)), *np.divide(seconds[1::2], seconds[::2])])
    common.table("Time of a fit over that of denoising", ["Batch", "`fit`", "`fit_ensemble`"], rows)


def main():
    arguments = common.parser(__doc__).parse_args()
    device, quick = arguments.device, arguments.quick
    print(common.machine(device))
    bias(device, 1 if quick else 1 << 19)
    error_bars(device, 2 if quick else 200, common.DATA)
    choosing(device, 2 if quick else 200)
    cost(device, 1 if quick else 15)


if __name__ == "__main__":
    main()
