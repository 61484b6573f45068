"""Denoise a large set of signals from a DataLoader, on the best device present."""

import torch
from torch.utils.data import DataLoader, TensorDataset

import torchscad as ts

torch.manual_seed(0)
device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else torch.device("cpu")
clean, noisy = ts.signals.add_noise(ts.signals.doppler(1024), draws=16384)
loader = DataLoader(TensorDataset(noisy), batch_size=2048, pin_memory=device.type == "cuda")

# Nothing in denoise waits for the device, so loading the next batch overlaps with it.
denoised = torch.cat([ts.denoise(batch.to(device, non_blocking=True)) for (batch,) in loader]).cpu()
before, after = ((x - clean).square().mean() for x in (noisy, denoised))
print(f"{len(denoised)} signals on {device}: error {before:.3f} -> {after:.3f}")
