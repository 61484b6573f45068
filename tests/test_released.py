"""What a release computed is still computed, and what it stored still opens."""

import json
import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from torchscad.cli import main

from .fixtures import store

FOLDER = Path(__file__).parent / "fixtures" / "v1"


def unpickled(name):
    return pickle.loads((FOLDER / name).read_bytes())


@pytest.mark.parametrize("name", store.CALLS)
def test_results(name):
    stored = torch.load(FOLDER / "results.pt")
    source, function, options = store.CALLS[name]
    result = function(stored["inputs"][source], **options)
    for field, expected in stored["results"][name].items():
        # These two were wrong: one took all errors to lie at the mean rate, and one counted padding.
        if field == "risk" and name in ("poisson", "padded"):
            continue
        assert_close(getattr(result, field), expected, equal_nan=True, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", store.layers())
def test_layers_and_their_states(name):
    stored, fresh = unpickled("layers.pickle")[name], store.layers()[name]
    assert_close(stored["layer"](stored["input"]), stored["output"], atol=1e-3, rtol=0)
    assert repr(stored["layer"]) == repr(fresh)
    fresh.load_state_dict(stored["state"])
    assert_close(list(fresh.parameters()), list(stored["layer"].parameters()))


def test_fits():
    for fit, fields, printed in unpickled("fits.pickle"):
        assert_close({name: getattr(fit, name) for name in fields}, fields, atol=0, rtol=0)
        assert str(fit).startswith(printed.splitlines()[0])
        assert fit.sigma_map.shape == fit.denoised.shape
        assert (fit.sigma_map[:, 5] == fit.sigma).all()
        assert fit.diagnosis() is None


def test_report(tmp_path):
    flags = ["-o", str(tmp_path), "--fast", "--noise", "white", "--report", str(tmp_path / "report.json")]
    main(["denoise", str(FOLDER / "line.npy"), "absent.npy", *flags])
    old, new = (json.loads((folder / "report.json").read_text()) for folder in (FOLDER, tmp_path))
    assert new["format_version"] == old["format_version"]
    assert new.keys() >= old.keys()
    assert new["options"].items() >= old["options"].items()
    assert all(ours.keys() >= theirs.keys() for ours, theirs in zip(new["files"], old["files"], strict=True))
    for key, value in old["files"][0]["signals"][0].items():
        assert new["files"][0]["signals"][0][key] == pytest.approx(value)
