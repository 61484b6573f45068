"""Running an operation's kernels. Its plain twin takes over if they fail, or cannot take so long a row."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ..._core import modes
from .. import trial
from ..autograd import Recorded, Settings
from .launching import BuildError, RowTooLong
from .table import OPERATIONS


def attempt(
    name: str, kernels: Callable[..., Any], settings: Settings, tensors: Any, backward: bool = False
) -> Any:
    """What these kernels of an operation give, or `None` if they cannot be used."""
    if not trial.passes(name, settings, tensors[0], backward):
        return None
    try:
        return kernels(*settings, *tensors)
    except RowTooLong:
        return None
    except BuildError as error:
        trial.failed_to_build(str(tensors[0].device), error.__cause__)
        return None


def run_directly(name: str, settings: Settings, *tensors: Tensor | None) -> Sequence[Tensor]:
    """An operation's results. Where its plain twin stands in, there is only the first."""
    operation = OPERATIONS[name]
    return attempt(name, operation.forward, settings, tensors) or [operation.plain(*settings, *tensors)]


def run_recorded(name: str, settings: Settings, *tensors: Tensor | None) -> Sequence[Tensor]:
    """The same under autograd."""
    operation = OPERATIONS[name]

    def backward(*arguments: Any) -> Any:
        return attempt(name, operation.backward, settings, arguments[len(settings) :], backward=True)

    guarded = operation._replace(backward=backward)
    results = attempt(name, lambda *_: Recorded.apply(guarded, settings, *tensors), settings, tensors)
    return results or [operation.plain(*settings, *tensors)]


def run(name: str, settings: Settings, *tensors: Tensor | None) -> Sequence[Tensor]:
    return (run_recorded if modes.recorded(*tensors) else run_directly)(name, settings, *tensors)
