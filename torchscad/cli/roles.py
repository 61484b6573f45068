"""Telling measurements from what stands beside them: axes, clocks, codes, uncertainties and labels."""

import math
import re

import numpy as np

from .._core import sampling
from .reading import angles
from .reading.roughness import NOT_WILD, roughness, typical_size


def _any_word(words: str) -> str:
    """A pattern for one of these as a whole word, where digits and underscores part words."""
    return rf"(?<![a-z])(?:{words})(?![a-z])"


_AXIS_NAME = re.compile(
    r"\W*(time(r|s|stamps?)?|date(time)?|index|idx|wave ?(length|number)s?|raman ?shift|zeit|datum)(?![a-z])"
)
_POSSIBLE_AXIS_NAME = re.compile(
    r"time|date|stamp|index|wave|shift|freq|pixel|sample|seq|second|frame|energy|angle|theta|position|dist|"
    r"depth|year|epoch|elapsed|lambda|clock|tick|millis|micros|"
    + _any_word("[txnfi]|[mun]?s|ts|utc|m?jd|sec|min|nm|[km]?hz|ppm|ev|id|no|row|day|m/z")
)
_CLOCK_NAME = re.compile(
    r"stamp|epoch|elapsed|clock|uptime|" + _any_word(r"time|ts|utc|ticks?|millis|micros|t[\W_]*([mun]s|sec)")
)
_COUNT_NAME = re.compile(r"^$|^column \d|^unnamed|" + _any_word("index|idx|id|no|nr|n|i|row|sample|number"))
_CALENDAR = re.compile(
    r"\W*(y(ea)?r|y+|mo(n|nth)?|d(ay|oy|d)|h(ou)?r?s?|hh|mm|min(ute)?s?|s(ec(ond)?)?s?|ss|ms(ec)?)\W*$"
)
_CYCLIC = re.compile(r"week|monat|quarter|season|angle|phase")
_CODE_NAME = re.compile(_any_word("id|code|marker|event|flag|status|state|labels?|qc|quality|class|mask"))
_LABEL_NAME = re.compile(_any_word("id|labels?|class"))
_UNCERTAINTY_NAME = re.compile(
    r"uncert|±|\+/-|^e_|^u\(|_(e|var)$|^[xy]err|(flux|mag|std)err|"
    + _any_word("errs?|errors?|unc|sigma|std|stdd?e?v|sd|se|sem|ci|ivar|variance|fehler")
)
_LIKELIHOOD_NAME = re.compile(
    r"likelihood|probabilit|confidence|" + _any_word("prob|proba|conf|score|p.?val(ue)?|visibility")
)
_MOST_CODES = 64
"""A column of codes has at most so many different values."""
_MOST_STATES = 12
"""Up to so many values may be states of a machine, even if they only move to their neighbours."""
_LAGS = range(3, 13)
_FEWEST_LAGS = 4
"""In flicker, one change follows another at so many of those lags. Regular pulses give up to three."""
_NEAR = 0.7
"""A measurement passes over less than this share of the values that it would in a random order."""
_SMOOTH = 0.1
"""Hundreds of values that move by under this share of their number are a measurement, whatever their name."""
_STUTTER = 0.02
"""The share of a clock's steps that may go back, where it wraps or is set."""
_JITTER = 3
"""A clock strays from a straight line by under so many of its steps."""
_STRAIGHT = 0.01
"""It also strays by under this share of its range."""
_EPOCH_DIGITS = (9, 12, 15, 18)
"""The time since 1970 is 1 to 2 times 10 to one of these powers, in seconds down to nanoseconds."""
_FEWEST_PLACES = 16
"""Fewer evenly spaced values in a random order are codes, not an axis."""
_ROUNDING = 0.02
"""The steps of an even axis may differ by this share, since its values are written with few digits."""
_SAME_NOISE = 1.5
"""An uncertainty is within this factor of the noise that its neighbour shows."""
_FLAT = 0.6
"""In a picture of labels, at least this share of neighbours are equal."""
_SPECKS = 0.2
"""At most this share of its edges belong to specks, which are one pixel wide."""


