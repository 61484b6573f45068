"""Errors against published figures and against scikit-image."""

import numpy as np
import pytest

import torchscad as ts
from benchmarks import cases, paper, peers
from benchmarks.common import geometric_mean

pytestmark = pytest.mark.filterwarnings("ignore:Level value")


def over_skimage(case, estimate, wavelet="sym4"):
    return case.error(estimate) / case.error(peers.bayes_shrink(case.noisy, wavelet))


@pytest.mark.parametrize("name", cases.PAPER)
def test_the_papers_table(name):
    ours = [errors.mean().item() for errors in paper.errors(name, paper.PAPER_COLUMNS).values()]
    assert ours == pytest.approx(cases.PAPER_TABLE[name], rel=0.03)


def test_default_beats_the_papers_oracle():
    ratios = [
        paper.errors(name, ["default"])["default"].mean() / row[3] for name, row in cases.PAPER_TABLE.items()
    ]
    assert geometric_mean(ratios) <= 0.91


def test_recordings(data):
    each = list(cases.recordings(data))
    plain = [over_skimage(c, ts.denoise(c.noisy)) for c in each]
    assert geometric_mean(plain) <= 0.85
    assert max(plain) <= 1.3
    invariant = [
        over_skimage(c, ts.denoise(c.noisy, wavelet="sym8", shift_invariant=True), "sym8") for c in each
    ]
    assert geometric_mean(invariant) <= 0.66
    assert geometric_mean([over_skimage(c, ts.denoise_ensemble(c.noisy), "sym8") for c in each]) <= 0.62


def test_worst_case_on_demo_signals_and_photographs():
    for case in (*cases.demo_signals(), *cases.photographs()):
        assert over_skimage(case, ts.denoise(case.noisy, axes=tuple(range(1, case.noisy.ndim)))) <= 1.3, (
            case.name
        )


def test_published_cells(data):
    cells = [
        (c.error(ts.denoise_ensemble(c.noisy, mode="periodization")), other)
        for c, other in cases.published(data)
    ]
    assert geometric_mean([ours / other["smash.s8"] for ours, other in cells]) <= 0.80
    assert geometric_mean([ours / min(other.values()) for ours, other in cells]) <= 1


def gain(case, ours, theirs):
    return 10 * np.log10(case.error(theirs) / case.error(ours))


def test_photographs_over_cycle_spinning():
    gains = [
        gain(c, ts.denoise_ensemble(c.noisy, axes=(1, 2)), peers.cycle_spun(c.noisy, "db2", 4))
        for c in cases.photographs()
    ]
    assert np.mean(gains) >= 0.7


def test_colour_over_ycbcr():
    gains = [
        gain(
            c,
            ts.denoise(c.noisy, axes=(1, 2), channel_axis=3),
            peers.bayes_shrink(c.noisy, channel_axis=-1, convert2ycbcr=True),
        )
        for c in cases.photographs(cases.COLOUR, colour=True)
    ]
    assert np.mean(gains) >= 0.5
