"""Files whose times keep to no grid: `init`, the reading, and forecasts at their later rows."""

import numpy as np
import pandas as pd
import pytest

import pyrossm
from pyrossm.cli import execute
from pyrossm.study.commands.init import starter
from pyrossm.study.tables import DataSection, read_table
from tests.study.helpers import column, read_rows, walks, write_config, write_rows
from tests.study.report.pages import report

WALK = {"states": 1, "time": "continuous", "P0": "diffuse"}
RANDOM = np.sort(np.r_[0.00123456789012345, np.random.default_rng(0).uniform(0, 1000, 19)])


def write(folder, times, name="t"):
    rows = zip(times, walks(0, 1, len(times))[0], strict=True)
    return write_rows(folder / "d.csv", [name, "y"], rows)


@pytest.mark.parametrize(
    ("name", "times", "uneven"),
    [
        ("ms", [2.4, 2.6, 3.2, 3.6, 4.0, 6.2, 6.6, 6.6, 7.8, 8.2, 9.6, 12.0], True),
        ("day", [1, 8, 15, 22, 29, 36, 43, 44, 50, 57, 64], True),
        ("time", RANDOM, True),
        ("year", [1990, 1991, 1992, 1995, 1996, 1997, 1999, 2000], False),
        ("time", [*np.arange(30) / 2, 15.013], False),
    ],
)
def test_init_chooses_continuous_time_only_for_truly_uneven_times(tmp_path, name, times, uneven):
    write(tmp_path, times, name)
    config, said = starter(tmp_path / "d.csv", None, tmp_path)
    assert f"time: {name}" in config
    assert ("time: continuous" in config) == ("The times are uneven" in said) == uneven


@pytest.mark.parametrize("times", [RANDOM, [1990.25, 1990.5, 1992.0], [1.7e9 + 1e-6, 1.7e9 + 0.5]])
def test_numbers_are_times_as_they_stand(tmp_path, times):
    data, model = {"path": write(tmp_path, times), "time": "t"}, WALK | {"Q": 1, "R": 1}
    pyrossm.run({"data": data, "model": model}, tmp_path / "out", quiet=True)
    assert column(read_rows(tmp_path / "out" / "states.csv"), "t").tolist() == list(times)
    assert pyrossm.load(tmp_path / "out").data.index.tolist() == list(times)


@pytest.mark.parametrize("order", [1, -1])
def test_the_hour_that_a_clock_repeats_keeps_the_order_of_the_file(tmp_path, order):
    clock = ["01:00", "01:20", "01:40", "02:10", "02:50", "02:20", "02:55", "03:30", "04:00"]
    rows = [(f"2021-10-31 {x}", k) for k, x in enumerate(clock)][::order]
    path = write_rows(tmp_path / "d.csv", ["t", "y"], rows)
    table = read_table(DataSection(path=path, time="t", timezone="Europe/Oslo"), continuous=True)
    assert table.y[:, 0].tolist() == list(range(9))
    assert table.index[5] - table.index[4] == pd.Timedelta(minutes=30)


def test_each_group_is_forecast_at_its_rows_after_its_last_observation(tmp_path):
    rows = [("a", 0, 1, 0), ("a", 1.5, 2, 0), ("a", 2, "", 3), ("a", 4.5, "", 4)]
    rows += [("b", 7, 5, 0), ("b", 7.25, "", 1), ("b", 9, "", 2)]
    path = write_rows(tmp_path / "d.csv", ["g", "t", "y", "x"], rows)
    data = {"path": path, "time": "t", "group": "g", "covariates": "x"}
    model = WALK | {"Q": 1, "R": 0, "offset": ["10*x"]}
    config = write_config(tmp_path, {"data": data, "model": model, "analysis": {"forecast": 2}})
    pyrossm.run(config, tmp_path / "out", quiet=True)
    for k, source in enumerate([[config], [tmp_path / "out", "--inputs", path]]):
        assert execute(["forecast", *map(str, source), "-o", str(tmp_path / f"{k}.csv")]) == 0
    for name in ("out/forecast.csv", "0.csv", "1.csv"):
        ahead = read_rows(tmp_path / name)
        assert column(ahead, "t").tolist() == [2, 4.5, 7.25, 9]
        np.testing.assert_allclose(column(ahead, "mean"), [32, 42, 15, 25])
        np.testing.assert_allclose(column(ahead, "sd") ** 2, [0.5, 3, 0.25, 2])
    assert execute(["forecast", str(config), "--horizon", "3"]) == 2


def test_a_function_is_loaded_in_the_unit_of_time_of_its_fit(tmp_path):
    y = pd.Series(walks(0, 1, 20)[0], pd.Timestamp("2020") + pd.to_timedelta(RANDOM, "h"))
    model = pyrossm.StateSpaceModel(observed=1, Q=lambda a: a.exp()[None], **WALK)
    fit = pyrossm.fit(model, y, time_unit="hours", starts=1)
    pyrossm.save(fit, tmp_path / "f")
    again = pyrossm.load(tmp_path / "f", model=model)
    assert again.model.log_likelihood(y).item() == pytest.approx(fit.log_likelihood)


def test_the_report_draws_the_entries_that_follow_covariates(tmp_path):
    data = {"path": write(tmp_path, RANDOM), "time": "t", "covariates": "t"}
    _, page = report({"data": data, "model": WALK | {"R": ["r*(1 + t)"]}}, tmp_path)
    assert [title.text for title in page["model"].all("h4")] == ["R[0][0]"]
