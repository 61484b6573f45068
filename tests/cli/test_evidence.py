"""Plain evidence comes before a guess, and a wrong guess costs no data."""

import contextlib
import datetime
import functools
import io
import re
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.worksheet.formula import ArrayFormula

from torchscad.cli import main

N = 600
INDEX = np.arange(N)
CLEAN = 3 + np.sin(INDEX / 40)
NOISE = np.random.default_rng(0).normal(size=(3, N))
Y = np.round(CLEAN + 0.1 * NOISE[0], 3)


def run(text, *flags, name="a.csv"):
    """The lines of the output, or `None` if it was refused; and what was printed."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path(name).write_text(text)
        with contextlib.redirect_stdout(said := io.StringIO()), contextlib.redirect_stderr(said):
            status = main(
                [
                    "denoise",
                    name,
                    "-o",
                    f"out-{name}",
                    *(flags if "--causal" in flags else ("--fast", *flags)),
                ]
            )
        return None if status else Path(f"out-{name}").read_text().splitlines(), said.getvalue()


def table(header, *columns, separator=","):
    return "".join(
        separator.join(map(str, row)) + "\n" for row in [header, *zip(*columns, strict=True)] if row
    )


def column(lines, k=-1, separator=",", count=N):
    return np.array([float(line.split(separator)[k].replace(",", ".")) for line in lines[-count:]])


@functools.cache
def plain_result():
    return column(run(table(["time", "U"], INDEX / 4, Y), "--decimal", ".")[0])


@given(
    separator=st.sampled_from(";\t|"),
    marks=st.tuples(*[st.sampled_from(".,")] * 2),
    places=st.sampled_from([3, 4]),
    comment=st.sampled_from(["", "# Labels:= ECG\n", "% run 7, gain 2.5\n// time; id\n"]),
    order=st.sampled_from([INDEX, INDEX[::-1], np.random.default_rng(1).permutation(N)]),
    ramp=st.booleans(),
)
@settings(max_examples=40)
def test_any_layout_gives_the_plain_tables_values(separator, marks, places, comment, order, ramp):
    expected = plain_result()
    columns = {"time": [f"{each / 4:.2f}".replace(".", marks[0]) for each in order]}
    if ramp:
        columns["temperature"] = [f"{each:.5f}" for each in (20 + 0.01 * (INDEX + 2 * NOISE[1]))[order]]
    columns["U"] = [f"{each:.{places}f}".replace(".", marks[1]) for each in Y[order]]
    lines, said = run(comment + table(list(columns), *columns.values(), separator=separator))
    assert lines, said
    assert np.allclose(column(lines, -1, separator), expected[order], atol=6e-4, rtol=0)
    if places == 3:  # so it may as well be thousands
        assert all(re.fullmatch(rf"\d\{marks[1]}\d{{3}}", line.split(separator)[-1]) for line in lines[-N:])


def test_a_mark_in_doubt_is_refused_where_the_readings_differ():
    cells = [f"{each:.3f}".replace(".", ",") for each in Y]
    times = [f"{each / 4:.2f}" for each in INDEX]
    assert "--decimal" in run(table(["time", "U"], times, cells, separator=";"), "--sigma", "0.1")[1]
    assert "--decimal" in run(table(["time", "U"], times, ["3", *cells[1:]], separator=";"))[1]


def test_a_first_line_far_from_the_rows_is_a_header():
    lines, _ = run(table([650, 450, 520], *np.round(CLEAN + 0.1 * NOISE, 4)))
    assert lines[0] == "650,450,520"
    assert np.std(column(lines) - CLEAN) < 0.05


def test_a_samples_name_may_start_as_a_comment_does():
    spectra = np.round(CLEAN + 0.1 * NOISE, 4)
    lines, _ = run(
        "".join(
            ",".join(map(str, row)) + "\n"
            for row in [["name", *(400 + INDEX)], *[[f"#{k}", *row] for k, row in enumerate(spectra)]]
        )
    )
    assert all(np.std(np.array(line.split(",")[1:], float) - CLEAN) < 0.05 for line in lines[1:])


@pytest.mark.parametrize(("preamble", "places"), [("NULL. -999.25 : none\n", [77]), ("", [77, 300, 301])])
def test_null_marks_stay_and_do_not_disturb_their_neighbours(preamble, places):
    y = Y.copy()
    y[places] = -999.25
    result = column(run(preamble + table(["time", "U"], INDEX, y), name="a.edf")[0])
    assert (result[places] == -999.25).all()
    assert np.abs(np.delete(result - CLEAN, places)).max() < 0.2


@pytest.mark.parametrize("kind", ["uneven", "repeated", "bursts"])
@pytest.mark.parametrize("period", [8, 30, 200])
def test_uneven_or_repeated_times_do_no_harm(kind, period):
    rng = np.random.default_rng(period)
    steps = rng.exponential(size=N) * (np.where(rng.random(N) < 0.2, 10, 0.3) if kind == "bursts" else 1)
    time = np.round(steps.cumsum(), 0 if kind == "repeated" else 3)
    clean = np.sin(2 * np.pi * time / period)
    y = np.round(clean + 0.02 * NOISE[0], 5)
    assert np.std(column(run(table(["time", "U"], time, y))[0]) - clean) < 1.02 * np.std(y - clean)


def clock(seconds):
    return [str(datetime.timedelta(seconds=int(each) % 86400)) for each in seconds]


LAYOUTS = {
    "stacked": lambda t: (np.concatenate([t[::2], t[1::2]]), str),
    "reversed": lambda t: (t[::-1], str),
    "shuffled": lambda t: (np.random.default_rng(2).permutation(t), str),
    "past midnight": lambda t: (t, lambda each: clock([86000 + each])[0]),
    "seconds of the day": lambda t: (t, lambda each: (86000 + each) % 86400),
}


@given(st.sampled_from(list(LAYOUTS)), st.integers(300, N - 20), st.booleans())
@settings(max_examples=25)
def test_a_causal_result_never_depends_on_later_times(layout, now, has_ramp):
    time, written = LAYOUTS[layout](INDEX)
    columns = {"time": [written(each) for each in time]}
    columns |= {"pressure": np.round(900 - 0.1 * (time + NOISE[1]), 4)} if has_ramp else {}
    results = []
    for y in Y, Y + (now <= INDEX) * 0.3 * NOISE[2]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            Path("a.csv").write_text(table([*columns, "U"], *columns.values(), np.round(y[time], 4)))
            with contextlib.redirect_stderr(said := io.StringIO()):
                if main(["denoise", "a.csv", "-o", "b.csv", "--causal", "--decimal", "."]):
                    assert layout in ("stacked", "seconds of the day")
                    assert "--group" in said.getvalue()
                    return
            results.append(column(Path("b.csv").read_text().splitlines())[time < now])
    assert np.allclose(*results, atol=1e-6, rtol=0)
    assert np.std(results[0] - CLEAN[time[time < now]]) < 0.095


def workbook(path, change=lambda xml: xml):
    """A time by formula, the data, a formula on it, an array on that, and a second sheet."""
    book = openpyxl.Workbook()
    book.active.append(["time", "U", "twice", "x", "y"])
    for row, value in enumerate(Y, 2):
        book.active.append([f"=ROW()+{row}*0", float(value), f"=2*B{row}", 1 + row % 7, 2 + row % 5])
    book.active["D2"] = ArrayFormula(f"D2:E{N + 1}", f"=B2:C{N + 1}")
    book.create_sheet("Sums").append(["=SUM(Sheet!C:C)", "=MAX(Sheet!A2:A9)"])
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            data = re.sub(
                rb'(<c r="[A-Z](\d+)"[^>]*><f[^>]*>[^<]*</f>)<v ?/?>(</v>)?', rb"\1<v>\2</v>", old.read(name)
            )
            new.writestr(name, change(data))


@pytest.mark.parametrize("has_addresses", [True, False])
def test_only_the_formulas_that_read_new_data_lose_their_results(cli, has_addresses):
    workbook("a.xlsx", lambda xml: xml if has_addresses else re.sub(rb'<(c|row) r="\w+"', rb"<\1", xml))
    cli("a.xlsx", "-o", "b.xlsx", "--fast")
    before, after = (openpyxl.load_workbook(name, data_only=True) for name in ("a.xlsx", "b.xlsx"))
    old, new = (list(zip(*book.active.values, strict=True)) for book in (before, after))
    assert (new[0], new[4]) == (old[0], old[4])
    assert np.std(new[1][1:] - CLEAN) < 0.05
    assert set(new[2][1:]) == {None} == {new[3][1]}
    assert list(after["Sums"].values) == [(None, 1)]
    assert openpyxl.load_workbook("b.xlsx").active["C9"].value == "=2*B9"


def test_a_workbooks_refusals_name_their_cause(cli):
    workbook("a.xlsx")
    assert "--sheet takes one of 'Sums'" in cli("a.xlsx", "-o", "b.xlsx", "--column", "twice", status=1)
    transitional, strict = (
        b"schemas.openxmlformats.org/spreadsheetml/2006",
        b"purl.oclc.org/ooxml/spreadsheetml",
    )
    workbook("b.xlsx", lambda xml: xml.replace(transitional, strict))
    assert "Strict" in cli("b.xlsx", "-o", "c.xlsx", status=1)


def test_a_null_mark_does_not_prove_thousands():
    cells = ["-999" if k in (9, 99) else f"{each:.3f}".replace(".", ",") for k, each in enumerate(Y)]
    assert (
        "--decimal"
        in run(table(["time", "U"], [f"{each / 4:.2f}" for each in INDEX], cells, separator=";"))[1]
    )


def test_a_count_in_the_preamble_is_no_null_mark_and_prose_is_no_row():
    text = "# Missing: 12\n" + table(["name", "U"], ["a"] * N, np.round(4 * Y + NOISE[1]).astype(int))
    lines, said = run(text.replace("\na,", "\n# gain changed, 20\na,", 3))
    assert "null marks" not in said
    assert lines.count("# gain changed, 20") == 3


def test_a_number_that_was_typed_over_a_shared_formula_stays(cli):
    def shared(xml):
        xml = xml.replace(b"<f>2*B2</f>", b'<f t="shared" si="0" ref="C2:C%d">2*B2</f>' % (N + 1))
        return xml.replace(b"<f>2*B9</f>", b"")

    workbook("a.xlsx", shared)
    cli("a.xlsx", "-o", "b.xlsx", "--fast")
    sheet = openpyxl.load_workbook("b.xlsx", data_only=True).active
    assert (sheet["C8"].value, sheet["C9"].value) == (None, 9)


def test_a_clock_that_is_set_back_can_be_taken_in_the_files_order():
    text = table(["time", "U"], INDEX - 60 * (INDEX > 300), np.round(Y, 2))
    assert "--group ''" in run(text, "--causal")[1]
    assert run(text, "--causal", "--group", "")[0]
