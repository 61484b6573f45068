import math

import pytest
import pywt
import torch
from torch.testing import assert_close

import torchscad as ts
from benchmarks import cases
from torchscad import selection
from torchscad._backends.torch import TorchBackend, descend, surface
from torchscad._core import scan
from torchscad._core.types import Bands, CoefficientMaps
from torchscad.rules import SmoothSCAD

from ..support import double, mse, noisy

UNIVERSAL = math.sqrt(2 * math.log(1024))
PERIODIC = {"sigma": 1.0, "mode": "periodization"}


def details(x, wavelet="sym4"):
    return [torch.from_numpy(band) for band in pywt.wavedec(x.numpy(), wavelet, "periodization")[1:]]


def paper_bands(draws):
    for name, (_, wavelet) in cases.PAPER.items():
        yield from details(cases.paper_signal(name, draws=draws)[1], wavelet)


def binned(d):
    return TorchBackend().count(Bands.of(d, [d.shape[1]]), d.new_ones(len(d), 1), CoefficientMaps())


def prior(a):
    return 4 * torch.log((a - 1) / 4).square().squeeze(-1)


def objective(d, lam, a):
    return ts.sure_loss(d, lam, a, bandwidth=0.3) + prior(a)


def test_descent_reaches_the_minimum_of_a_dense_grid():
    lams = torch.linspace(0.01, UNIVERSAL, 150)[:, None, None]
    shapes = 1 + torch.linspace(math.log(0.5), math.log(39), 24).exp()[:, None]
    gaps = {0: [], 3: []}
    for d in paper_bands(draws=6):
        least = torch.stack([objective(d.float(), lams, a).amin(0) for a in shapes]).amin(0)
        for steps, found in gaps.items():
            found.append(objective(d, *ts.select_thresholds(d, 1.0, lam_max=UNIVERSAL, steps=steps)) - least)
    assert torch.cat(gaps[3]).mean() < 0.1
    assert torch.cat(gaps[0]).mean() > 0.2


def test_descent_never_ends_above_its_start():
    for d in paper_bands(draws=50):
        counts = binned(d)
        start, end = (
            (counts * scan.terms(SmoothSCAD(), lam, a, 0.3, 1)).sum((1, 2)) + prior(a)
            for lam, a in (ts.select_thresholds(d, 1.0, lam_max=UNIVERSAL, steps=steps) for steps in (0, 3))
        )
        assert (end <= start + 1e-9).all()


def test_written_out_gradient_against_autograd_through_sure_loss():
    d = torch.cat([double(3000), 3 * double(1000)])
    box = scan.Search(SmoothSCAD(), 1e-3, UNIVERSAL, 1.5, 40.0, 0.3, 4.0, 3, 1)

    def loss(place):
        return objective(d, box.lam(place[0])[..., None], box.a(place[1])[..., None])

    near, centre = torch.arange(-2.0, 3).double(), torch.tensor([[8.0], [4.0]]).double()
    patch = loss(torch.cartesian_prod(near, near).T + centre).view(5, 5, 1)
    x = torch.tensor([[-0.7, 0.2, 0.9], [0.4, -0.6, 0.1]], dtype=torch.float64, requires_grad=True)
    expected = torch.autograd.grad(loss(x + centre).sum(), x)[0]
    assert (surface.derivatives(patch, x)[0] - expected).norm() < 0.05 * expected.norm()


def test_written_out_loss_is_the_general_one():
    lam, a = 4 * torch.rand(30).double() + 1e-3, 10 * torch.rand(30).double() + 1.1
    assert_close(descend.smooth_scad_terms(lam, a, 0.3), scan.terms(SmoothSCAD(), lam, a, 0.3, 1))


@pytest.mark.parametrize("n", [500, 70001])
def test_bins_keep_the_count_and_the_loss(n):
    d = 2 * double(2, n)
    counts = binned(d)[:, 0]
    assert_close(counts.sum(1), d.new_full((2,), n))
    loss = counts @ scan.terms(SmoothSCAD(), d.new_tensor(1.5), d.new_tensor(3.0), 0.3, 1)
    assert_close(loss, ts.sure_loss(d, 1.5, bandwidth=0.3), rtol=0.01, atol=0)


def test_select_thresholds(device):
    d = (double(5, 300) * torch.where(torch.rand(300) < 0.2, 5, 1)).to(device)
    lam, a = ts.select_thresholds(d, 1.0)
    assert lam.shape == a.shape == (5, 1)
    scale = torch.arange(1.0, 6, device=device)[:, None]
    assert_close(ts.select_thresholds(d * scale, scale), (lam * scale, a))
    assert_close(ts.select_thresholds(d.T, 1.0, dim=0), (lam.T, a.T))
    capped = ts.select_thresholds(d, 1.0, lam_max=0.8)
    assert 0 < capped[0].min() <= capped[0].max() <= 0.8
    assert_close(ts.select_thresholds(d * scale, scale, lam_max=0.8 * scale), (capped[0] * scale, capped[1]))
    assert ts.select_thresholds(d, 0.0)[0].count_nonzero() == 0
    assert ts.select_thresholds(d[:0], 1.0)[0].shape == (0, 1)
    with pytest.raises(ValueError, match=r"option.*'step'"):
        ts.select_thresholds(d, 1.0, step=2)


