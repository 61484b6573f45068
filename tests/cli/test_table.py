import io
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchscad.cli.document import Request
from torchscad.cli.formats.text import parse

VALUES = np.round(900 * np.random.default_rng(0).normal(size=(2, 40)), 2)


def table(separator=",", cell="{:.2f}".format, header=("time", "a", "b"), time="{:.1f}".format, end="\n"):
    rows = [[time(k / 2), cell(u), cell(v)] for k, (u, v) in enumerate(VALUES.T)]
    return "".join(separator.join(row) + end for row in ([header] if header else []) + rows)


def comma(value):
    return f"{value:.2f}".replace(".", ",")


def with_line(text, number, line):
    lines = text.splitlines()
    return "\n".join([*lines[: number - 1], line, *lines[number:]]) + "\n"


def read(text, **flags):
    return parse(text if isinstance(text, bytes) else text.encode(), Request(".csv", **flags))


def written(document, values):
    file = io.BytesIO()
    document.write(file, [values])
    return file.getvalue()


VARIANTS = {
    "clean": table(),
    "no header": table(header=None),
    "no final newline": table().rstrip(),
    "preamble and footer": 'Run 7, bench 2\n"Rate",100,200\n\n' + table() + "\nEnd of data\nChecksum,12\n",
    "long preamble": "".join(f"setting {k}: {k}\n" for k in range(30)) + table(),
    "preamble longer than the table": "".join(f"key {k},{k * k % 7}\n" for k in range(200)) + table(";"),
    "count and total": "40\n\n" + table(header=None) + "\n,1.5,2.5\n",
    "numbers in the preamble": "Run 7\n40,0,0,0,1\n0,0,0\nformat 3\n" + table(header=None),
    "settings just above": "Run 7\n0.5,300.5,1.5,0.5,2.5\n40,2\n" + table(header=None),
    "unknown units": table().replace("b\n", "b\ntick,lux,furlong\n", 1),
    "units": table().replace("b\n", "b\ns,mV,mV\n", 1),
    "dashes for units": table().replace("b\n", "b\n-,-,-\n", 1),
    "trailing separators": table(end=",\r\n"),
    "old mac": table(end="\r"),
    "double spaced": table(end="\n\n"),
    "tabs": table("\t"),
    "bars": table("|"),
    "comma and space": table(", "),
    "decimal commas": table(";", comma, time=comma),
    "decimal commas and tabs": table("\t", comma, time=comma),
    "decimal commas and spaces": table(" ", comma, time=comma),
    "quoted decimal commas": table(",", lambda v: f'"{comma(v)}"'),
    "aligned": table("", "{:12.2f}".format, ("#  time", "      a", "      b"), "{:8.1f}".format),
    "quotes": table(",", '"{:.2f}"'.format, ('"time"', '"a, left"', '"b\n(right)"'), '"{}"'.format),
    "exponents": table(cell="{:+.6E}".format),
    "thousands": table(";", "{:,.2f}".format),
    "european thousands": table(";", lambda v: f"{v:,.2f}".translate(str.maketrans(",.", ".,")), time=comma),
    "dates": "Rate,2,3\n"
    + table(header=None, time=lambda t: f"2024-01-02 10:{int(2 * t):02}")
    + "Total,5,6\n",
    "pandas": table(header=("", "0", "1"), time=lambda t: str(int(2 * t))),
    "comments and spacers": table().replace("\n5.0,", "\n# paused\n,,\n\n5.0,"),
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16": table("\t", header=("time", "µV", "Ω")).encode("utf-16"),
    "utf-16 without a mark": table().encode("utf-16-be"),
    "cp1252": table(header=("time", "°C", "€")).encode("cp1252"),
    "cp1251": table(header=("время", "ток", "давление")).encode("cp1251"),
    "shift-jis": table(header=("時間", "電圧", "電流")).encode("shift_jis"),
    "utf-16 without a mark or words": table(header=None).encode("utf-16-le"),
    "utf-32": table().encode("utf-32"),
    "padded": table() + "\0" * 9,
    "padded for DOS": table() + "\x1a" * 99,
    "big-endian with a mark": ("\ufeff" + table()).encode("utf-16-be"),
    "repeated separators": table("\t", header=("#time\t", "#a\t\t", "#b")),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_one_table_saved_in_many_ways(name):
    document = read(VARIANTS[name])
    assert np.array_equal(document.signals[0].values, VALUES)
    again = read(written(document, VALUES + 0.0123))
    assert np.allclose(again.signals[0].values, VALUES + 0.0123, atol=1e-5, rtol=0)
    assert again.signals[0].names == document.signals[0].names
    original = VARIANTS[name] if isinstance(VARIANTS[name], bytes) else VARIANTS[name].encode()
    assert written(document, VALUES * np.nan) == original


@pytest.mark.parametrize(
    "name",
    [
        "units",
        "unknown units",
        "aligned",
        "preamble and footer",
        "byte-order mark",
        "double spaced",
        "repeated separators",
    ],
)
def test_names(name):
    assert np.array_equal(read(VARIANTS[name], column=["b"]).signals[0].values, VALUES[1:])


def test_empty_cells_stay_empty():
    document = read(with_line(table(), 5, "1.5,,NaN"))
    assert np.isnan(document.signals[0].values[:, 3]).all()
    assert b"\n1.5,,NaN\n" in written(document, document.signals[0].values + 1)


def test_one_column():
    lines = [comma(value) for value in VALUES[0]]
    lines[5] = ""
    values = read("level\n" + "\n".join(lines)).signals[0].values
    assert np.array_equal(values[0], np.where(np.arange(40) == 5, np.nan, VALUES[0]), equal_nan=True)


def test_a_signal_named_like_an_axis_is_still_a_signal():
    text = "x,y\n" + "".join(f"{u},{v}\n" for u, v in VALUES.T)
    assert read(text).signals[0].names == ["x", "y"]


PAIRS = "".join(f"{abs(int(u))},{abs(int(v)) + 10}\n" for u, v in VALUES.T)


@pytest.mark.parametrize(
    ("text", "words", "cure", "shape"),
    [
        (PAIRS, "two columns or a decimal comma", {"separator": ","}, (2, 40)),
        (PAIRS, "--decimal", {"decimal": ","}, (1, 40)),
        (
            table("\t", lambda v: f"{v:,.0f}", time=lambda t: str(int(2 * t))),
            "decimal or thousands",
            {"decimal": "."},
            (2, 40),
        ),
        (
            with_line(table(), 20, "9.0,ERR,1"),
            "line 20 breaks.*ERR.*--missing",
            {"missing": ["ERR"]},
            (2, 40),
        ),
        (with_line(table(), 3, "0.5,ERR,1"), "line 3 breaks", {"missing": ["err"]}, (2, 40)),
        (with_line(table(), 2, "0.0,(1.5),1"), "line 2 breaks", {"lines": (3, 41)}, (2, 39)),
        (with_line(table(), 41, "19.5,1.5-,1"), "line 41 breaks", {"lines": (2, 40)}, (2, 39)),
        (with_line(table(), 4, "soon,1.5,1"), "line 4 breaks", {"missing": ["soon"]}, (2, 40)),
        (with_line(table(" "), 20, "9.0 1"), "line 20 breaks", {"lines": (21, 41)}, (2, 21)),
        (table() + "\n" + table(), "line 43 breaks.*--lines", {"lines": (44, 83)}, (2, 40)),
        (table() + "20.0,3.", "cut off", {"lines": (2, 41)}, (2, 40)),
        (table(cell=lambda v: "1"), "no column looks like a signal", {"column": ["a"]}, (1, 40)),
    ],
)
def test_ambiguity_names_its_cause_and_its_cure(text, words, cure, shape):
    with pytest.raises(ValueError, match=words):
        read(text)
    assert read(text, **cure).signals[0].values.shape == shape


def result_or_clear_error(data):
    try:
        document = read(data)
    except ValueError as error:
        trace = error.__traceback__
        while trace.tb_next:
            trace = trace.tb_next
        source = trace.tb_frame.f_code.co_filename
        assert type(error) is ValueError
        assert "torchscad" in source
        assert not str(error).startswith(
            ("could not convert", "invalid literal", "max()", "not enough", "zip()")
        )
    else:
        values = document.signals[0].values
        assert written(document, values * np.nan) == data
        assert written(document, values)


@settings(max_examples=300)
@given(st.binary() | st.text("0123456789.,;-e\"' \t\n\r#x", max_size=300).map(str.encode))
def test_any_bytes(data):
    result_or_clear_error(data)


@settings(max_examples=400)
@given(
    st.sampled_from(list(VARIANTS)),
    st.lists(
        st.tuples(st.integers(0, 900), st.integers(0, 5), st.text('09.,;"- \t\nex#', max_size=4)), max_size=5
    ),
)
def test_any_damage_to_a_table(name, edits):
    data = VARIANTS[name] if isinstance(VARIANTS[name], bytes) else VARIANTS[name].encode()
    for at, length, new in edits:
        data = data[:at] + new.encode() + data[at + length :]
    result_or_clear_error(data)


def test_work_grows_linearly():
    def calls(rows):
        count, data = [0], ("t,x\n" + "".join(f"{k},{k * k % 97}.5\n" for k in range(rows))).encode()
        sys.setprofile(lambda *_: count.__setitem__(0, count[0] + 1))
        try:
            read(data)
        finally:
            sys.setprofile(None)
        return count[0]

    assert calls(10000) < 10.5 * calls(1000)


ROWS = [f"{u},{v}" for u, v in VALUES.T]


@pytest.mark.parametrize("word", ["OVER", "clipped"])
@pytest.mark.parametrize("places", [(0,), (0, 1), (5, 6), (30, 31, 36, 37), (39,)])
@pytest.mark.parametrize("header", ["a,b\n", ""])
def test_a_word_in_the_first_cell_is_never_taken_for_a_header_or_an_end(word, places, header):
    text = header + "\n".join(f"{word},0.9" if k in places else row for k, row in enumerate(ROWS))
    with pytest.raises(ValueError, match=f"line {places[0] + 1 + bool(header)} breaks.*--missing"):
        read(text)
    assert np.flatnonzero(np.isnan(read(text, missing=[word]).signals[0].values)).tolist() == list(places)


@pytest.mark.parametrize("column", [[], ["a"]])
def test_empty_rows_are_missing_samples_unless_there_is_a_time(column):
    text = "a,b,k\n" + "\n".join(",," if k in (7, 8) else f"{row},1" for k, row in enumerate(ROWS))
    assert read(text, column=column).signals[0].values.shape[1] == 40
    assert read(VARIANTS["comments and spacers"], column=column).signals[0].values.shape[1] == 40


def test_missing_values_and_overload_marks():
    document = read(with_line(table(), 5, "1.5,-9999.000,+9.90000E+37"), missing=["-9999"])
    assert np.isnan(document.signals[0].values[:, 3]).all()
    assert "overload" in document.notes[-1]
    assert b"1.5,-9999.000,+9.90000E+37" in written(document, document.signals[0].values + 1)


@pytest.mark.parametrize("header", ["year,month,day,hour,level\n", ""])
def test_parts_of_a_date_are_not_signals(header):
    times = (np.datetime64("2023-12-29T00") + np.arange(0, 240, 6)).tolist()
    rows = "".join(
        f"{t.year},{t.month},{t.day},{t.hour},{u}\n" for t, u in zip(times, VALUES[0], strict=True)
    )
    assert np.array_equal(read(header + rows).signals[0].values, VALUES[:1])


def test_one_series_over_several_values_a_line():
    rng = np.random.default_rng(0)
    series = np.sin(np.arange(1000) / 20) + 0.03 * rng.normal(size=1000)
    scans = np.sin(np.arange(200) / 4)[:, None] + 0.03 * rng.normal(size=(200, 5))
    wrapped, separate = (
        "".join(" ".join(f"{v:.3f}" for v in row) + "\n" for row in each)
        for each in (series.reshape(-1, 5), scans)
    )
    assert np.array_equal(read(wrapped).signals[0].values, [series.round(3)])
    assert len(read(wrapped, along="columns").signals[0].values) == 5
    assert len(read(separate).signals[0].values) == 5
    with pytest.raises(ValueError, match="JCAMP"):
        read("##XYDATA=(X++(Y..Y))\n" + separate)


@pytest.mark.parametrize(
    ("names", "units"),
    [
        ("x-axis,1,2", "second,Volt,Volt"),
        ("X,A,B", "rel. 1/cm,CCD cts,CCD cts"),
        ("time,a,b", "tick,lux,furlong"),
        ("N,Uc,Ua", "#,V vs. SCE,V"),
    ],
)
def test_columns_go_by_their_names(names, units):
    assert read(f"{names}\n{units}\n" + table(header=None)).signals[0].names == names.split(",")[1:]


@given(st.sampled_from([name for name in VARIANTS if "long" not in name]), st.floats(0.3, 1))
def test_a_table_comes_back_as_it_was_or_as_far_as_it_is_whole(name, share):
    data = VARIANTS[name] if isinstance(VARIANTS[name], bytes) else VARIANTS[name].encode()
    assert written(read(data), VALUES) == data
    try:
        document = read(data[: int(share * len(data))])
    except ValueError:
        return
    values = document.signals[0].values
    whole = values.shape[1] - any("cut off" in note for note in document.notes)
    assert np.array_equal(values[:, :whole], VALUES[:, :whole])


@pytest.mark.parametrize(
    ("encoding", "names", "flag"),
    [
        ("utf-8", ["µV", "Ω"], None),
        ("utf-16", ["µV", "Ω"], None),
        ("cp1252", ["T (°C)", "m/s²"], "cp1252"),
        ("cp1252", ["Höhe", "µA"], "cp1252"),
        ("utf-16-le", ["left", "right"], None),
        ("utf-16-be", ["left", "right"], None),
        ("cp1251", ["ток", "давление"], None),
        ("shift_jis", ["電圧", "電流"], None),
        ("cp1250", ["napětí", "průtok"], "cp1250"),
    ],
)
def test_names_in_each_encoding(encoding, names, flag):
    data = table(header=("t", *names), time=lambda t: f"2024-01-02T10:{int(2 * t):02}").encode(encoding)
    assert read(data, encoding=flag).signals[0].names == names
    assert written(read(data), VALUES) == data


def test_a_wrong_encoding_is_named():
    with pytest.raises(ValueError, match=r"not whole utf-16-le text.*--encoding"):
        read(table().encode("utf-16")[:-1])


def test_a_result_on_the_missing_value_moves_one_step():
    document = read(table(), missing=["0"])
    values = read(written(document, 1e-9 * VALUES), missing=["0"]).signals[0].values
    assert np.array_equal(values, 1e-5 * np.sign(VALUES))


@pytest.mark.parametrize(("header", "names"), [("t,,a,,b", ["a", "b"]), ("t,,b,note", ["column 2", "b"])])
def test_an_empty_name_is_no_repeated_separator(header, names):
    assert read(f"{header}\n" + table(header=None)).signals[0].names == names
