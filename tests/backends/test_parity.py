"""Every operation of every compiled back end against the plain one, in values and gradients."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchscad as ts
from torchscad._backends.torch import TorchBackend
from torchscad._core import causal, scan, views
from torchscad._core.backend import Backend
from torchscad._core.filters import orthonormal_taps
from torchscad._core.framing import Framing
from torchscad._core.scan import Search
from torchscad._core.transform import Grid, Transform, default_level
from torchscad._core.types import Bands, CoefficientMaps, Shrinkage

from ..support import MODES

pytestmark = pytest.mark.filterwarnings(
    "ignore:(invalid value|divide by zero|overflow|All-NaN):RuntimeWarning"
)
RULE = ts.rules.SmoothSCAD()
NAN, INF = math.nan, math.inf


def transform_of(shape, wavelet="db2", mode="symmetric", stationary=False, level=None):
    taps = orthonormal_taps(wavelet)
    return Transform(taps, shape, level or default_level(shape, len(taps[0]), stationary), mode, stationary)


def placed(backend, transform, x, maps):
    """A relative variance and a weight, each blurred by the back end itself."""
    if not maps:
        return CoefficientMaps()
    ramp = torch.linspace(0.3, 2, x.shape[-1], device=x.device).expand(x.shape)
    return CoefficientMaps(
        *(backend.analyse(transform.blurring, each) for each in (ramp, (ramp < 1.6).float()))
    )


def by_band(transform, x, low):
    count = len(transform.shares)
    return low + torch.rand(len(x), count, device=x.device)


def analyse(backend, leaf, shape, dtype=torch.float32, **settings):
    x = leaf((3 + torch.randn(2, *shape)).to(dtype))
    return backend.analyse(transform_of(shape, **settings), x).packed


def remove(backend, leaf, shape, maps=False, subtract=True, dtype=torch.float32, **settings):
    transform, x = transform_of(shape, **settings), leaf((2 * torch.randn(2, *shape)).to(dtype))
    lam, a = (leaf(by_band(transform, x, low)) for low in (0.5, 2))
    relative_variance = backend.analyse(transform.blurring, leaf(0.5 + torch.rand(x.shape))) if maps else None
    return backend.remove(
        backend.analyse(transform, x), Shrinkage(RULE, lam, a, relative_variance), x if subtract else None
    )


def synthesise(backend, leaf, shape, **settings):
    x = leaf(torch.randn(2, *shape), False)
    return backend.synthesise(backend.analyse(transform_of(shape, **settings), x))


def exact_slopes(backend, leaf):
    transform, x = transform_of((77,)), leaf(2 * torch.randn(2, 77))
    shrinkage = Shrinkage(RULE, *(leaf(by_band(transform, x, low)) for low in (0.5, 2)))
    return backend.exact_slopes(backend.analyse(transform, x), shrinkage, None, x.new_ones(2, 1))


def awkward(kind, shape):
    x, steps = torch.randn(2, *shape), torch.arange(shape[-1])
    if kind == "padded":
        x[0, ..., shape[-1] // 8 :] = 0
    if kind == "quantised":
        x = (0.15 * x + 4 * torch.sin(steps / 60)).round()
    if kind == "steps":
        x = x[..., : shape[-1] // 9 + 1].repeat_interleave(9, -1)[..., : shape[-1]]
    if kind == "tone":
        x[0] += 9 * (-1) ** sum(torch.meshgrid(*map(torch.arange, shape), indexing="ij"))
    if kind == "pulses":
        x = (steps % 131 == 7) * (1.0 + (x > 1))
    if kind == "spoiled":
        x[0, ..., 5] = INF
    return x


def measure(backend, leaf, shape, kind="plain", maps=False, every=False, **settings):
    transform, x = transform_of(shape, **settings), awkward(kind, shape)
    # Among equal coefficients, any may carry the median's gradient.
    x = leaf(x, kind in ("plain", "padded", "tone", "steps"))
    which = tuple(range(len(transform.shares)))[-3 if every else -1 :]
    return backend.measure(
        backend.analyse(transform, x), which, placed(backend, transform, x, maps), not every
    )


def median(backend, leaf, n, masked, size=0, expanded=False):
    values = leaf(torch.rand(2, 3, n).mul(50).round() / 7, False)
    mask = leaf(torch.rand(2, 3, n) < torch.tensor([[0], [0.3], [1]]), False)
    mask = mask[:, 1:2].expand_as(mask) if expanded else mask
    groups = leaf(torch.randint(n, (4, size)), False) if size else None
    return backend.median(values, mask if masked else None, groups)


def screen(backend, leaf, shape, dtype=torch.float32):
    """Rows that pass, and rows that just fail or pass each limit as a fault grows."""
    size, strengths = math.prod(shape), torch.linspace(0, 1, 4)[:, None]
    white, t = torch.randn(4, size), torch.arange(size)
    slow = torch.sin(t * 6 / size)
    faulty = [
        white * (1 + strengths),
        white * (t % 50 > 30 * strengths),
        white + strengths * white.roll(1, 1),
        white + 2 * strengths * torch.sin(1.3 * t),
        white * (1 + strengths * slow / 2) + 9 * slow,
        white - strengths * torch.nn.functional.avg_pool1d(white, 15, 1, 7),
        white[:2] * torch.tensor([[NAN], [0]]),
    ]
    x = leaf(torch.cat(faulty).view(-1, *shape).to(dtype), False)
    sigma = torch.ones(len(x), 1)
    sigma[-2:] = torch.tensor([[NAN], [0]])
    return backend.screen(x, leaf(sigma, False)).float()


def count_repeats(backend, leaf, shape):
    x = leaf(torch.randn(3, *shape).round(), False)
    x[2, ..., ::3] = NAN
    return backend.count_repeats(x)


def statistics(backend, leaf, shape):
    """Coefficients of all sizes, beyond both ends of the bins too; some are missing, and a last row's all."""
    members, entries = views.tables(shape)[:2]
    widths = [
        views.tables(shape).patches * views.bank(len(shape)).shape[1],
        sum(views.transform(shape).grid.sizes),
        1 + int(members[entries[entries[:, 0] == views.FRAMES][0, 1] :].max()),
    ]
    spreads = torch.tensor([[0.0], [1], [7], [1], [1]])
    sources = [torch.randn(5, width) * (spreads * torch.randn(5, width)).exp() for width in widths]
    sources[0][3, : widths[0] // views.tables(shape).patches] = NAN
    sources[1][3, ::97] = NAN
    for each in sources:
        each[4] = NAN
    unit, floor = leaf(0.5 + torch.rand(5, 1), False), leaf(torch.rand(5, 1) * (spreads == 0), False)
    return backend.statistics(shape, views.Sources(*[leaf(each, False) for each in sources]), unit, floor)


def shrink_causally(backend, leaf, level, seen):
    noise, estimate = leaf(0.3 + torch.rand(3, 2, 1 + 2 * level), False), torch.arange(50).expand(3, -1) // 30
    samples, share = (
        leaf(torch.randn(3, 120).cumsum(1), False),
        leaf(torch.rand(3, 50).round(decimals=1), False),
    )
    count, known = (torch.tensor(each, device=noise.device)[:, None] for each in ([seen, 7, 90], [50] * 3))
    faded = 9 * torch.randn(3, 2, 3 * level)
    if seen == 0:  # a new stream's weights are up to date
        faded[0, 1] = faded[0, 0]
    faded = leaf(faded.flatten(1), False)
    chunk = causal.Chunk(samples, count, known, noise, estimate.to(noise.device), share, faded)
    return torch.cat(backend.shrink_causally(chunk), 1)


def count(backend, leaf, shape, maps=False, **settings):
    transform, x = transform_of(shape, **settings), leaf(2 * torch.randn(4, *shape), False)
    x[3, ..., 2] = NAN
    sigma = x.new_tensor([[1], [0], [2], [NAN]]).expand(4, len(transform.shares))
    return backend.count(backend.analyse(transform, x), sigma, placed(backend, transform, x, maps))


def descend(backend, leaf, bounds=(1e-3, 3.7, 1.5, 40.0), steps=3):
    d = leaf(torch.randn(9, 900) * torch.where(torch.rand(9, 900) < torch.rand(9, 1), 4, 1), False)
    counts = TorchBackend().count(Bands.of(d, [20, 80, 800]), d.new_ones(9, 3), CoefficientMaps())
    lam, a = backend.descend(counts, Search(RULE, *bounds, 0.3, 4.0, steps, 1))
    return torch.stack([lam, a.log()]) / 20  # the loss is flat at its minimum, so rounding moves that


def average(backend, leaf):
    tensors = 9 * torch.rand(3, 2, 64), torch.arange(1.0, 6), torch.randn(64, 5) / 20, torch.randn(5)
    return backend.average(*(leaf(each, False) for each in tensors))


def cut(backend, leaf, maps):
    d, sizes = leaf(3 * torch.randn(2, 5200)), [1000, 4200]
    relative_variance = Bands.of(leaf(0.5 + torch.rand(2, 5200)), sizes) if maps else None
    return backend.cut(
        Bands.of(d, sizes),
        Shrinkage(RULE, leaf(torch.rand(2, 2)), leaf(2 + torch.rand(2, 2)), relative_variance),
    )


def spectra(backend, leaf, framing, dtype=torch.float32):
    return torch.view_as_real(
        backend.spectra(framing, leaf((9 + torch.randn(2, framing.size)).to(dtype), False))
    )


def remove_frames(backend, leaf, framing, maps=False):
    x, slow = (leaf(2 * torch.randn(3, framing.size), False) for _ in range(2))
    whole = TorchBackend().spectra(framing, x)
    moduli = framing.moduli(whole)
    lam, a = (leaf(low + torch.rand(3, len(moduli.grid.sizes)), False) for low in (1.5, 2))
    variances = leaf(0.5 + torch.rand(3, sum(moduli.grid.sizes)), False)
    relative_variance = Bands(moduli.grid, (variances,)) if maps else None
    return backend.remove_frames(framing, whole, moduli, Shrinkage(RULE, lam, a, relative_variance), slow)


def slopes(backend, leaf, shape, smooth=True, maps=False, parts=1, **settings):
    transform, x = transform_of(shape, **settings), leaf(2 * torch.randn(2, *shape), smooth)
    lam, a, width = (leaf(by_band(transform, x, low), smooth) for low in (0.5, 2, 0.1))
    bands, (relative_variance, weight) = backend.analyse(transform, x), placed(backend, transform, x, maps)
    bands = Bands(bands.grid._replace(parts=parts), bands.stored)
    return backend.slopes(
        bands, Shrinkage(RULE, lam, a, relative_variance), weight, width if smooth else None
    )


def binned_slopes(backend, leaf, parts):
    grid = Grid(((64,),) * 3, (1.0,) * 3, parts=parts, is_binned=True)
    centres, counts = (
        scan.repeated_centres(3, torch.float32, torch.device("cpu")).expand(2, -1),
        torch.rand(2, 192),
    )
    centres, counts, lam, a = (
        leaf(t, False) for t in (centres, counts, 3 * torch.rand(2, 3), 2 + torch.rand(2, 3))
    )
    return backend.slopes(
        Bands(grid, (centres,)), Shrinkage(RULE, lam, a), Bands(grid, (counts,)), 0.2 + 0 * a
    )


def blend(backend, leaf, members, n):
    removed = leaf(torch.randn(3, 1, n) + torch.rand(3, members, 1) * torch.randn(3, members, n), False)
    return backend.blend(
        7 * removed, leaf(n / 8 * torch.randn(3, members), False), removed.new_full((3, 1), 7)
    )


def coefficients(leaf, shape, dtype, n=211):
    d = leaf((3 * torch.randn(2 * n, 5, 3)).to(dtype)).permute(2, 1, 0)[..., ::2]
    return d, leaf(torch.rand(shape) + 0.5), leaf(torch.tensor(2.5))


def shrink(backend, leaf, shape=(), dtype=torch.float32, edges=False):
    if not edges:
        return backend.shrink(RULE, *coefficients(leaf, shape, dtype))
    d = torch.tensor([[0, 1, -1, 2, 3, 1e30, INF, -INF]] * 5)
    d[4, 0] = NAN
    lam, a = torch.tensor([[1, 0, NAN, 1, 1], [3, 3, 3, NAN, 3]])[..., None]
    return backend.shrink(RULE, leaf(d), leaf(lam), leaf(a))


def sure(backend, leaf, shape=(), dims=(2,), bandwidth=0.1, dtype=torch.float32, n=211):
    tracked = leaf if bandwidth else lambda value: leaf(value, False)
    sigma = tracked(torch.tensor([0.9, 0.0, 1.2]).view(3, 1, 1))
    return backend.sure(RULE, *coefficients(tracked, shape, dtype, n), sigma, list(dims), bandwidth) / 100


LINE, IMAGE, VOLUME, HALVES = (
    {"shape": (77,)},
    {"shape": (13, 18)},
    {"shape": (7, 8, 9)},
    (torch.half, torch.bfloat16),
)
SHIFTED = {"stationary": True}
TRANSFORMS = [
    *(LINE | {"mode": mode, "wavelet": "db3"} for mode in MODES),
    *({"shape": (45,), "mode": mode} | SHIFTED for mode in MODES),
    *(IMAGE | {"mode": mode} for mode in MODES),
    {"shape": (64,), "mode": "periodization", "wavelet": "sym4"},
    {"shape": (70,), "wavelet": "sym8", "level": 4, "mode": "periodic"} | SHIFTED,
    {"shape": (33,), "wavelet": "haar"},
    {"shape": (9, 8), "level": 2, "mode": "reflect"} | SHIFTED,
    {"shape": (4, 8), "wavelet": "haar"},  # its last level has one line
    VOLUME | {"wavelet": "haar"},
    {"shape": (7, 9, 8), "mode": "periodization"},
    {"shape": (4, 5, 4), "wavelet": "haar", "mode": "periodic"} | SHIFTED,
    *(LINE | {"dtype": dtype} for dtype in HALVES),
]
LONG = {"shape": (40000,), "wavelet": "haar", "level": 3}
CASES = {
    analyse: TRANSFORMS,
    remove: [
        *TRANSFORMS,
        LINE | {"subtract": False},
        LINE | {"maps": True},
        IMAGE | {"maps": True} | SHIFTED,
    ],
    synthesise: [LINE, IMAGE | SHIFTED],
    exact_slopes: [{}],
    measure: [
        *(
            {"shape": (600,), "kind": kind}
            for kind in ("plain", "padded", "quantised", "tone", "pulses", "spoiled")
        ),
        *(
            {"shape": (600,), "kind": kind, "wavelet": "haar", "every": True}
            for kind in ("steps", "quantised")
        ),
        *({"shape": (36, 33), "kind": kind, "level": 2} | SHIFTED for kind in ("padded", "tone")),
        {"shape": (600,), "kind": "tone", "maps": True},
        {"shape": (24, 21), "maps": True, "every": True},
        *(LONG | {"kind": kind, "level": 1} for kind in ("padded", "quantised", "steps")),
        LONG | {"level": 1, "maps": True},
    ],
    median: [
        *({"n": n, "masked": masked} for n in (1, 6, 301) for masked in (False, True)),
        *({"n": 90, "masked": True, "size": size} for size in (16, 40)),
        *({"n": 90, "masked": True, "size": size, "expanded": True} for size in (0, 16)),
    ],
    screen: [
        {"shape": (40,)},
        {"shape": (700,)},
        {"shape": (5000,)},
        {"shape": (25, 30), "dtype": torch.half},
    ],
    count_repeats: [{"shape": shape} for shape in [(2,), (16,), (17,), (100,), (5, 33)]],
    statistics: [{"shape": (70,)}, {"shape": (330,)}, {"shape": (32, 41)}],
    shrink_causally: [{"level": level, "seen": seen} for level in (1, 5) for seen in (0, 1)],
    count: [
        LINE,
        {"shape": (8400,), "level": 1},
        LINE | {"maps": True} | SHIFTED,
        IMAGE | {"maps": True} | SHIFTED,
    ],
    descend: [{}, {"steps": 0}, {"bounds": (1.0, 2.0, 2.5, 2.5)}],
    average: [{}],
    cut: [{"maps": False}, {"maps": True}],
    slopes: [
        LINE,
        LINE | {"smooth": False},
        LINE | {"smooth": False, "parts": 2},
        IMAGE | {"maps": True} | SHIFTED,
    ],
    spectra: [
        *({"framing": Framing.covering(20, 43, mode)} for mode in MODES),
        {"framing": Framing.within(64, 300, 23), "dtype": torch.half},
    ],
    remove_frames: [
        {"framing": Framing.covering(20, 43, "reflect")},
        {"framing": Framing.covering(64, 150, "periodic"), "maps": True},
    ],
    binned_slopes: [{"parts": 1}, {"parts": 2}],
    blend: [{"members": 1, "n": 50}, {"members": 3, "n": 4200}, {"members": 5, "n": 300}],
    shrink: [
        *({"shape": shape} for shape in [(), (3, 1, 1), (5, 1), (211,), (2, 1, 1, 1), (3, 5, 211)]),
        *({"shape": (5, 1), "dtype": dtype} for dtype in HALVES),
        {"edges": True},
    ],
    sure: [
        {},
        {"bandwidth": 0},
        {"shape": (5, 1), "dims": (0, 2)},
        {"dims": (1,)},
        {"dtype": torch.half},
        {"n": 27},
    ],
}


def outcome(case, backend, device, differentiate, options):
    torch.manual_seed(1)
    leaves = []

    def leaf(value, tracked=True):
        value = value.to(device)
        if tracked and differentiate:
            leaves.append(value.requires_grad_())
        return value

    value = case(backend, leaf, **options)
    weights = torch.linspace(-1, 2, value.numel(), device=device).view(value.shape).to(value.dtype)
    return [value, *(torch.autograd.grad(value, leaves, weights) if leaves else ())]


def test_every_operation_has_cases():
    helpers = {"name", "tile", "for_gradients", "may_hold", "read", "indices", "order"}
    assert {case.__name__ for case in CASES} >= {name for name in vars(Backend) if name[0] != "_"} - helpers


@pytest.mark.parametrize(
    ("case", "options"),
    [(case, options) for case, each in CASES.items() for options in each],
    ids=lambda value: getattr(value, "__name__", None) or "-".join(map(str, value.values())),
)
def test_parity(compiled, case, options):
    backend, device = compiled
    if backend.name == "numba" and "dtype" in options:
        pytest.skip("half types go to the torch back end")
    # Triton's forward passes are the same with and without gradients, apart from that of `measure`.
    for differentiate in [True, False][: 1 + (case is measure or backend.name != "triton")]:
        ours, theirs = (
            outcome(case, each, device, differentiate, options) for each in (backend, TorchBackend())
        )
        tolerance = max(2e-4, 4 * torch.finfo(options.get("dtype", torch.float32)).eps)
        assert_close(ours, theirs, atol=tolerance, rtol=tolerance, equal_nan=True)


@pytest.mark.parametrize("stationary", [False, True])
def test_levels_that_are_too_long_for_one_program(gpu, monkeypatch, stationary):
    from torchscad._backends.triton import BACKEND, transform

    # No other test has this shape, so no cache holds its launches yet.
    monkeypatch.setattr(transform, "SHORT", 40)
    monkeypatch.setattr(transform, "SHORT_STATIONARY", 40)
    options = {"shape": (131,), "stationary": stationary}
    ours, theirs = (outcome(remove, each, gpu, True, options) for each in (BACKEND, TorchBackend()))
    assert_close(ours, theirs, atol=2e-4, rtol=2e-4)


@pytest.mark.parametrize("bad", [NAN, INF, -INF])
@pytest.mark.parametrize("shape", [(17001,), (130, 131)])
def test_one_bad_sample_spoils_its_long_row_and_no_other(gpu, shape, bad):
    from torchscad._backends.triton import BACKEND

    transform, x = transform_of(shape, "haar", level=1), 1e4 + torch.randn(2, *shape, device=gpu)
    x[1].view(-1)[-1] = bad  # the offset's samples miss it
    details = BACKEND.analyse(transform, x).packed
    assert details[1].isnan().all()
    assert_close(
        details[0], TorchBackend().analyse(transform, x.double()).packed[0].float(), atol=1e-5, rtol=0
    )


def test_a_border_of_huge_values_is_not_taken_for_an_images_offset(gpu):
    from torchscad._backends.triton import BACKEND

    transform, x = transform_of((256, 128), "haar", level=1), torch.randn(1, 256, 128, device=gpu)
    x[..., 0] = 1e8
    ours, plain = (each.analyse(transform, x).details[-1][..., 1:] for each in (BACKEND, TorchBackend()))
    assert_close(ours, plain)
