"""`denoise_coefficients`."""

import math

import ptwt
import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map, tree_structure

import torchscad as ts

from ..support import double, mse, smooth_field

WAYS = {
    (1000,): (ptwt.wavedec, ptwt.waverec),
    (40, 52): (ptwt.wavedec2, ptwt.waverec2),
    (20, 22, 24): (ptwt.wavedec3, ptwt.waverec3),
}


@pytest.mark.parametrize("shape", WAYS)
@pytest.mark.parametrize("choice", ["sure", "universal", "a", "bands", "soft"])
def test_it_is_denoise_between_ptwts_transforms(shape, choice, device):
    x, (down, up) = (smooth_field(*shape) + double(2, 3, *shape)).to(device), WAYS[shape]
    by_band, sigma = torch.rand(3, 2 * (2 ** len(shape) - 1)), torch.tensor([0.8, 1.0, 1.2])
    special = {"a": {"a": 2 + by_band}, "bands": {"lam": 3 * by_band}, "soft": {"rule": "soft"}}
    options = special.get(choice, {"select": choice})
    before = down(x, "db2", level=2, mode="reflect")
    copy, after = tree_map(torch.clone, before), ts.denoise_coefficients(before, sigma, **options)
    assert tree_structure(after) == tree_structure(before)
    assert_close(before, copy, atol=0, rtol=0)
    expected = ts.denoise(x, sigma, wavelet="db2", level=2, mode="reflect", axes=range(2, x.ndim), **options)
    assert_close(up(after, "db2"), expected)


@pytest.mark.parametrize("shape", WAYS)
def test_sigma_is_found_clear_of_the_boundary(shape):
    bands = WAYS[shape][0](3 * double(40, *shape), "sym4", level=2, mode="zero")
    spiked = tree_map(lambda band: band.flatten(1).index_fill(1, torch.tensor([0]), 99).view_as(band), bands)
    found, known = (ts.denoise_coefficients(spiked, s, select="universal", rule="soft") for s in (None, 3))
    cuts = [99 - tree_leaves(each)[1].flatten(1)[:, 0].mean() for each in (found, known)]
    assert cuts[0].item() == pytest.approx(cuts[1].item(), rel=0.04)


def test_gradients_types_and_edges():
    clean, x = smooth_field(256), (smooth_field(256) + double(256)).requires_grad_()
    assert mse(ptwt.waverec(ts.denoise_coefficients(ptwt.wavedec(x, "sym4")), "sym4"), clean) < 0.3

    def shrunk(x, lam):
        return ts.denoise_coefficients(ptwt.wavedec(x[:32], "db2", level=2), lam=lam)[1]

    assert torch.autograd.gradcheck(shrunk, (x, torch.rand(2).double().requires_grad_()))
    bands = ptwt.wavedec(torch.randn(2, 64), "haar", level=2)
    assert ts.denoise_coefficients([each.half() for each in bands])[1].dtype == torch.half
    assert ts.denoise_coefficients([each[:0] for each in bands])[2].shape == (0, 32)
    bands[1][0, 0] = torch.nan
    assert ts.denoise_coefficients(bands)[2].isnan().all(1).tolist() == [True, False]


@pytest.mark.parametrize(
    "make",
    [
        lambda x: x,
        lambda x: [],
        lambda x: [each.numpy() for each in ptwt.wavedec(x, "db2")],
        lambda x: ptwt.wavedec(x, "db2")[::-1],
        lambda x: ptwt.wavedec(x, "db2", axis=0),
        lambda x: ptwt.swt(x, "db2", level=3),
        lambda x: ptwt.fswavedec2(x, "db2", level=2),
        lambda x: [x, *ptwt.wavedec(x, "db2")[1:]],
        lambda x: [*ptwt.wavedec2(x, "db2", level=2), x],
    ],
)
def test_other_structures_are_refused(make):
    with pytest.raises((TypeError, ValueError), match="coefficients must be what ptwt's wavedec"):
        ts.denoise_coefficients(make(double(64, 64)))


def test_other_forms_of_the_same_coefficients():
    low, level = ptwt.wavedec3(3 * double(8, 8, 8), "haar", level=1)
    backwards = dict(reversed(level.items()))
    assert_close(ts.denoise_coefficients((low, backwards)), ts.denoise_coefficients((low, level)))
    assert ts.denoise_coefficients([low])[0] is low
    with pytest.raises(ValueError, match="Oracle"):
        ts.denoise_coefficients((low, level), select=ts.selection.Oracle(low))


def test_sigma_of_complex_coefficients_is_that_of_each_part():
    bands = [torch.complex(double(4000), double(4000)) for _ in range(2)]
    bands[1][0] = 99
    cut = 99 - ts.denoise_coefficients(bands, select="universal", rule="soft")[1][0].real
    assert cut.item() == pytest.approx((2 * math.log(8000)) ** 0.5, rel=0.05)
