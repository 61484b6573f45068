"""A batch on a device needs bounded memory. That is counted on `meta`, where nothing is computed."""

import weakref

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchscad as ts
from torchscad._backends.torch import TorchBackend
from torchscad._method import outcomes

from ..support import Launches, noisy, use_kernels_on_meta


class Peak(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.live, self.most = {}, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **(kwargs or {}))
        for each in () if function.is_view else filter(torch.is_tensor, tree_leaves(out)):
            storage = each.untyped_storage()
            self.live[storage._cdata] = storage.nbytes()
            weakref.finalize(storage, self.live.pop, storage._cdata, 0)
        self.most = max(self.most, sum(self.live.values()))
        return out


class FirstTile(Exception):
    """All tiles are alike, so the first will do."""


@pytest.mark.parametrize(
    ("function", "shape", "options"),
    [
        (ts.denoise, (1024,), {}),
        (ts.denoise, (16,), {}),
        (ts.denoise, (64,), {"lengths": 9}),
        (ts.denoise, (70000,), {"shift_invariant": True, "lengths": 9}),
        (ts.denoise, (1024, 3), {"axes": 1, "share": 2}),
        (ts.denoise, (1024,), {"noise": "auto"}),
        (ts.denoise, (20, 20, 20), {"noise": "auto"}),
        (ts.denoise, (40, 40), {"rule": "soft"}),
        (ts.fit, (40, 40), {"nan_policy": "omit", "shift_invariant": True, "noise": "auto"}),
        (ts.denoise, (1024,), {"spikes": 8, "mode": "smooth"}),
        (ts.denoise, (40, 40), {"spikes": 2}),
        (ts.denoise_ensemble, (12, 1024), {"axes": 2, "channel_axis": 1, "rotation": "learned"}),
        (ts.denoise_ensemble, (1024,), {}),
        (ts.fit_ensemble, (1024,), {"noise": "auto"}),
    ],
)
def test_a_tile_needs_at_most_4_gb(monkeypatch, function, shape, options):
    pytest.importorskip("triton", reason="the kernels need Triton")
    Launches(monkeypatch)
    use_kernels_on_meta(monkeypatch)
    name = "report" if function in (ts.fit, ts.fit_ensemble) else "denoised"
    usual = getattr(outcomes, name)

    def first_tile(*arguments):
        usual(*arguments)
        raise FirstTile

    monkeypatch.setattr(outcomes, name, first_tile)
    x = torch.empty(2**31 // torch.Size(shape).numel(), *shape, device="meta")
    with Peak() as peak, pytest.raises(FirstTile):
        function(x, **{"axes": tuple(range(1, x.ndim))} | options)
    assert 0.2e9 < peak.most < 4e9


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("options", [{}, {"channel_axis": 0}, {"share": 1}, {"share": 0}, {"share": (1, 3)}])
def test_tiles_change_nothing(using, monkeypatch, options, tracked):
    x = noisy(90, draws=24)[1].view(2, 4, 3, 90).transpose(2, 3).requires_grad_(tracked)
    lengths = torch.randint(50, 91, (2, 4, 3))

    def outcome():
        fit = using("torch", ts.fit, x, axes=2, lengths=lengths, **options)
        grad = torch.autograd.grad(fit.denoised.square().sum(), x) if tracked else ()
        return fit.denoised, fit.lam, fit.sigma_map, fit.risk, *grad

    expected = outcome()
    monkeypatch.setattr(TorchBackend, "tile", lambda *_: 7)
    assert_close(outcome(), expected)
