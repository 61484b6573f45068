"""The stages around the shrinkage: gaps, variance and channels, on one tile of rows at a time."""

from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from . import _channels, _checks, _gaps
from ._blend import Ensemble
from ._layout import Layout
from ._runtime import TILE, concrete, eager_cpu, full_precision, keep_freed_memory, large_empty
from ._shrink import Given, Report, Shrinker
from .noise import NoiseModel


@dataclass(frozen=True)
class Pipeline:
    layout: Layout
    method: Shrinker | Ensemble
    noise: NoiseModel
    omit: bool = False

    def __call__(self, x: Tensor, given: Given, report: bool) -> tuple[Tensor, Report]:
        """The denoised `x`, and on request figures in the shape of the batch."""
        layout = self.layout
        rows = layout.to_rows(x)
        with full_precision(x.device):
            tile = TILE // max(4, x.element_size()) // (16 if self.method.transform.stationary else 1)
            step = max(1, tile // (layout.size * layout.channels)) * layout.channels
            if eager_cpu(x):
                keep_freed_memory()
            if eager_cpu(x) and layout.rows > step:
                denoised, figures = self._tiles(rows, given, report, step)
            else:
                denoised, figures = self._tile(rows, given, report)
        return layout.from_rows(denoised), {name: layout.unflatten_batch(v) for name, v in figures.items()}

    def _tiles(self, rows: Tensor, given: Given, report: bool, step: int) -> tuple[Tensor, Report]:
        out, pieces, reports = None, [], []
        for index, tile in enumerate(rows.split(step)):
            cut = slice(index * step, (index + 1) * step)
            denoised, figures = self._tile(tile, given[cut], report)
            reports.append(figures)
            if concrete(denoised):  # no graph needs the pieces, so they need not all be held
                out = large_empty(rows.shape, rows.dtype) if out is None else out
                out[cut] = denoised
            else:
                pieces.append(denoised)
            del denoised  # before the next tile takes its memory
        figures = {name: torch.cat([each[name] for each in reports]) for name in reports[0]}
        return torch.cat(pieces) if out is None else out, figures

    def _tile(self, rows: Tensor, given: Given, report: bool) -> tuple[Tensor, Report]:
        channels, x, gaps = self.layout.channels, _checks.widen(rows), None
        if self.omit:
            missing = ~x.isfinite()
            x, gaps = _gaps.fill(x, missing), missing.to(_checks.real_dtype(x.dtype))
        stable, restore = self.noise._stabilise(x, self.method.transform, gaps)
        given = replace(
            given,
            sigma=None if given.sigma is None else _channels.rotate_sigma(given.sigma, channels),
            clean=None if given.clean is None else _channels.rotate(given.clean, channels),
            missing=None if gaps is None else _channels.pool(gaps, channels) * channels,
        )
        # Where nothing records gradients, skipping autograd's bookkeeping saves a fifth of each small call.
        untracked = not report and self.method.is_fixed and concrete(stable, *given.tensors())
        with torch.inference_mode() if untracked else nullcontext():
            removed, figures = self.method(_channels.rotate(stable, channels), given, report)
        denoised = restore(stable - _channels.rotate(removed, channels, back=True)).to(rows.dtype)
        if report:
            figures["risk"] = _channels.pool(figures["risk"], channels) * self.noise._risk_unit(x)
        return torch.where(missing, rows, denoised) if self.omit else denoised, figures
