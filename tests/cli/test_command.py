import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchscad as ts
from torchscad.cli import main, work

X = np.round(20 + 5 * np.sin(np.arange(500) / 30) + np.random.default_rng(0).normal(size=(2, 500)), 3)


def save(name, header="t,a,b"):
    np.savetxt(name, np.c_[np.arange(500), X.T], "%.3f", ",", header=header, comments="")
    return name


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", lambda: ts.denoise_ensemble(X, noise="auto")),
        ("--noise white", lambda: ts.denoise_ensemble(X)),
        (
            "--noise-from 9:99 --factor 2",
            lambda: ts.denoise_ensemble(X, noise=ts.noise.Measured(X[:, 9:99], factor=2)),
        ),
        ("--column b --sigma 2 --device cpu", lambda: ts.denoise_ensemble(X[1:], 2.0)),
        ("--wavelet haar --wavelet db3", lambda: ts.denoise_ensemble(X, wavelets=["haar", "db3"])),
        (
            "--fast --wavelet db2 --level 3 --mode zero",
            lambda: ts.denoise(X, wavelet="db2", level=3, mode="zero"),
        ),
        (
            "--together --mode smooth",
            lambda: ts.denoise_ensemble(X, noise="auto", channel_axis=0, rotation="learned", mode="smooth"),
        ),
        ("--fast --noise colored --factor 2", lambda: ts.denoise(X, noise=ts.noise.Colored(factor=2))),
    ],
)
def test_flags_reach_the_library(cli, flags, expected):
    assert "'b'" in cli(save("x.csv"), "-o", "y.npy", *flags.split())
    assert np.allclose(np.load("y.npy"), expected())


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--sigma 1 --noise poisson", "--sigma and --noise poisson"),
        ("--noise-from 0:999", "samples 0:500"),
        ("--noise-from 0:99 --sigma 1", "--noise-from and --sigma"),
        ("--together --column a", "two or more columns"),
        ("--spikes -1", "--spikes must"),
        ("--band", "needs --plot"),
        ("--sigma -1", "--sigma must"),
        ("--column c", "'c' is not one of 't', 'a', 'b'"),
        ("--level 30", "at most"),
        ("--axes 0", "--axes does not apply"),
        ("--device abacus", "device must"),
        ("--plot p.doc", "--plot must end"),
        ("--report y.csv", "another output"),
        ("-o y.wav", "cannot be saved as .wav"),
    ],
)
def test_refusals(cli, flags, words):
    assert words in cli(save("x.csv"), "-o", "y.csv", *flags.split(), status=1)
    assert os.listdir() == ["x.csv"]


def test_nothing_is_overwritten(cli):
    before = Path(save("x.csv")).read_bytes()
    os.link("x.csv", "link.csv")
    for flags in (["-o", "x.csv"], ["-o", "link.csv"], ["-o", "."], ["-o", "y.csv", "--report", "x.csv"]):
        assert "is an input" in cli("x.csv", *flags, "--force", status=1)
    assert Path("x.csv").read_bytes() == before
    Path("y.csv").write_text("mine")
    assert "--force" in cli("x.csv", "-o", "y.csv", status=1)
    assert Path("y.csv").read_text() == "mine"
    cli("x.csv", "-o", "y.csv", "--force")
    assert Path("y.csv").read_text().startswith("t,a,b")


def test_bad_files_among_many_and_the_report(cli):
    Path("bad.csv").write_bytes(bytes(range(256)))
    os.mkdir("other")
    inputs = save("a.csv"), "bad.csv", "absent.csv", save("other/a.csv"), save("b.csv")
    errors = cli(*inputs, "-o", "out", "--report", "report.json", status=1).splitlines()
    assert [line.split(": ")[1] for line in errors] == ["bad.csv", "absent.csv", "other/a.csv"]
    assert sorted(os.listdir("out")) == ["a.csv", "b.csv"]
    report = json.loads(Path("report.json").read_text())
    assert report["format_version"] == 1
    assert ["error" in entry for entry in report["files"]] == [False, True, True, True, False]
    signals = report["files"][0]["signals"][0]
    assert (signals["names"], signals["shape"]) == (["a", "b"], [500])
    assert np.allclose(signals["sigma"], ts.fit_ensemble(X).sigma)


