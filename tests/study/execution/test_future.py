"""Future inputs are found in a file by their names and times, however few its rows."""

import numpy as np
import pandas as pd
import pytest

import pyrossm
from pyrossm import ConfigError, DataError
from pyrossm.study.commands.forecast import forecast
from pyrossm.study.config.source import open_source
from pyrossm.study.execution.future import Origin, read_future
from pyrossm.study.tables import read_table


def dates(start, step, **options):
    return pd.date_range(start, periods=33, freq=step, **options)


SPELLINGS = {
    "day first": dates("2020-01-03", "D").strftime("%d/%m/%Y"),
    "month first": dates("2020-01-03", "D").strftime("%m/%d/%y"),
    "last working days": dates("2020-01-31", "BME").strftime("%Y-%m-%d"),
    "hours": dates("2020-01-03 09:00", "h").strftime("%Y-%m-%d %H:%M"),
    "hours with offsets": [x.isoformat() for x in dates("2020-03-28", "h", tz="Europe/Oslo")],
    "quarters as fractions": [str(1990.5 + k / 4) for k in range(33)],
    "months as fractions": [f"{1990 + k / 12:.3f}" for k in range(33)],
}


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("times", SPELLINGS.values(), ids=SPELLINGS)
def test_a_short_file_is_read_like_the_data(times, steps, tmp_path):
    table = pd.DataFrame({"date": times, "y": 1.0, "x": np.arange(33.0)})
    table[:30].to_csv(tmp_path / "past.csv", index=False)
    data = {"path": tmp_path / "past.csv", "time": "date", "obs_inputs": "x"}
    config = open_source({"data": data, "model": {"states": 1}}).validate()
    origin, path = Origin.of(config, read_table(config.data)), tmp_path / "next.csv"
    table[30 : 30 + steps].to_csv(path, index=False)
    assert read_future(origin, path, steps, False)["x"].tolist() == [30, 31][:steps]
    table[31 : 31 + steps].to_csv(path, index=False)
    with pytest.raises(DataError):
        read_future(origin, path, steps, False)


INDEXES = {
    "days": dates("2020-01-03", "D", name="day"),
    "unnamed days": dates("2020-01-03", "D"),
    "mornings": dates("2020-01-03 09:00", "D", name="when"),
    "zoned hours": dates("2020-03-28", "h", tz="Europe/Oslo", name="when"),
    "months": pd.period_range("2020-01", periods=33, freq="M", name="month"),
    "years": pd.RangeIndex(1990, 2023, name="year"),
    "float years": pd.Index(1990 + np.arange(33) / 4, name="year"),
}


def saved(index, folder, convert=lambda x: x):
    """A fit in which y is 10 times `price` plus `rain`, and its table."""
    table = pd.DataFrame({"price": np.arange(33.0), "rain": np.arange(33) % 2 / 2}, index)
    model = pyrossm.StateSpaceModel(1, 1, obs_inputs=2, D=[10, 1], Q=0, R=1, P0=0)
    fit = pyrossm.fit(model, table["rain"][:30].rename("y"), v=convert(table.iloc[:30]))
    pyrossm.save(fit, folder / "fit.safetensors", overwrite=True)
    return table


def means(folder, steps=2):
    return list(
        forecast(folder / "fit.safetensors", steps, folder / "x.csv", None, None, {})["mean"]
    )


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_a_fit_from_python_finds_its_inputs_by_name_and_time(index, tmp_path):
    table = saved(index, tmp_path)
    table.iloc[25:, ::-1].to_csv(tmp_path / "x.csv")
    assert means(tmp_path) == [300, 310.5]
    table.iloc[30:31].to_csv(tmp_path / "x.csv")
    assert means(tmp_path, 1) == [300]
    table.iloc[31:].to_csv(tmp_path / "x.csv")
    with pytest.raises(DataError, match="no value of `price`"):
        means(tmp_path)


def test_a_file_without_times_gives_its_first_rows_and_unnamed_inputs_are_refused(tmp_path):
    saved(INDEXES["days"], tmp_path).iloc[30:].to_csv(tmp_path / "x.csv", index=False)
    assert means(tmp_path) == [300, 310.5]
    saved(INDEXES["days"], tmp_path, np.asarray)
    with pytest.raises(ConfigError, match="no name for each of its inputs"):
        means(tmp_path)


def test_a_batch_from_python_takes_an_input_only_if_its_series_share_it(tmp_path):
    x = pd.Series(np.arange(33.0), INDEXES["years"], name="price")
    x.to_csv(tmp_path / "x.csv")
    model = pyrossm.StateSpaceModel(1, 1, obs_inputs=1, D=10, Q=0, R=1, P0=0)
    past = x.iloc[:30]
    y, path = [past.rename("north"), past.rename("south")], tmp_path / "fit.safetensors"
    pyrossm.save(pyrossm.fit(model, y, v=past), path)
    assert means(tmp_path) == [300, 310, 300, 310]
    pyrossm.save(pyrossm.fit(model, y, v=[past, 2 * past]), path, overwrite=True)
    with pytest.raises(ConfigError, match="inputs or times of their own"):
        means(tmp_path)
