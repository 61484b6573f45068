"""A table gives the same values however it is laid out."""

import tempfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.chart import LineChart, Reference

import torchscad as ts
from torchscad.cli import main


def denoised(rows, *flags):
    """The cells of the output, for a table of these cells."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "a.csv"), Path(folder, "b.csv")
        source.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        assert main(["denoise", str(source), "-o", str(target), "--fast", *flags]) == 0
        return np.array([line.split(",") for line in target.read_text().splitlines()])


def table(names, *columns):
    cells = [[f"{value:.4f}" for value in column] for column in columns]
    return np.array([names, *zip(*cells, strict=True)], object)


def error(x, clean):
    return np.mean((np.asarray(x, float) - clean) ** 2)


@st.composite
def plain_tables(draw):
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    time = draw(st.sampled_from([0.01, 1, 2.5])) * np.arange(draw(st.integers(60, 200)))
    count = draw(st.sampled_from([1, 2, 5, 20]))
    slow = np.sin(rng.uniform(3, 12, (count, 1)) * time / time[-1] + rng.uniform(0, 6, (count, 1)))
    values = (
        slow + rng.normal(size=(count, 1)) + draw(st.sampled_from([0.02, 0.3])) * rng.normal(size=slow.shape)
    )
    names = [draw(st.sampled_from(["time", "t"])), *(f"v{k}" for k in range(count))]
    return table(names, time, *values), rng


@pytest.mark.slow
@settings(max_examples=20)
@given(plain_tables())
def test_transposed_shuffled_or_interleaved(case):
    plain, rng = case
    expected = denoised(plain)
    assert (expected[1:, 1:] != plain[1:, 1:]).any()
    assert np.array_equal(denoised(plain.T).T, expected)

    order = np.r_[0, 1 + rng.permutation(len(plain) - 1)]
    assert np.array_equal(denoised(plain[order]), expected[order])

    others = plain[1:].copy()
    others[:, 1:] = [[f"{float(cell) + 3:.4f}" for cell in row] for row in plain[:0:-1, 1:]]
    long = np.r_[np.c_[plain, ["where", *[0.5] * len(others)]], np.c_[others, [1.5] * len(others)]]
    in_turn = np.r_[0, 1 + np.arange(2 * len(others)).reshape(2, -1).T.ravel()]
    for order in np.arange(len(long)), in_turn, np.r_[0, 1 + rng.permutation(len(long) - 1)]:
        assert np.array_equal(denoised(long[order])[np.argsort(order)][: len(plain), :-1], expected)


HEADERS = {
    "names with numbers": ["sugar", "x", *(f"nm{900 + 2 * k}" for k in range(120))],
    "wavenumbers": ["sugar", "x", *(f"{1800.5 - 3.21 * k - 0.001 * k * k:.2f}" for k in range(120))],
    "wavenumbers alone": ["", "", *(f"{400.5 + 2 * k}" for k in range(120))],
    "counted": [f"V{k + 1}" for k in range(122)],
    "none": None,
}


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("count", [1, 3, 40, 300])
def test_spectra_in_rows(header, count):
    rng = np.random.default_rng(0)
    sugar = rng.uniform(8, 20, count)
    clean = sugar[:, None] / 40 * np.exp(-(((np.arange(120) - 50) / 25) ** 2)) + rng.normal(
        0.5, 0.05, (count, 1)
    )
    noisy = rng.normal(clean, 0.003)
    rows = table(HEADERS[header] or [""] * 122, sugar, 30 + np.arange(count) % 7, *noisy.T)[
        header == "none" :
    ]
    after = denoised(rows)
    assert np.array_equal(after[:, :2], rows[:, :2])
    assert np.array_equal(after[:-count], rows[:-count])
    assert error(after[-count:, 2:], clean) < (0.8 if count == 1 else 0.6) * error(noisy, clean)


def test_a_doubt_about_the_direction_names_the_flag(cli):
    x = np.random.default_rng(0).normal(size=(50, 60)).round(3)
    np.savetxt("a.txt", x, "%.3f")
    assert "--along" in cli("a.txt", "-o", "b.txt", status=1)
    for along, axis in ("rows", 1), ("columns", 0):
        assert f"the {along}" in cli("a.txt", "-o", f"{along}.txt", "--along", along, "--fast")
        assert np.allclose(np.loadtxt(f"{along}.txt"), ts.denoise(x, axes=axis), atol=1e-6)


def test_a_few_rows_of_unrelated_quantities_are_refused(cli):
    rng = np.random.default_rng(0)
    np.savetxt("a.txt", rng.normal(1, 0.1, (8, 30)) * 10 ** rng.uniform(0, 3, 30), "%.3f")
    assert "--along rows" in cli("a.txt", "-o", "b.txt", status=1)


@pytest.mark.parametrize("name", ["ecg_12_leads", "infrared_fermentation"])
def test_real_matrices_either_way_round(cli, data, name):
    x = np.load(data / "channels" / f"{name}.npy").astype(float)
    np.save("a.npy", x)
    np.save("b.npy", x.T)
    cli("a.npy", "b.npy", "-o", "out", "--fast")
    assert np.allclose(np.load("out/a.npy"), ts.denoise(x))
    assert np.allclose(np.load("out/b.npy").T, ts.denoise(x))


def test_an_arrays_time_axis_is_found(cli):
    rng = np.random.default_rng(0)
    x = np.sin(np.arange(60)[:, None] / 9 + rng.uniform(0, 6, 80)) + 0.05 * rng.normal(size=(60, 80))
    np.savez("a.npz", x=x, x_err=abs(x), mask=np.eye(8).repeat(4, 0).repeat(4, 1))
    said = cli("a.npz", "-o", "b.npz", "--fast")
    assert "'x_err' (uncertainty), 'mask' (labels)" in said
    assert np.allclose(np.load("b.npz")["x"], ts.denoise(x, axes=0))
    cli("a.npz", "-o", "c.npz", "--fast", "--along", "rows")
    assert np.allclose(np.load("c.npz")["x"], ts.denoise(x))


@pytest.mark.parametrize("style", ["{:%Y-%m-%d}", "{:%d/%m/%Y}", "{:%m/%d/%Y %H:%M}", "{:%Y%m%d}", "{:%j}"])
def test_missing_rows_are_gaps_and_dates_put_rows_in_order(style):
    rng = np.random.default_rng(0)
    x = (np.sin(np.arange(360) / 12) + 0.05 * rng.normal(size=360)).round(4)
    x[[7, 90, 91, *range(200, 215)]] = np.nan
    days = (np.datetime64("2023-01-01") + np.arange(360)).tolist()
    kept = rng.permutation(np.flatnonzero(np.isfinite(x)))
    after = denoised([["date", "v"], *([style.format(days[k]), x[k]] for k in kept)])
    assert np.allclose(after[1:, 1].astype(float), ts.denoise(x, nan_policy="omit")[kept], atol=1e-6)


UNEVEN = {
    "jitter": lambda rng: np.arange(1500) + rng.uniform(-0.4, 0.4, 1500),
    "at random": lambda rng: rng.uniform(0, 1500, 1500),
    "half are missing": lambda rng: np.sort(rng.choice(3000, 1500, replace=False)) / 2,
    "bursts": lambda rng: np.cumsum(np.where(rng.random(1500) < 0.1, 7, 0.3) * rng.uniform(0.8, 1.2, 1500)),
}


@pytest.mark.parametrize("spacing", UNEVEN)
@pytest.mark.parametrize(("period", "sigma", "most"), [(6, 0.02, 1.05), (30, 0.005, 1.05), (200, 0.1, 0.5)])
def test_uneven_steps_do_no_harm(spacing, period, sigma, most):
    rng = np.random.default_rng(0)
    time = UNEVEN[spacing](rng).round(4)
    clean = np.sin(2 * np.pi * time / period)
    noisy = rng.normal(clean, sigma)
    assert error(denoised(table(["t", "v"], time, noisy))[1:, 1], clean) < most * error(noisy, clean)


def test_a_sweep_up_and_down_keeps_its_order():
    rng = np.random.default_rng(0)
    up_and_down = np.r_[np.arange(300), np.arange(300)[::-1]]
    x = rng.normal(np.sin(np.arange(600) / 40), 0.05).round(4)
    assert np.allclose(
        denoised(table(["wavelength", "v"], up_and_down, x))[1:, 1].astype(float), ts.denoise(x)
    )


@pytest.mark.parametrize(("start", "turn"), [(0, 360), (-180, 360), (0, 2 * np.pi), (-np.pi, 2 * np.pi)])
@pytest.mark.parametrize(("speed", "sigma"), [(0, 0.02), (0, 0.1), (0.01, 0.002), (0.2, 0.01)])
def test_angles_are_denoised_on_the_circle(start, turn, speed, sigma):
    time = np.arange(1000)
    clean = start + turn * (speed * time + 0.02 * np.sin(time / 90))
    noisy = (np.random.default_rng(0).normal(clean, sigma * turn) - start) % turn + start
    after = denoised(table(["time", "v"], time, noisy))[1:, 1].astype(float)
    off = [(each - clean + turn / 2) % turn - turn / 2 for each in (noisy, after)]
    assert np.std(off[1]) < 0.6 * np.std(off[0])
    assert start <= after.min() <= after.max() <= start + turn


def test_a_large_step_is_no_angle():
    x = np.random.default_rng(0).normal(np.where(np.arange(600) // 100 % 2, 340, 20), 2).round(4)
    assert np.allclose(denoised(table(["time", "v"], np.arange(600), x))[1:, 1].astype(float), ts.denoise(x))


def test_a_workbook_keeps_all_but_its_measurements(cli):
    x = np.random.default_rng(0).normal(np.sin(np.arange(200) / 15), 0.1).round(4)
    book = openpyxl.Workbook()
    book.active.append(["Notes", 3.5])
    sheet = book.create_sheet("Run 1")
    sheet["B1"] = "A title"
    for row, cells in enumerate(
        [("time", "v", "twice"), *((k, v, f"=2*C{k + 4}") for k, v in enumerate(x))], 3
    ):
        for column, cell in enumerate(cells, 2):
            sheet.cell(row, column, cell).number_format = "0.00"
    chart = LineChart()
    chart.add_data(Reference(sheet, 3, 4, 3, 203))
    sheet.add_chart(chart, "G2")
    book.save("a.xlsx")
    assert "sheet 'Run 1'" in cli("a.xlsx", "-o", "b.xlsx", "--fast")
    after = openpyxl.load_workbook("b.xlsx")["Run 1"]
    assert np.allclose([cell.value for cell in after["C"][3:]], ts.denoise(x))
    assert (after["D4"].value, after["C4"].number_format, after["B203"].value) == ("=2*C4", "0.00", 199)
    with zipfile.ZipFile("a.xlsx") as old, zipfile.ZipFile("b.xlsx") as new:
        assert [name for name in old.namelist() if old.read(name) != new.read(name)] == [
            "xl/worksheets/sheet2.xml"
        ]
    assert "needs 16" in cli("a.xlsx", "-o", "c.xlsx", "--sheet", "Sheet", status=1)

    sheet["C9"] = "0.25"
    book.save("text.xlsx")
    assert "formulas or text" in cli("text.xlsx", "-o", "c.xlsx", status=1)
    with zipfile.ZipFile("a.xlsx", "a") as archive:
        archive.writestr("_xmlsignatures/sig1.xml", "")
    assert "signed" in cli("a.xlsx", "-o", "c.xlsx", status=1)


TIME = np.arange(300) / 10
SLOW = np.sin(TIME / 3)


def changed_columns(rows):
    return [
        name for name, is_changed in zip(rows[0], (denoised(rows) != rows).any(0), strict=True) if is_changed
    ]


def test_columns_without_order_stay():
    rng = np.random.default_rng(0)
    names = ["time", "slow", "dose", "subject", "tone", "peak"]
    peak = 9 * np.exp(-((np.arange(300) - 99) ** 2) / 8)
    signals = [each + rng.normal(size=300) for each in (9 * SLOW, np.sin(25 * TIME), peak)]
    rows = table(names, TIME, signals[0], rng.lognormal(size=300), rng.permutation(9000)[:300], *signals[1:])
    assert changed_columns(rows) == ["slow", "tone", "peak"]


def test_a_table_of_unrelated_rows_is_refused(tmp_path, capsys):
    values = np.random.default_rng(0).normal([170, 70, 40], [7, 14, 9], (300, 3))
    np.savetxt(tmp_path / "a.csv", values, "%.2f", ",", header="height,weight,age", comments="")
    assert main(["denoise", str(tmp_path / "a.csv"), "-o", str(tmp_path / "b.csv")]) == 1
    assert "'height' (no order)" in capsys.readouterr().err


@pytest.mark.parametrize("is_even", [True, False])
def test_a_shuffled_axis_of_any_name(is_even):
    rng = np.random.default_rng(0)
    voltage = rng.permutation(np.linspace(-1, 1, 300)) if is_even else rng.uniform(-1, 1, 300)
    rows = table(["voltage", "current"], voltage, rng.normal(np.sin(3 * voltage), 0.05))
    assert changed_columns(rows) == ["current"]
    assert error(denoised(rows)[1:, 1], np.sin(3 * voltage)) < 0.5 * 0.05**2


def test_a_clock_that_jitters_by_several_steps():
    rng = np.random.default_rng(0)
    rows = table(["t_ms", "temp"], rng.normal(100 * TIME, 40), rng.normal(SLOW, 0.2))
    assert changed_columns(rows) == ["temp"]


def test_uncertainties_that_stand_apart():
    rng = np.random.default_rng(0)
    doubt = rng.normal(1 + SLOW / 2, 0.01)
    rows = table(["t", "a", "b", "da", "db", "a_se"], TIME, *rng.normal(SLOW, 0.1, (2, 300)), *[doubt] * 3)
    assert changed_columns(rows) == ["a", "b"]


def test_the_phases_of_a_power_line_are_series():
    rng = np.random.default_rng(0)
    time, phase = np.repeat(TIME, 3), np.tile([1, 2, 3], 300)
    clean = np.sin(time / 3 + 2 * phase)
    order = rng.permutation(900)
    rows = table(["time", "phase", "V"], time[order], phase[order], rng.normal(clean, 0.1)[order])
    assert error(denoised(rows)[1:, 2], clean[order]) < 0.2 * 0.1**2


def test_the_columns_of_a_matrix_have_roles(tmp_path):
    rng = np.random.default_rng(0)
    order = rng.permutation(300)
    matrix = np.c_[TIME, rng.normal(SLOW, 0.1), rng.integers(0, 4, 300)][order]
    np.save(tmp_path / "a.npy", matrix)
    assert main(["denoise", str(tmp_path / "a.npy"), "-o", str(tmp_path / "b.npy")]) == 0
    result = np.load(tmp_path / "b.npy")
    assert np.array_equal(result[:, [0, 2]], matrix[:, [0, 2]])
    assert error(result[:, 1], SLOW[order]) < 0.2 * 0.1**2


def test_channels_of_noise_alone_are_denoised():
    rows = table(["PAR1", "PAR2"], *np.random.default_rng(0).normal(400, 5, (2, 200)))
    assert changed_columns(rows) == ["PAR1", "PAR2"]