def test_a_alone_selects_lam():
    _, x = noisy()
    number, tensor = ts.fit(x, a=2.5), ts.fit(x, a=torch.tensor(2.5))
    assert (number.a == 2.5).all()
    assert_close(number.lam, tensor.lam)
    assert_close(number.lam, ts.fit(x, select=selection.SUREDescent(a_min=2.5, a_max=2.5)).lam)


@pytest.mark.parametrize(
    ("select", "expected"),
    [
        ("universal", UNIVERSAL),
        ("heuristic", UNIVERSAL * math.sqrt(1 / 2)),
        ("oracle_scale", math.sqrt(4 / 3 * math.log(1024))),
        (selection.OracleScale(2.0), math.sqrt(8 / 5 * math.log(1024))),
        (selection.Sparse(32), math.sqrt(2 * math.log(32))),
        (selection.Floor(selection.Sparse(1000), 2.5), 2.5),
        (selection.Floor(selection.Sparse(1000), 9.0), UNIVERSAL),
    ],
)
def test_closed_forms(select, expected, device):
    lam = ts.fit(double(2, 1024).to(device), 0.5, select=select).lam
    assert_close(lam, torch.full_like(lam, 0.5 * expected))


def test_grid_sure_by_brute_force(device):
    _, x = noisy()
    lams, shapes = (
        torch.linspace(0, UNIVERSAL, 50, dtype=torch.float64),
        torch.tensor([1.5, 2.0, 3.0]).double(),
    )
    table = torch.stack(
        [ts.sure(d, lams[:, None, None], shapes[:, None, None, None]) for d in details(x)], -1
    )
    x = x.to(device)
    assert_close(ts.fit(x, select="level_sure", **PERIODIC).lam.cpu(), lams[table[2].argmin(0)])
    assert_close(ts.fit(x, select="floor", **PERIODIC).lam.cpu(), lams[table[2].argmin(0)].clamp_min(2))
    assert_close(ts.fit(x, select="global_sure", **PERIODIC).lam[:, 3].cpu(), lams[table[2].sum(2).argmin(0)])
    joint = ts.fit(x, select=selection.GridSURE(shapes=(1.5, 2, 3)), **PERIODIC)
    best = table.sum(3).flatten(0, 1).argmin(0)
    assert_close((joint.lam[:, 0].cpu(), joint.a[:, 0].cpu()), (lams[best % 50], shapes[best // 50]))


def test_oracle_by_brute_force():
    clean, x = noisy()
    lams = torch.linspace(0.1 * UNIVERSAL, UNIVERSAL, 25, dtype=torch.float64)
    errors = torch.stack([(ts.denoise(x, lam=lam, **PERIODIC) - clean).square().sum(1) for lam in lams])
    overall = ts.fit(x, select=selection.Oracle(clean), **PERIODIC)
    assert_close(overall.lam[:, 0], lams[errors.argmin(0)])
    by_level = ts.denoise(x, select=selection.Oracle(clean, by_level=True), **PERIODIC)
    assert mse(by_level, clean) < mse(overall.denoised, clean)


def test_shapes_by_alignment_and_schedule():
    _, x = noisy()
    aligned = ts.fit(x, select=selection.Aligned(selection.GridSURE(by_level=True)), **PERIODIC)
    assert_close(aligned.a, (UNIVERSAL / aligned.lam).clamp(1.5, 4))
    scheduled = ts.fit(x, level=4, select=selection.Scheduled(selection.SUREDescent()))
    assert_close(scheduled.a[0], x.new_tensor([3, 2.5, 2, 1.5]))
    assert_close(scheduled.lam, ts.fit(x, level=4, a=scheduled.a).lam)


def test_average_goes_low_only_on_dense_bands():
    options = {"sigma": 1.0, "select": "average", "a": 2.0, "level": 1}
    assert ts.fit(double(50, 1024), **options).lam.min() > 2
    assert ts.fit(3 * double(50, 1024), **options).lam.max() < 1.2


def test_bounds_hold():
    result = ts.fit(noisy()[1], 1.0, select=selection.SUREDescent(lam_min=1, lam_max=2, a_min=2, a_max=4))
    assert 1 <= result.lam.min() < result.lam.max() <= 2
    assert 2 <= result.a.min() < result.a.max() <= 4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"select": "best"}, "select must be one of 'sure'"),
        ({"select": "heuristic", "a": 2.0}, "a must.*above 2"),
        ({"select": "universal", "lam": 1.0}, "lam was given"),
        ({"select": selection.GridSURE(shapes=[2]), "a": 3.0}, "a was given"),
        ({"select": selection.Aligned(selection.Universal()), "rule": "scad"}, "needs a above 2"),
        ({"select": selection.Sparse(1000)}, "nonzero.*at most 256"),
        ({"select": selection.Oracle(torch.zeros(100))}, "clean must have signals of shape"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        ts.denoise(double(256), **options)