def test_headers_stay_text(cli):
    import matplotlib

    with matplotlib.rc_context({"svg.fonttype": "none"}):
        cli(save("$y^$.csv", r"t,=1+1,$x\bad$"), "-o", "y.csv", "--plot", "p.svg")
    assert Path("y.csv").read_text().startswith("t,=1+1,$x\\bad$\n")
    assert all(f">{text}</text>" in Path("p.svg").read_text() for text in ("=1+1", r"$x\bad$", "$y^$.csv"))


def test_a_kill_while_writing_leaves_no_output(tmp_path):
    np.save(tmp_path / "x.npy", X)
    code = "import os, numpy; from torchscad.cli import main\n"
    code += "numpy.save = lambda file, _: (file.write(b'half'), file.flush(), os._exit(9))\n"
    code += "main(['denoise', 'x.npy', '-o', 'y.npy'])"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 9
    assert [path.read_bytes() for path in tmp_path.glob("*.part")] == [b"half"]
    assert not (tmp_path / "y.npy").exists()


def test_diagnosis_names_the_flags(cli):
    np.save("x.npy", np.convolve(np.random.default_rng(0).normal(size=4000), np.hanning(7)))
    assert "--noise auto" in cli("x.npy", "-o", "y.npy", "--noise", "white")
    assert "--sparse-signal" in cli("x.npy", "-o", "z.npy")


@pytest.mark.parametrize(("shape", "flags"), [((2, 30000), []), ((150, 170), ["--axes", "0,1"])])
def test_long_signals_go_in_pieces_with_a_progress_bar(tmp_path, monkeypatch, capsys, shape, flags):
    monkeypatch.setattr(work, "PIECE", 8000)
    clean = 3 * np.sin(np.arange(shape[1]) / 40)
    np.save(tmp_path / "x.npy", clean + np.random.default_rng(0).normal(size=shape))
    assert main(["denoise", str(tmp_path / "x.npy"), "-o", str(tmp_path / "y.npy"), *flags]) == 0
    assert "100%" in capsys.readouterr().err
    assert np.mean((np.load(tmp_path / "y.npy") - clean) ** 2) < 0.05


@pytest.mark.slow
def test_files_are_shared_out_by_rank(torchrun, tmp_path):
    inputs = [save(tmp_path / f"{k}.csv") for k in range(3)]
    torchrun(
        2, "-m", "torchscad", "denoise", *inputs, "-o", tmp_path / "out", "--report", tmp_path / "r.json"
    )
    assert sorted(os.listdir(tmp_path / "out")) == ["0.csv", "1.csv", "2.csv"]
    assert [len(json.loads((tmp_path / f"r.rank{k}.json").read_text())["files"]) for k in (0, 1)] == [2, 1]


def test_demo_draws(tmp_path):
    assert main(["demo", "--plot", str(tmp_path / "demo.png")]) == 0
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_what_was_removed_and_the_flag_for_sparse_signal(cli):
    """This noise has a plateau, and the signal ends it after two levels."""
    rng = np.random.default_rng(0)
    white, slow = rng.normal(size=8193), np.convolve(rng.normal(size=8192), np.hanning(40), "same")
    np.save("x.npy", x := slow + white[1:] + white[:-1])
    careful = cli("x.npy", "-o", "a.npy", "--fast", "--report", "a.json")
    share = np.var(x - np.load("a.npy")) / x.var()
    assert f"removed {share:.1%} of the variance" in careful
    assert json.loads(Path("a.json").read_text())["files"][0]["signals"][0]["removed_share"] == [
        pytest.approx(share)
    ]
    assert "pass --sparse-signal" in careful
    assert "Found coloured noise" in cli("x.npy", "-o", "b.npy", "--fast", "--sparse-signal")
    assert "--sparse-signal is for --noise auto" in cli(
        "x.npy", "-o", "c.npy", "--sparse-signal", "--sigma", 1, status=1
    )


def test_spikes_are_counted_removed_and_marked(cli):
    x = X[0].copy()
    x[[40, 41, 300]] += 30
    np.save("x.npy", x)
    said = cli("x.npy", "-o", "y.npy", "--spikes", 2, "--plot", "p.svg", "--report", "r.json")
    assert "removed 2 spikes, of 3 samples" in said
    assert np.load("y.npy").max() < 27
    assert Path("p.svg").read_text().count("stroke: #ff0000") >= 3
    assert json.loads(Path("r.json").read_text())["files"][0]["signals"][0]["spikes"] == 2
