"""The ensemble's thresholds: a weighted mean of a few, for each band."""

import triton.language as tl
from torch import Tensor

from ..._core.scan import BINS
from .launching import Int, Ptr, dense, kernel, launch

MOST_THRESHOLDS = 32
"""One for each thread of a warp."""
_BINS, _SLOTS = tl.constexpr(BINS), tl.constexpr(MOST_THRESHOLDS)
_INF = tl.constexpr(float("inf"))


@kernel
def average_kernel(out: Ptr, counts: Ptr, lams: Ptr, gains: Ptr, start: Ptr, number: Int) -> None:
    """One warp takes a band, with a thread for each threshold."""
    slot = tl.arange(0, _SLOTS)
    present = slot < number
    counts = counts + tl.program_id(0).to(tl.int64) * _BINS
    logits = tl.load(start + slot, present, -_INF)
    for k in tl.static_range(_BINS):
        logits += tl.load(counts + k) * tl.load(gains + k * number + slot, present, 0.0)
    weights = tl.exp(logits - tl.max(logits))
    tl.store(out + tl.program_id(0), tl.sum(weights * tl.load(lams + slot, present, 0.0)) / tl.sum(weights))


def average(counts: Tensor, lams: Tensor, gains: Tensor, start: Tensor) -> Tensor:
    out = counts.new_empty(counts.shape[:-1])
    launch(average_kernel, out.numel(), out, *dense(counts, lams, gains, start), len(lams), num_warps=1)
    return out
