import numpy as np
import pytest
from scipy.stats import norm
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pyrossm
from pyrossm.study.execution import results
from tests.study.helpers import FLOW, LEVEL, column, nile, read_rows, strict_json, walks, write_rows


def peer(y, result, group=()):
    """statsmodels' local level at a result's variances."""
    variances = [np.array(result["params"][name])[group].item() for name in "RQ"]
    return UnobservedComponents(y, "llevel", use_exact_diffuse=True).smooth(variances)


def test_a_run_on_the_nile_gives_the_published_fit_and_all_its_files(tmp_path, capsys):
    analysis = {"forecast": 3, "bootstrap": 8, "backtest": 1, "profile": "R[0][0]", "level": 0.9}
    result = pyrossm.run(nile(analysis=analysis), out=tmp_path)
    assert result == strict_json(tmp_path / "result.json")
    assert (result["format_version"], result["method"], result["status"]) == (2, "em", "converged")
    assert (result["n_params"], result["n_obs"], result["incomplete"]) == (2, 100, {})
    # Durbin and Koopman (2012), section 2.10.3.
    assert result["params"]["R"] == [[pytest.approx(15099, abs=1)]]
    assert result["params"]["Q"] == [[pytest.approx(1469.1, abs=0.2)]]
    assert result["standard_errors"].keys() == result["params"].keys()
    assert "1469." in capsys.readouterr().out
    assert {path.name for path in tmp_path.glob("[!.]*")} == {*result["files"], "result.json"}
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "report.html").read_text("utf-8").lower().startswith("<!doctype html>")

    expected, states = peer(FLOW, result), read_rows(tmp_path / "states.csv")
    assert [row["year"] for row in states] == [str(year) for year in range(1871, 1971)]
    np.testing.assert_allclose(column(states, "x"), expected.smoothed_state[0])
    np.testing.assert_allclose(column(states, "x_sd") ** 2, expected.smoothed_state_cov[0, 0])
    ahead = read_rows(tmp_path / "forecast.csv")
    assert [row["year"] for row in ahead] == ["1971", "1972", "1973"]
    np.testing.assert_allclose(
        column(ahead, "upper"), expected.get_forecast(3).conf_int(alpha=0.1)[:, 1]
    )
    assert result["profile"][0]["lower"] < 15099 < result["profile"][0]["upper"]
    assert [row["parameter"] for row in result["bootstrap"]] == ["Q[0][0]", "R[0][0]"]
    assert result["backtest"][0]["count"] == 20


def test_results_are_on_the_scale_and_the_calendar_of_the_file(tmp_path):
    y = FLOW[:40].copy()
    y[5] = np.nan
    rows = [(f"{1990 + t // 4}Q{t % 4 + 1}", x) for t, x in enumerate(y) if t != 5]
    path = write_rows(tmp_path / "d.csv", ["quarter", "=1+1"], rows)
    data = {"path": path, "time": "quarter", "transform": "log"}
    config = nile(data=data, analysis={"forecast": 1, "impute": True})
    result = pyrossm.run(config, out=tmp_path / "out", quiet=True)
    expected, fitted = peer(np.log(y), result), read_rows(tmp_path / "out" / "fitted.csv")
    assert "Inserted 1" in result["notes"][0]
    assert (fitted[5]["quarter"], fitted[5]["name"], fitted[5]["observed"]) == (
        "1991Q2",
        "'=1+1",
        "",
    )
    mean, sd = expected.smoothed_state[0], expected.smoothed_state_cov[0, 0] ** 0.5
    np.testing.assert_allclose(column(fitted, "upper"), np.exp(norm.ppf(0.975, mean, sd)))
    imputed = column(read_rows(tmp_path / "out" / "imputed.csv"), "median")
    np.testing.assert_allclose(imputed, np.where(np.isnan(y), np.exp(mean), y))
    (ahead,) = read_rows(tmp_path / "out" / "forecast.csv")
    assert ahead["quarter"] == "2000Q1"
    assert float(ahead["median"]) == pytest.approx(np.exp(expected.forecast(1)[0]))


