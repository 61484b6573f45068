"""ptwt's operator for one block, applied as a matrix product: several times faster on the CPU."""

import torch
from torch import Tensor

from .._runtime import TILE, cached
from .direct import Direct
from .filters import Taps

_WIDE = 16
"""From this many columns behind the axis on, it pays to multiply from the left without transposing."""


@cached
def _matrices(taps: Taps, step: int, block: int, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """The low-pass, high-pass and synthesis operators, as ptwt's transform of an identity matrix."""
    direct = Direct(torch.tensor(taps, dtype=torch.float64, device="cpu"))
    eye = torch.eye((block - 1) * step + direct.length, dtype=torch.float64, device="cpu")
    low, high = direct.analyse(eye, 1, step)
    eye = torch.eye(2 * (block + direct.length // step - 1), dtype=torch.float64, device="cpu")
    back = direct.synthesise(eye[:, : len(eye) // 2], eye[:, len(eye) // 2 :], 1, step)
    return low.to(dtype).contiguous(), high.to(dtype).contiguous(), back.to(dtype).contiguous()


def _products(inputs: list[Tensor], matrices: list[Tensor], dim: int, hop: int) -> list[Tensor]:
    """Each matrix times the inputs' overlapping windows, which start every `hop` samples along `dim`."""
    shape = inputs[0].shape
    window = len(matrices[0]) // len(inputs)
    count = (shape[dim] - window) // hop + 1
    span = max(1, TILE * shape[dim] // shape.numel() // hop)
    if count > 2 * span:  # the windows of one long signal would not fit the cache
        cuts = [
            (start * hop, (min(span, count - start) - 1) * hop + window) for start in range(0, count, span)
        ]
        pieces = [_products([x.narrow(dim, *cut) for x in inputs], matrices, dim, hop) for cut in cuts]
        return [torch.cat(each, dim) for each in zip(*pieces, strict=True)]
    if dim == len(shape) - 1:
        windows = torch.cat([x.unfold(dim, window, hop) for x in inputs], -1)
        return [(windows @ matrix).flatten(dim) for matrix in matrices]
    if shape[dim + 1 :].numel() < _WIDE:
        windows = torch.cat([x.flatten(dim + 1).unfold(dim, window, hop) for x in inputs], -1)
        results = [(windows @ matrix).mT for matrix in matrices]
    else:
        windows = torch.cat([x.flatten(dim + 1).unfold(dim, window, hop).mT for x in inputs], -2)
        windows = windows.flatten(0, -3)
        results = [torch.bmm(matrix.T.expand(len(windows), -1, -1), windows) for matrix in matrices]
    return [result.reshape(*shape[:dim], -1, *shape[dim + 1 :]) for result in results]


class Blocks:
    """`Direct` for a whole number of blocks of coefficients."""

    def __init__(self, taps: Taps, count: int) -> None:
        self.taps = taps
        self.length = len(taps[0])
        self.block = count if count <= 24 else 16

    def analyse(self, x: Tensor, dim: int, step: int) -> tuple[Tensor, Tensor]:
        matrices = _matrices(self.taps, step, self.block, x.dtype)[:2]
        low, high = _products([x], list(matrices), dim, self.block * step)
        return low, high

    def synthesise(self, low: Tensor, high: Tensor, dim: int, step: int) -> Tensor:
        return _products(
            [low, high], [_matrices(self.taps, step, self.block, low.dtype)[2]], dim, self.block
        )[0]
