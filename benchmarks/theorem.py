"""The paper's theorem, measured: smooth SCAD with a = 3 and one λ for all levels, chosen by exact SURE."""

import math

import pywt
import torch
from scipy import stats

import torchscad as ts

from . import cases, common


def details(x):
    bands = pywt.wavedec(x.numpy(), "sym4", "periodization")[1:]
    return torch.cat([torch.from_numpy(band) for band in bands], -1).float()


def row(n, draws, device):
    clean, noisy = cases.paper_signal("Doppler", n, draws=draws)
    theta, d = details(clean).to(device), details(noisy).to(device)
    lams = torch.linspace(0, math.sqrt(2 * math.log(n)), 50).tolist()
    estimates, errors = [], []
    for some in d.split(max(1, (1 << 19) // n)):
        estimates.append(torch.stack([ts.sure(some, lam) for lam in lams], 1))
        errors.append(torch.stack([(ts.smooth_scad(some, lam) - theta).square().sum(1) for lam in lams], 1))
    estimate, error = torch.cat(estimates).cpu(), torch.cat(errors).cpu()
    chosen = estimate.argmin(1, keepdim=True)
    least, best = error.mean(0).min(0)
    # To first order, SURE varies as the sum of n squares of the noise.
    centred = ((estimate.gather(1, chosen)[:, 0] - least) / math.sqrt(2 * len(theta))).numpy()
    scale = ts.fit(noisy[0], 1.0, select="oracle_scale").lam[0].item()
    thresholds = lams[1] * chosen.float().mean().item(), lams[best], scale, lams[-1]
    shape = centred.mean(), centred.std(), stats.skew(centred), stats.shapiro(centred).pvalue
    return [n, *(f"{value:.2f}" for value in (error.gather(1, chosen).mean() / least, *thresholds, *shape))]


def main():
    arguments = common.parser(__doc__).parse_args()
    print(common.machine(arguments.device))
    exponents, draws = ((8, 9), 10) if arguments.quick else (range(8, 17), 400)
    header = ["N", "Risk over oracle's", "SURE's λ", "Oracle's λ", "Oracle scale, γ = 1", "λ_U"]
    header += ["Centred SURE: mean", "SD", "Skew", "Shapiro-Wilk p"]
    common.table(
        f"Doppler at SNR 7, {draws} draws", header, [row(1 << k, draws, arguments.device) for k in exponents]
    )


if __name__ == "__main__":
    main()
