"""The outcomes where there is no signal, or no band. σ is then known only if it was given."""

import math
from typing import Any

from torch import Tensor

from .._core import formulas
from .._core.dtypes import real_dtype
from .._method import ensemble, outcomes
from .._method.types import Given, Plan, Report


def _report(plan: Plan, rows: Tensor, known: Given) -> Report:
    def filled(*tail: int, value: float = math.nan) -> Tensor:
        return rows.new_full((len(rows), *tail), value, dtype=real_dtype(rows.dtype))

    given = filled() if known.sigma is None else known.sigma
    sigma = given if given.ndim == 1 else given.flatten(1).square().mean(1).sqrt()
    bands, members = len(plan.transform.shares), len(plan.members)
    choices = ensemble.shares(plan, filled(members, value=1 / members)) if members else {}
    joint = {"together": filled(value=0.0)} if plan.related > 1 else {}
    return Report(
        denoised=rows.clone(),
        sigma=sigma,
        risk=sigma.square() * formulas.parts(rows),
        risk_error=0 * sigma,
        band_sigma=filled(bands),
        level_sigma=filled(plan.transform.level),
        sigma_map=given[(..., *[None] * (rows.ndim - given.ndim))].clone(),
        removed_share=filled(value=0.0),
        spikes=filled(*[1] * (rows.ndim - 1)) > 0,
        hum=None if plan.hum is None else rows.new_zeros(rows.shape),
        findings={},
        choices=(choices or {"lam": filled(bands), "a": filled(bands)}) | joint,
    )


def instead_of(outcome: Any, plan: Plan, rows: Tensor, known: Given) -> Any:
    report = _report(plan, rows, known)
    return (
        report if outcome is outcomes.report else report.risk if outcome is outcomes.loss else report.denoised
    )
