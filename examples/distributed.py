"""Train a WaveletDenoiser on noisy data alone, with DistributedDataParallel.

Run it with: torchrun --standalone --nproc-per-node 2 examples/distributed.py [state.pt]
"""

import os
import sys

import torch
import torch.distributed as dist

import torchscad as ts


class Loss(torch.nn.Module):
    """DistributedDataParallel sees only `forward`, so that is where the loss must be."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        return self.layer.sure_loss(x, 1.0).mean()


on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpus else "cpu")
dist.init_process_group("nccl" if on_gpus else "gloo", device_id=device if on_gpus else None)

torch.manual_seed(0)
clean, noisy = (x.to(device) for x in ts.signals.add_noise(ts.signals.blocks(1024), draws=64))
layer = ts.nn.WaveletDenoiser(4, wavelet="db2", learn_wavelet=True, device=device)
model = torch.nn.parallel.DistributedDataParallel(Loss(layer))
optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
before = (layer(noisy, 1.0) - clean).square().mean()
for _ in range(40):
    optimiser.zero_grad()
    model(noisy[dist.get_rank() :: dist.get_world_size()]).backward()
    optimiser.step()

if dist.get_rank() == 0:
    print(f"error {before:.3f} -> {(layer(noisy, 1.0) - clean).square().mean():.3f}")
    if len(sys.argv) > 1:
        torch.save(layer.state_dict(), sys.argv[1])
dist.barrier()
del model
dist.destroy_process_group()
