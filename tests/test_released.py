"""What a release stored still opens."""

import json
import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchscad as ts
from torchscad.cli import main

from .fixtures import store
from .support import mse
from .test_nn import LAYERS

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = ["v1", "v2", "v3", "v4", "v5"]


def assert_near(found, stored, noisy):
    """A release may measure σ a little differently, but what was stored must still do the same job."""
    assert mse(found, stored) <= 0.05 * mse(noisy, stored)


def unpickled(release, name):
    return pickle.loads((FIXTURES / release / name).read_bytes())


@pytest.mark.parametrize("release", RELEASES)
def test_layers_and_their_states(release):
    layers = store.layers()
    for name, stored in unpickled(release, "layers.pickle").items():
        output = stored["layer"](stored["input"])
        if (
            name == "causal" and release == "v4"
        ):  # it finds σ in another way now, which shows most in so short a stream
            assert mse(output, stored["output"]) < 0.5 * mse(stored["input"], stored["output"])
        else:
            assert_near(output, stored["output"], stored["input"])
        if release >= "v3" and name in ("activation", "wavelet", "learned", "measured"):
            assert_close(output, stored["output"], atol=1e-3, rtol=0)
        assert repr(stored["layer"]) == repr(layers[name])
        layers[name].load_state_dict(stored["state"])
        assert_close(list(layers[name].parameters()), list(stored["layer"].parameters()))


@pytest.mark.parametrize("name", ["activation", "wavelet", "learned"])
def test_the_first_state_dicts(name):
    stored, layer = torch.load(FIXTURES / "v1" / "state_dicts.pt")[name], LAYERS[name]()
    layer.load_state_dict(stored["state"])
    assert_close((layer.lam, layer.a), (stored["lam"], stored["a"]))


@pytest.mark.parametrize("release", RELEASES[1:])
def test_noise_models_and_selectors(release):
    x, chosen = unpickled(release, "options.pickle")
    for options, printed, _, denoised in chosen:
        assert repr(options).replace(", sparse_signal=False", "") == printed.replace(
            ", sparse_signal=False", ""
        )
        usual = {"noise": "white" if release < "v5" else "auto"}
        assert_near(ts.denoise(x, **usual | options), denoised, x)


@pytest.mark.parametrize("release", RELEASES)
def test_fits(release):
    for fit, fields, printed in unpickled(release, "fits.pickle"):
        assert_close({name: getattr(fit, name) for name in fields}, fields, atol=0, rtol=0)
        assert (fit.removed_share is None) == (release < "v3")
        assert (fit.risk_error is None) == (release < "v4")
        if release != "v1":
            figures = printed.split("\nCould not")[0].rstrip(".")  # the advice has new words
            assert str(fit).startswith(figures)
            continue
        assert str(fit).startswith(printed.splitlines()[0])
        assert fit.sigma_map.shape == fit.denoised.shape
        assert (fit.sigma_map[:, 5] == fit.sigma).all()
        assert fit.diagnosis() is None


@pytest.mark.parametrize("release", RELEASES)
def test_report(release, tmp_path):
    flags = ["-o", str(tmp_path), "--fast", "--noise", "white", "--report", str(tmp_path / "report.json")]
    main(["denoise", str(FIXTURES / release / "line.npy"), "absent.npy", *flags])
    old, new = (json.loads((folder / "report.json").read_text()) for folder in (FIXTURES / release, tmp_path))
    assert new["format_version"] == old["format_version"]
    assert new.keys() >= old.keys()
    assert new["options"].items() >= old["options"].items()
    assert all(ours.keys() >= theirs.keys() for ours, theirs in zip(new["files"], old["files"], strict=True))
    ours, theirs = (report["files"][0]["signals"][0] for report in (new, old))
    assert ours.keys() >= theirs.keys()
    assert (ours["names"], ours["shape"]) == (theirs["names"], theirs["shape"])
    assert ours["sigma"] == pytest.approx(theirs["sigma"], rel=0.1)


@pytest.mark.parametrize("release", RELEASES[3:])
def test_a_stream_goes_on(release):
    x, state = torch.load(FIXTURES / release / "stream.pt")
    assert_close(ts.nn.CausalDenoiser().step(x[:, 450:], state)[0], ts.denoise_causal(x)[:, 450:])
