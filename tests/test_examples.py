"""Every example, benchmark and block of code in the docs runs."""

import doctest
import importlib
import os
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchscad

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_example(name, monkeypatch, picture):
    monkeypatch.setattr(sys, "argv", [name, str(picture)])
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.parametrize(
    "name",
    [
        "tune_thresholds",
        "tune_by_risk",
        "large_batch",
        "deblur",
        "mri",
        "stream",
        "hum",
        "ecg",
        "photograph",
        "noise_models",
        "vibration",
        "spectra",
        "peak_areas",
        "lista",
        "shrinkage",
    ],
)
def test_example_lowers_the_error(name, monkeypatch, tmp_path, capsys):
    names = run_example(name, monkeypatch, tmp_path / "picture.png")
    changes = re.findall(r"([\d.]+) -> ([\d.]+)", capsys.readouterr().out)
    assert changes
    assert all(float(after) < float(before) for before, after in changes)
    assert (tmp_path / "picture.png").exists() == ("figure" in names)


def test_plug_and_play_in_deepinverse(monkeypatch, tmp_path, capsys):
    pytest.importorskip("deepinv", reason="DeepInverse is optional")
    run_example("plug_and_play", monkeypatch, tmp_path)
    before, after = map(float, re.search(r"([\d.]+) dB -> ([\d.]+) dB", capsys.readouterr().out).groups())
    assert after > before + 2


def test_the_layer_helps_a_network_at_other_noise_levels(monkeypatch, tmp_path, capsys):
    run_example("network", monkeypatch, tmp_path)
    quiet, _, loud = map(float, re.findall(r"(-?[\d.]+) dB", capsys.readouterr().out))
    assert min(quiet, loud) > 1.5


def test_only_the_causal_forecast_stays_within_what_is_possible(monkeypatch, tmp_path):
    scores = run_example("forecast", monkeypatch, tmp_path)["scores"]
    assert scores["denoise, before the split"] > 1.3 * scores["the best possible"]
    assert 0.8 < scores["denoise_causal"] / scores["the best possible"] < 1.05


@pytest.mark.slow
def test_two_processes_learn_what_one_does(torchrun, tmp_path):
    for count in (1, 2):
        torchrun(count, ROOT / "examples" / "distributed.py", tmp_path / f"{count}.pt")
    one, two = (torch.load(tmp_path / f"{count}.pt") for count in (1, 2))
    assert one["turns"].abs() > 0.03
    assert_close(two, one, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("name", "tables"),
    [
        ("speed", 6),
        ("compiling", 1),
        ("harm", 2),
        ("gpu", 2),
        ("quality", 3),
        ("risk", 4),
        ("peaks", 4),
        ("restoring", 3),
        ("causal", 5),
        ("counts", 3),
        ("hum", 2),
        ("calibration", 0),
        ("noise", 3),
        ("related", 3),
        ("paper", 2),
        ("theorem", 1),
    ],
)
@pytest.mark.slow
def test_benchmark_runs(name, tables, tmp_path):
    extra = ["--grid", "--figures", tmp_path] if name == "paper" else []
    command = [sys.executable, "-m", f"benchmarks.{name}", "--quick", *extra]
    output = subprocess.check_output(
        command, cwd=ROOT, encoding="utf-8", env=os.environ | {"PYTHONUTF8": "1"}
    )
    assert output.count("###") >= tables
    assert "nan" not in output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_docs(page):
    text = page.read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```pycon\n(.*?)```", text, re.DOTALL))
    test = doctest.DocTestParser().get_doctest(code, {}, page.name, str(page), 0)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed == 0
    assert "```python" not in text, "code in the docs goes in pycon blocks, which are run"
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_docstrings():
    names = [f"_api.{each.name}" for each in pkgutil.iter_modules(torchscad._api.__path__)]
    names += ["bayes", "nn", "operators", "rules", "signals"]
    modules = [importlib.import_module(f"torchscad.{name}") for name in names]
    results = [doctest.testmod(module, extraglobs={"torch": torch}) for module in modules]
    assert sum(result.attempted for result in results) > 10
    assert sum(result.failed for result in results) == 0


def test_the_library_needs_no_extras():
    blocked = "chardet dateutil openpyxl matplotlib scipy skimage soundfile tifffile imagecodecs triton numba"
    code = f"import sys; sys.modules.update(dict.fromkeys({blocked.split()})); from torchscad.cli import main"
    code += "; main(['demo']); main(['demo', '--plot', 'unused.png'])"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, check=True
    )
    assert all(word in result.stdout for word in ("ECG", "lam", "samples/s"))
    assert "pip install '.[cli]'" in result.stderr
