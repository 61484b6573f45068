"""Telling measurements from codes, and from the time, index and wavelength that they go with."""

import re

import numpy as np

from .._core import sampling

_ALWAYS = re.compile(
    r"\W*(time(r|s|stamps?)?|date(time)?|index|idx|wave ?(length|number)s?|raman ?shift|zeit|datum)(?![a-z])"
)
_IF_MONOTONIC = re.compile(
    r"time|date|stamp|index|wave|shift|freq|pixel|sample|seq|second|frame|energy|angle|theta|position|dist|"
    r"depth|year|epoch|elapsed|lambda|(?<![a-z])([txnfi]|m?s|sec|min|nm|[km]?hz|ppm|ev|id|no|row|day|m/z)(?![a-z])"
)
_CALENDAR = re.compile(
    r"\W*(y(ea)?r|y+|mo(n|nth)?|d(ay|oy|d)|h(ou)?r?s?|hh|mm|min(ute)?s?|s(ec(ond)?)?s?|ss|ms(ec)?)\W*$"
)
_CYCLIC = re.compile(r"week|monat|quarter|season|angle|phase")
_CODE_NAME = re.compile(
    r"(?i:(?<![a-z])(id|code|marker|event|flag|status|state|label|qc|quality|class)(?![a-z]))|[a-z]I[Dd]\b"
)
_MOST_CODES, _MOST_STATES = 64, 12
"""Different values in a column of codes; and in one that moves to neighbouring values without flicker."""
_LAGS, _FEWEST_LAGS = range(3, 13), 4
"""In flicker, one change follows another at many lags. Pulses of one width or spacing give up to three."""
_NEAR = 0.7
"""A measurement passes over less than this share of the values that it would in a random order."""


def is_cyclic(name: str) -> bool:
    return bool(_CALENDAR.match(name.lower()) or _CYCLIC.search(name.lower()))


def _is_code(name: str, known: np.ndarray) -> bool:
    """A few whole numbers that do not behave as a rounded measurement does.

    That flickers. It either moves to nearby values, or is noise whose values thin out towards the edges.
    """
    if (known % 1 != 0).any():
        return False
    levels, ranks, counts = np.unique(known, return_inverse=True, return_counts=True)
    is_named = _CODE_NAME.search(name) is not None
    if len(levels) > len(known) // 4 or (len(levels) > _MOST_CODES and not is_named):
        return False
    if len(levels) == 2 or is_named:
        return True
    steps = np.abs(np.diff(ranks))
    moves = steps > 0
    echoes = np.array([np.count_nonzero(moves[:-lag] & moves[lag:]) for lag in _LAGS])
    flickers = np.count_nonzero(echoes > sampling.FLICKER * moves.sum()) >= _FEWEST_LAGS
    apart = np.abs(np.subtract.outer(*[np.arange(len(levels))] * 2))
    by_chance = np.average(apart - 1, weights=np.outer(counts, counts) * (apart > 0))
    is_near = (steps[moves] - 1).mean() < _NEAR * by_chance
    thins_out = 2 * counts[[0, -1]].max() < counts.max() or 8 * counts[[0, -1]].min() < np.sort(counts)[-2]
    return not ((is_near and len(levels) > _MOST_STATES) or (flickers and (is_near or thins_out)))


def _is_clock(name: str, known: np.ndarray, steps: np.ndarray) -> bool:
    """Part of a date or a time: it only counts up, and now and then starts again."""
    rises, falls = steps[steps > 0], -steps[steps < 0]
    wraps = len(falls) <= max(1, len(rises)) and (falls >= 0.5 * np.ptp(known.astype(float))).all()
    counts = (known % 1 == 0).all() and len(rises) > 0 and np.mean(rises == rises.min()) > 0.9
    is_small = known.min() >= 0 and (known.max() <= 366 or 1800 < known.min() <= known.max() < 2200)
    is_new_year = len(rises) == 0 and set(known) == {12, 1}
    return bool(
        wraps
        and (_CALENDAR.match(name) or is_new_year or (counts and is_small and len(rises) >= 2 * len(falls)))
    )


def is_wrapped(stack: np.ndarray) -> bool:
    """Whether these columns are one series, which runs along each line and then on into the next."""
    stack = stack[:, np.isfinite(stack).all(0)]
    if len(stack) < 2 or stack.shape[1] < 16:
        return False
    down = (stack.mean(0)[2:] - stack.mean(0)[:-2]) / 2
    along = (stack[-1] - stack[0])[1:-1]
    slope = down @ along / (down @ down or 1)
    is_clear = slope * np.linalg.norm(down) > 6 * np.std(along - slope * down)
    runs_on = np.mean((stack[0, 1:] - stack[-1, :-1]) ** 2) < np.mean(np.diff(stack) ** 2)
    return bool(is_clear and runs_on and 0.7 < slope * len(stack) / (len(stack) - 1) < 1.5)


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
    if not _CALENDAR.match(name.lower()) and _is_code(name, known):
        return "codes"
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.diff(known.astype(float))
        usual = np.median(steps)
        is_clock = _is_clock(name.lower(), known, steps)
        even = usual != 0 and np.mean(np.abs(steps - usual) <= 1e-3 * abs(usual)) > 0.95
    rises = np.count_nonzero(steps > 0)
    falls = np.count_nonzero(steps < 0)
    monotonic = min(rises, falls) <= 0.02 * max(rises, falls)  # a clock may wrap or stutter
    moving = max(rises, falls) > 0.2 * len(steps)
    return (
        "axis"
        if even or is_clock or (monotonic and ((leading and moving) or _IF_MONOTONIC.search(name.lower())))
        else None
    )


def left_alone(reasons: list[tuple[str, str | None]]) -> list[str]:
    """A note on the columns that are not denoised, if there are any."""
    parts = [f"{name[:60]!r} ({reason})" for name, reason in reasons if reason]
    return [f"left alone: {', '.join(parts[:20])}{', ...' * (len(parts) > 20)}"] if parts else []
