import datetime
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import safetensors.torch
import torch

import pyrossm
from pyrossm import StorageError, families
from pyrossm.study.storage import formats, indexes
from pyrossm.study.storage.archive import pack, unpack
from tests.study.helpers import FLOW, LEVEL, walks, write_rows

YEARS = pd.period_range("1871", periods=100, freq="Y", name="year")
SERIES = pd.Series(FLOW, YEARS, name="flow")
DAYS = pd.DataFrame(walks(0, 2, 40).T, pd.date_range("2024-01-01", periods=40), ["a", "b"])


def level(**matrices):
    return pyrossm.StateSpaceModel(observed=1, **LEVEL | matrices)


FITS = {
    "transformed": lambda: pyrossm.fit(level(), SERIES, transform=["log", "difference"]),
    "batch": lambda: pyrossm.fit(level(), walks(0, 4, 20).reshape(2, 2, 20, 1)),
    "pooled": lambda: pyrossm.fit(level(), [SERIES[:60], SERIES[50:]], pool=True),
    "float32": lambda: pyrossm.fit(level(), SERIES, dtype="float32"),
    "nothing estimated": lambda: pyrossm.fit(level(Q=1.0, R=1.0), SERIES),
    "family": lambda: pyrossm.fit(families.PopulationGrowth(), SERIES, transform="log"),
    "calendar": lambda: pyrossm.fit(
        families.ExponentialSmoothing(observed=2, calendar="weekday"), DAYS
    ),
    "prior": lambda: pyrossm.fit(level(Q=dist.LogNormal(7.0, 1.0)), SERIES, method="map"),
    "posterior": lambda: pyrossm.fit(level(), SERIES, method="nuts", warmup=10, draws=8, chains=2),
}


@pytest.mark.parametrize("kind", FITS)
def test_a_saved_fit_answers_as_the_original_does(kind, tmp_path, monkeypatch):
    fit = FITS[kind]()
    pyrossm.save(fit, tmp_path / "fit.safetensors")
    monkeypatch.setattr(pickle, "loads", None)
    again = pyrossm.load(tmp_path / "fit.safetensors")
    assert type(again.model) is type(fit.model)
    assert (repr(again), again.priors) == (repr(fit), fit.priors)
    torch.testing.assert_close(again.params, fit.params)
    pd.testing.assert_frame_equal(again.forecast(3).to_frame(), fit.forecast(3).to_frame())
    pd.testing.assert_frame_equal(again.summary().table, fit.summary().table, rtol=1e-4)


def test_known_matrices_that_vary_are_kept(tmp_path):
    R = np.linspace(1e4, 2e4, 100)
    pyrossm.save(pyrossm.fit(level(R={"time_varying": R}), FLOW), tmp_path / "f")
    np.testing.assert_array_equal(pyrossm.load(tmp_path / "f").params["R"].flatten(), R)


def test_a_panel_forecasts_with_its_names_dates_and_scale_without_its_file(tmp_path):
    rows = [("north", f"{2000 + t // 12}-{t % 12 + 1:02}", 2.0**t) for t in range(14)]
    rows += [("south", f"2010-{t + 1:02}", 3.0**t) for t in range(6)]
    path = write_rows(tmp_path / "d.csv", ["site", "month", "n"], rows)
    data = {"path": path, "time": "month", "group": "site", "transform": ["log", "difference"]}
    model = {"states": 1, "Q": "zero", "R": 1e-12, "m0": "free"}
    pyrossm.run({"data": data, "model": model}, out=tmp_path / "out", quiet=True)
    Path(path).unlink()
    median = pyrossm.load(tmp_path / "out").forecast(1).median["n"]
    assert [(site, str(at)) for site, at in median.index] == [
        ("north", "2001-03"),
        ("south", "2010-07"),
    ]
    np.testing.assert_allclose(median, [2.0**14, 3.0**6])


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 20, 5),
        pd.Index([0.5, 1.0], name="t"),
        pd.Index(["a", "b"]),
        pd.Index([datetime.date(2024, 1, 1)]),
        pd.period_range("2000Q1", periods=3, freq="Q-MAR"),
        pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Oslo"),
        pd.date_range("2024-01-01", periods=2, freq="B", tz="UTC+01:00"),
        pd.bdate_range("2024-12-20", periods=3, freq="C", holidays=["2024-12-25"]),
        pd.to_timedelta([1, 2], "min"),
        pd.MultiIndex.from_product([[2000], ["a", "b"]], names=["year", "half"]),
    ],
)
def test_every_kind_of_index_comes_back(index):
    stored = unpack("fit", pack("fit", {"index": indexes.encode([index, index])}), "it")
    pd.testing.assert_index_equal(indexes.decode(stored["index"])[1], index, exact=True)
    assert getattr(indexes.decode(stored["index"])[0], "freq", 0) == getattr(index, "freq", 0)


def test_what_is_not_a_whole_fit_is_refused_by_name(tmp_path, monkeypatch):
    fit, path = FITS["nothing estimated"](), tmp_path / "f"
    pyrossm.save(fit, path)
    with pytest.raises(StorageError, match="overwrite=True"):
        pyrossm.save(FITS["float32"](), path)
    raw = path.read_bytes()
    flipped = raw[:-50] + bytes([raw[-50] ^ 1]) + raw[-49:]
    others = pickle.dumps(1), safetensors.torch.save({}), pack("checkpoint", {})
    for content in (b"", raw[:-1], flipped, *others):
        path.write_bytes(content)
        with pytest.raises(StorageError, match="is damaged, or is not a pyrossm fit"):
            pyrossm.load(path)
    with monkeypatch.context() as patch:
        patch.setitem(formats.VERSIONS, "fit", 99)
        pyrossm.save(fit, path, overwrite=True)
    for place, words in (
        (path, "format_version 99"),
        (tmp_path, "no finished"),
        (path / "x", "read"),
    ):
        with pytest.raises(StorageError, match=words):
            pyrossm.load(place)
