"""What was found about the noise, in at most two sentences: the findings, and one piece of advice."""

import math

import numpy as np
import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.types import SampleMaps, replaced
from . import _estimate, _excerpt, _runs, _tones
from ._network import KINDS

Found = dict[str, np.ndarray]
"""The findings by name, each with a row for each signal."""
EXCERPT = ("samples", "weight", "notes")
"""The findings that `for_later` gives."""
VERDICTS = ("clean", "coloured", "shot", "varying", "unsure", "doubtful", "unclear")
"""Those of `noise="auto"`, which are true or false. The last three are doubts: see `_DOUBTS`."""
_NOT_WHITE = 1.7
"""The second finest level shows this many times the finest's noise, when the noise is not white."""
_CLEAR_ODDS = 20.0
"""Against a model that the user has named, uneven noise must be this many times as likely as not."""
_AMONG_MANY = 50.0
"""Where under half of a batch shows it, so many times more: a few signals pass any test by chance."""
_KEYWORDS = {name: f'noise="{name}"' for name in ("auto", "white")} | {
    "sparse": "noise.Auto(sparse_signal=True)",
    "measured": "noise.Measured",
    "hum": "hum=",
}
"""How the library says each option that may be advised."""
_KINDS = {
    "clean": "no noise",
    "coloured": "coloured noise",
    "shot": "shot noise, which grows with the signal,",
    "varying": "varying noise, whose level changes along the signal,",
}
_DOUBTS = {
    "doubtful": (
        "could not tell coloured noise from dense signal{where}, and kept it",
        "Unless the signal is dense, as an EEG is, pass {sparse}.",
    ),
    "unclear": (
        "could not tell coloured noise from signal{where}, and kept it",
        "If it is noise, pass a stretch of noise alone to {measured}.",
    ),
    "unsure": (
        "could not tell white noise from a rough or very short signal{where}, and removed little",
        "If the fastest changes are all noise, pass {white}.",
    ),
}
"""What is said of each, and the advice."""
_OF_A_TONE = "If that tone is hum, pass its frequency as {hum}."


def for_later(x: Tensor, maps: SampleMaps, is_auto: bool) -> dict[str, Tensor]:
    """An excerpt for `examine`, so that a fit whose diagnosis nobody reads does not pay for it."""
    if is_auto and x.ndim > 2:
        return {}
    samples, is_live, _, notes = _excerpt.of(x.detach(), maps, None, may_repeat=False)
    weight = (
        samples.new_ones(samples.shape[0], *[1] * (x.ndim - 1))
        if is_live is None
        else is_live.to(samples.dtype)
    )
    return {"samples": samples.clone(), "weight": weight, "notes": notes}


def examine(stored: dict[str, Tensor], is_auto: bool, backend: Backend) -> dict[str, Tensor]:
    """A steady tone's frequency; and against a named model, the strengths of shot and varying noise."""
    samples = stored["samples"]
    found = {"tone": _tones.frequency_of(samples, backend)} if samples.ndim == 2 else {}
    if is_auto:
        return found
    maps = SampleMaps(weight=stored["weight"].expand_as(samples))
    excerpt = _excerpt.of(samples, maps, _runs.still(samples, backend), may_repeat=True)
    # Only the last note, on repeats, was left for now.
    notes = torch.cat([stored["notes"][:, :-1], excerpt.notes[:, -1:]], 1)
    odds = _estimate.of(replaced(excerpt, notes=notes), backend).belief.kind_scores.softmax(1)
    for name in "shot", "varying":
        own = odds[:, KINDS.index(name)]
        found[name] = own / (1 - own).clamp_min(1e-6) / _CLEAR_ODDS
    return found


def where(marks: np.ndarray) -> str:
    """How many signals of a batch are meant, in words."""
    return f" in {marks.sum()} of {len(marks)} signals" if len(marks) > 1 else ""


def _tone(found: Found) -> str | None:
    frequencies = found.get("tone", np.zeros(1))
    if not (marks := frequencies > 0).any():
        return None
    typical = np.quantile(frequencies[marks], 0.5, method="lower")
    return f"a steady tone at {typical:.3g} cycles per sample{where(marks)}"


def kinds_in(marks: Found) -> list[str]:
    """The kinds of noise that these verdicts show, in words. A row without any has white noise."""
    kinds = {"white noise": ~np.any(list(marks.values()), 0)}
    kinds |= {words: marks[name] for name, words in _KINDS.items() if name in marks}
    return [f"{kind}{where(rows)}".rstrip(",") for kind, rows in kinds.items() if rows.any()]


def _of_auto(found: Found, options: dict[str, str]) -> str:
    marks = {name: found[name] > 0 for name in VERDICTS if name in found}
    listed = [*kinds_in(marks), *filter(None, [_tone(found)])]
    clauses = ["found " + "; ".join(listed)] if listed else []
    advice = [_OF_A_TONE.format(**options)] if _tone(found) else []
    doubts = sorted(
        [name for name in _DOUBTS if name in marks and marks[name].any()], key=lambda name: -marks[name].sum()
    )
    for name in doubts:
        clauses.append(_DOUBTS[name][0].format(where=where(marks[name])))
        advice.append(_DOUBTS[name][1].format(**options))
    findings = "; ".join(clauses)
    return " ".join([f"{findings[0].upper()}{findings[1:]}.", *advice[:1]])


def by_level(model: str, levels: np.ndarray, size: int, dims: int) -> Found:
    """Whether the levels' own figures contradict a model that takes them to be alike."""
    if model not in ("White", "Poisson", "Shot", "Varying") or levels.shape[1] < 2:
        return {}
    # On a short signal the ratio must also lie four standard errors above 1.
    limit = max(_NOT_WHITE, math.exp(4 * math.sqrt(1.36 * (2**dims + 4**dims) / size)))
    has_tone = (levels[:, -4:-2] < levels[:, -1:]).any(1)  # which raises only the levels that it lies in
    return {"not_white": (levels[:, -2] > limit * levels[:, -1]) & ~has_tone}


def _clear(strength: np.ndarray) -> np.ndarray:
    """Which strengths count."""
    return strength > (1 if 2 * np.count_nonzero(strength > 1) >= len(strength) else _AMONG_MANY)


def _against(model: str, found: Found, options: dict[str, str]) -> str | None:
    """What contradicts a model that the user has named, or a tone that it keeps; or `None`."""
    clauses = []
    if "not_white" in found and (marks := found["not_white"] > 0).any():
        clauses.append(f"is not white{where(marks)}")
    if "shot" in found and model not in ("Shot", "Varying") and (marks := _clear(found["shot"])).any():
        clauses.append(f"grows with the signal{where(marks)}, as shot noise does")
    if "varying" in found and model != "Varying" and (marks := _clear(found["varying"])).any():
        clauses.append(f"is varying along the signal{where(marks)}")
    if clauses:
        found_that = f"The noise {' and '.join(clauses)}, so too little is removed and risk is unreliable."
        return f"{found_that} Try {options['auto']}."
    keeps_tones = model in ("White", "Poisson", "Shot", "Varying")
    return f"Found {_tone(found)}. {_OF_A_TONE.format(**options)}" if keeps_tones and _tone(found) else None


def words(model: str, found: Found, options: dict[str, str] = _KEYWORDS) -> str | None:
    """What `Auto` found, or what contradicts another model."""
    if not found:
        return None
    return _of_auto(found, options) if model == "Auto" else _against(model, found, options)
