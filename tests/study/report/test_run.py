import base64

import numpy as np
import pytest
import yaml

import pyrossm
from pyrossm.study.report import checks, run_page
from tests.study.helpers import LEVEL, column, nile, read_rows, walks, write_rows
from tests.study.report.pages import NAMES, Page, assert_self_contained, panel, report, wide

pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


@pytest.fixture(scope="module")
def level(tmp_path_factory):
    folder = tmp_path_factory.mktemp("level")
    return *report(nile(), folder), folder / "out"


def titles(node):
    return [title.text for title in node.all("h4")]


def test_the_nile_page_shows_durbin_and_koopmans_findings(level):
    _, page, _ = level
    assert page.all("section")[0] is page["verdict"]
    assert "The fit converged" in page["verdict"].text
    assert "outlier: volume at 1913" in page["verdict"].text
    assert "at 1899" in page["verdict"].text
    # statsmodels' likelihood peaks at Q = 1469.176, which the book gives as 1469.1.
    assert [row["estimate"] for row in page["estimates"].records()] == ["1469.2", "15099"]
    assert [cell.text for cell in page["model"].all("td", "free")] == ["1469.2", "15099"]
    assert [cell.text for cell in page["matrix-P0"].all("td")] == ["diffuse"]
    assert_self_contained(page)


def test_the_page_holds_the_picture_and_the_provenance(level):
    result, page, out = level
    (image,) = page.all("img")
    embedded = base64.b64decode(image.attributes["src"].partition(",")[2])
    assert embedded == (out / "fit.png").read_bytes()
    assert result["data"]["sha256"] in page["provenance"].text
    assert f"pyrossm {pyrossm.__version__}" in page["provenance"].text
    assert yaml.safe_load(page.all("pre")[0].text) == result["config"]


def test_a_page_survives_the_failure_of_the_steps_before_it(level):
    result, _, out = level
    kept = {key: x for key, x in result.items() if key not in ("estimates", "criteria")}
    page = Page(run_page(kept | {"warnings": ["A step failed."]}, pyrossm.load(out), None))
    assert "A step failed." in page["verdict"].text
    assert not page.all("img")


def test_diagnostics_that_would_take_long_are_left_out_and_said_to_be(level, monkeypatch):
    result, _, out = level
    monkeypatch.setattr(checks, "MOST_WORK", 10)
    page = Page(run_page(result, pyrossm.load(out), None))
    assert "not tested" in page["diagnostics"].text
    assert "not tested" in page["verdict"].text


def test_long_values_of_a_config_are_cut_and_said_to_be(level):
    result, _, out = level
    config = result["config"] | {"model": {"C": {"time_varying": [[[1.5] * 50] * 50] * 400}}}
    page = Page(run_page(result | {"config": config}, pyrossm.load(out), None))
    assert len(page["provenance"].text) < 10_000
    assert "cut short" in page["provenance"].text


def test_fixed_shared_and_free_entries_are_told_apart(tmp_path):
    config = wide(tmp_path, ["a", "b"], states=1, C=[[1], ["c"]], R=["r", "2*r"], offset=[0, 0.5])
    result, page = report(config, tmp_path)
    fixed, free = page["matrix-C"].all("td")
    assert (fixed.text, fixed.attributes) == ("1", {})
    assert free.text == f"c = {result['params']['C'][1][0]:.5g}"
    assert [cell.text for cell in page["matrix-offset"].all("td")] == ["0", "0.5"]
    assert len(page["matrix-R"].all("td", "free")) == 2
    equations = page.all(style="equations")[0].text
    assert "offset" in equations
    assert "drift" not in equations


def test_column_names_stay_text(tmp_path):
    config = wide(tmp_path, NAMES, family="dynamic_factors", states=1)
    _, page = report(config | {"analysis": {"forecast": 3}}, tmp_path)
    assert [row["column"] for row in page["diagnostics"].records()] == NAMES
    assert titles(page["forecasts"]) == NAMES
    assert all(name in page["what-the-model-implies"].text for name in NAMES)
    assert_self_contained(page)


def test_a_wide_model_is_cut_with_the_right_names_and_lists_every_estimate(tmp_path):
    names = [f"c{k}" for k in range(60)]
    config = wide(tmp_path, names, states=1, Q="identity", C="free", R="diagonal", P0="identity")
    result, page = report(config, tmp_path)
    last = page["matrix-R"].all("tr")[-1]
    assert last.all("th")[0].text == "c59"
    assert last.all("td")[0].text == f"{result['params']['R'][59][59]:.5g}"
    assert len(page["matrix-C"].all("td")) == 10
    listed = page["estimates"].records(0) + page["estimates"].records(1)
    assert [row["parameter"] for row in listed] == [x["parameter"] for x in result["estimates"]]


