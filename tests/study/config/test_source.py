import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyrossm import ConfigError, PyroSSMError
from pyrossm.study import limits
from pyrossm.study.commands.check import check
from pyrossm.study.config.plan import Plan
from pyrossm.study.config.source import open_source
from tests.study.helpers import NILE, nile

TEXT = f"""\
data:
  path: {NILE}
  time: year
model:
  states: 1
  Q: diagonal
fit:
  method: em
"""


def refusal(tmp_path, text, **options):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(PyroSSMError) as caught:
        check(open_source(tmp_path / "c.yaml", **options))
    return str(caught.value)


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("time:", "tiem:", 3, "`data.tiem` is not a key. Did you mean `time`?"),
        ("states:", "stats:", 5, "`model.stats` is not a key. Did you mean `states`?"),
        ("Q:", "q:", 6, "Did you mean `Q`?"),
        ("fit:", "fitt:", 7, "Did you mean `fit`?"),
        ("  method", "method", 8, "It belongs at `fit.method`."),
        ("method: em", "method: nut", 8, "Did you mean `nuts`?"),
        ("method: em", "max_iter: many", 8, "it must be a whole number"),
        ("method: em", "seed: true", 8, "`fit.seed` is True"),
        ("method: em", "pool: true", 8, "needs a panel"),
        ("diagonal", "diagnal", 6, "Did you mean `diagonal`?"),
        ("diagonal", "{structure: free, bonds: [0, 1]}", 6, "Did you mean `bounds`?"),
        ("diagonal", "[[1, 0], [0, 1]]", 6, "Q has shape (2, 2)"),
        ("  states: 1\n", "", 4, "`model.states` is missing"),
        ("states: 1", "family: structual", 5, "Did you mean `structural`?"),
        ("states: 1", "family: structural\n  sesaon: 4", 6, "Did you mean `season`?"),
        ("method: em", "\nanalysis: {forecast: {horizn: 3}}", 9, "Did you mean `horizon`?"),
        ("method: em", "\nsweep:\n  fit.sed: [0, 1]", 10, "Did you mean `seed`?"),
        ("method: em", "\nsweep:\n  fit.seed: 3", 10, "list of its values"),
        ("method: em", "\nsweep:\n  fit.seed: [3, 3]", 10, "twice"),
    ],
)
def test_a_mistake_gets_its_line_and_a_remedy(tmp_path, old, new, line, words):
    message = refusal(tmp_path, TEXT.replace(old, new))
    assert f"c.yaml, line {line}: " in message
    assert words in message


def test_a_mistake_in_an_override_is_not_blamed_on_the_file(tmp_path):
    message = refusal(tmp_path, TEXT, overrides={"model.Q": "diagnal"})
    assert message.startswith("--set model.Q: ")


def test_an_override_wins_over_the_file_and_over_a_sweep():
    config = nile(fit={"seed": 5}, sweep={"fit.seed": [0, 1], "model.Q": ["free", 2.0]})
    plan = Plan(open_source(config, overrides={"fit.seed": 7, "fit.max_iter": 1e3}))
    assert plan.swept == ["model.Q"]
    assert [(run.config.fit.seed, run.config.fit.max_iter) for run in plan.runs] == [(7, 1000)] * 2
    assert config["sweep"]["fit.seed"] == [0, 1]


def test_a_sweep_reaches_into_a_matrix_and_arrays_are_lists():
    config = nile(model={"states": 1, "A": np.array([[0.5]])}, sweep={"model.A.0.0": (0.1, "a")})
    assert [run.config.model.A for run in Plan(open_source(config)).runs] == [[[0.1]], [["a"]]]


def test_the_data_path_is_relative_to_the_config_and_its_override_is_not(tmp_path, monkeypatch):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "c.yaml").write_text(TEXT.replace(str(NILE), "d.csv"))
    (tmp_path / "a" / "d.csv").write_text("year,y\n1,5\n2,6\n")
    (tmp_path / "d.csv").write_text("year,y\n1,7\n2,8\n")
    monkeypatch.chdir(tmp_path)
    for data, first in ((None, 5), ("d.csv", 7)):
        plan = Plan(open_source("a/c.yaml", data))
        assert plan.table(plan.runs[0].config).y[0, 0] == first


def test_a_sweep_past_the_limit_is_refused_before_it_is_expanded():
    sweep = {f"fit.{key}": list(range(1, 1001)) for key in ("seed", "starts", "max_iter", "draws")}
    with pytest.raises(
        ConfigError, match=f"1,000,000,000,000 runs; the limit is {limits.MAX_RUNS:,}"
    ):
        Plan(open_source(nile(sweep=sweep)))


def test_a_run_is_named_by_its_own_settings_alone():
    def names(sweep):
        return {run.name for run in Plan(open_source(nile(sweep=sweep))).runs}

    few = names({"fit.seed": [1], "model.Q": ["../../x", "free"]})
    assert few < names({"model.Q": ["free", "scalar", "../../x"], "fit.seed": [2, 1]})
    assert not any("/" in name or name.startswith(".") for name in few)


WORDS = st.sampled_from(
    [
        *("free", "diagonal", "diffuse", "structure", "bounds", "init", "time_varying"),
        *("per_series", "volume", "family", "structural", "horizon", "log", "year", "1-a"),
    ]
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 4) | st.floats() | WORDS | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=4,
)
KEYS = st.sampled_from(
    [
        *("data", "data.path", "data.observed", "data.start", "data.group", "model", "model.A"),
        *("model.states", "model.R", "model.P0", "model.family", "model.A.init", "fit", "fit.tol"),
        *("fit.device", "fit.method", "analysis", "analysis.forecast", "analysis.profile"),
        *("analysis.backtest", "analysis.backtest.start", "data.transform", "data.missing"),
        *("data.frequency", "data.end", "data.fold", "data.timezone", "analysis.bootstrap"),
        *("analysis.standard_errors", "sweep", "sweep.model.Q", "sweep.", "."),
    ]
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.dictionaries(KEYS, VALUES, min_size=1, max_size=2))
def test_any_config_is_described_or_refused_in_words(overrides):
    try:
        text, _ = check(open_source(nile(), overrides=overrides))
    except PyroSSMError as error:
        text = str(error)
    assert text