def _words(name: str) -> str:
    """In lower case, with `NodeID` as two words."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()


def is_calendar(name: str) -> bool:
    return _CALENDAR.match(name.lower()) is not None


def is_cyclic(name: str) -> bool:
    """Whether values of this name come round again, as the parts of a date do."""
    return is_calendar(name) or _CYCLIC.search(name.lower()) is not None


def always_names_axis(name: str) -> bool:
    return _AXIS_NAME.match(name.lower()) is not None


def may_name_axis(name: str) -> bool:
    return _POSSIBLE_AXIS_NAME.search(name.lower()) is not None


def names_a_count(name: str) -> bool:
    """Whether an axis of this name may just number the rows, whatever they hold."""
    return _COUNT_NAME.search(name.lower()) is not None


def _is_code(name: str, known: np.ndarray) -> bool:
    """A few values that do not behave as a rounded measurement does.

    That *flickers*: it keeps changing to and fro. It either moves to nearby values, or is noise whose values
    thin out towards the edges.
    """
    is_whole = not (known % 1).any()
    values, ranks, counts = np.unique(known, return_inverse=True, return_counts=True)
    repeats = len(values) <= len(known) // 4
    moves_by = np.diff(ranks)[np.diff(ranks) != 0]
    is_smooth = len(values) > _MOST_CODES and abs(moves_by).mean() < _SMOOTH * len(values)
    goes_both_ways = _SMOOTH < (moves_by > 0).mean() < 1 - _SMOOTH
    if (is_whole or repeats) and _LABEL_NAME.search(name) and not (is_smooth and goes_both_ways):
        return True
    if is_whole and repeats and (len(values) == 2 or _CODE_NAME.search(name)):
        return True
    if not repeats or len(values) > _MOST_CODES:
        return False
    steps = np.abs(np.diff(ranks))
    moves = steps > 0
    echoes = np.array([np.count_nonzero(moves[:-lag] & moves[lag:]) for lag in _LAGS])
    flickers = np.count_nonzero(echoes > sampling.FLICKER * moves.sum()) >= _FEWEST_LAGS
    if flickers and not is_whole and not 2 < len(values) <= _MOST_STATES:
        return False
    every_rank = np.arange(len(values))
    apart = np.abs(every_rank[:, None] - every_rank)
    skipped_by_chance = np.average(apart - 1, weights=np.outer(counts, counts) * (apart > 0))
    is_near = (steps[moves] - 1).mean() < _NEAR * skipped_by_chance
    at_edges = counts[[0, -1]]
    thins_out = 2 * at_edges.max() < counts.max() or 8 * at_edges.min() < np.sort(counts)[-2]
    return not ((is_near and len(values) > _MOST_STATES) or (flickers and (is_near or thins_out)))


def _is_part_of_date(name: str, known: np.ndarray) -> bool:
    """It only counts up, and now and then starts again."""
    steps = np.diff(known)
    rises = steps[steps > 0]
    falls = -steps[steps < 0]
    wraps = len(falls) <= max(1, len(rises)) and (falls >= 0.5 * np.ptp(known)).all()
    counts = (known % 1 == 0).all() and len(rises) > 0 and np.mean(rises == rises.min()) > 0.9
    is_day_or_year = known.min() >= 0 and (known.max() <= 366 or 1800 < known.min() <= known.max() < 2200)
    is_new_year = len(rises) == 0 and set(known) == {12, 1}
    looks_like_one = counts and is_day_or_year and len(rises) >= 2 * len(falls)
    return bool(wraps and (_CALENDAR.match(name) or is_new_year or looks_like_one))


def _is_grid(known: np.ndarray) -> bool:
    """Evenly spaced values: in order, or all equally often in any order."""
    values, counts = np.unique(known, return_counts=True)
    is_complete = len(values) >= _FEWEST_PLACES and counts.min() == counts.max()
    steps = np.diff(values if is_complete else known)
    usual = np.median(steps)
    return bool(usual != 0 and np.mean(np.abs(steps - usual) <= _ROUNDING * abs(usual)) > 0.95)


def _is_jittery_clock(name: str, known: np.ndarray) -> bool:
    """It follows the rows in a straight line: closely, or roughly if its name or its size is a clock's."""
    rows = np.arange(len(known)) - (len(known) - 1) / 2
    centred = known - known.mean()
    step = rows @ centred / (rows @ rows)
    stray = np.std(centred - step * rows)
    is_epoch = any(10**digits <= known.min() and known.max() < 2.2 * 10**digits for digits in _EPOCH_DIGITS)
    if is_epoch or _CLOCK_NAME.search(name):
        return bool(step > 0 and stray < 0.5 * np.std(centred))
    return bool(stray < step * min(_JITTER, _STRAIGHT * len(known)))


