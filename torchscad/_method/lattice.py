"""Orthonormal filters as a lattice of rotations, so that any angles give an orthonormal wavelet."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.filters import Taps


def filters_from(angles: Tensor) -> Tensor:
    """The (2, 2k + 2) filters of k angles. A last one completes the sum to π/4, so details ignore offsets."""
    first = math.pi / 4 - angles.sum()
    low = torch.stack([first.cos(), first.sin()])
    for angle in angles.unbind():
        low = angle.cos() * pad(low, (0, 2)) + angle.sin() * pad(_mirror(low), (2, 0))
    return torch.stack([low, _mirror(low)])


def _mirror(low: Tensor) -> Tensor:
    """The high-pass filter that goes with `low`, in PyWavelets' convention."""
    pairs = low.flip(0).unflatten(0, (-1, 2))
    return torch.stack([-pairs[:, 0], pairs[:, 1]], 1).flatten()


def angles_of(taps: Taps) -> tuple[float, ...]:
    """The angles that give these taps, found by undoing one rotation at a time."""
    low = torch.tensor(taps[0], dtype=torch.float64, device="cpu")
    angles = []
    while len(low) > 2:
        high = _mirror(low)
        # The rotation that clears the last two taps, in the least-squares sense.
        ends = torch.stack([low[-2:], high[-2:]], 1).numpy()
        cos, sin = np.linalg.svd(ends)[2][-1]
        angles.append(math.atan2(-sin, cos))
        low = (cos * low + sin * high)[:-2]
    angles.reverse()
    rebuilt = filters_from(low.new_tensor(angles))[0]
    if (rebuilt - low.new_tensor(taps[0])).abs().max() > 1e-4:
        raise ValueError(
            f"wavelet has {len(taps[0])} taps, too many to turn into rotations accurately for "
            "learn_wavelet=True; use a shorter one, such as 'sym8'"
        )
    return tuple(angles)
