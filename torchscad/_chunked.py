"""Batches too large for the device."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _call, _checks, _options
from ._layout import Layout
from ._progress import with_progress
from ._runtime import best_device, boxes, part
from .noise import Measured

Box = tuple[slice, ...]


def chunks(layout: Layout, chunk_size: int) -> Iterator[Box]:
    """Slices of the input that hold whole signals, and whole groups of channels."""
    free = [axis for axis in layout.batch_axes if axis != layout.channel_axis]
    for box in boxes(
        [layout.full[axis] for axis in free], max(1, chunk_size // max(1, layout.size * layout.channels))
    ):
        cuts = dict(zip(free, box, strict=True))
        yield tuple(cuts.get(axis, slice(None)) for axis in range(len(layout.full)))


def _overlap(x: Any, out: Any) -> bool:
    if isinstance(x, Tensor) and isinstance(out, Tensor):
        return x.numel() > 0 and x.untyped_storage().data_ptr() == out.untyped_storage().data_ptr()
    if isinstance(x, np.memmap) and isinstance(out, np.memmap):
        return x.filename == out.filename and x.offset == out.offset
    if any(isinstance(t, Tensor) and (not t.is_cpu or t.dtype == torch.bfloat16) for t in (x, out)):
        return False  # the other is a NumPy array, which cannot view such a tensor
    x, out = (t.detach().numpy() if isinstance(t, Tensor) else t for t in (x, out))
    return np.may_share_memory(x, out)


def _check_out(x: Any, out: Any, is_complex: bool) -> None:
    if not isinstance(out, Tensor | np.ndarray):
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
    if _overlap(x, out):
        raise ValueError(
            "out must not share memory with x, which is never changed; give it memory of its own"
        )


@torch.no_grad()
def denoise_chunked(
    x: Any,
    sigma: Any = None,
    *,
    device: Any = None,
    out: Any = None,
    progress: bool = False,
    chunk_size: int | None = None,
    ensemble: bool = False,
    **options: Any,
) -> Any:
    """Denoise a batch that is too large for the device, such as a memory-mapped array, a chunk at a time.

    The result is that of `denoise`, or of `denoise_ensemble` with `ensemble=True`, without gradients.

    Args:
        x, sigma, options: As in that function.
        device: Where to compute. By default the best one present.
        out: An array or tensor to write to, such as another memory map. By default a new one, where `x` is.
        progress: Show a bar on standard error.
        chunk_size: Samples in a chunk: by default 2²² on the CPU and 2²⁴ elsewhere. No signal is split.
    """
    settings = _options.either(ensemble, options)
    if settings.selector._clean() is not None:
        raise ValueError("select=Oracle(...) does not work in chunks; use denoise")
    x = x if isinstance(x, Tensor | np.ndarray) else _checks.array("x", x).numpy()
    layout = settings.layout(tuple(x.shape))
    nothing = _checks.array("x", x[(slice(0),) * x.ndim])
    device = best_device(nothing.dtype) if device is None else _checks.device(device)
    if chunk_size is None:
        chunk_size = 1 << (22 if device.type == "cpu" else 24)
    todo = list(chunks(layout, _checks.integer("chunk_size", chunk_size, 1)))
    if out is not None:
        _check_out(x, out, nothing.is_complex())
    else:
        out = (
            nothing.new_empty(x.shape) if isinstance(x, Tensor) else np.empty(x.shape, nothing.numpy().dtype)
        )
    bands = len(settings.transforms(layout)[0].shares)

    def share(name: str, value: Any, box: Box) -> Any:
        if not isinstance(value, Tensor):
            return value
        whole = layout.over_batch(name, value) if name == "sigma" else layout.over_bands(name, value, bands)
        return whole[tuple(box[axis] for axis in layout.batch_axes)]

    # Whole-batch values are converted once, not for every chunk.
    sigma, lam, a = (
        _checks.scalar_or_array(name, value)
        for name, value in (("sigma", sigma), ("lam", settings.lam), ("a", settings.a))
    )
    noise = settings.noise
    if isinstance(noise, Measured):
        layout.beside("sample", sample := _checks.array("sample", noise.sample))
    for box in with_progress(todo, "denoising") if _checks.flag("progress", progress) else todo:
        if isinstance(noise, Measured) and sample.ndim > len(layout.axes):
            noise = replace(noise, sample=part(sample, box))
        here = replace(settings, lam=share("lam", lam, box), a=share("a", a, box), noise=noise)
        result = _call.run(
            here, _checks.array("x", x[box]).to(device), share("sigma", sigma, box), report=False
        )[0]
        out[box] = result if isinstance(out, Tensor) else _checks.widen(result).numpy(force=True)
    return out
