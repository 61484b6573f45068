"""A machine runs up through a resonance while a bearing knocks. Fourier members keep what wavelets blur."""

import sys

import torch
from matplotlib.figure import Figure

import torchscad as ts

torch.manual_seed(0)
RATE = 8000
t = torch.arange(2 * RATE, dtype=torch.float64) / RATE
run_up = sum(torch.sin(2 * torch.pi * order * (150 * t + 200 * t**2)) / order for order in (1, 2, 3))
since_knock = t % 0.31
clean = run_up + 4 * torch.exp(-since_knock / 0.012) * torch.sin(2 * torch.pi * 3300 * since_knock)
noisy = clean + 0.8 * torch.randn_like(clean)

results = {
    "input": noisy,
    "wavelets alone": ts.denoise_ensemble(noisy, windows=()),
    "with windows": ts.denoise_ensemble(noisy),
}
errors = {name: (x - clean).square().mean() for name, x in results.items()}
print(f"wavelets alone to all members: error {errors['wavelets alone']:.3f} -> {errors['with windows']:.3f}")

figure = Figure((9, 4.6), layout="constrained")
for (above, below), (name, x) in zip(figure.subplots(2, 3, sharey="row").T, results.items(), strict=True):
    above.specgram(x.numpy(), NFFT=256, Fs=RATE, noverlap=192, vmin=-55, vmax=-15, cmap="magma")
    above.set(title=f"{name}: error {errors[name]:.2f}", xlabel="seconds")
    shown = slice(7400, 7520)
    below.plot(1000 * t[shown], clean[shown], color="0.7", linewidth=2)
    below.plot(1000 * t[shown], x[shown], linewidth=0.8)
    below.set(xlabel="ms")
figure.axes[0].set(ylabel="Hz")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "vibration.png", dpi=80)