def is_even_time(name: str, values: np.ndarray) -> bool:
    known = values[np.isfinite(values)]
    return may_name_axis(name) and not names_a_count(name) and _is_grid(known)


def is_noisy_ramp(name: str, values: np.ndarray) -> bool:
    """Whether a column rises with the rows, but steps back and is no clock by its name."""
    known = values[np.isfinite(values)]
    return not may_name_axis(name) and (np.diff(known) < 0).any() and _is_jittery_clock("", known)


def _is_axis(name: str, known: np.ndarray, leading: bool) -> bool:
    """A grid, a part of a date or a clock; or values that keep going one way."""
    if _is_grid(known) or _is_part_of_date(name, known) or _is_jittery_clock(name, known):
        return True
    steps = np.diff(known)
    rises = np.count_nonzero(steps > 0)
    falls = np.count_nonzero(steps < 0)
    if min(rises, falls) > _STUTTER * max(rises, falls) or (not leading and angles.circle_of(known)):
        return False
    keeps_moving = max(rises, falls) > 0.2 * len(steps)
    return bool(may_name_axis(name) or (keeps_moving and (leading or rises > falls)))


def reason_in_name(name: str, known: np.ndarray) -> str | None:
    """Why values of this name are no measurement, if they are of the range that the name implies."""
    if known.dtype.kind == "c" or not known.size or known.min() < 0:
        return None
    if _UNCERTAINTY_NAME.search(_words(name)):
        return "uncertainty"
    return "likelihood" if _LIKELIHOOD_NAME.search(_words(name)) and known.max() <= 100 else None


def why_not_a_signal(name: str, values: np.ndarray, leading: bool) -> str | None:
    """The reason to leave a column alone. `leading` says that it stands first, where an axis would."""
    known = values[np.isfinite(values)]
    if not len(known) or (known == known[0]).all():
        return "constant" if len(known) else "empty"
    if known.dtype.kind == "c":
        return None
    if reason := reason_in_name(name, known):
        return reason
    if always_names_axis(name):
        return "axis"
    if ((known == 0) | (known == 1)).all():
        return "flag"
    if not is_calendar(name) and _is_code(_words(name), known):
        return "codes"
    with np.errstate(over="ignore", invalid="ignore"):
        return "axis" if _is_axis(_words(name), known.astype(float), leading) else None


def is_difference_of(name: str, measured: set[str], values: np.ndarray) -> bool:
    """Whether a column is named as the uncertainty of one of the lower-case `measured`, as dI is of I."""
    prefixes = ("d", "e", "s", "δ", "sig", "delta_", "d_")
    rests = [name.lower().removeprefix(prefix) for prefix in prefixes if name.lower().startswith(prefix)]
    return not measured.isdisjoint(rests) and not (values < 0).any()


def is_noise_of(values: np.ndarray, neighbour: np.ndarray) -> bool:
    """Whether a column states the noise of its neighbour: it is of that size, and much smoother."""
    if (values <= 0).any():
        return False
    of_unit_noise = math.sqrt(12 / math.pi)  # the mean size of its second differences
    noise = typical_size(np.diff(neighbour, 2) / values[1:-1], NOT_WILD) / of_unit_noise
    return 1 / _SAME_NOISE < noise < _SAME_NOISE and 4 * roughness(values) < roughness(neighbour)


def is_label_picture(values: np.ndarray) -> bool:
    """Whether the last two axes hold flat patches of whole numbers. Noise would leave specks."""
    if values.dtype.kind == "c" or (values.dtype.kind == "f" and (values != np.round(values)).any()):
        return False
    for lines in (values, values.swapaxes(-1, -2)):
        edges = lines[..., 1:] != lines[..., :-1]
        specks = np.count_nonzero(edges[..., 1:] & edges[..., :-1])
        if edges.mean() > 1 - _FLAT or specks > _SPECKS * np.count_nonzero(edges):
            return False
    return True


def left_alone(reasons: list[tuple[str, str | None]]) -> list[str]:
    """A note on the columns that are not denoised, if there are any."""
    parts = [f"{name[:60]!r} ({reason})" for name, reason in reasons if reason]
    return [f"left alone: {', '.join(parts[:20])}{', ...' * (len(parts) > 20)}"] if parts else []
