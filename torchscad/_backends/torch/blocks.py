"""ptwt's operator for one block, applied as a matrix product: several times faster on the CPU."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core.constants import cached_tensors
from ..._core.filters import Taps
from ..._core.precision import exact
from .direct import Direct

_WIDE = 16
"""From this many columns behind the axis on, it pays to multiply from the left without transposing."""


@cached_tensors
def _matrices(taps: Taps, step: int, block: int, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """The low-pass, high-pass and synthesis operators, as ptwt's transform of an identity matrix."""
    direct = Direct(torch.tensor(taps, dtype=torch.float64, device="cpu"))
    eye = torch.eye((block - 1) * step + direct.length, dtype=torch.float64, device="cpu")
    low, high = direct.analyse(eye, 1, step)
    eye = torch.eye(2 * (block + direct.length // step - 1), dtype=torch.float64, device="cpu")
    back = direct.synthesise(eye[:, : len(eye) // 2], eye[:, len(eye) // 2 :], 1, step)
    return low.to(dtype).contiguous(), high.to(dtype).contiguous(), back.to(dtype).contiguous()


def _products(inputs: list[Tensor], matrices: Sequence[Tensor], dim: int, hop: int) -> list[Tensor]:
    """Each matrix times the inputs' overlapping windows, which start every `hop` samples along `dim`."""
    shape = inputs[0].shape
    window = len(matrices[0]) // len(inputs)
    columns = shape[dim + 1 :].numel()
    views = [x.reshape(-1, shape[dim], columns).unfold(1, window, hop) for x in inputs]
    if columns >= _WIDE:
        windows = torch.cat([view.mT for view in views], -2)
        # Expanding keeps matmul from folding the batch into the columns, which would copy again.
        results = [matrix.T.expand(*windows.shape[:-2], -1, -1) @ windows for matrix in matrices]
    else:
        windows = torch.cat(views, -1)
        results = [(windows @ matrix).mT for matrix in matrices]
    return [result.reshape(*shape[:dim], -1, *shape[dim + 1 :]) for result in results]


class Blocks:
    """`Direct` for a whole number of blocks of coefficients."""

    def __init__(self, taps: Taps, count: int) -> None:
        self.taps = taps
        self.length = len(taps[0])
        self.block = count if count <= 24 else 16

    def analyse(self, x: Tensor, dim: int, step: int) -> tuple[Tensor, Tensor]:
        wide = exact(x)
        matrices = _matrices(self.taps, step, self.block, wide.dtype)[:2]
        low, high = _products([wide], matrices, dim, self.block * step)
        return low.to(x.dtype), high.to(x.dtype)

    def synthesise(self, low: Tensor, high: Tensor, dim: int, step: int) -> Tensor:
        pair = [exact(low), exact(high)]
        matrix = _matrices(self.taps, step, self.block, pair[0].dtype)[2]
        return _products(pair, [matrix], dim, self.block)[0].to(low.dtype)
