"""Deblur with DeepInverse's solver, and a layer as its prior. It needs `pip install deepinv`.

A solver tells its denoiser how much to remove, on pictures that hold no white noise. So the layer must be
one with fixed thresholds: `AdaptiveDenoiser` would choose its own, by a noise that is not there.
"""

import deepinv
import skimage
import torch

import torchscad as ts

SIGMA, ROUNDS = 0.01, 12
torch.manual_seed(0)
clean = torch.from_numpy(skimage.data.camera()[None, None, 60:188, 180:308]) / 255
noise = deepinv.physics.GaussianNoise(SIGMA)
physics = deepinv.physics.BlurFFT(clean.shape[1:], torch.ones(1, 1, 7, 7) / 49, noise_model=noise)
blurred = physics(clean)

lam = [0.3] * 3 + [0.55] * 3 + [1.0] * 3  # three bands for each level, from coarse to fine
layer = ts.nn.WaveletDenoiser(3, wavelet="haar", axes=(-2, -1), shift_invariant=True, lam=lam, a=12)
thresholds = torch.logspace(-0.6, -1.6, ROUNDS)
solver = deepinv.optim.optim_builder(
    "HQS",
    prior=deepinv.optim.PnP(layer),
    data_fidelity=deepinv.optim.L2(),
    params_algo={"stepsize": (2 * (thresholds / SIGMA) ** 2).tolist(), "g_param": thresholds.tolist()},
    max_iter=ROUNDS,
)
with torch.no_grad():
    restored = solver(blurred, physics)
before, after = (-10 * (x - clean).square().mean().log10() for x in (blurred, restored))
print(f"{before:.1f} dB -> {after:.1f} dB")
