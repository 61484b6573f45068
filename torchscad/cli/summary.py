"""What was done to a file's signals, as lines to print and as an entry of the report."""

import math
from typing import Any

import numpy as np

from ..noise import _diagnosis
from .document import Signals, listed
from .work import Outcome

_MOST_SHOWN = 8
_FLAGS = {name: f"--noise {name}" for name in ("auto", "white")} | {
    "sparse": "--sparse-signal",
    "measured": "--noise-from",
    "hum": "--hum, in Hz",
}
"""How the command line says each option that a diagnosis may advise."""


def _some(values: np.ndarray, style: str) -> str:
    shown = [format(value, style) for value in values.ravel()[:_MOST_SHOWN]]
    return ", ".join(shown + ["..."] * (values.size > _MOST_SHOWN))


def _finite(values: np.ndarray) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.ravel().tolist()]


def of(signals: Signals, outcome: Outcome, counts_spikes: bool) -> tuple[list[str], dict[str, Any]]:
    shape = list(signals.values.shape[-signals.dims :])
    size = " x ".join(map(str, shape))
    diagnosis = _diagnosis.words(outcome.model, outcome.findings, _FLAGS)
    noise_level = "" if np.isnan(outcome.sigma).all() else f", noise level {_some(outcome.sigma, '.3g')}"
    change = "changed" if outcome.verb == "deblurred" else "removed"
    lines = [
        f"{outcome.verb} {listed(signals.names)}: {size} samples{noise_level}",
        f"{change} {_some(outcome.removed_share, '.1%')} of the variance",
    ]
    if counts_spikes:
        count = outcome.spike_count
        samples = int(outcome.spikes.sum())
        lines.append(f"removed {count} spike{'s' * (count != 1)}, of {samples} sample{'s' * (samples != 1)}")
    hum = {}
    if outcome.hum_size is not None and signals.rate:
        hertz = outcome.findings["hum_frequency"] * signals.rate
        hum = {"hum_frequency": _finite(hertz), "hum_size": _finite(outcome.hum_size)}
        found = f"removed hum at {_some(hertz, '.2f')} Hz, with an RMS of {_some(outcome.hum_size, '.3g')}"
        lines.append(found if hertz.any() else "found no hum")
    entry = hum | {
        "names": signals.names,
        "shape": shape,
        "sigma": _finite(outcome.sigma),
        "risk": _finite(outcome.risk),
        "risk_error": _finite(outcome.risk_error),
        "diagnosis": diagnosis,
        "removed_share": _finite(outcome.removed_share),
        "spikes": outcome.spike_count,
    }
    return lines + (diagnosis or "").splitlines(), entry
