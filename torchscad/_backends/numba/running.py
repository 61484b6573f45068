"""Compiling kernels, and running them on as many threads as torch uses.

Numba's own pools are not safe in threads or after a fork, so the kernels release the GIL and run in ours.
"""

import contextlib
import functools
import os
import queue
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.extending import intrinsic
from torch import Tensor

from ..._core import causal, sampling, scan, screening, views

_INTEGERS = {(kind, size): np.dtype(f"{kind}{size}") for kind in "iu" for size in (4, 8)}
_WORTH_A_THREAD = 1 << 17
"""Elements that take longer than handing them to another thread does."""
# NaN and infinity keep their meaning, and sums their order: a cached build must give a fresh one's bits.
# Only a multiplication and an addition may be fused ("contract"), and the sign of 0 lost ("nsz").
# No kernel allocates, so none needs reference counts.
_OPTIONS = {"fastmath": {"contract", "nsz"}, "error_model": "numpy", "nogil": True, "_nrt": False}
_SOURCES = (
    *sorted(Path(__file__).parent.glob("*.py")),
    *[Path(str(each.__file__)) for each in (causal, scan, sampling, screening, views)],
)
"""Kernels call functions of these files, and compile their constants in."""
_CHECKSUM = zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES))
Flag = bool | None
"""True, or `None`, for which Numba leaves out the code. So a first call builds only what it needs."""


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper for the body of a loop, where a call would cost more than its work."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls. Its machine code, or *build*, is cached on disk."""
    # Numba checks only a kernel's own file before it reuses a build, so its name covers the others.
    function.__qualname__ = f"{function.__name__}_{_CHECKSUM:x}"
    built = uncached = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):  # there is no folder to write to
        built = numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS)(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> None:
        nonlocal built
        try:
            built(*arguments)
        except Exception:  # no kernel raises, but a damaged file in the cache may raise anything
            try:
                built.recompile()  # it also empties the cache's index, so the next process finds it sound
                built(*arguments)
            except Exception:
                built = uncached
                built(*arguments)

    return call


@intrinsic
def ahead(_: Any, values: Any, offset: Any) -> Any:
    """A pointer to `values[offset]`, of a contiguous array or another pointer. Only kernels can call it.

    Unlike a slice it has no length and no negative indices, so it compiles sooner, and its loops vectorise.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_array = isinstance(values, numba.types.Array)
        start = context.make_array(values)(context, builder, arguments[0]).data if is_array else arguments[0]
        return builder.gep(start, [arguments[1]])

    return numba.types.CPointer(values.dtype)(values, numba.types.intp), generate


@intrinsic
def is_float64(_: Any, values: Any) -> Any:
    """Known when a kernel is built, which `itemsize` is not."""

    def generate(context: Any, *_: Any) -> Any:
        return context.get_constant(numba.types.boolean, values.dtype.bitwidth == 64)

    return numba.types.boolean(values), generate


def row_of(values: Any, row: int) -> Any:
    """A pointer to a row of a contiguous 2-D array."""
    return ahead(values, row * values.shape[1])


row_of = numba.njit(inline="always", **_OPTIONS)(row_of)


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(256, "torchscad")  # threads start only when they are needed


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def threads_for(elements: int) -> int:
    """How many are worth using on so much work."""
    return max(1, min(torch.get_num_threads(), elements // _WORTH_A_THREAD))


def together(work: Callable[[int], Any], threads: int) -> None:
    """Call `work` with each thread's number."""
    if threads == 1:
        work(0)
        return
    todo = list(range(threads))
    done = queue.SimpleQueue[BaseException | None]()

    def take() -> None:
        """Whichever thread comes first does a part, so all are done even if no other one starts."""
        while True:
            try:
                number = todo.pop()
            except IndexError:
                return
            try:
                work(number)
            except BaseException as error:
                done.put(error)
            else:
                done.put(None)

    with contextlib.suppress(RuntimeError):  # the main thread has ended, or no more can be started
        for _ in range(1, threads):
            _pool.submit(take)
    take()
    for error in [done.get() for _ in range(threads)]:
        if error is not None:
            raise error


def share_out(work: Callable[[int, int], Any], count: int, elements: int) -> None:
    """Call `work` with ranges that cover `count` items, which hold this many elements in all."""
    if elements < 2 * _WORTH_A_THREAD:
        work(0, count)
        return
    threads = min(count, threads_for(elements))
    together(lambda number: work(count * number // threads, count * (number + 1) // threads), threads)


def array(values: Tensor) -> np.ndarray:
    """A contiguous NumPy view, or a copy."""
    return np.ascontiguousarray(values.numpy(force=values.requires_grad or values.is_neg()))


def bits(values: np.ndarray, kind: str = "i") -> np.ndarray:
    """The same memory as integers. Magnitudes keep their order, and unlike floats with NaN they vectorise."""
    return values.view(_INTEGERS[kind, values.itemsize])
