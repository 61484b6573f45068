"""What was found about the noise, in words."""

import math

import numpy as np

Found = dict[str, np.ndarray]
"""The findings by name, each with a row for each signal."""
_NOT_WHITE = 1.7
"""The second finest level shows this many times the finest's noise, when the noise is not white."""
_KEYWORDS = {name: f'noise="{name}"' for name in ("auto", "white", "oversampled", "colored")} | {
    "sparse": "noise.Auto(sparse_signal=True)",
    "measured": "noise.Measured",
}
"""How the library says each option that may be advised."""
_DOUBTS = {
    "doubtful": (
        "Could not tell coloured noise from dense signal{where}, and kept it. "
        "If the signal is dense, as an EEG is, that is right, and {white} says so. "
        "If it is not, pass {sparse}."
    ),
    "unclear": (
        "Could not tell coloured noise from signal{where}, and kept it. If it is signal, that is right. "
        "If it is noise, try {oversampled}, or measure a stretch of noise alone: {measured}."
    ),
    "lowered": (
        "Slow changes show less noise than fast ones{where}, so their figure was taken for all. "
        "If the fast ones are signal, such as a resonance, that is right. "
        "If they are noise, as after a high-pass filter, pass {white} or {colored}."
    ),
    "unsure": (
        "Could not tell white noise from a rough or very short signal{where}, and removed little. "
        "If the fastest changes are all noise, pass {white}."
    ),
    "too_short": "Could not tell whether the noise is coloured{where}: too few samples show any noise.",
}


def _where(marks: np.ndarray) -> str:
    """How many signals of a batch are meant, in words."""
    return f" in {marks.sum()} of {len(marks)} signals" if len(marks) > 1 else ""


def _of_auto(found: Found, options: dict[str, str]) -> str:
    """What `noise="auto"` found, and a line for each thing that it could not tell."""
    nowhere = np.zeros(len(next(iter(found.values()))), bool)
    marks = {name: found.get(name, nowhere).astype(bool) for name in ("coloured", "clean", *_DOUBTS)}
    marks |= {name: found.get(name, nowhere) > 1 for name in ("shot", "varying")}
    kinds = {
        "white noise": ~np.any(list(marks.values()), 0),
        "no noise": marks["clean"],
        "coloured noise": marks["coloured"],
        "shot noise, which grows with the signal,": marks["shot"],
        "varying noise, whose level changes along the signal,": marks["varying"],
    }
    listed = "; ".join(f"{kind}{_where(rows)}".rstrip(",") for kind, rows in kinds.items() if rows.any())
    doubts = [
        text.format(where=_where(marks[name]), **options)
        for name, text in _DOUBTS.items()
        if marks[name].any()
    ]
    return "\n".join([f"Found {listed}.", *doubts] if listed else doubts)


def by_level(model: str, levels: np.ndarray, size: int, dims: int) -> Found:
    """Whether the levels' own figures contradict a model that takes them to be alike."""
    if model not in ("White", "Poisson", "Shot", "Varying") or levels.shape[1] < 2:
        return {}
    # On a short signal the ratio must also lie four standard errors above 1.
    limit = max(_NOT_WHITE, math.exp(4 * math.sqrt(1.36 * (2**dims + 4**dims) / size)))
    has_tone = (levels[:, -4:-2] < levels[:, -1:]).any(1)  # which raises only the levels that it lies in
    return {"not_white": (levels[:, -2] > limit * levels[:, -1]) & ~has_tone}


def _clear(strength: np.ndarray) -> np.ndarray:
    """Which strengths count. Among many signals, a few pass any test by chance."""
    return strength > (1 if 2 * np.count_nonzero(strength > 1) >= len(strength) else 2.5)


def _against(model: str, found: Found, options: dict[str, str]) -> str | None:
    """What contradicts a model that the user has named, with advice; or `None`."""
    lines = []
    advice = ["auto"]
    if "not_white" in found and (marks := found["not_white"] > 0).any():
        lines.append(f"The noise is not white{_where(marks)}: level 2 shows much more of it than level 1.")
        advice += ["oversampled", "colored"]
    if "shot" in found and model not in ("Shot", "Varying") and (marks := _clear(found["shot"])).any():
        lines.append(f"The noise grows with the signal{_where(marks)}, as shot noise does.")
    if "varying" in found and model != "Varying" and (marks := _clear(found["varying"])).any():
        lines.append(f"The noise is varying{_where(marks)}: its level changes along the signal.")
    if not lines:
        return None
    choices = " or ".join(options[name] for name in advice)
    return " ".join(lines) + f" Too little is then removed, and risk is unreliable.\nTry {choices}."


def words(model: str, found: Found, options: dict[str, str] = _KEYWORDS) -> str | None:
    """What `Auto` found, or what contradicts another model."""
    if not found:
        return None
    return _of_auto(found, options) if model == "Auto" else _against(model, found, options)
