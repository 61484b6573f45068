"""Caches for what depends on shapes and options alone."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, TypeVarTuple

import torch
from torch import Tensor

from . import modes

Ts = TypeVarTuple("Ts")
T = TypeVar("T")


def cached(build: Callable[[*Ts], T]) -> Callable[[*Ts], T]:
    """Cache a function that builds constants, without leaking one call's modes into the next."""
    in_graphs: dict[int, T] = {}

    @functools.lru_cache(maxsize=128)
    def stored(*args: Any) -> T:
        with modes.apart():
            return build(*args)

    @functools.wraps(build)
    def get(*args: *Ts) -> T:
        if not modes.can_keep_tensors():
            return build(*args)
        value = stored(*args)
        if modes.capturing():
            in_graphs[id(value)] = value  # a graph keeps the address, so eviction must not free it
        return value

    return get


def remembered(compute: Callable[[*Ts], T]) -> Callable[[*Ts], T]:
    """The same for a function of plain numbers, which no mode can affect."""
    stored = functools.lru_cache(maxsize=256)(compute)

    @functools.wraps(compute)
    def get(*args: *Ts) -> T:
        return compute(*args) if modes.compiling() else stored(*args)

    return get


@cached
def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers as a tensor, copied to the device only once."""
    return torch.tensor(values, dtype=dtype, device=device)
