"""Batches too large for the device."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .._backends.pieces import boxes, part
from .._core import checks, devices
from .._core.dtypes import widen
from .._method import outcomes
from ..noise import Measured
from . import call
from . import options as option_checks
from .keywords import ArrayLike, Values
from .layout import Layout
from .memory import overlap
from .planning import plan_for

Box = tuple[slice, ...]


def chunks(layout: Layout, chunk_size: int) -> Iterator[Box]:
    """Slices of the input that hold whole signals, and whole groups of channels."""
    free = [axis for axis in layout.batch_axes if axis != layout.channel_axis]
    for box in boxes(
        [layout.full[axis] for axis in free], max(1, chunk_size // max(1, layout.size * layout.channels))
    ):
        cuts = dict(zip(free, box, strict=True))
        yield tuple(cuts.get(axis, slice(None)) for axis in range(len(layout.full)))


def _check_out(x: Any, out: Any, is_complex: bool) -> None:
    if not isinstance(out, (Tensor, np.ndarray)):
        raise TypeError(f"out must be a tensor or a NumPy array, got {type(out).__name__}")
    if tuple(out.shape) != tuple(x.shape):
        raise ValueError(f"out must have the shape of x, {tuple(x.shape)}, got {tuple(out.shape)}")
    kind = "complex" if is_complex else "float"
    if kind not in str(out.dtype if isinstance(out, Tensor) else out.dtype.name):
        raise TypeError(f"out must have a {kind} dtype, got {out.dtype}")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise ValueError(
            "out must be writeable, got a read-only array; open a memory map with mode 'r+' or 'w+'"
        )
    if overlap(x, out):
        raise ValueError(
            "out must not share memory with x, which is never changed; give it memory of its own"
        )


@torch.no_grad()
def denoise_chunked(
    x: Tensor | ArrayLike,
    sigma: Values | None = None,
    *,
    device: str | int | torch.device | None = None,
    out: Tensor | np.ndarray | None = None,
    progress: bool = False,
    chunk_size: int | None = None,
    ensemble: bool | None = None,
    **options: Any,
) -> Any:
    """Denoise a batch that is too large for the device, such as a memory-mapped array, a chunk at a time.

    The result is that of `denoise`, without gradients. With `ensemble=True`, `wavelets` or `windows`, it is
    that of `denoise_ensemble`.

    Args:
        x, sigma, options: As in that function.
        device: Where to compute. By default a CUDA device if there is one, and otherwise the CPU.
        out: An array or tensor to write to, such as another memory map. By default a new one, where `x` is.
        progress: Show a bar on standard error.
        chunk_size: Samples in a chunk: by default 2²² on the CPU and 2²⁴ elsewhere. No signal is split.
    """
    lengths = options.pop("lengths", None)
    settings = option_checks.resolve(options, sigma, ensemble)
    recipe = settings.recipe
    if recipe.selector._clean() is not None:
        raise ValueError("select=Oracle(...) does not work in chunks; use denoise")
    x = x if isinstance(x, (Tensor, np.ndarray)) else checks.array("x", x).numpy()
    layout, plan, _ = plan_for(recipe, tuple(x.shape))
    nothing = checks.array("x", x[(slice(0),) * x.ndim])
    device = devices.best_device() if device is None else checks.device(device)
    if chunk_size is None:
        chunk_size = devices.chunk_size(device)
    todo = list(chunks(layout, checks.integer("chunk_size", chunk_size, 1)))
    if recipe.share and any(todo[0][axis] != box[axis] for box in todo for axis in recipe.share):
        raise ValueError(
            f"share={recipe.share} does not hold across chunks, and x needs {len(todo)}; raise chunk_size, "
            "or fit a part of x with share and pass on its lam and a"
        )
    if out is not None:
        _check_out(x, out, nothing.is_complex())
    else:
        out = (
            nothing.new_empty(x.shape) if isinstance(x, Tensor) else np.empty(x.shape, nothing.numpy().dtype)
        )
    bands = len(plan.transform.shares)

    def for_chunk(name: str, value: Any, box: Box) -> Any:
        if not isinstance(value, Tensor):
            return value
        if name == "sigma" and layout.varies_by_sample(value.shape):
            return part(value, box)
        whole = (
            layout.over_bands(name, value, bands) if name in ("lam", "a") else layout.over_batch(name, value)
        )
        return whole[tuple(box[axis] for axis in layout.batch_axes)]

    # Whole-batch values are converted once, not for every chunk.
    sigma, lam, a = (
        checks.scalar_or_array(name, value)
        for name, value in (("sigma", sigma), ("lam", settings.lam), ("a", settings.a))
    )
    lengths = None if lengths is None else checks.integers("lengths", lengths)
    noise = recipe.noise
    if isinstance(noise, Measured):
        layout.beside("sample", sample := checks.array("sample", noise.sample))
    for box in tqdm(todo, "denoising", disable=not checks.flag("progress", progress)):
        if isinstance(noise, Measured) and sample.ndim > len(layout.axes):
            noise = replace(noise, sample=part(sample, box))
        # Only the first chunk may warn about the axes.
        axes = recipe.axes if box is todo[0] else layout.axes
        here = option_checks.Options(
            recipe._replace(noise=noise, axes=axes), for_chunk("lam", lam, box), for_chunk("a", a, box)
        )
        piece = checks.array("x", x[box]).to(device)
        rows, planned = call.run(
            outcomes.denoised, here, piece, for_chunk("sigma", sigma, box), for_chunk("lengths", lengths, box)
        )
        result = planned.layout.from_rows(rows)
        if isinstance(out, Tensor):
            out[box] = result
        else:
            out[box] = widen(result).numpy(force=True)
    return out
