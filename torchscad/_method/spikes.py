"""The stage that takes out spikes, such as cosmic rays and hot pixels. Shrinkage would keep them."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from .._core.backend import Backend
from .._core.dtypes import real_dtype, widen
from .._core.formulas import column
from .._core.types import replaced
from ..noise._evidence import Evidence
from ..noise._gaussian import Findings
from .gaps import unless_empty
from .types import Plan, Signals, Undo

_FAR = 5.0
"""A spike lies this many σ from its neighbours' median. Noise does that once in a million samples."""
_SUSPECT = 3.0
"""Times the median step between samples nearby. That is rough, so it only says which to look at again."""


def _around(x: Tensor, dim: int, reach: int, statistic: Callable[[Tensor], Tensor]) -> Tensor:
    """A statistic of the samples within `reach` of each. Near an end, the window stays inside."""
    n = int(x.shape[dim])
    reach = min(reach, (n - 1) // 2)
    nearest = (torch.arange(n, device=x.device) - reach).clamp(0, n - 2 * reach - 1)
    return statistic(x.unfold(dim, 2 * reach + 1, 1)).index_select(dim, nearest)


def _running_median(x: Tensor, dim: int, reach: int, backend: Backend) -> Tensor:
    if x.is_complex():
        return torch.complex(*[_running_median(part, dim, reach, backend) for part in (x.real, x.imag)])
    # The back end takes no negative values. Of an odd number, these two parts have the same middle one.
    above, below = (_around(part.clamp_min(0), dim, reach, backend.median) for part in (x, -x))
    return above - below


def _pace(x: Tensor, reach: int, statistic: Callable[[Tensor], Tensor]) -> Tensor:
    """How far the signal moves from one sample to the next, around each."""
    steps = [x.diff(dim=dim, prepend=x.narrow(dim, 1, 1)).abs() for dim in range(1, x.ndim)]
    return torch.stack([_around(each, dim, reach, statistic) for dim, each in enumerate(steps, 1)]).mean(0)


def _find(x: Tensor, sigma: Tensor, width: int, backend: Backend) -> tuple[Tensor, Tensor]:
    """The samples that stand out along every axis, which an edge or a line does not; and their medians."""
    medians = torch.stack([_running_median(x, dim, width, backend) for dim in range(1, x.ndim)])
    distance, medians = (x - medians).abs().amin(0), medians.mean(0)
    marks = distance > _FAR * sigma
    if not backend.may_hold(marks):
        return marks, medians
    # The signal's own pace spares steep edges, narrow peaks and oscillation, and follows noise that varies.
    marks = marks & (distance > _SUSPECT * _pace(x, 2 * width + 2, backend.median))
    pace = _pace(torch.where(marks, medians, x), 4 * width + 4, lambda steps: steps.mean(-1))
    places = [torch.arange(n, device=x.device) for n in x.shape[1:]]
    # At an end the median is that of a place further in, which a slope carries away by the pace at each step.
    inward = [(width - torch.minimum(each, each.flip(0))).clamp_min(0) for each in places]
    steps = _FAR + reduce(torch.minimum, torch.meshgrid(inward, indexing="ij"))
    return marks & (distance > steps * pace), medians


class _Marked(Undo):
    def __init__(self, marks: Tensor) -> None:
        self.marks = marks

    def findings(self, found: Findings) -> Findings:
        return found | {"spikes": self.marks}


def take_out(
    denoise: Callable[[Plan, Signals, Backend], Tensor], plan: Plan, signals: Signals, backend: Backend
) -> tuple[Signals, Undo] | None:
    """Put the median in each spike's place and `denoise`, and then put that result in its place."""
    if not plan.spikes:
        return None
    x, maps, sigma = signals.x, signals.maps, signals.given.sigma
    if sigma is None:
        sigma = Evidence.of(plan.transform, x.detach(), maps, backend).finest()[:, 0]
    sigma = column(sigma, x) if sigma.ndim == 1 else sigma
    marks, medians = _find(widen(x.detach()), sigma.detach(), plan.spikes, backend)
    marks = marks & x.isfinite()  # what `nan_policy` lets spread, spreads
    if not backend.may_hold(marks):
        return None
    weight = (~marks).to(real_dtype(x.dtype))
    maps = replaced(maps, weight=unless_empty(weight if maps.weight is None else weight * maps.weight))
    first = denoise(
        plan, replaced(signals, x=torch.where(marks, medians.to(x.dtype), x.detach()), maps=maps), backend
    )
    return replaced(signals, x=torch.where(marks, first.detach(), x), maps=maps), _Marked(marks)
