"""--blur, --blur-width, --fill and --causal."""

import json
import re
from pathlib import Path

import imagecodecs
import numpy as np
import openpyxl
import pytest
import tifffile
from scipy import ndimage

import torchscad as ts
from torchscad.cli import main

RNG = np.random.default_rng(0)
TIME = np.arange(600)
CLEAN = ts.signals.blocks(600).double().numpy()
NOISE = RNG.normal(size=600)
TAIL = np.array([0, 0, 0, 0.4, 0.3, 0.2, 0.1])
SQUARES = 60.0 + 120 * np.kron(RNG.random((6, 6)) < 0.5, np.ones((8, 8)))
GRAIN = RNG.normal(size=SQUARES.shape)


def error(x, clean):
    return np.mean((x - clean) ** 2)


def save(time, values):
    np.savetxt("a.csv", np.c_[time, values], "%.5f", ",", header="time,v", comments="")


def values_of(name):
    return np.genfromtxt(name, delimiter=",", skip_header=1)[:, 1]


@pytest.mark.parametrize(
    "text",
    [
        "0\n0\n0\n0.4\n0.3\n0.2\n0.1\n",
        "\ufeffresponse\r\n0\r\n0\r\n0\r\n40\r\n30\r\n20\r\n10\r\n\r\n",
        "# measured\n0;0;0;0,4;0,3;0,2;0,1",
        "0 0 0 0,4 0,3 0,2 0,1",
        "0, 0, 0, 4e-1, 0.3, 0.2, 0.1,\n",
    ],
)
def test_a_kernel_as_people_save_it(cli, text):
    blurred = ndimage.convolve(CLEAN, TAIL) + 0.02 * NOISE
    save(TIME, blurred)
    Path("k.txt").write_bytes(text.encode())
    assert "deblurred 'v'" in cli("a.csv", "-o", "b.csv", "--blur", "k.txt")
    assert np.allclose(
        values_of("b.csv"), ts.restore(values_of("a.csv"), ts.operators.Blur.measured(TAIL)), atol=1e-4
    )
    assert error(values_of("b.csv"), CLEAN) < 0.05 * error(blurred, CLEAN)


@pytest.mark.parametrize("kernel", [TAIL, TAIL[1:]])
def test_the_kernel_is_in_the_files_order(cli, kernel):
    blurred = np.convolve(CLEAN, kernel)[kernel.argmax() :][:600] + 0.02 * NOISE
    save(TIME[::-1], blurred)
    np.save("k.npy", kernel)
    cli("a.csv", "-o", "b.csv", "--blur", "k.npy")
    assert error(values_of("b.csv"), CLEAN) < 0.05 * error(blurred, CLEAN)


@pytest.mark.parametrize("flags", [("--blur-width", "1.5"), ("--blur", "k.png")])
def test_a_blurred_picture(cli, flags):
    blurred = (ndimage.gaussian_filter(SQUARES, 1.5) + GRAIN).round().astype("u1")
    spot = ndimage.gaussian_filter(np.pad([[1.0]], 6), 1.5)
    Path("a.png").write_bytes(imagecodecs.png_encode(blurred))
    Path("k.png").write_bytes(imagecodecs.png_encode((spot / spot.max() * 60000).astype("u2")))
    cli("a.png", "-o", "b.png", "--report", "r.json", "--plot", "p.png", *flags)
    assert error(imagecodecs.imread("b.png"), SQUARES) < 0.3 * error(blurred, SQUARES)
    entry = json.loads(Path("r.json").read_text())["files"][0]["signals"][0]
    assert 0.9 < entry["sigma"][0] < 1.7  # dense, blurred edges may pass for coloured noise
    assert entry["risk"] == [None]


