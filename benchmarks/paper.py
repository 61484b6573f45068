"""The study in Kulkarni, Pinheiro, Vidakovic and Atto: its table, its full grid and its two figures."""

import math
from pathlib import Path

import torch

import torchscad as ts
from torchscad.selection import Oracle

from . import cases, common

PAPER_COLUMNS = ("hard", "soft", "SCAD", "smooth SCAD")


def columns(clean):
    return {
        "hard": {"rule": "hard", "select": "universal"},
        "soft": {"rule": "soft", "select": "universal"},
        "SCAD": {"rule": "scad", "select": Oracle(clean)},
        "smooth SCAD": {"select": Oracle(clean)},
        "global SURE": {"select": "global_sure"},
        "level SURE, floor": {"select": "floor"},
        "default": {},
    }


def errors(name, which=None, n=1024, snr=7, draws=1000, device="cpu"):
    """Each draw's mean squared error, for each column."""
    clean, noisy = (x.to(device, torch.float32) for x in cases.paper_signal(name, n, snr, draws))
    shared = {"sigma": 1.0, "wavelet": cases.PAPER[name][1], "mode": "periodization"}
    return {
        column: (ts.denoise(noisy, **shared, **options) - clean).square().mean(1).cpu()
        for column, options in columns(clean).items()
        if which is None or column in which
    }


def figures(folder):
    from matplotlib.figure import Figure

    figure, d = Figure((8, 3.2), layout="constrained"), torch.linspace(-5, 5, 1001)
    for axes, rule, title in zip(
        figure.subplots(1, 2), ("scad", "smooth_scad"), ("SCAD, a = 3.7", "Smooth SCAD, a = 3"), strict=True
    ):
        axes.plot(d, d, ":", color="grey")
        axes.plot(d, ts.threshold(d, 1.0, rule=rule))
        axes.set(title=title, xlabel="d", ylabel="ρ(d) at λ = 1")
    figure.savefig(folder / "rules.png", dpi=90)

    clean, noisy = cases.paper_signal("Doppler", draws=None)
    result = ts.fit(noisy, 1.0, mode="periodization", select=Oracle(clean))
    figure, t = Figure((8, 3.2), layout="constrained"), torch.linspace(0, 1, 1024)
    left, right = figure.subplots(1, 2, sharey=True)
    left.plot(t, noisy, linewidth=0.6)
    left.set(title="Doppler, N = 1024, SNR = 7", xlabel="t")
    right.plot(t, result.denoised, linewidth=0.8)
    right.set(
        title=f"Oracle λ = {result.lam[0]:.2f}; universal {math.sqrt(2 * math.log(1024)):.2f}", xlabel="t"
    )
    figure.savefig(folder / "doppler.png", dpi=90)


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--grid", action="store_true", help="also every N and SNR that the paper mentions")
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="draw the two figures there")
    arguments = parser.parse_args()
    shared = {"draws": 10 if arguments.quick else 1000, "device": arguments.device}
    print(common.machine(arguments.device))

    rows = []
    for name, printed in cases.PAPER_TABLE.items():
        means = [f"{each.mean():.4f}" for each in errors(name, **shared).values()]
        rows.append(
            [
                name,
                *(f"{ours} ({theirs:.4f})" for ours, theirs in zip(means, printed, strict=False)),
                *means[4:],
            ]
        )
    header = list(columns(torch.zeros(1)))
    common.table(
        "Mean squared error at N = 1024 and SNR = 7 (the paper's in brackets)", ["Signal", *header], rows
    )
    if arguments.grid:
        rows = [
            [
                name,
                n,
                snr,
                *(f"{e.mean():.3f} ± {e.std():.3f}" for e in errors(name, n=n, snr=snr, **shared).values()),
            ]
            for name in cases.PAPER
            for n in ((512,) if arguments.quick else (512, 1024, 2048))
            for snr in ((3,) if arguments.quick else (3, 5, 7, 10))
        ]
        common.table("The full grid: mean ± standard deviation", ["Signal", "N", "SNR", *header], rows)
    if arguments.figures:
        arguments.figures.mkdir(parents=True, exist_ok=True)
        figures(arguments.figures)


if __name__ == "__main__":
    main()
