"""Telling measurements from the time, index and wavelength that they are recorded against."""

import re

import numpy as np

_ALWAYS = re.compile(
    r"\W*(time(r|s|stamps?)?|date(time)?|index|idx|wave ?(length|number)s?|raman ?shift|zeit|datum)(?![a-z])"
)
_IF_MONOTONIC = re.compile(
    r"time|date|stamp|index|wave|shift|freq|pixel|sample|seq|second|frame|energy|angle|theta|position|dist|"
    r"depth|year|epoch|elapsed|lambda|(?<![a-z])([txnfi]|m?s|sec|min|nm|[km]?hz|ppm|ev|id|no|row|day|m/z)(?![a-z])"
)


def why_not_a_signal(name: str, values: np.ndarray, leading: bool) -> str | None:
    """The reason to leave a column alone. `leading` says that it stands first, where an axis would."""
    known = values[np.isfinite(values)]
    if not len(known) or (known == known[0]).all():
        return "constant" if len(known) else "empty"
    if known.dtype.kind == "c":
        return None
    if _ALWAYS.match(name.lower()):
        return "axis"
    if ((known == 0) | (known == 1)).all():
        return "flag"
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.diff(known.astype(float))
        usual = np.median(steps)
        even = usual != 0 and np.mean(np.abs(steps - usual) <= 1e-3 * abs(usual)) > 0.95
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    monotonic = min(rises, falls) <= 0.02 * max(rises, falls)  # a clock may wrap or stutter
    moving = max(rises, falls) > 0.2 * len(steps)
    return (
        "axis"
        if even or (monotonic and ((leading and moving) or _IF_MONOTONIC.search(name.lower())))
        else None
    )


def left_alone(reasons: list[tuple[str, str | None]]) -> list[str]:
    """A note on the columns that are not denoised, if there are any."""
    parts = [f"{name[:60]!r} ({reason})" for name, reason in reasons if reason]
    return [f"left alone: {', '.join(parts[:20])}{', ...' * (len(parts) > 20)}"] if parts else []
