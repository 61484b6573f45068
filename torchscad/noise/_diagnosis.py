"""What was found about the noise, in words."""

import math

import numpy as np

Found = dict[str, np.ndarray]
"""The findings by name, each with a row for each signal."""
_NOT_WHITE = 1.7
"""The second finest level shows this many times the finest's noise, when the noise is not white."""
_DOUBTS = {
    "doubtful": (
        "Could not tell coloured noise from dense signal{where}, and kept it. "
        'If the signal is dense, as an EEG is, that is right, and noise="white" says so. '
        "If it is not, pass noise.Auto(sparse_signal=True)."
    ),
    "unclear": (
        "Could not tell coloured noise from signal{where}, and kept it. If it is signal, that is right. "
        'If it is noise, try noise="oversampled", or measure a stretch of noise alone: noise.Measured.'
    ),
    "lowered": (
        "Slow changes show less noise than fast ones{where}, so their figure was taken for all. "
        "If the fast ones are signal, such as a resonance, that is right. "
        'If they are noise, as after a high-pass filter, pass noise="white" or noise="colored".'
    ),
    "too_short": "Could not tell whether the noise is coloured{where}: too few samples show any noise.",
}


def _where(marks: np.ndarray) -> str:
    return f" in {marks.sum()} of {len(marks)} signals" if len(marks) > 1 else ""


def of_auto(found: Found) -> str:
    nowhere = np.zeros(len(next(iter(found.values()))), bool)
    marks = {name: found.get(name, nowhere).astype(bool) for name in ("coloured", *_DOUBTS)}
    marks |= {name: found.get(name, nowhere) > 1 for name in ("shot", "varying")}
    kinds = {
        "white noise": ~np.any(list(marks.values()), 0),
        "coloured noise": marks["coloured"],
        "shot noise, which grows with the signal,": marks["shot"],
        "varying noise, whose level changes along the signal,": marks["varying"],
    }
    listed = "; ".join(f"{kind}{_where(rows)}".rstrip(",") for kind, rows in kinds.items() if rows.any())
    doubts = [text.format(where=_where(marks[name])) for name, text in _DOUBTS.items() if marks[name].any()]
    return "\n".join([f"Found {listed}.", *doubts] if listed else doubts)


def _clear(strength: np.ndarray) -> np.ndarray:
    """Among many signals, a few pass any test by chance."""
    return strength > (1 if 2 * np.count_nonzero(strength > 1) >= len(strength) else 2.5)


def against(model: str, strengths: Found, levels: np.ndarray, size: int, dims: int) -> str | None:
    """What contradicts a named model."""
    lines = []
    if model in ("White", "Poisson", "Shot", "Varying") and levels.shape[1] > 1:
        # On a short signal the ratio must also lie four standard errors above 1.
        limit = max(_NOT_WHITE, math.exp(4 * math.sqrt(1.36 * (2**dims + 4**dims) / size)))
        has_tone = (levels[:, -4:-2] < levels[:, -1:]).any(1)  # which raises only the levels that it lies in
        if (marks := (levels[:, -2] > limit * levels[:, -1]) & ~has_tone).any():
            lines.append(
                f"The noise is not white{_where(marks)}: level 2 shows much more of it than level 1."
            )
    named = ' or noise="oversampled" or noise="colored"' if lines else ""
    if (
        "shot" in strengths
        and model not in ("Shot", "Varying")
        and (marks := _clear(strengths["shot"])).any()
    ):
        lines.append(f"The noise grows with the signal{_where(marks)}, as shot noise does.")
    if "varying" in strengths and model != "Varying" and (marks := _clear(strengths["varying"])).any():
        lines.append(f"The noise is varying{_where(marks)}: its level changes along the signal.")
    if not lines:
        return None
    return " ".join(lines) + f' Too little is then removed, and risk is unreliable.\nTry noise="auto"{named}.'
