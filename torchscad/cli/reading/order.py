"""Whether values have any order. Those that have none, such as doses or ages, would be flattened."""

import math

import numpy as np
from scipy import special

_FALSE_ALARM_RATE = 1e-4
"""That a test finds order in values that have none."""
_FALSE_ALARM_RATE_OF_PEAK = 1e-3
"""Ranks understate a high, narrow peak, so that test is less strict."""
_LAGS = 8


def has_any_order(values: np.ndarray) -> bool:
    """Whether they show a tone, a peak, or any likeness between near samples, beyond chance."""
    known = values[np.isfinite(values)]
    n = len(known)
    if n <= _LAGS or known.dtype.kind == "c":
        return True
    # By their ranks, values of any distribution become standard normal ones.
    _, which, counts = np.unique(known, return_inverse=True, return_counts=True)
    scores = special.ndtri((np.cumsum(counts) - counts / 2) / n)[which]
    scores = (scores - scores.mean()) / (scores.std() or 1)

    correlations = np.array([scores[lag:] @ scores[:-lag] for lag in range(1, _LAGS + 1)]) / math.sqrt(n)
    if special.chdtrc(_LAGS, correlations @ correlations) < _FALSE_ALARM_RATE:
        return True
    powers = np.abs(np.fft.rfft(scores)) ** 2 / n
    if powers.max() > math.log(len(powers) / _FALSE_ALARM_RATE):
        return True
    sums = np.cumsum(scores)
    widths = [1 << k for k in range(1, n.bit_length() - 1)]
    highest = max(np.abs(sums[width:] - sums[:-width]).max() / math.sqrt(width) for width in widths)
    return bool(highest > -special.ndtri(_FALSE_ALARM_RATE_OF_PEAK / n))
