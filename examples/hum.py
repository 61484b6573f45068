"""Take mains hum off an ECG. A notch filter rings after each heartbeat, and the fit does not."""

import sys

import numpy as np
import pywt
from matplotlib.figure import Figure
from scipy import signal

import torchscad as ts

RATE, MAINS = 360, 50
clean = pywt.data.ecg().astype(float)
time = np.arange(len(clean)) / RATE
hum = 60 * np.sin(2 * np.pi * 50.1 * time) + 15 * np.sin(2 * np.pi * 150.3 * time)
recorded = clean + hum + 3 * np.random.default_rng(0).standard_normal(len(clean))

notched = recorded
for frequency in MAINS, 3 * MAINS:
    notched = signal.filtfilt(*signal.iirnotch(frequency, 30, RATE), notched)
results = {
    "notch filters, then the ensemble": ts.denoise_ensemble(notched.copy()),
    "the ensemble with hum=": ts.denoise_ensemble(recorded, hum=MAINS / RATE),
}
print("error", " -> ".join(f"{np.mean((each - clean) ** 2):.1f}" for each in results.values()))

figure = Figure((9, 5), layout="constrained")
panels = figure.subplots(3, sharex=True, sharey=True)
for panel, (title, values) in zip(panels, ({"recorded": recorded} | results).items(), strict=True):
    panel.plot(time, values, linewidth=0.7)
    panel.set_title(title, loc="left")
panels[-1].set_xlabel("seconds")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "hum.png", dpi=90)
