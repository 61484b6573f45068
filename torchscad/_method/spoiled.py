"""The stage that keeps a row with NaN away from learned filters, whose gradient all rows add to."""

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.formulas import column, has_missing
from .._core.types import replaced
from .types import Plan, Signals, Undo


class _Spoiled(Undo):
    """Puts NaN back into the rows that were set aside."""

    def __init__(self, is_spoiled: Tensor) -> None:
        self.is_spoiled = is_spoiled

    def signals(self, denoised: Tensor) -> Tensor:
        return torch.where(column(self.is_spoiled, denoised), torch.nan, denoised)

    def risk(self, risk: Tensor) -> Tensor:
        return torch.where(self.is_spoiled, torch.nan, risk)


def set_aside(plan: Plan, signals: Signals, backend: Backend) -> tuple[Signals, Undo] | None:
    """With learned filters, hand the method zeros in place of each row that holds NaN."""
    if not isinstance(plan.transform.filters, Tensor):
        return None
    x = signals.x
    is_spoiled = has_missing(signals.x)
    if not backend.may_hold(is_spoiled):
        return None
    # The factor makes the row's own gradient NaN, as it is with fixed filters.
    factor = torch.where(column(is_spoiled, x), torch.nan, 1).to(x.dtype)
    return replaced(signals, x=torch.where(factor.isnan(), 0, x * factor)), _Spoiled(is_spoiled)