@pytest.mark.parametrize("word", ["", "NaN", "-999"])
@pytest.mark.parametrize("flags", [(), ("--blur-width", "0.3")])
def test_cells_are_filled_only_if_that_is_asked_for(cli, word, flags):
    is_missing = TIME % 50 == 7
    clean = np.sin(TIME / 40)
    cells = np.where(is_missing, word, np.char.mod("%.3f", clean + 0.05 * NOISE))
    Path("a.csv").write_text("time,v\n" + "".join(f"{t},{v}\n" for t, v in zip(TIME, cells, strict=True)))
    flags = *flags, "--missing=-999"
    cli("a.csv", "-o", "b.csv", *flags)
    assert f"\n7,{word}\n" in Path("b.csv").read_text()
    assert "filled 12 missing samples" in cli("a.csv", "-o", "c.csv", "--fill", *flags)
    assert error(values_of("c.csv")[is_missing], clean[is_missing]) < 0.05**2
    assert np.array_equal(values_of("c.csv")[~is_missing], values_of("b.csv")[~is_missing])


@pytest.mark.parametrize("text", ["0;;1;2;1", "1,2\n#DIV/0!,1\n", "n/a,1\n1,2\n", "1,2\n3\n", "# none\n"])
@pytest.mark.usefixtures("cli")
def test_a_damaged_kernel_is_refused(capsys, text):
    save(TIME, CLEAN + NOISE)
    Path("k.txt").write_text(text)
    assert main(["denoise", "a.csv", "-o", "b.csv", "--blur", "k.txt"]) != 0
    assert re.search("line . must hold|no numbers", capsys.readouterr().err)


@pytest.mark.parametrize("header", ["", "Item name: response\n\nChannel\tCounts"])
def test_a_response_as_its_instrument_saves_it(cli, header):
    response = np.exp(-((TIME - 90) ** 2) / 50)
    rates = 3 + 5000 * np.exp(-(TIME - 200) / 60) * (TIME >= 200)
    counts = RNG.poisson(np.convolve(rates, response / response.sum())[90:690])
    for name, values in ("y.txt", counts), ("k.txt", RNG.poisson(20 + 1e4 * response)):
        np.savetxt(name, np.c_[TIME + 1, values], "%d", "\t", header=header, comments="")
    said = cli("y.txt", "-o", "x.npy", "--blur", "k.txt")
    assert re.search(r"background of (19|20)\S* off, cropped 600 samples to [345]\d, centred", said)
    assert error(np.load("x.npy")[0, :580], rates[:580]) < 0.6 * error(counts[:580], rates[:580])
    assert np.load("x.npy").min() >= 0


@pytest.mark.parametrize("flags", [("--blur-width", "1.5,1,1"), ("--blur", "k.tif")])
def test_a_stack_under_a_blur_with_three_axes_is_a_volume(cli, flags):
    clean = 100 * np.kron(RNG.random((4, 4, 4)) < 0.5, np.ones((5, 6, 6)))
    blurred = ndimage.gaussian_filter(clean, (1.5, 1, 1)) + 0.5 * RNG.normal(size=clean.shape)
    tifffile.imwrite("a.tif", blurred.astype("f4"))
    tifffile.imwrite("k.tif", ts.operators.Blur.gaussian((1.5, 1, 1)).kernel.numpy())
    cli("a.tif", "-o", "b.tif", *flags)
    assert error(tifffile.imread("b.tif"), clean) < 0.4 * error(blurred, clean)


def test_longer_gaps_stay_empty(cli):
    values = np.sin(TIME / 40) + 0.05 * NOISE
    values[100:105] = values[300:306] = np.nan
    save(TIME, values)
    assert "filled 5 missing" in cli("a.csv", "-o", "b.csv", "--fill", "--longest-gap", "5")
    assert np.flatnonzero(np.isnan(values_of("b.csv"))).tolist() == list(range(300, 306))


def test_short_rows_and_quoted_cells_are_filled(cli):
    rows = [f'{t},"{u:.3f}",{-u:.3f}' for t, u in zip(TIME, np.sin(TIME / 40) + 0.01 * NOISE, strict=True)]
    rows[50], rows[60] = "50", '60,"",-1.000'
    Path("a.csv").write_text("time,u,v\n" + "\n".join(rows) + "\n")
    cli("a.csv", "-o", "b.csv", "--fill")
    assert re.search(r'\n50,0.9\d+,-0.9\d+\n.*\n60,"(0.9|1.0)\d+",', Path("b.csv").read_text(), re.DOTALL)


