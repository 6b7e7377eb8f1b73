import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyrossm
from pyrossm.cli import execute
from pyrossm.families import registry
from pyrossm.study.config.documents import read_document
from tests.study.helpers import FLOW, LEVEL, NILE, nile, walks, write_config, write_rows

ROOT = Path(__file__).parents[1]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, checks its status, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        found = execute(list(map(str, arguments)))
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


def table(printed):
    return pd.read_csv(io.StringIO(printed.out))


def test_help_imports_nothing_heavy():
    arguments = [sys.executable, "-X", "importtime", "-m", "pyrossm", "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "crosscheck" in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "numpy", "pandas", "pydantic"}


def test_an_example_is_copied_fitted_and_forecast(command):
    command("init", "--example", "nile")
    assert "1469." in command("run", "nile.yaml").out
    Path("nile.csv").unlink()
    ahead = table(command("forecast", "results/nile", "--horizon", 2))
    # Durbin and Koopman (2012), figure 2.1: the last filtered level.
    assert ahead["year"].tolist() == [1971, 1972]
    assert ahead["mean"].tolist() == pytest.approx([798.37] * 2, abs=0.01)
    assert "--horizon" in command("forecast", "results/nile", status=2).err
    Path("nile.yaml").write_text("mine")
    assert "--overwrite" in command("init", "--example", "nile", status=2).err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--set", "fit.metod=mle"], "Did you mean `method`?"),
        (["--set", "fit.method"], "needs a key and a value"),
        (["--set", "fit.device=abacus"], "`device` is 'abacus'"),
        (["--set", "analysis.profile=Q[0][1]"], "Did you mean `Q[0][0]`?"),
        (["--set", 'data.observed="\\evolum"'], "\\x1bvolum"),
        (["--data", "absent.csv"], "absent.csv"),
        (["--workers", "0"], "at least 1"),
    ],
)
def test_bad_input_exits_2_with_its_message(command, tmp_path, arguments, words):
    printed = command("run", write_config(tmp_path, nile()), *arguments, status=2)
    assert printed.err.startswith("Error: ")
    assert words in printed.err


def test_the_exit_status_tells_failure_from_a_lack_of_convergence(command, tmp_path):
    config = write_config(tmp_path, nile(fit={"max_iter": 1}))
    assert "did not converge" in command("run", config).err
    assert command("run", config, "--strict", "--quiet", status=3).out == ""
    printed = command("run", config, "-o", "s", "--set", "sweep.model.states=[1, 0]", status=1)
    assert "1 of 2 runs failed" in printed.err
    printed = command("run", config, "-o", "t", "--set", "sweep.data.time=[a, b]", status=2)
    assert "2 of 2 runs failed" in printed.err


def test_check_describes_without_fitting_and_finds_the_bad_runs(command, tmp_path):
    printed = command("check", write_config(tmp_path, nile()))
    assert "100 rows, year 1871 to 1970" in printed.out
    assert "Parameters to fit by em: 2" in printed.out
    printed = command("check", "config.yaml", "--set", "sweep.model.Q=[free, -1]", status=2)
    assert "model.Q=-1: " in printed.out
    assert [path.name for path in tmp_path.iterdir()] == ["config.yaml"]


@pytest.mark.parametrize("family", [None, *registry.FAMILIES])
def test_a_starter_config_works_as_written(command, tmp_path, family):
    names = ["Date", "a: #b", "007"]
    y = np.exp(walks(0, 2, 12) / 10)
    write_rows(tmp_path / "my data.csv", names, zip(range(1990, 2002), *y, strict=True))
    command("init", "my data.csv", "-o", "sub/c.yaml", *(["--family", family] if family else []))
    data = read_document("sub/c.yaml")["data"]
    assert [data["time"], *data["observed"], *data["state_inputs"], *data["obs_inputs"]] == names
    assert "1990 to 2001" in command("check", "sub/c.yaml").out