def test_an_unbounded_fit_shows_no_estimates_or_criteria(tmp_path):
    path = write_rows(tmp_path / "flat.csv", ["t", "y"], [(t, 3) for t in range(30)])
    _, page = report({"data": {"path": path, "time": "t"}, "model": LEVEL}, tmp_path)
    assert page["verdict"].attributes["class"] == "bad"
    assert "They are not estimates" in page["verdict"].text
    assert "Estimates" not in [title.text for title in page.all("h2")]
    assert "log-likelihood" not in page.all(style="tiles")[0].text


def test_a_fit_that_stopped_early_says_so_first(tmp_path):
    _, page = report(nile(fit={"max_iter": 1}, analysis={"standard_errors": False}), tmp_path)
    assert page["verdict"].all("h2")[0].text == "The fit did not converge."
    assert list(page["estimates"].records()[0]) == ["parameter", "estimate"]


def test_a_model_without_parameters_has_a_page(tmp_path):
    _, page = report(nile(model=LEVEL | {"Q": 1469.1, "R": 15099}), tmp_path)
    assert not page["model"].all("td", "free")
    assert "-632.55" in page.all(style="tiles")[0].text


def test_a_separate_panel_names_its_failed_group_and_leaves_it_out(tmp_path):
    _, page = report(panel(tmp_path, NAMES, constant=["$x_"]), tmp_path)
    assert "5 of 6 fits converged" in page["verdict"].text
    assert "In $x_: The likelihood is unbounded" in page["verdict"].text
    groups = page["groups"].records(1)
    assert (groups[0]["group"], groups[0]["log-likelihood"]) == ("$x_", "–")
    assert {row["group"] for row in groups} == set(NAMES)
    rows = read_rows(tmp_path / "out" / "estimates.csv")
    noise = column([x for x in rows if x["parameter"] == "R[0][0]" and x["g"] != "$x_"], "estimate")
    spread = page["estimates"].records()[1]
    assert [spread["least"], spread["median"]] == [f"{f(noise):.5g}" for f in (min, np.median)]
    assert_self_contained(page)


def test_the_page_of_many_groups_is_bounded(tmp_path):
    _, page = report(panel(tmp_path, [f"g{k}" for k in range(600)], 12), tmp_path)
    assert "The first 200 of 600 rows" in page["groups"].text
    assert len(page.html) < 200_000


def test_a_panel_drawn_from_its_model_is_not_full_of_outliers(tmp_path):
    config = panel(tmp_path, [f"g{k}" for k in range(100)], 100) | {"fit": {"pool": True}}
    _, page = report(config, tmp_path)
    # Each series by itself would have about 0.3 of each kind.
    assert sum(cell.text in ("outlier", "break") for cell in page["diagnostics"].all("td")) < 4


def test_a_pooled_panel_has_one_table_of_estimates(tmp_path):
    config = panel(tmp_path, ["a", "b", "c"]) | {"fit": {"pool": True}}
    result, page = report(config, tmp_path)
    assert "90 rows of 1 column in 3 groups, sharing" in page.all("header")[0].text
    assert page["estimates"].records()[1]["estimate"] == f"{result['params']['R'][0][0]:.5g}"


@pytest.mark.parametrize(
    ("options", "check", "charts"),
    [
        ({"method": "nuts", "draws": 20, "warmup": 30, "chains": 2}, "Largest R-hat", 4),
        ({"method": "svi", "draws": 200}, "Pareto k", 2),
    ],
)
def test_a_posterior_shows_its_checks_draws_and_priors(tmp_path, options, check, charts):
    result, page = report(nile(fit=options), tmp_path)
    section = page["posterior-and-priors"]
    assert check in section.text
    assert len(titles(section)) == charts
    assert result["priors"]["Q[0][0]"] in section.text
    # Forty draws cannot reach an effective size of 400.
    assert bool(page["estimates"].all("td", "alert")) == (options["method"] == "nuts")


def test_inputs_and_calendar_effects_name_the_columns_of_d(tmp_path):
    days = np.arange("2020-01-01", "2020-03-01", dtype="datetime64[D]")
    path = write_rows(
        tmp_path / "days.csv", ["t", "y", "price"], zip(days, *walks(2, 2, 60), strict=True)
    )
    data = {"path": path, "time": "t", "observed": ["y"], "obs_inputs": ["price"]}
    model = {"family": "exponential_smoothing", "calendar": "weekend"}
    _, page = report({"data": data, "model": model}, tmp_path)
    assert [name.text for name in page["matrix-D"].all("th")] == ["", "price", "weekend", "y"]
