"""The stage that says what each sample counts for in the reported risk."""

from .._core.backend import Backend
from .._core.dtypes import real_dtype
from .._core.types import replaced
from ..noise._runs import long_runs
from .gaps import unless_empty
from .types import Plan, Signals, Undo


def weigh(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo] | None:
    """Silence holds no noise, so it is no part of the risk."""
    x, maps = signals.x, signals.maps
    scored = plan.noise._emphasis(x, backend)
    if (silent := long_runs(x, backend)) is not None:
        is_not_silent = (~silent).to(real_dtype(x.dtype))
        scored = is_not_silent if scored is None else scored * is_not_silent
    if scored is None:
        return None
    scored = unless_empty(scored if maps.weight is None else scored * maps.weight)
    return replaced(signals, maps=replaced(maps, scored=scored)), Undo()
