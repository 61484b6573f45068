"""Codes among the signals, and long tables."""

from pathlib import Path

import numpy as np
import pytest

import torchscad as ts
from torchscad.cli.roles import why_not_a_signal

N = 3000
TIME = np.arange(N)


def events(rng, codes, spacing=150):
    values, at = np.zeros(N), np.cumsum(rng.integers(spacing, 2 * spacing, N // (2 * spacing)))
    values[at - 1] = rng.choice(codes, len(at))
    return values


CODES = {
    "events": lambda rng: events(rng, [1] * 6 + [2]),
    "many kinds of events": lambda rng: events(rng, range(1, 20), 20),
    "trigger pulses": lambda rng: events(rng, [1, 2, 3], 30)[: N // 8].repeat(8),
    "bits": lambda rng: rng.choice([0, 1, 2, 4, 8, 16], N, p=[0.5, 0.2, 0.1, 0.1, 0.05, 0.05]),
    "sleep stages": lambda rng: rng.integers(-1, 2, 30).cumsum().repeat(100) % 5,
    "quick states": lambda rng: rng.integers(0, 6, N // 4).repeat(4),
    "sensors at random": lambda rng: rng.integers(1, 4, N),
    "two sensors": lambda rng: rng.integers(1, 3, N),
    "sensors in turn": lambda rng: TIME % 54 + 1,
}
MEASUREMENTS = {
    "a thermometer": lambda rng: 21 + 1.2 * np.sin(TIME / 300) + 0.15 * rng.normal(size=N),
    "noise alone": lambda rng: 0.5 * rng.normal(size=N),
    "a clipped square wave": lambda rng: (20 * (TIME % 500 < 250) + rng.normal(size=N)).clip(0, 20),
    "a scope's top bits": lambda rng: 16 * np.round(3 * np.sin(TIME / 40) + 0.4 * rng.normal(size=N)),
    "a fast tone": lambda rng: 9 * np.sin(TIME / 2) + rng.normal(size=N),
    "few counts": lambda rng: rng.poisson(0.4 + 0.3 * np.sin(TIME / 99)),
    "a peak among few counts": lambda rng: rng.poisson(1 + 60 * np.exp(-(((TIME - 999) / 5) ** 2))),
    "whole °C in °F": lambda rng: 32 + 1.8 * np.round(21 + 3 * np.sin(TIME / 300) + 0.3 * rng.normal(size=N)),
    "a slow, clean wave": lambda rng: 20 * np.sin(TIME / 400),
}


@pytest.mark.parametrize("name", [*CODES, *MEASUREMENTS])
def test_codes_and_rounded_measurements(name):
    for seed in range(5):
        values = np.round((CODES | MEASUREMENTS)[name](np.random.default_rng(seed))).astype(float)
        assert (why_not_a_signal("x", values, False) is None) == (name in MEASUREMENTS)


def test_a_real_scopes_codes_are_measurements(data):
    volts = np.genfromtxt(data / "files" / "scope_rigol_ds1054z.csv", delimiter=",", skip_header=2)[:, 1:5]
    for column in volts.T:
        steps = np.round((column - column.min()) / np.diff(np.unique(column)).min())
        assert why_not_a_signal("CH", steps, False) is None


def save(header, *columns):
    Path("a.csv").write_text(
        header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
    )


def test_codes_are_left_alone_unless_they_are_named(cli):
    rng = np.random.default_rng(0)
    codes = events(rng, [1, 2]).astype(int)
    save("time,Cz,Marker", TIME / 256, rng.normal(size=N).round(3), codes)
    assert "'Marker' (codes)" in cli("a.csv", "-o", "b.csv", "--fast")
    assert np.array_equal(np.loadtxt("b.csv", delimiter=",", skiprows=1)[:, 2], codes)
    assert "denoised 'Marker'" in cli("a.csv", "-o", "c.csv", "--fast", "--column", "Marker")


def long_table(order, labels):
    rng = np.random.default_rng(1)
    sensor = {"random": rng.integers(0, 3, 600), "in turn": TIME[:600] % 3, "sorted": TIME[:600] // 200}[
        order
    ]
    x = (np.array([20, 21, 23])[sensor] + np.sin(TIME[:600] / 60) + 0.1 * rng.normal(size=600)).round(3)
    save("t,sensor_id,temp", TIME[:600] % (200 if order == "sorted" else 600), np.array(labels)[sensor], x)
    return sensor, x


@pytest.mark.parametrize("order", ["random", "in turn", "sorted"])
@pytest.mark.parametrize("labels", [[1, 2, 3], ["north", "roof", "cellar"]])
def test_each_sensor_is_its_own_series(cli, order, labels):
    sensor, x = long_table(order, labels)
    assert f"'temp (sensor_id {labels[1]})'" in cli("a.csv", "-o", "b.csv", "--group", "sensor_id", "--fast")
    before, after = (np.loadtxt(name, str, delimiter=",", skiprows=1) for name in ("a.csv", "b.csv"))
    assert np.array_equal(before[:, :2], after[:, :2])
    for k in range(3):
        rows = np.flatnonzero(sensor == k)
        clean = [20, 21, 23][k] + np.sin(rows / 60)
        assert np.std(after[rows, 2].astype(float) - clean) < 0.7 * np.std(x[rows] - clean)
        assert order == "random" or np.allclose(after[rows, 2].astype(float), ts.denoise(x[rows]))


@pytest.mark.parametrize("order", ["random", "in turn", "sorted"])
@pytest.mark.parametrize("labels", [[1, 2, 3], ["north", "roof", "cellar"], [0.5, 1.5, 4.25]])
def test_sensors_are_found_without_the_flag(cli, order, labels):
    long_table(order, labels)
    cli("a.csv", "-o", "named.csv", "--group", "sensor_id", "--fast")
    for flags in [], ["--column", "temp"]:
        assert "3 series, by 'sensor_id'" in cli("a.csv", "-o", "b.csv", "--fast", "--force", *flags)
        assert Path("b.csv").read_text() == Path("named.csv").read_text()
    assert "denoised 'temp':" in cli("a.csv", "-o", "c.csv", "--group", "", "--fast")


def test_sensors_with_too_few_readings_each_are_refused(cli):
    rng = np.random.default_rng(0)
    sensor = rng.integers(0, 100, 800)
    save("t,k,v", TIME[:800], sensor, (rng.normal(size=100)[sensor] + 0.01 * rng.normal(size=800)).round(3))
    assert "--group k" in cli("a.csv", "-o", "b.csv", status=1)


def test_two_columns_may_name_a_series(cli):
    site, depth = TIME % 2, TIME // 2 % 3
    x = 5 * site + depth + 0.05 * np.random.default_rng(0).normal(size=N)
    save("time,site,depth,v", TIME // 6, np.array(["a", "b"])[site], depth + 0.5, x.round(3))
    assert "6 series" in cli("a.csv", "-o", "b.csv", "--fast")
    assert np.std(np.loadtxt("b.csv", delimiter=",", skiprows=1, usecols=3) - 5 * site - depth) < 0.02


def test_rounded_channels_with_common_noise_are_not_a_long_table(cli):
    rng = np.random.default_rng(0)
    common = 6 * rng.normal(size=N) + 9 * np.sin(TIME / 99)
    save("time,a,b", TIME, *(common + 0.3 * rng.normal(size=(2, N))).round())
    assert "denoised 'a', 'b':" in cli("a.csv", "-o", "b.csv", "--fast")


NO_MEASUREMENTS = {
    "flux_err": lambda rng, x: np.sqrt(x),
    "dflux": lambda rng, x: np.sqrt(x),
    "StdDev": lambda rng, x: rng.uniform(1, 2, N),
    "likelihood": lambda rng, x: rng.uniform(0.5, 1, N),
    "host": lambda rng, x: 1.7e9 + 0.01 * TIME + 0.2 * rng.normal(size=N),
    "rx_time": lambda rng, x: TIME + 40 * rng.normal(size=N),
    "a": lambda rng, x: TIME + rng.normal(size=N),
    "b": lambda rng, x: rng.exponential(size=N).cumsum(),
    "dose": lambda rng, x: rng.choice([0.25, 0.5, 2.5], N // 100).repeat(100),
    "particle_id": lambda rng, x: rng.integers(0, 10**6, N),
}
MEASUREMENTS_ALL_THE_SAME = {
    "position_error": lambda rng, x: np.sin(TIME / 99) + 0.1 * rng.normal(size=N),
    "var1": lambda rng, x: 2 + np.sin(TIME / 99) + rng.uniform(0, 1, N),
    "drift": lambda rng, x: 0.01 * TIME + rng.normal(size=N),
}


@pytest.mark.parametrize("name", [*NO_MEASUREMENTS, *MEASUREMENTS_ALL_THE_SAME])
def test_only_measurements_change(cli, name):
    rng = np.random.default_rng(0)
    flux = rng.normal(100 + 50 * np.sin(TIME / 70), 5)
    other = (NO_MEASUREMENTS | MEASUREMENTS_ALL_THE_SAME)[name](rng, flux).round(3)
    save(f"time,flux,{name}", TIME, flux.round(3), other)
    cli("a.csv", "-o", "b.csv", "--fast")
    after = np.loadtxt("b.csv", delimiter=",", skiprows=1)
    assert np.std(after[:, 1] - 100 - 50 * np.sin(TIME / 70)) < 2.5
    assert np.array_equal(after[:, 2], other) == (name in NO_MEASUREMENTS)


def test_an_uncertainty_without_a_name(cli):
    rng = np.random.default_rng(0)
    counts = rng.poisson(100 + 900 * np.exp(-TIME / 500))
    np.savetxt("a.txt", np.c_[TIME, counts, np.sqrt(counts)], "%.3f")
    assert "'column 3' (uncertainty)" in cli("a.txt", "-o", "b.txt", "--fast")


def test_a_switch_or_a_season_is_no_sensor(cli):
    rng, valve, month = np.random.default_rng(2), TIME // 300 % 2, TIME % 12 + 1
    x = np.array([500 * valve, 9 * np.sin(month / 2)]) + 0.1 * rng.normal(size=(2, N))
    save("month,valve,flow,temp", month, valve, *x.round(3))
    assert "denoised 'flow', 'temp'" in cli("a.csv", "-o", "b.csv", "--fast")


def test_sensors_with_few_rows_are_left_alone(cli):
    x = np.random.default_rng(3).normal(size=100).round(2)
    save("id,x", ["a"] * 95 + ["b"] * 4 + [""], x)
    assert "left alone: 5 rows" in cli("a.csv", "-o", "b.csv", "--group", "id", "--fast")
    assert Path("b.csv").read_text().splitlines()[-5:] == Path("a.csv").read_text().splitlines()[-5:]
    assert "--group 'x' has no value with 16 rows" in cli("a.csv", "-o", "c.csv", "--group", "x", status=1)
    assert "--group 'y' is not one of" in cli("a.csv", "-o", "c.csv", "--group", "y", status=1)


@pytest.mark.parametrize("name", ["sensor_id", "NodeID", "QC flag"])
def test_a_name_settles_codes_that_look_like_noise(name):
    values = np.random.default_rng(0).choice([1.0, 2, 3], N, p=[0.2, 0.6, 0.2])
    assert [why_not_a_signal(each, values, False) for each in (name, "humidity")] == ["codes", None]


def test_a_measurement_is_never_taken_for_the_sensors(cli):
    celsius = 20 + np.random.default_rng(0).normal(size=N).round(1)
    save("C,F", celsius.round(1), (32 + 1.8 * celsius).round(2))
    assert "denoised 'C'" in cli("a.csv", "-o", "b.csv", "--column", "C", "--fast")


def test_each_series_has_its_own_role(cli):
    rng, sensor = np.random.default_rng(4), TIME[:900] % 3
    x = np.where(sensor == 0, rng.normal(size=900).round(2), rng.choice([0, 1, 4], 900))
    save("id,v", np.array(["NA", "door", "gate"])[sensor], x)
    said = cli("a.csv", "-o", "b.csv", "--group", "id", "--fast")
    assert "denoised 'v (id NA)'" in said
    assert "'v (id door)' (codes)" in said
    assert np.array_equal(np.loadtxt("b.csv", delimiter=",", skiprows=1, usecols=1) == x, sensor != 0)