def test_a_number_that_does_not_exist_is_null(tmp_path):
    path = write_rows(tmp_path / "d.csv", ["y"], [[x] for x in (1, -1) * 10])
    pyrossm.run({"data": {"path": path}, "model": LEVEL}, out=tmp_path / "out", quiet=True)
    result = strict_json(tmp_path / "out" / "result.json")
    assert (result["boundary"], result["standard_errors"]["Q"]) == (["Q[0][0]"], [[None]])


def test_time_varying_matrices_and_future_inputs_come_from_columns(tmp_path):
    random = np.random.default_rng(0)
    x, weight, w = random.normal(size=23), random.uniform(1, 2, 23), random.normal(size=23)
    y = 1 + 2 * x + 3 * w + random.normal(size=23) * weight**0.5
    rows = [(t, y[t] if t < 20 else "", x[t], weight[t], w[t]) for t in range(23)]
    path = write_rows(tmp_path / "d.csv", ["t", "y", "x", "weight", "w"], rows)
    varying = {"C": {"time_varying": [[1, "x"]]}, "R": {"time_varying": "weight"}}
    config = {
        "data": {"path": path, "time": "t", "obs_inputs": "w", "end": 19},
        "model": {"states": 2, "Q": "zero", "m0": "free"} | varying,
        "analysis": {"forecast": 3},
    }
    result = pyrossm.run(config, out=tmp_path / "out", quiet=True)
    design, root = np.stack([np.ones(23), x, w], 1), weight[:20] ** 0.5
    expected = np.linalg.lstsq(design[:20] / root[:, None], y[:20] / root)[0]
    np.testing.assert_allclose(result["params"]["m0"] + result["params"]["D"][0], expected, 1e-5)
    ahead = read_rows(tmp_path / "out" / "forecast.csv")
    np.testing.assert_allclose(column(ahead, "mean"), design[20:] @ expected, 1e-5)
    np.testing.assert_allclose(column(ahead, "sd") ** 2, weight[20:])
    with pytest.raises(pyrossm.DataError, match="no value of `w` for t 23"):
        pyrossm.run(config, out=tmp_path / "far", overrides={"analysis.forecast": 4})
    assert not (tmp_path / "far").exists()


@pytest.fixture
def panel(tmp_path):
    """Three groups with their own spans, whose names would be dangerous as paths or formulas."""
    y = walks(1, 3, 40)
    series = {"../up": y[0], "<b>": y[1, :30], "=cmd": y[2, :35]}
    rows = [
        (name, 2000 + 5 * g + t, x)
        for g, name in enumerate(series)
        for t, x in enumerate(series[name])
    ]
    path = write_rows(tmp_path / "d.csv", ["site", "year", "y"], rows[::-1])
    return series, nile(data={"path": path, "time": "year", "group": "site"})


def test_each_group_of_a_panel_gets_its_own_fit_and_times(tmp_path, panel):
    series, config = panel
    result = pyrossm.run(config | {"analysis": {"forecast": 2}}, out=tmp_path / "out", quiet=True)
    assert (result["data"]["groups"], result["n_obs"]) == (list(series), [40, 30, 35])
    states, ahead = (read_rows(tmp_path / "out" / f"{x}.csv") for x in ("states", "forecast"))
    for g, (name, y) in enumerate(series.items()):
        expected = peer(y, result, g)
        best = expected.model.fit(disp=False, pgtol=1e-10)
        assert expected.llf >= best.llf - 1e-6
        own = [row for row in states if row["site"].lstrip("'") == name]
        assert int(own[0]["year"]) == 2000 + 5 * g
        np.testing.assert_allclose(column(own, "x"), expected.smoothed_state[0])
        assert int(ahead[2 * g]["year"]) == 2000 + 5 * g + len(y)
        assert float(ahead[2 * g]["mean"]) == pytest.approx(expected.forecast(1)[0])
    groups = read_rows(tmp_path / "out" / "groups.csv")
    assert [row["site"] for row in groups] == ["../up", "<b>", "'=cmd"]
    assert {path.name for path in tmp_path.iterdir()} == {"d.csv", "out"}
    assert not any(path.is_dir() for path in (tmp_path / "out").glob("[!.]*"))


