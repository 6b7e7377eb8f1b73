"""Expressions, covariates and continuous time through configs, commands and stored fits."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import torch

import pyrossm
from pyrossm.cli import execute
from tests.computed import CASES
from tests.study.helpers import LEVEL, column, read_rows, walks, write_config, write_rows

Y = np.round(walks(0, 2, 40), 3)
_rng = np.random.default_rng(1)
X, TIMES = np.round(_rng.normal(size=44), 3), np.round(_rng.exponential(size=(2, 40)).cumsum(1), 1)
WALK = {"states": 1, "time": "continuous", "P0": "diffuse"}
FOLLOWS = LEVEL | {"Q": "q*exp(b*x)", "parameters": {"b": {"bounds": [-3, 3]}}}


def run(tmp_path, header, rows, data, model, **sections):
    path = write_rows(tmp_path / "data.csv", header, rows)
    config = write_config(tmp_path, {"data": {"path": path} | data, "model": model} | sections)
    result = pyrossm.run(config, tmp_path / "out", quiet=True)
    assert not result["incomplete"]
    return result


def printed(capsys, *arguments):
    capsys.readouterr()
    assert execute([*map(str, arguments)]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out))


@pytest.mark.parametrize("transform", [None, "difference"])
def test_covariates_and_their_future_come_from_the_file(tmp_path, capsys, transform):
    rows = zip(range(1980, 2024), [*Y[0], *[""] * 4], X, strict=True)
    data = {"time": "year", "covariates": ["x"], "end": 2019, "transform": transform}
    analysis = {"forecast": 4, "backtest": 1, "impute": True}
    result = run(tmp_path, ["year", "y", "x"], rows, data, FOLLOWS, analysis=analysis)
    model = pyrossm.StateSpaceModel(observed=1, **FOLLOWS)
    fit = pyrossm.fit(model, Y[0], covariates={"x": X[:40]}, transform=transform)
    assert result["log_likelihood"] == pytest.approx(fit.log_likelihood, abs=1e-6)
    expected = fit.forecast(4, covariates={"x": X[40:]}).sd[:, 0]
    np.testing.assert_allclose(
        column(read_rows(tmp_path / "out/forecast.csv"), "sd"), expected, 1e-3
    )
    again = printed(capsys, "forecast", tmp_path / "out", "--inputs", tmp_path / "data.csv")
    np.testing.assert_allclose(again["sd"], expected, 1e-3)
    assert printed(capsys, "simulate", tmp_path / "out")["x"].tolist()[-1] == X[39]


def test_a_column_that_is_taken_for_a_parameter_is_named(tmp_path):
    rows = zip(Y[0], X, strict=False)
    result = run(tmp_path, ["y", "x"], rows, {"observed": ["y"]}, FOLLOWS)
    assert any("`x`" in line and "data.covariates" in line for line in result["warnings"])


@pytest.mark.parametrize("pool", [False, True])
def test_each_group_keeps_its_own_times_in_any_order_of_rows(tmp_path, capsys, pool):
    series = [(TIMES[0], Y[0]), (TIMES[1, :30], Y[1, :30])]
    assert (np.diff(TIMES[0]) == 0).any()
    rows = [
        (t, name, y)
        for name, own in zip("ab", series, strict=True)
        for t, y in zip(*own, strict=True)
    ]
    rows.sort(key=lambda row: -row[0])
    sections = {"fit": {"pool": pool}, "analysis": {"forecast": {"times": [60, 75.5]}}}
    result = run(
        tmp_path, ["t", "site", "y"], rows, {"time": "t", "group": "site"}, WALK, **sections
    )
    times, y = map(list, zip(*series, strict=True))
    fit = pyrossm.fit(pyrossm.StateSpaceModel(observed=1, **WALK), y, times=times, pool=pool)
    np.testing.assert_allclose(result["log_likelihood"], fit.log_likelihood, atol=1e-6)
    assert (
        column(read_rows(tmp_path / "out/fitted.csv"), "t").tolist()
        == np.concatenate(times).tolist()
    )
    expected = fit.forecast(times=[60, 75.5]).sd.flatten()
    np.testing.assert_allclose(
        column(read_rows(tmp_path / "out/forecast.csv"), "sd"), expected, 1e-3
    )
    again = printed(capsys, "forecast", tmp_path / "out", "--times", "75.5")
    np.testing.assert_allclose(again["sd"], expected[1::2], 1e-3)
    assert execute(["forecast", str(tmp_path / "out"), "--horizon", "2"]) != 0
    assert "--times" in capsys.readouterr().err
    assert printed(capsys, "simulate", tmp_path / "out", "--steps", "2")["t"].tolist() == [
        *TIMES[:, :2].flat
    ]


def test_dates_count_in_the_time_unit_across_a_clock_change(tmp_path):
    utc = pd.Timestamp("2021-03-27 12:00", tz="UTC") + pd.to_timedelta(
        np.round(60 * TIMES[0]), "min"
    )
    rows = zip(utc.tz_convert("Europe/Oslo").strftime("%Y-%m-%d %H:%M"), Y[0], strict=True)
    data = {"time": "at", "timezone": "Europe/Oslo", "time_unit": "hours"}
    result = run(
        tmp_path,
        ["at", "y"],
        rows,
        data,
        WALK,
        analysis={"forecast": {"times": "2021-04-01 02:00"}},
    )
    fit = pyrossm.fit(pyrossm.StateSpaceModel(observed=1, **WALK), Y[0], times=TIMES[0])
    assert result["params"]["Q"][0][0] == pytest.approx(fit.model.Q.item(), rel=1e-3)
    [row] = read_rows(tmp_path / "out/forecast.csv")
    assert float(row["sd"]) == pytest.approx(fit.forecast(times=[108]).sd.item(), rel=1e-3)


def test_init_writes_continuous_time_for_uneven_times_and_a_grid_points_to_it(tmp_path):
    path = write_rows(tmp_path / "data.csv", ["time", "y"], zip(TIMES[0], Y[0], strict=True))
    assert execute(["init", path, "-o", str(tmp_path / "c.yaml")]) == 0
    assert pyrossm.run(tmp_path / "c.yaml", tmp_path / "out", quiet=True)["n_obs"] == 40
    with pytest.raises(pyrossm.DataError, match="time: continuous"):
        pyrossm.run({"data": {"path": path, "time": "time"}, "model": LEVEL}, tmp_path / "grid")


@pytest.mark.parametrize(
    ("data", "model", "words"),
    [
        ({"time": "t", "time_unit": "hours"}, LEVEL, "is for a model with `time: continuous`"),
        ({}, WALK, "needs the column `data.time`"),
        ({"time": "t", "transform": "difference"}, WALK, "needs even steps"),
    ],
)
def test_keys_that_do_not_suit_the_kind_of_time_are_refused(tmp_path, data, model, words):
    with pytest.raises(pyrossm.ConfigError, match=words):
        run(tmp_path, ["t", "y"], enumerate(Y[0]), data, model)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_saved_fit_reopens_and_asks_for_its_functions(tmp_path, case):
    path, declare = tmp_path / "fit.safetensors", pyrossm.StateSpaceModel
    pyrossm.save(pyrossm.fit(case.model(), case.y(), **case.rows, starts=1, max_iter=0), path)
    given = {}
    if any(map(callable, case.declaration.values())):
        with pytest.raises(pyrossm.StorageError, match="model=model"):
            pyrossm.load(path)
        with pytest.raises(pyrossm.StorageError, match="not the one that was fitted"):
            pyrossm.load(
                path,
                model=declare(**case.declaration | {"C": 2 * np.ones(case.declaration["states"])}),
            )
        given["model"] = declare(**case.declaration)
    fit = pyrossm.load(path, **given)
    assert fit.model.log_likelihood(fit.data).item() == pytest.approx(case.log_likelihood())
    np.testing.assert_allclose(
        torch.as_tensor(fit.smooth().states.mean), case.joint().moments()[0], atol=1e-8
    )


def test_the_report_spells_arima_in_capitals(tmp_path):
    run(tmp_path, ["y"], zip(Y[0]), {}, {"family": "arima", "order": [0, 1, 1]})
    assert "ARIMA · maximum likelihood" in (tmp_path / "out/report.html").read_text("utf-8")


def test_the_schema_knows_the_keys(capsys):
    assert execute(["schema"]) == 0
    keys = json.loads(capsys.readouterr().out)["$defs"]
    assert {"covariates", "time_unit"} <= set(keys["DataSection"]["properties"])
    assert {"parameters", "time"} <= set(keys["ModelSection"]["properties"])
