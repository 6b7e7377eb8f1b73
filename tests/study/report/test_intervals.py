"""What a run says of its intervals, and the keys that choose them."""

import math

import pytest
from typer.testing import CliRunner

from pyrossm.cli import app
from tests.study.helpers import column, nile, read_rows, write_config
from tests.study.report.pages import report


def test_a_run_says_how_its_intervals_were_made_and_takes_the_other_kinds(tmp_path):
    def run(name, **analysis):
        (folder := tmp_path / name).mkdir()
        result, page = report(nile() | {"analysis": analysis}, folder)
        return result["estimates"][0], page, read_rows(folder / "out" / "forecast.csv")

    row, page, ahead = run("default", forecast=10)
    assert "posterior draws" in page["estimates"].text
    assert "too narrow" in page["forecasts"].text
    wald, page, wider = run(
        "other", intervals="wald", forecast={"horizon": 10, "draws": "posterior"}
    )
    assert "Wald" in page["estimates"].text
    assert "too narrow" not in page["forecasts"].text
    assert row["standard_error"] == wald["standard_error"]
    assert row["upper"] != wald["upper"]
    assert column(wider, "sd")[-1] > column(ahead, "sd")[-1]


def test_a_familys_tables_have_the_runs_level(tmp_path):
    config = nile() | {"model": {"family": "population_growth"}, "analysis": {"level": 0.5}}
    config["data"] = config["data"] | {"transform": "log"}
    result, page = report(config, tmp_path)
    drift, (growth,) = result["estimates"][0], result["quantities"]["Growth, % a step"]
    assert growth["upper"] == pytest.approx(100 * math.expm1(drift["upper"]))
    assert page["what-the-model-implies"].text.count("50% intervals") == 2


def test_the_forecast_command_takes_draws(tmp_path):
    config = str(write_config(tmp_path, nile()))

    def last_sd(name, *options):
        arguments = ["forecast", config, "--horizon", "10", "--out", str(tmp_path / name), *options]
        assert CliRunner().invoke(app, arguments).exit_code == 0
        return column(read_rows(tmp_path / name), "sd")[-1]

    assert last_sd("drawn.csv", "--draws", "posterior") > last_sd("plain.csv")
