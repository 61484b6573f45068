"""What was done to a file's signals, as lines to print and as an entry of the report."""

import math
from typing import Any

import numpy as np

from ..noise import _diagnosis
from .document import listed
from .reading.arranging import Arranged
from .work import Outcome

_MOST_SHOWN = 8
"""The numbers in a printed list."""
_MOST_PRINTED = 20
"""The groups of signals that are described for one file."""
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
    """A list for JSON, which has no NaN."""
    return [value if math.isfinite(value) else None for value in values.ravel().tolist()]


def _spike_count(spikes: np.ndarray, shape: tuple[int, ...]) -> int:
    """Marked samples that touch are one spike."""
    if not spikes.any():
        return 0
    from scipy import ndimage

    return sum(ndimage.label(each)[1] for each in spikes.reshape(-1, *shape))


def _of(arranged: Arranged, outcome: Outcome, counts_spikes: bool) -> tuple[list[str], dict[str, Any]]:
    """The lines and the entry for one group of signals."""
    signals = arranged.signals
    shape = list(arranged.original.shape)
    count = _spike_count(outcome.spikes, signals.shape)
    size = " x ".join(map(str, shape))
    diagnosis = _diagnosis.words(outcome.model, outcome.findings, _FLAGS)
    noise_level = "" if np.isnan(outcome.sigma).all() else f", noise level {_some(outcome.sigma, '.3g')}"
    change = "changed" if outcome.verb == "deblurred" else "removed"
    lines = [
        f"{outcome.verb} {listed(signals.names)}: {size} samples{noise_level}",
        f"{change} {_some(outcome.removed_share, '.1%')} of the variance",
    ]
    if counts_spikes:
        samples = int(outcome.spikes.sum())
        lines.append(f"removed {count} spike{'s' * (count != 1)}, of {samples} sample{'s' * (samples != 1)}")
    hum = {}
    if outcome.hum_size is not None and signals.rate is not None:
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
        "spikes": count,
    }
    return lines + (diagnosis or "").splitlines(), entry


def announce(
    heading: str, arranged: list[Arranged], outcomes: list[Outcome], notes: list[str], counts_spikes: bool
) -> dict[str, Any]:
    """Print what was done to a file, and return the same for the report."""
    groups = [_of(each, outcome, counts_spikes) for each, outcome in zip(arranged, outcomes, strict=True)]
    lines = [line for own_lines, _ in groups[:_MOST_PRINTED] for line in own_lines]
    if len(groups) > _MOST_PRINTED:
        lines.append(f"denoised {len(groups) - _MOST_PRINTED} more; --report lists them all")
    notes = list(dict.fromkeys(notes))
    print("\n  ".join([heading, *lines, *notes]), flush=True)
    return {"signals": [entry for _, entry in groups], "notes": notes}
