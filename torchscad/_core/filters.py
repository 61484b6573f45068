"""Wavelet filters: found by name, checked, and kept as plain numbers that tracing can follow."""

import functools
from typing import Any

import numpy as np
import pywt
from torch import Tensor

from .constants import constant
from .modes import constant_result

Taps = tuple[tuple[float, ...], tuple[float, ...]]
"""The low-pass and high-pass decomposition filters."""
Filters = Taps | Tensor
"""Fixed taps, or learned ones as a (2, length) tensor."""


def _checked_taps(wavelet: Any) -> Taps | str:
    bank = np.array(wavelet.filter_bank)
    length = bank.shape[1]
    shifts = np.concatenate([np.pad(bank[:2], ((0, 0), (k, length - k))) for k in range(0, length, 2)])
    error = max(abs(shifts @ shifts.T - np.eye(length)).max(), abs(bank[2:] - bank[:2, ::-1]).max())
    if not error < 1e-6:
        return (
            f"wavelet must be orthogonal, since SURE needs white noise in every band, but the filters of "
            f"{wavelet.name!r} miss that by {error:.1g}; use 'haar', 'dbN', 'symN' or 'coifN'"
        )
    return tuple(bank[0].tolist()), tuple(bank[1].tolist())


@functools.lru_cache(maxsize=256)
def _named_taps(name: str) -> Taps | str:
    try:
        return _checked_taps(pywt.Wavelet(name))
    except (ValueError, TypeError):
        return f"wavelet must name an orthogonal wavelet, such as 'haar', 'db2' or 'sym4', got {name!r}"


@constant_result
def _taps_or_problem(name: str) -> Taps | str:
    return _named_taps(name)


def orthonormal_taps(wavelet: Any) -> Taps:
    """The filters of a named wavelet or a `pywt.Wavelet`, if they are orthonormal."""
    if isinstance(wavelet, str):
        taps = _taps_or_problem(wavelet)
    elif isinstance(wavelet, pywt.Wavelet):
        taps = _checked_taps(wavelet)
    else:
        raise TypeError(f"wavelet must be a name such as 'sym4' or a pywt.Wavelet, got {wavelet!r:.60}")
    if isinstance(taps, str):
        raise ValueError(taps)
    return taps


def name_of(low: list[float]) -> str:
    """The name of the wavelet with this low-pass filter, for a message."""
    for name in (each for family in ("haar", "db", "sym", "coif") for each in pywt.wavelist(family)):
        taps = pywt.Wavelet(name).dec_lo
        if len(taps) == len(low) and np.allclose(taps, low, atol=5e-3, rtol=0):
            return repr(name)
    return f"with {len(low)} taps of its own"


def as_tensor(filters: Filters, like: Tensor) -> Tensor:
    if isinstance(filters, Tensor):
        return filters.to(like.dtype)
    return constant(filters, like.dtype, like.device)


def squared(filters: Filters) -> Filters:
    """Filters that carry each sample's share of a coefficient's variance."""
    if isinstance(filters, Tensor):
        return filters.detach().square()
    return tuple([tap**2 for tap in filters[0]]), tuple([tap**2 for tap in filters[1]])
