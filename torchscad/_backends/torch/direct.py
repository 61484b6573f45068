"""One level of ptwt's transform along one axis, keeping only the outputs that need no padding.

This is the general path, and the only module that imports ptwt. `step` is 2 for the decimated
transform and 1 for the stationary one.
"""

import ptwt
from torch import Tensor

from ..._core.precision import exact


class Direct:
    block = 1

    def __init__(self, filters: Tensor) -> None:
        self.length = filters.shape[1]
        filters = exact(filters, "conv")
        self.wavelet = ptwt.WaveletTensorTuple(*filters.unbind(), *filters.flip(1).unbind())

    def analyse(self, x: Tensor, dim: int, step: int) -> tuple[Tensor, Tensor]:
        """The (n - length) / step + 1 low-pass and high-pass coefficients of n samples."""
        x = x.movedim(dim, -1)  # ptwt reads from the device for any other axis
        rows = exact(x.reshape(-1, x.shape[-1]), "conv")
        if step == 2:
            pair = ptwt.wavedec(rows, self.wavelet, mode="zero", level=1)
        else:
            pair = ptwt.swt(rows, self.wavelet, level=1)
        count = (x.shape[-1] - self.length) // step + 1
        low, high = (band.narrow(1, self.length // 2 - 1, count).to(x.dtype) for band in pair)
        shape = (*x.shape[:-1], count)
        return low.reshape(shape).movedim(-1, dim), high.reshape(shape).movedim(-1, dim)

    def synthesise(self, low: Tensor, high: Tensor, dim: int, step: int) -> Tensor:
        """The step·(m + 1) - length samples that m pairs of coefficients determine."""
        low = low.movedim(dim, -1)
        high = high.movedim(dim, -1)
        size = low.shape[-1]
        pair = [exact(band.reshape(-1, size), "conv") for band in (low, high)]
        if step == 2:
            rows = ptwt.waverec(pair, self.wavelet)
        else:
            rows = ptwt.iswt(pair, self.wavelet).narrow(1, self.length // 2, size + 1 - self.length)
        return rows.to(low.dtype).reshape(*low.shape[:-1], rows.shape[1]).movedim(-1, dim)
