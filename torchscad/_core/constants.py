"""Caches for what depends on shapes and options alone."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, TypeVarTuple

import torch
from torch import Tensor

from . import modes

Ts = TypeVarTuple("Ts")
T = TypeVar("T")
_MOST_CACHED = 1 << 14
"""A constant that grows with the input is cached only up to this many elements."""


class _Missing(Exception):
    """A constant is first needed while a CUDA graph is captured."""


def cached_in_eager(build: Callable[[*Ts], T]) -> Callable[[*Ts], T]:
    """Cache a function that builds constants, without leaking one call's modes into the next."""
    in_graphs: dict[int, T] = {}

    @functools.lru_cache(maxsize=128)
    def stored(*args: Any) -> T:
        if modes.capturing():  # it would hold no values until a replay
            raise _Missing
        with modes.apart():
            return build(*args)

    @functools.wraps(build)
    def get(*args: *Ts) -> T:
        try:
            value = stored(*args)
        except _Missing:
            return _build_in_capture(build, args)
        if modes.capturing():
            in_graphs[id(value)] = value  # a graph keeps the address, so eviction must not free it
        return value

    return get


def cached_tensors(build: Callable[[*Ts], T]) -> Callable[[*Ts], T]:
    """The same for a function that may be traced. Its constants then become part of the graph."""
    stored = cached_in_eager(build)

    @functools.wraps(build)
    def get(*args: *Ts) -> T:
        return stored(*args) if modes.can_keep_tensors() else build(*args)

    return get


def cached_tensors_if_small(size: Callable[..., int]) -> Callable[[Callable[[*Ts], T]], Callable[[*Ts], T]]:
    """`cached_tensors`, for one that grows with the input. `size` counts its elements from the arguments."""

    def decorate(build: Callable[[*Ts], T]) -> Callable[[*Ts], T]:
        stored = cached_tensors(build)

        @functools.wraps(build)
        def get(*args: *Ts) -> T:
            return stored(*args) if size(*args) <= _MOST_CACHED else build(*args)

        return get

    return decorate


def _build_in_capture(build: Callable[..., T], args: tuple[Any, ...]) -> T:
    try:
        return build(*args)
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:  # a capture allows no copy from the host
        raise RuntimeError(
            "torchscad cannot set up its constants while a CUDA graph is captured; make one call with the "
            "same shape and options before the capture"
        ) from error


def cached_numbers(compute: Callable[[*Ts], T]) -> Callable[[*Ts], T]:
    """The same for a function of plain numbers, which no mode can affect."""
    stored = functools.lru_cache(maxsize=256)(compute)

    @functools.wraps(compute)
    def get(*args: *Ts) -> T:
        return compute(*args) if modes.compiling() else stored(*args)

    return get


@cached_tensors
def constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Numbers as a tensor, copied to the device only once."""
    return torch.tensor(values, dtype=dtype, device=device)


@cached_in_eager
def _converted(
    build: Callable[..., Any], args: tuple[Any, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    return torch.tensor(build(*args), dtype=dtype, device=device).contiguous()


_TRACED: dict[str, tuple[Callable[..., Any], tuple[Any, ...]]] = {}
"""What builds each table that compiled code asks for."""


@modes.constant_result
def _name_for(build: Callable[..., Any], args: tuple[Any, ...]) -> str:
    name = f"{build.__module__}.{build.__name__}{args}"
    _TRACED[name] = build, args
    return name


@torch.library.custom_op("torchscad::table", mutates_args=())
def _table(name: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    return _converted(*_TRACED[name], dtype, device).clone()


@_table.register_fake
def _traced_table(name: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.empty(_in_graph(*_TRACED[name], dtype, device).shape, dtype=dtype, device=device)


@modes.constant_result
def _in_graph(
    build: Callable[..., Any], args: tuple[Any, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    return modes.in_new_thread(lambda: _converted(build, args, dtype, device))


def from_numpy(
    build: Callable[..., Any], args: tuple[Any, ...], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """The array that NumPy code builds, as a cached tensor. No tracer follows that code."""
    if modes.plainly_compiling():  # it cannot hold two constant tensors from one function
        return torch.ops.torchscad.table(_name_for(build, args), dtype, device)
    return (_converted if modes.can_keep_tensors() else _in_graph)(build, args, dtype, device)
