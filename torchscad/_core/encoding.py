"""Settings as text, which is the only form in which a `torch.library` op can take them."""

import functools
import json
import operator
import sys
from typing import Any

from . import modes


def can_encode(value: Any) -> bool:
    """Whether it holds only numbers and strings, within tuples and objects of this package's classes."""
    if value is None or isinstance(value, (bool, str, int, float)):
        return True
    if isinstance(value, tuple):
        return all([can_encode(each) for each in value])  # noqa: C419  # Dynamo traces lists more surely
    return type(value).__module__.startswith("torchscad.") and can_encode(
        tuple([getattr(value, name) for name in vars(value)])
    )


def _as_lists(value: Any) -> Any:
    """Each record as its module, its name and its fields. Dynamo hands no record to `_dumped` as it is."""
    if value is None or isinstance(value, (bool, str)):
        return value
    if isinstance(value, int):
        return operator.index(value)  # fixes a number that Dynamo has left symbolic
    if isinstance(value, float):
        return modes.fixed(value)
    if isinstance(value, tuple):
        fields = [_as_lists(each) for each in value]
    else:
        fields = [["", "", name, _as_lists(getattr(value, name))] for name in vars(value)]
    is_record = not isinstance(value, tuple) or hasattr(value, "_fields")
    return [type(value).__module__, type(value).__name__, *fields] if is_record else ["", "", *fields]


@modes.constant_result
def _dumped(lists: Any) -> str:
    return json.dumps(lists)


def encoded(settings: Any) -> str:
    return _dumped(_as_lists(settings))


def _as_records(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    module, name, *listed = value
    fields = tuple([_as_records(each) for each in listed])
    if not name:
        return fields
    kind = getattr(sys.modules[module], name)
    if issubclass(kind, tuple):
        return kind(*fields)
    record = kind.__new__(kind)
    vars(record).update(fields)
    return record


@functools.lru_cache(maxsize=256)
def decoded(text: str) -> Any:
    return _as_records(json.loads(text))
