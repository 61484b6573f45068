"""Running an operation's kernels. Plain torch takes over if they fail, or cannot take so long a row."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .. import trial
from ..adjoints import Kernels, Pair, operations
from ..autograd import Recorded, Settings
from . import apply, measure, rule
from .launching import BuildError, RowTooLong
from .transform import down, up

OPERATIONS = operations(
    Kernels(
        down,
        up,
        Pair(apply.cut, apply.cut_backward),
        Pair(apply.slopes, apply.slopes_backward),
        Pair(rule.shrink, rule.shrink_backward),
    )
) | {"measure": measure.OPERATION}
"""Those that autograd can differentiate."""


def attempt(
    name: str, work: Callable[[], Any], settings: Settings, first: Tensor, backward: bool = False
) -> Any:
    """What the `work` of an operation's kernels gives, or `None` if they cannot be used."""
    if not trial.passes(name, settings, first, backward):
        return None
    try:
        return work()
    except RowTooLong:
        return None
    except BuildError as error:
        trial.failed_to_build(str(first.device), error.__cause__)
        return None


def run(name: str, settings: Settings, tensors: Sequence[Any], is_recorded: bool) -> Sequence[Tensor]:
    """An operation's results. Where plain torch stands in, there is only the first."""
    operation = OPERATIONS[name]

    def backward(*arguments: Any) -> Any:
        grad = arguments[len(settings)]
        return attempt(name, lambda: operation.backward(*arguments), settings, grad, backward=True)

    def forward() -> Sequence[Tensor]:
        if is_recorded:
            return Recorded.apply(operation._replace(backward=backward), settings, *tensors)
        return operation.forward(*settings, *tensors)

    return attempt(name, forward, settings, tensors[0]) or [operation.plain(*settings, *tensors)]
