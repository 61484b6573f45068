"""What a fit says about the noise."""

import pickle
import re

import pytest
import torch

import torchscad as ts

from ..support import double

T = torch.arange(8192).double()


def sentences(text):
    return re.findall(r"\.(?: |$)", text)


@pytest.mark.parametrize("noise", ["auto", "white"])
@pytest.mark.parametrize("frequency", [0.05, 0.1234, 0.43])
def test_a_steady_tone_is_named_with_its_frequency(noise, frequency):
    x = 3 * torch.sin(T / 1000) + torch.sin(2 * torch.pi * frequency * T) + 0.1 * double(8192)
    fit = ts.fit_ensemble(x, noise=noise)
    found = re.search(r"steady tone at ([\d.]+) cycles per sample", fit.diagnosis())
    assert float(found[1]) == pytest.approx(frequency, abs=6e-4)
    assert pickle.loads(pickle.dumps(fit)).diagnosis() == fit.diagnosis()


@pytest.mark.parametrize(
    "clean",
    [0 * T, torch.sin(T**2 / 9000), torch.sin(T) * (T < 3000), torch.sin(T / 200), 0.02 * torch.sin(T)],
    ids=["noise", "chirp", "burst", "slow", "faint"],
)
def test_nothing_else_is(clean):
    assert "tone" not in ts.fit(5 * clean + double(20, 8192)).diagnosis()


@pytest.mark.parametrize("noise", ["auto", "white"])
def test_a_batch_of_every_kind_gets_two_sentences_and_one_piece_of_advice(noise):
    white, slow = double(6, 8192), 9 * torch.sin(T / 500)
    noises = [
        white[0],
        white[1] + 2 * white[1].roll(1) + white[1].roll(2),
        white[2] * torch.linspace(0.1, 3, 8192),
        white[3] * (slow + 9.1).sqrt(),
        white[4].cumsum(0),
        white[5] + 9 * torch.sin(T),
    ]
    said = ts.fit(slow + torch.stack(noises), noise=noise).diagnosis()
    assert len(sentences(said)) == 2
    assert "\n" not in said
    assert "varying" in said


def test_a_risk_that_its_error_dwarfs_is_printed_as_unknown():
    walk = ts.fit(double(4096).cumsum(0))
    assert walk.risk_error > 3 * walk.risk
    assert "risk unknown" in str(walk)
    assert "unknown" not in str(ts.fit(30 * ts.signals.doppler(1024) + double(1024)))
