"""Each paper's experiment, cut down to seconds."""

import numpy as np
import pandas as pd
import pytest

import pyrossm
from experiments import brand_equity, coogan, electricity, holmes, papers, simulate

NAMES = ["coogan", "brand_equity", "electricity", "holmes"]


def read(folder, name):
    return pd.read_csv(folder / f"{name}.csv", index_col=0)


@pytest.mark.parametrize("name", NAMES)
def test_the_shipped_data_come_from_the_simulator(name):
    np.testing.assert_allclose(read(papers.CONFIGS / "data", name), getattr(simulate, name)())


def test_coogan_fills_gaps_better_than_the_simple_rules(tmp_path, monkeypatch):
    monkeypatch.setattr(coogan, "SHARES", [0, 0.3])
    coogan.main(["--out", str(tmp_path), "--replicates", "2"])
    assert read(tmp_path, "recovery")["moduli of A"].max() < 0.1
    filled = read(tmp_path, "imputation").iloc[0]
    assert filled["model"] < min(filled["interpolation"], filled["column mean"])
    assert (tmp_path / "missing.png").stat().st_size


def test_brand_equity_recovers_the_papers_values(tmp_path):
    brand_equity.main(["--out", str(tmp_path), "--replications", "4", "--resamples", "4"])
    table = read(tmp_path, "table2")
    assert ((table["estimated"] - table["actual"]).abs() < 4 * table["sd observed"]).all()
    assert read(tmp_path, "coverage1000")["cover observed"].mean() > 70


def test_electricity_beats_yesterday_on_a_users_file(tmp_path):
    prices = simulate.electricity().iloc[:150, ::8].set_axis(["$a_", "b$", "c"], axis=1)
    prices.to_csv(path := tmp_path / "prices.csv")
    electricity.main(
        ["--data", str(path), "--out", str(tmp_path), "--days", "40", "--factors", "2"]
    )
    mae = read(tmp_path, "backtest")["mae"]
    assert mae["exponential smoothing"] < mae["yesterday"]


def test_holmes_shows_the_bias_of_ignoring_observation_error(tmp_path, monkeypatch):
    monkeypatch.setattr(holmes, "NOISES", (0, 0.05))
    holmes.main(["--out", str(tmp_path), "--replicates", "40"])
    table = read(tmp_path, "bias")
    np.testing.assert_allclose(table["ignored mean"], table["Q + 2R"], rtol=0.2)
    assert table["modelled median"].max() < 0.02


def test_a_bad_file_ends_with_a_message(tmp_path, capsys):
    (path := tmp_path / "counts.csv").write_text("year,count\n2000,3\n2001,0\n2002,4\n")
    with pytest.raises(SystemExit, match="2"):
        holmes.main(["--data", str(path), "--out", str(tmp_path)])
    assert "row 3" in capsys.readouterr().err


def test_a_familys_quantities_reach_the_result(tmp_path):
    pyrossm.run(papers.CONFIGS / "brand_equity.yaml", out=tmp_path / "run")
    assert "half_life" in (tmp_path / "run" / "result.json").read_text()
