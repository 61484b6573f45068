"""Denoise an endless stream in overlapping blocks.

An output depends on samples up to (taps - 1)(2^level - 1) away, on both sides. With that margin the blocks
join without a seam, and a sample comes out at most BLOCK + MARGIN samples after it went in.
"""

import torch

import torchscad as ts

LEVEL, TAPS, BLOCK = 5, 8, 1024
MARGIN = (TAPS - 1) * (2**LEVEL - 1)
OPTIONS = {"wavelet": "sym4", "level": LEVEL, "shift_invariant": True}


def denoised(pieces, **thresholds):
    """From pieces of any size to blocks, and at the end the rest."""
    held, done = torch.empty(0), 0  # `done` samples at the start of `held` are only context
    for piece in pieces:
        held = torch.cat([held, piece])
        while len(held) >= done + BLOCK + MARGIN:
            yield ts.denoise(held[: done + BLOCK + MARGIN], **OPTIONS, **thresholds)[done : done + BLOCK]
            held, done = held[done + BLOCK - MARGIN :], MARGIN
    yield ts.denoise(held, **OPTIONS, **thresholds)[done:]


torch.manual_seed(0)
clean, noisy = ts.signals.add_noise(ts.signals.bumps(2048).repeat(10))
# Thresholds from the first stretch stay fixed. Without them each block chooses its own, and follows a drift.
start = ts.fit(noisy[:4096], **OPTIONS)
streamed = torch.cat(list(denoised(noisy.split(100), lam=start.lam, a=start.a)))
whole = ts.denoise(noisy, **OPTIONS, lam=start.lam, a=start.a)
print(f"error {(noisy - clean).square().mean():.3f} -> {(streamed - clean).square().mean():.3f}")
seam = (streamed - whole)[MARGIN:-MARGIN].abs().max()
print(f"delay {MARGIN} to {BLOCK + MARGIN} samples; away from the ends, within {seam:.1g} of one call")
