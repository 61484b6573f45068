"""`torchscad demo`. It needs no extras, except to draw."""

import time
from argparse import Namespace

import pywt
import torch
from torch import Tensor

from .. import denoise, denoise_ensemble, fit, fit_ensemble, noise, signals
from .._core import checks
from .._core.devices import best_device
from . import work
from .document import Signals
from .output import Outputs

_DRAWS = 256
"""The noisy copies of each test signal."""


def _errors(name: str, clean: Tensor, noisy: Tensor) -> str:
    """A line of the table: the mean squared error before, and after each method."""
    estimates = noisy, denoise(noisy), denoise_ensemble(noisy)
    return f"{name:<12}" + "".join(f"{(each - clean).square().mean().item():>12.3f}" for each in estimates)


def run(arguments: Namespace) -> int:
    device = best_device() if arguments.device is None else checks.device(arguments.device)
    outputs = Outputs([], arguments.force)
    if arguments.plot:
        from . import plot

        kind = plot.format_of(outputs.claim(arguments.plot))
    generator = torch.Generator().manual_seed(0)
    ecg = torch.tensor(pywt.data.ecg(), dtype=torch.float32, device=device)
    noisy_ecg = ecg + 10 * torch.randn(ecg.shape, generator=generator).to(device)
    tests = {
        make.__name__: signals.add_noise(make(device=device), draws=_DRAWS, generator=generator)
        for make in (signals.doppler, signals.blocks, signals.heavisine, signals.bumps)
    }

    print(f"Mean squared error on {device}, with the noise level estimated")
    print(f"{'':<12}{'before':>12}{'denoise':>12}{'ensemble':>12}")
    for name, (clean, noisy) in ({"ECG": (ecg, noisy_ecg)} | tests).items():
        print(_errors(name, clean, noisy))
    print(f"\nWhat denoise chose for the ECG, whose added noise has sigma 10\n{fit(noisy_ecg)}")

    batch = torch.cat([noisy for _, noisy in tests.values()])
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        denoise(batch)[0, 0].item()  # reading a value waits for the device
        seconds.append(time.perf_counter() - start)
    print(
        f"\nThroughput of denoise on {len(batch)} signals of {batch.shape[1]} samples: "
        f"{len(batch) / min(seconds):,.0f} signals/s, "
        f"{batch.numel() / min(seconds) / 1e6:.0f} million samples/s"
    )
    if arguments.plot:
        shown = torch.stack([noisy_ecg, tests["doppler"][1][0]])
        with outputs.writing(arguments.plot) as file:
            before = Signals(["ECG", "Doppler"], shown.numpy(force=True))
            outcome = work.denoise(before, fit_ensemble, {"noise": noise.Auto()}, device)
            plot.draw(file, kind, "denoise_ensemble", [before], [outcome])
    return 0
