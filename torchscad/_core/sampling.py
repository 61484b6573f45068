"""Which coefficients the estimate of σ looks at, and its constants. All back ends share them."""

import math
from typing import Any

import torch
from torch import Tensor

from .constants import cached_tensors
from .transform import Transform

MEDIANS = {1: 0.6744897501960817, 2: math.sqrt(2 * math.log(2))}
"""The median magnitude of unit noise that has one part, or a real and an imaginary one."""
ERROR = 1.17
"""The relative error of such a median of n values is this, over √n."""
MOST = 1 << 14
"""The most values that a median looks at."""
RUN = 16
"""They come in runs of this many, which memory serves faster than single values."""

RARE = 1 / 64
"""Up to this share of zeros or of repeated samples is chance, and changes nothing."""
FLAT = 1 / 4
"""Coarsely quantised signals repeat more than this share of their samples."""
BASELINE = 0.8
"""A flat line equals itself half its length on in more than this share of its samples."""
FLICKER = 1 / 32
"""A change that has others at both `FLICKER_LAGS` behind it has an *echo*. A flat line holds noise only if
more than this share of its changes do."""
CHANCE_ECHOES = 4
"""So many more echoes are allowed, since a few pulses may lie at those lags by chance."""
FLICKER_LAGS = (5, 8)
"""Two, since a pulse's own end follows its start at one lag."""
LONG_RUN = 16
"""Nonzero coefficients come in longer runs than this between stretches of silence."""
BLOCK = 64
"""Between isolated steps, a block of this many coefficients is silent only if all of them are."""
CLEAR = 0.95
"""A coefficient is *clear* of gaps if more than this share of its samples were recorded."""
FEW = 8
"""With fewer clear ones, all are used."""

REFERENCE_SAMPLES = 1 << 12
"""The most values that are looked at in a *reference*: a coarser band, which tells a tone from noise."""
FEWEST_REFERENCE_SAMPLES = 64
"""A median of fewer says too little."""
FIRST_REFERENCES = 3
"""Coarser ones count only once these have shown a tone, since a recording may have lost its slow noise."""
TONE = 1.5
"""The finest band holds a tone if it shows this many times the noise of a coarser one."""
DOUBT = 8.6
"""Against only n coarser values it must show exp(DOUBT/√n) times as much, which chance does not reach."""


def ranks(slots: Tensor, total: Any, most: int) -> Tensor:
    """Which of `total` values, if that is above `most`, fills each slot.

    Each run lies at an irregular place within its own even share, so no period can line up with them.
    """
    runs = most // RUN
    run, hop = slots // RUN, total // runs
    jitter = (run * run * 389 + run * 633) // 7 % 1024
    return run * hop + run * (total % runs) // runs + jitter * (hop - RUN + 1) // 1024 + slots % RUN


@cached_tensors
def positions(total: int, most: int, device: torch.device) -> Tensor:
    slots = torch.arange(min(total, most), device=device)
    return slots if total <= most else ranks(slots, total, most)


def thin(values: Tensor, most: int = MOST, flatten: bool = True) -> Tensor:
    """At most `most` of each row's values."""
    values = values.flatten(1) if flatten else values
    n = int(values.shape[1])
    return values if n <= most else values.index_select(1, positions(n, most, values.device))


def size_of(transform: Transform, band: int) -> int:
    """How many of a band's coefficients are measured."""
    return math.prod([count for _, count in transform.interior(band)])


def places(transform: Transform, band: int, index: Any) -> Any:
    """Where in a row the measured coefficients with these numbers lie."""
    grid = transform.grid
    box = transform.interior(band)
    stored = grid.shapes[band]
    observed = grid.observed(band)
    found = sum(grid.sizes[:band])
    for axis, (start, count) in enumerate(box):
        along = index // math.prod([n for _, n in box[axis + 1 :]]) % count
        found = found + (along + start + (stored[axis] - observed[axis]) // 2) * math.prod(stored[axis + 1 :])
    return found


def reference_bands(transform: Transform) -> list[int]:
    """The diagonal bands of levels 2 to 6, where they are long enough to check the finest."""
    finest = len(transform.shares) - 1
    bands = [finest - depth * transform.per_level for depth in range(1, 6)]
    return [band for band in bands if band >= 0 and independent(transform, band) >= FEWEST_REFERENCE_SAMPLES]


def independent(transform: Transform, band: int) -> float:
    """How many independent values a reference band is worth, if none of it is silent or missing."""
    return min(size_of(transform, band), REFERENCE_SAMPLES) * transform.grid.weights[band]


def tone_limit(transform: Transform, band: int) -> float:
    return max(TONE, math.exp(DOUBT / math.sqrt(independent(transform, band))))


def rounding(dtype: torch.dtype) -> float:
    """What a flat stretch leaks into the details, over its height. Some filters have only 11 digits."""
    return max(4 * torch.finfo(dtype).eps, 1e-10)
