"""What was found about the noise, in words."""

import math

import numpy as np

from ._colour import COLOURED, UNCLEAR

_NOT_WHITE = 1.7
"""The second finest level shows this many times the finest's noise, when the noise is not white."""


def _where(marks: np.ndarray) -> str:
    return f" in {marks.sum()} of {len(marks)} signals" if len(marks) > 1 else ""


def of_auto(findings: np.ndarray) -> str:
    """`findings` has a row for each signal: the strengths of shot and of varying noise, and its colour."""
    shot, varying, colour = findings[:, 0] > 1, findings[:, 1] > 1, findings[:, 2]
    kinds = {
        "white noise": (colour == 0) & ~shot & ~varying,
        "coloured noise": colour == COLOURED,
        "shot noise, which grows with the signal,": shot,
        "varying noise, whose level changes along the signal,": varying,
    }
    found = "; ".join(f"{kind}{_where(marks)}".rstrip(",") for kind, marks in kinds.items() if marks.any())
    lines = [f"Found {found}."] if found else []
    if (unclear := colour == UNCLEAR).any():
        lines.append(
            f"Could not tell coloured noise from signal{_where(unclear)}, and took the noise as white, so "
            "some may be left. If there is a stretch of noise alone, measure it there: noise.Measured."
        )
    if (short := np.isnan(colour)).any():
        lines.append(
            f"Could not tell whether the noise is coloured{_where(short)}: there are too few samples."
        )
    return "\n".join(lines)


def _clear(strength: np.ndarray) -> np.ndarray:
    """Among many signals, a few pass any test by chance."""
    return strength > (1 if 2 * np.count_nonzero(strength > 1) >= len(strength) else 2.5)


def against(model: str, findings: np.ndarray | None, levels: np.ndarray, size: int, dims: int) -> str | None:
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
    if findings is not None:
        if model not in ("Shot", "Varying") and (marks := _clear(findings[:, 0])).any():
            lines.append(f"The noise grows with the signal{_where(marks)}, as shot noise does.")
        if model != "Varying" and (marks := _clear(findings[:, 1])).any():
            lines.append(f"The noise is varying{_where(marks)}: its level changes along the signal.")
    if not lines:
        return None
    return " ".join(lines) + f' Too little is then removed, and risk is unreliable.\nTry noise="auto"{named}.'