def test_no_data_pixels_are_filled(cli):
    is_missing = RNG.random(SQUARES.shape) < 0.3
    pixels = np.where(is_missing, 0, SQUARES + 3 * RNG.normal(size=SQUARES.shape)).astype("u2")
    tifffile.imwrite("a.tif", pixels, extratags=[(42113, "s", 0, "0", True)])
    cli("a.tif", "-o", "b.tif", "--fill")
    assert np.median(abs(tifffile.imread("b.tif") - SQUARES)[is_missing]) < 4


def test_a_causal_result_ignores_later_rows(cli):
    save(TIME, CLEAN + 0.3 * NOISE)
    cli("a.csv", "-o", "whole.csv", "--causal", "--level", "5")
    assert np.allclose(values_of("whole.csv"), ts.denoise_causal(values_of("a.csv"), level=5), atol=1e-6)
    assert error(values_of("whole.csv"), CLEAN) < 0.6 * 0.3**2
    save(TIME[:400], (CLEAN + 0.3 * NOISE)[:400])
    cli("a.csv", "-o", "part.csv", "--causal", "--level", "5")
    assert np.array_equal(values_of("part.csv"), values_of("whole.csv")[:400])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("a.csv -o b.csv --causal --fast", "--fast does not apply with --causal"),
        ("a.csv -o b.csv --causal --fill", "--fill does not apply with --causal"),
        ("a.csv -o b.csv --blur-width 2 --noise varying", "--noise does not apply with --blur-width"),
        ("a.csv -o b.csv --blur-width 0", "--blur-width must be a finite number above 0"),
        ("a.csv -o b.csv --blur-width 500", "--blur-width must be at most"),
        ("a.csv -o b.csv --blur-width 1,2", "one for each axis"),
        ("a.csv -o b.csv --longest-gap 3", "needs --fill"),
        ("a.csv -o b.csv --blur zeros.npy", "--blur zeros.npy: kernel is all zeros"),
        ("a.csv -o b.csv --blur absent.txt", "--blur absent.txt"),
        ("a.csv -o b.csv --blur square.npy", "but 'v' is 1-D"),
        ("square.npy -o b.npy --axes 0,1 --causal", "--causal needs 1-D signals"),
        ("a.csv -o square.npy --blur square.npy --force", "input"),
        ("a.xlsx -o b.xlsx --fill", "cannot add cells to a workbook"),
    ],
)
@pytest.mark.usefixtures("cli")
def test_refusals(capsys, flags, words):
    save(TIME, CLEAN + NOISE)
    np.save("zeros.npy", np.zeros(3))
    np.save("square.npy", SQUARES)
    book = openpyxl.Workbook()
    for row in [("time", "v"), *((t, None if t == 9 else CLEAN[t] + NOISE[t]) for t in range(600))]:
        book.active.append(row)
    book.save("a.xlsx")
    assert main(["denoise", *flags.split()]) != 0
    assert words in capsys.readouterr().err
    assert not list(Path().glob("b.*"))


@pytest.mark.parametrize(
    ("axis", "step", "flags"), [("time (ms)", 2, []), ("t_s", 0.002, []), ("n", 1, ["--rate", 500])]
)
def test_hum_is_removed_and_reported(cli, axis, step, flags):
    index = np.arange(2000)
    clean = 5 * np.sin(index / 150)
    y = clean + 3 * np.sin(2 * np.pi * 50.3 / 500 * index) + 0.1 * np.random.default_rng(0).normal(size=2000)
    np.savetxt("a.csv", np.c_[index * step, y], "%.4f", ",", header=f"{axis},v", comments="")
    assert "hum at 50.30 Hz, with an RMS of 2.1" in cli(
        "a.csv", "-o", "b.csv", "--hum", 50, "--plot", "a.svg", *flags
    )
    assert error(values_of("b.csv"), clean) < 0.2 * 0.1**2
    assert "hum: 50.30 Hz" in Path("a.svg").read_text()
    if flags:
        assert "give --rate" in cli("a.csv", "-o", "c.csv", "--hum", 50, status=1)
        assert "half the rate" in cli("a.csv", "-o", "c.csv", "--hum", 50, "--rate", 90, status=1)
