"""What a release computed is still computed, and what it stored still opens."""

import functools
import json
import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchscad as ts
from torchscad._core.transform import Transform
from torchscad.cli import main

from .fixtures import store
from .support import mse
from .test_nn import LAYERS

FIXTURES = Path(__file__).parent / "fixtures"
SURVEYING = "auto", "varying", "shot"
RELEASES = ["v1", "v2"]


@pytest.fixture(autouse=True)
def whole_bands(monkeypatch):
    """Both releases let coefficients at a boundary count for σ. With that fault put back, all is the same."""
    monkeypatch.setattr(
        Transform, "interior", lambda own, band: tuple((0, n) for n in own.grid.observed(band))
    )
    monkeypatch.setenv("TORCHSCAD_BACKEND", "torch")  # the others cache what they measure


def assert_near(found, stored, noisy):
    """For the models that survey the noise, which now leave out the boundaries too."""
    assert mse(found, stored) < 0.05 * mse(noisy, stored)


@functools.cache
def results_of(release):
    return torch.load(FIXTURES / release / "results.pt")


def unpickled(release, name):
    return pickle.loads((FIXTURES / release / name).read_bytes())


@pytest.mark.parametrize(
    ("release", "name"), [(each, name) for each in RELEASES for name in results_of(each)["results"]]
)
def test_results(release, name):
    stored = results_of(release)
    source, function, options = store.CALLS[name]
    result = function(stored["inputs"][source], **store.OLD_DEFAULTS | options)
    if name == "auto":  # in one row it missed that the noise varies
        clean = 9 * ts.signals.bumps(600, dtype=torch.float64)
        assert mse(result.denoised, clean) < 0.7 * mse(stored["results"][name]["denoised"], clean)
        return
    if name == "shot":  # this noise varies along the signal, so the quiet places now refute that model
        clean = 9 * ts.signals.bumps(600, dtype=torch.float64)
        assert mse(result.denoised, clean) < mse(stored["inputs"][source], clean)
        return
    if options.get("noise") in SURVEYING:
        assert_near(result.denoised, stored["results"][name]["denoised"], stored["inputs"][source])
        return
    for field, expected in stored["results"][name].items():
        # These two were wrong: one took all errors to lie at the mean rate, and one counted padding.
        if release == "v1" and field == "risk" and name in ("poisson", "padded"):
            continue
        assert_close(getattr(result, field), expected, equal_nan=True, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("release", RELEASES)
def test_layers_and_their_states(release):
    layers = store.layers()
    for name, stored in unpickled(release, "layers.pickle").items():
        if name in ("found", "with gaps"):
            assert_near(stored["layer"](stored["input"]), stored["output"], stored["input"])
        else:
            assert_close(stored["layer"](stored["input"]), stored["output"], atol=1e-3, rtol=0)
        assert repr(stored["layer"]) == repr(layers[name])
        layers[name].load_state_dict(stored["state"])
        assert_close(list(layers[name].parameters()), list(stored["layer"].parameters()))


@pytest.mark.parametrize("name", ["activation", "wavelet", "learned"])
def test_the_first_state_dicts(name):
    stored, layer = torch.load(FIXTURES / "v1" / "state_dicts.pt")[name], LAYERS[name]()
    layer.load_state_dict(stored["state"])
    assert_close((layer.lam, layer.a), (stored["lam"], stored["a"]))
    assert_close(layer(stored["input"]), stored["output"], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["symmetric", "reflect", "periodic", "invariant symmetric", "complex"])
def test_where_sigma_was_right_nothing_has_changed(name, monkeypatch):
    monkeypatch.undo()
    (source, function, options), stored = store.CALLS[name], results_of("v2")
    assert_close(
        function(stored["inputs"][source], **store.OLD_DEFAULTS | options).denoised,
        stored["results"][name]["denoised"],
    )


def test_noise_models_and_selectors():
    x, chosen = unpickled("v2", "options.pickle")
    for options, printed, sigma, denoised in chosen:
        assert repr(options).replace(", sparse_signal=False", "") == printed
        if type(options.get("noise")).__name__.lower() in SURVEYING:
            assert_near(ts.denoise(x, **options), denoised, x)
            continue
        options = store.OLD_DEFAULTS | options
        assert_close(ts.fit(x, **options).sigma, sigma, atol=1e-4, rtol=0)
        assert_close(ts.denoise(x, **options), denoised, atol=1e-3, rtol=0)


@pytest.mark.parametrize("release", RELEASES)
def test_fits(release):
    for fit, fields, printed in unpickled(release, "fits.pickle"):
        assert_close({name: getattr(fit, name) for name in fields}, fields, atol=0, rtol=0)
        assert fit.removed_share is None
        if release == "v2":
            figures = printed.split("\nCould not")[0]  # the advice has new words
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
    for key, value in old["files"][0]["signals"][0].items():
        assert new["files"][0]["signals"][0][key] == pytest.approx(value)