def test_a_starter_config_for_arima_has_the_season_and_takes_a_profile(command, tmp_path):
    quarters = pd.period_range("2000Q1", periods=40, freq="Q").astype(str)
    y = 10 + np.random.default_rng(0).normal(size=40)
    write_rows(tmp_path / "d.csv", ["quarter", "y"], zip(quarters, y, strict=True))
    command("init", "d.csv", "-o", "c.yaml", "--family", "arima")
    assert read_document("c.yaml")["model"] == {"family": "arima", "seasonal": 4}
    printed = command("run", "c.yaml", "--out", "r", "--set", "analysis.profile=[mean]").out
    assert "mean" in printed.partition("Profile-likelihood")[2]


def test_a_starter_config_recognises_a_panel(command, tmp_path):
    rows = [(year, site, year * site) for site in (7, 8) for year in range(2000, 2005)]
    write_rows(tmp_path / "d.csv", ["year", "site", "n"], rows)
    command("init", "d.csv", "-o", "c.yaml")
    assert "10 rows in 2 groups" in command("check", "c.yaml").out


def test_simulated_data_have_the_declared_law_and_fit_with_the_same_config(command, tmp_path):
    model = {"states": 1, "A": {"init": 0.8}, "Q": {"init": 0.36}, "R": 0.5, "P0": "stationary"}
    data = {"path": "sim.csv", "time": "t", "observed": ["y"], "transform": "log"}
    config = write_config(tmp_path, {"data": data, "model": model})
    command("simulate", config, "--steps", 5000, "-o", "sim.csv")
    y = np.log(pd.read_csv("sim.csv")["y"])
    assert (y.var(), y.cov(y.shift())) == pytest.approx((1.5, 0.8), abs=0.12)
    assert "5,000 rows" in command("check", config).out


def test_a_simulation_from_a_fit_starts_where_the_data_do(command, tmp_path):
    config = write_config(tmp_path, nile())
    drawn = table(command("simulate", config, "--steps", 2, "--draws", 400, "--seed", 1))
    first = drawn[drawn["year"] == 1871]
    assert first["draw"].tolist() == list(range(1, 401))
    assert first["volume"].mean() == pytest.approx(1111.7, abs=4 * 63.5)
    assert (first["volume"] - first["x"]).var() == pytest.approx(15099, rel=0.2)


def test_simulated_differences_add_up_from_the_first_level(command, tmp_path):
    model = {"states": 1, "Q": "zero", "R": "zero", "m0": 2.0}
    config = write_config(tmp_path, nile(model=model))
    drawn = table(command("simulate", config, "--steps", 2, "--set", "data.transform=difference"))
    assert drawn[["year", "volume"]].to_numpy().tolist() == [[1872, 1122], [1873, 1124]]


def test_a_panel_is_forecast_with_future_inputs_matched_by_group_and_time(command, tmp_path):
    rows = [
        (site, t, k * (t % 3), t % 3) for site, k in (("a", 2), ("b", 5)) for t in range(k, 9 + k)
    ]
    path = write_rows(tmp_path / "d.csv", ["site", "t", "y", "w"], rows)
    write_rows(
        tmp_path / "next.csv", ["t", "site", "w"], [(14, "b", 100), (11, "a", 10), (12, "a", 0)]
    )
    data = {"path": path, "time": "t", "group": "site", "obs_inputs": "w"}
    model = {"states": 1, "Q": "zero", "R": 1.0, "P0": "zero"}
    command("run", write_config(tmp_path, {"data": data, "model": model}), "-o", "out")
    assert "--inputs" in command("forecast", "out", "--horizon", 1, status=2).err
    ahead = table(command("forecast", "out", "--horizon", 1, "--inputs", "next.csv"))
    assert ahead["mean"].tolist() == pytest.approx([20, 500])
    printed = command("forecast", "out", "--horizon", 2, "--inputs", "next.csv", status=2)
    assert "for t 15 in the group `b`" in printed.err