def test_a_pooled_panel_has_one_likelihood(tmp_path, panel):
    series, config = panel
    result = pyrossm.run(config | {"fit": {"pool": True}}, out=tmp_path / "out", quiet=True)
    # statsmodels counts the diffuse observation's constant, and pyrossm does not.
    total = sum(peer(y, result).llf + np.log(2 * np.pi) / 2 for y in series.values())
    assert (result["log_likelihood"], result["n_obs"]) == (pytest.approx(total), 105)
    assert len(read_rows(tmp_path / "out" / "states.csv")) == 105


def test_the_config_sets_the_precision(tmp_path):
    result = pyrossm.run(nile(fit={"dtype": "float32"}), out=tmp_path, quiet=True)
    assert str(pyrossm.load(tmp_path).params["R"].dtype) == "torch.float32"
    assert result["params"]["R"] == [[pytest.approx(15099, rel=0.01)]]


def test_a_posterior_has_its_spread_and_its_evidence(tmp_path):
    config = nile(fit={"method": "svi", "draws": 200}, analysis={"evidence": True})
    result = pyrossm.run(config, out=tmp_path, quiet=True)
    assert result["incomplete"] == {}
    assert result["posterior_sd"].keys() == result["params"].keys()
    assert "standard_errors" not in result
    # The standard error of R is 3146, and no prior can put the evidence above the maximum.
    assert 2000 < result["posterior_sd"]["R"][0][0] < 4500
    assert -645 < result["log_evidence"] < -632.5
    assert (tmp_path / "posterior.nc").stat().st_size


def test_a_failed_step_keeps_the_fit_and_is_tried_again(tmp_path, monkeypatch):
    def picture(self):
        raise pyrossm.ResourceError("No room.")

    with monkeypatch.context() as patch:
        patch.setattr(results.Results, "picture", picture)
        result = pyrossm.run(nile(), out=tmp_path, quiet=True)
    assert (result["converged"], result["incomplete"]) == (True, {"picture": "No room."})
    assert pyrossm.run(nile(), out=tmp_path, quiet=True)["incomplete"] == {}


def test_a_group_without_data_gets_no_estimate_and_spoils_no_other(tmp_path):
    rows = [("good", x) for x in FLOW] + [("void", "NA")] * 5
    path = write_rows(tmp_path / "d.csv", ["site", "y"], rows)
    result = pyrossm.run(nile(data={"path": path, "group": "site"}), out=tmp_path / "o", quiet=True)
    assert (result["status"], result["incomplete"]) == (["converged", "empty_column"], {})
    assert result["params"]["R"] == [[[pytest.approx(15099, abs=1)]], [[None]]]
    assert read_rows(tmp_path / "o" / "estimates.csv")[-1]["estimate"] == ""


def test_a_large_model_can_skip_its_errors_and_criteria(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_MANY_PARAMETERS", 1)
    result = pyrossm.run(nile(analysis={"standard_errors": False}), out=tmp_path, quiet=True)
    assert not {"standard_errors", "criteria"} & result.keys()
    assert (result["incomplete"], "skips the criteria" in result["notes"][0]) == ({}, True)


def test_a_panel_with_nothing_to_estimate_is_smoothed(tmp_path, panel):
    config = panel[1] | {"model": LEVEL | {"Q": 1.0, "R": 2.0}}
    result = pyrossm.run(config, out=tmp_path / "out", quiet=True)
    assert (result["params"]["R"], result["incomplete"]) == ([[[2.0]]] * 3, {})


def test_a_panel_is_pictured_by_its_first_group_with_an_estimate(tmp_path):
    def picture(void):
        rows = [("m", x) for x in FLOW] + [(void, "NA")] * 5
        data = {"path": write_rows(tmp_path / "d.csv", ["site", "y"], rows), "group": "site"}
        pyrossm.run(nile(data=data), out=tmp_path / void, quiet=True)
        return (tmp_path / void / "fit.png").read_bytes()

    assert picture("a") == picture("z")
