"""A file's sampling rate, and --hum in cycles per sample."""

import re

from .._method.hum import FEWEST_PERIODS
from .document import Signals, listed

_SECONDS_IN = {
    1.0: "s|secs?|seconds?",
    1e-3: "ms|msecs?|millis|milliseconds?",
    1e-6: "[uµμ]s|[uµμ]secs?|micros|microseconds?",
    1e-9: "ns|nanoseconds?",
}
"""The words for each unit of time."""


def of(signals: Signals) -> float | None:
    """Samples a second: the sound's, or that of a time axis whose name holds its unit."""
    if signals.rate or signals.axis is None:
        return signals.rate
    times, name = signals.axis
    words = re.findall(r"[^\W\d_]+", name.lower())
    units = [unit for unit, names in _SECONDS_IN.items() if any(re.fullmatch(names, word) for word in words)]
    span = abs(times[-1] - times[0])
    return float((len(times) - 1) / span / units[0]) if len(units) == 1 and span > 0 else None


def cycles_of_hum(hertz: float, signals: Signals) -> float:
    names = listed(signals.names)
    if signals.rate is None:
        raise ValueError(
            f"--hum needs the sampling rate of {names}, which the file does not state; give --rate"
        )
    if hertz >= signals.rate / 2:
        raise ValueError(
            f"--hum must be under half the rate of {signals.rate:.6g} Hz, got {hertz:g}; check --rate, "
            "or give the frequency at which the hum shows in the spectrum"
        )
    if (periods := signals.values.shape[-1] * hertz / signals.rate) < FEWEST_PERIODS:
        raise ValueError(
            f"--hum needs {FEWEST_PERIODS} periods, but {names} lasts {periods:.2g}; check --rate"
        )
    return hertz / signals.rate