def test_the_schema_accepts_the_shipped_configs_and_marks_mistakes(command):
    jsonschema = pytest.importorskip("jsonschema")
    schema = json.loads(command("schema").out)
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    for path in [*NILE.parent.glob("*.yaml"), *ROOT.glob("configs/*.yaml")]:
        validator.validate(dict(read_document(path)))
    wrong = [
        nile(fit={"metod": "em"}),
        nile(model=LEVEL | {"Q": "diagnal"}),
        nile(model=LEVEL | {"Q": {"bonds": [0, 1]}}),
        nile(model={"family": "structural", "sesaon": 4}),
        nile(model={}),
        nile(sweep={"fit.seed": 1}),
    ]
    assert not any(map(validator.is_valid, wrong))


def test_compare_ranks_runs_and_refuses_those_on_other_data(command, tmp_path):
    config = write_config(tmp_path, nile())
    for name, setting in {"a": "model.Q=0", "b": "fit.seed=0", "c": "data.end=1900"}.items():
        command("run", config, "--set", setting, "-o", name)
    command("compare", "a", "b", "--by", "loo", "-o", "ranking.csv")
    assert pd.read_csv("ranking.csv")["name"].tolist() == ["b", "a"]
    assert "`c`" in command("compare", "b", "c", status=2).err
    assert "Did you mean `aic`?" in command("compare", "a", "--by", "aik", status=2).err


def test_crosscheck_fails_if_an_estimate_is_not_verified(command, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "pyrossm.model.program.distributions.PathPosterior.log_prob", lambda _, x: x.sum()
    )
    arguments = "crosscheck", write_config(tmp_path, nile()), "--methods", "em,mle", "-o", "x"
    assert "EM fails verification" in command(*arguments, status=1).out


def test_crosscheck_writes_a_table_and_a_picture(command, tmp_path):
    arguments = "crosscheck", write_config(tmp_path, nile()), "--methods", "em,mle", "-o", "x"
    assert "1469" in command(*arguments).out
    stored = json.loads(Path("x/crosscheck.json").read_text())
    assert stored["agree"]
    assert [row["elbo"] for row in stored["verification"]] == pytest.approx([-632.5456] * 2)
    assert pd.read_csv("x/crosscheck.csv")["parameter"].tolist() == ["Q[0][0]", "R[0][0]"]
    assert Path("x/crosscheck.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in command(*arguments, status=2).err


def test_a_data_file_in_place_of_a_config_points_to_init(command):
    assert "pyrossm init" in command("run", NILE, status=2).err


def test_a_fit_saved_from_python_is_forecast(command):
    flow = pd.Series(FLOW, pd.Index(range(1871, 1971), name="year"), name="volume")
    model = pyrossm.StateSpaceModel(observed=1, **LEVEL)
    pyrossm.save(pyrossm.fit(model, flow), "nile.safetensors")
    ahead = table(command("forecast", "nile.safetensors", "--horizon", 2))
    assert ahead["year"].tolist() == [1971, 1972]
    assert ahead["mean"].tolist() == pytest.approx([798.37] * 2, abs=0.01)


def test_a_long_table_of_estimates_is_cut_short_in_print_but_not_in_its_file(command, tmp_path):
    path = write_rows(tmp_path / "d.csv", range(100, 131), walks(0, 31, 8).T)
    data = {"path": path, "observed": list(range(100, 131))}
    model = {"states": 1, "C": "equal", "Q": 1, "P0": 1, "offset": "free"}
    config = {"data": data, "model": model, "analysis": {"standard_errors": False}}
    printed = command("run", write_config(tmp_path, config), "--out", "o").out
    assert "estimates.csv has all 63 rows" in printed
    assert len(printed.splitlines()) < 30
    assert len(pd.read_csv("o/estimates.csv")) == 63


def test_estimates_are_printed_without_standard_errors_too(command, tmp_path):
    config = write_config(tmp_path, nile(analysis={"standard_errors": False}))
    assert "1469." in command("run", config).out


def test_the_groups_that_did_not_converge_are_named(command, tmp_path):
    rows = [("river", x) for x in FLOW] + [("canal", 3)] * 20
    data = {"path": write_rows(tmp_path / "d.csv", ["site", "y"], rows), "group": "site"}
    assert "In `canal`" in command("run", write_config(tmp_path, nile(data=data))).out


def test_a_backtest_starts_at_a_time_or_is_refused_before_the_fit(command, tmp_path):
    def config(start):
        return write_config(tmp_path, nile(analysis={"backtest": {"horizon": 1, "start": start}}))

    assert "`start`" in command("check", config(1700), status=2).err
    command("run", config(1961), "--out", "time")
    command("run", config(-10), "--out", "count")
    assert Path("time/backtest.csv").read_text() == Path("count/backtest.csv").read_text()


def test_the_path_of_the_data_is_recorded_without_detours(command, tmp_path):
    Path("configs").mkdir()
    Path("d.csv").write_bytes(NILE.read_bytes())
    write_config(tmp_path / "configs", nile(data={"path": "../d.csv", "time": "year"}))
    command("run", "configs/config.yaml", "--out", "o")
    assert json.loads(Path("o/result.json").read_text())["data"]["path"] == "d.csv"


def test_a_starter_config_for_hours_offers_the_clock_and_the_fold(command, tmp_path):
    rows = [(f"2023-10-29 {hour:02}:00", hour) for hour in (0, 1, 2, 2, 3)]
    text = command("init", write_rows(tmp_path / "d.csv", ["time", "price"], rows)).out
    assert "# timezone:" in text
    assert "# fold:" in text
    assert "timezone" not in command("init", NILE).out


def test_a_sentinel_is_listed_by_init_and_warned_of_without_it(command, tmp_path):
    y = [*walks(0, 1, 30)[0], -999]
    write_rows(tmp_path / "d.csv", ["year", "y"], zip(range(1990, 2021), y, strict=True))
    assert "`-999` in `y`" in command("init", "d.csv", "-o", "c.yaml").err
    assert "Warning" not in command("check", "c.yaml").out
    unset, advice = ("--set", "data.missing=[]"), "`missing: [-999]`"
    assert advice in command("check", "c.yaml", *unset).out
    printed = command("run", "c.yaml", *unset).out
    assert printed.count(advice) == 1
    assert "2020" in printed.partition("In the residuals:")[2]
    assert advice in command("run", "c.yaml", "-q", *unset).err
    swept = command("run", "c.yaml", "-o", "s", *unset, "--set", "sweep.fit.seed=[0, 1]")
    assert swept.out.count(advice) == 1


def test_a_name_that_no_font_can_spell_gets_one_note(command, tmp_path, recwarn):
    rows = zip(range(1990, 2002), walks(0, 1, 12)[0], strict=True)
    command("init", write_rows(tmp_path / "d.csv", ["year", "a\U0003fffd"], rows), "-o", "c.yaml")
    assert command("run", "c.yaml").out.count("No installed font") == 1
    assert not [warning for warning in recwarn if "Glyph" in str(warning.message)]


@pytest.mark.parametrize("future", ["like the data", "plain"])
def test_a_fit_of_a_reshaped_file_is_stored_and_forecast(command, tmp_path, future):
    def text(months):
        rows = (
            f"{sex},A,2001,{m},{2 * m * m + ord(sex)},{m * m}\n" for sex in "FM" for m in months
        )
        return "Title\nsex,geo,year,month,y,u\n,,,,kg,kg\n" + "".join(rows) + "Total,,,,1,1\n"

    Path("d.csv").write_text(text(range(1, 9)))
    Path("f.csv").write_text(text([9]) if future != "plain" else "year_month,u\n2001-09,81\n")
    data = {"path": "d.csv", "header": 2, "skip_after_header": 1, "skip_footer": 1}
    data |= {"time": ["year", "month"], "group": ["sex", "geo"], "obs_inputs": "u"}
    model = {"states": 1, "Q": "zero", "R": 1, "D": 2}
    command("run", write_config(tmp_path, {"data": data, "model": model}), "-o", "o")
    ahead = table(command("forecast", "o", "--horizon", 1, "--inputs", "f.csv"))
    assert ahead[["sex_geo", "year_month"]].to_numpy().tolist() == [
        ["F, A", "2001-09"],
        ["M, A", "2001-09"],
    ]
    assert ahead["mean"].tolist() == pytest.approx([162 + ord("F"), 162 + ord("M")], abs=1e-3)
    assert "sex_geo" in table(command("simulate", "o"))
